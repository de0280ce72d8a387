/** Reduces the recordings of a trial's rounds to the figures of its result. */

import { checkIo } from '#dist/api/options/options.js';
import { percentile } from '../harness/figures.js';
import { type Histogram, sumOfHistograms } from './histogram.js';
import type { Trial } from './plan.js';
import type { Recording } from './recorder.js';
import type { RoundOutcome } from './round.js';
import { describeEvent } from './timeline.js';
import type { RoundFigures, RunFigures, SetupResult } from './types.js';

const PERCENTS = [0, 10, 25, 50, 60, 70, 80, 85, 90, 93, 95, 97, 98, 99, 99.3, 99.5, 99.7, 99.8, 99.9, 99.95, 99.99];

const sumOf = <T>(items: T[], amount: (item: T) => number): number =>
  items.reduce((sum, item) => sum + amount(item), 0);
const maxOf = <T>(items: T[], amount: (item: T) => number): number =>
  items.reduce((most, item) => Math.max(most, amount(item)), 0);

export function median(values: number[]): number {
  const measured = values.filter(Number.isFinite);
  return measured.length === 0 ? Number.NaN : percentile(measured, 0.5);
}

/** A histogram gives the top of a bucket, which may lie above the slowest call. */
function latencyAt(histogram: Histogram, percent: number, maxMs: number): number {
  return histogram.totalCount === 0 ? Number.NaN : Math.min(maxMs, histogram.getValueAtPercentile(percent) / 1e6);
}

export function roundFiguresOf(copies: Recording[]): RoundFigures {
  const histogram = sumOfHistograms(copies.map(({ latency }) => latency.histogram));
  const maxMs = histogram.totalCount === 0 ? Number.NaN : maxOf(copies, ({ latency }) => latency.maxMs);
  return {
    callsPerSecond: sumOf(copies, ({ calls, activeMs }) => (1000 * calls) / activeMs),
    bytesPerSecond: sumOf(copies, ({ bytes, activeMs }) => (1000 * bytes) / activeMs),
    meanMs: sumOf(copies, ({ latency }) => latency.sumMs) / sumOf(copies, ({ latency }) => latency.count),
    p50Ms: latencyAt(histogram, 50, maxMs),
    p99Ms: latencyAt(histogram, 99, maxMs),
    maxMs,
  };
}

function overTimeOf(recordings: Recording[], rounds: number, seconds: number): RunFigures['overTime'] {
  const intervalSeconds = seconds / recordings[0].intervals.length;
  return recordings[0].intervals.map((_, index) => {
    const intervals = recordings.map((recording) => recording.intervals[index]);
    const calls = sumOf(intervals, (interval) => interval.calls);
    return {
      seconds: Number(((index + 0.5) * intervalSeconds).toPrecision(6)),
      callsPerSecond: calls / rounds / intervalSeconds,
      bytesPerSecond: sumOf(intervals, ({ bytes }) => bytes) / rounds / intervalSeconds,
      meanMs: sumOf(intervals, ({ sumMs }) => sumMs) / calls,
      maxMs: calls === 0 ? Number.NaN : maxOf(intervals, ({ maxMs }) => maxMs),
    };
  });
}

function runFiguresOf(byRound: Recording[][], seconds: number, hasDeadline: boolean): RunFigures {
  const recordings = byRound.flat();
  const rounds = byRound.map(roundFiguresOf);
  const middle = (metric: keyof RoundFigures) => median(rounds.map((round) => round[metric]));
  const histogram = sumOfHistograms(recordings.map(({ latency }) => latency.histogram));
  const maxMs = histogram.totalCount === 0 ? Number.NaN : maxOf(recordings, ({ latency }) => latency.maxMs);
  const errors: Record<string, number> = {};
  for (const [code, count] of recordings.flatMap((recording) => Object.entries(recording.errors))) {
    errors[code] = (errors[code] ?? 0) + count;
  }
  // A percentile says nothing unless some calls lie beyond it.
  const percents = PERCENTS.filter((percent) => histogram.totalCount * (100 - percent) >= 99.9);
  return {
    callsPerSecond: middle('callsPerSecond'),
    bytesPerSecond: middle('bytesPerSecond'),
    meanMs: middle('meanMs'),
    p50Ms: middle('p50Ms'),
    p99Ms: middle('p99Ms'),
    maxMs,
    calls: Math.round(sumOf(recordings, ({ calls }) => calls)),
    errors,
    unserved: sumOf(recordings, ({ unserved }) => unserved),
    ...(hasDeadline && { late: sumOf(recordings, ({ late }) => late) }),
    rounds,
    percentiles: percents.map((percent) => ({ percent, ms: latencyAt(histogram, percent, maxMs) })),
    overTime: overTimeOf(recordings, rounds.length, seconds),
  };
}

export function summarise(trial: Trial, outcomes: RoundOutcome[]): SetupResult {
  const tenants = trial.tenants.map(({ name, io }, index) => {
    const hasDeadline = trial.store !== undefined && checkIo(io).class === 'reserved';
    const figuresOf = (run: keyof RoundOutcome) =>
      runFiguresOf(
        outcomes.map((outcome) => outcome[run]![index]),
        trial.seconds,
        hasDeadline,
      );
    const together = figuresOf('together');
    if (!trial.alone) return { name, together };
    const alone = figuresOf('alone');
    const slowdowns = together.rounds.map(({ meanMs }, round) => meanMs / alone.rounds[round].meanMs);
    return { name, alone, together, slowdown: together.meanMs / alone.meanMs, slowdowns };
  });
  const timeline = trial.timeline.map((event) => ({ at: event.at, event: describeEvent(event) }));
  const modelled = trial.store?.partitions.some(({ model }) => model !== undefined) ?? false;
  return {
    name: trial.name,
    ...(trial.sweep && { sweep: trial.sweep }),
    modelled,
    ...(timeline.length > 0 && { timeline }),
    tenants,
  };
}
