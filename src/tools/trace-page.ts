/** Draws an I/O trace as one self-contained page. */
import { coded } from '../base/errors.js';
import { formatSize, MIB } from '../base/units.js';
import type { IoEvent, IoTrace } from '../protocol/io-trace.js';
import { type Content, html, page, table } from './html.js';
import { plotChart, type Series, seriesColour, shortNumber } from './html-charts.js';

const MISSED_COLOUR = '#e5002b';
const LISTED_MISSES = 50;
const KINDS = ['request', 'read', 'write', 'sync'];

/** Checks a trace that was read from a file. */
export function checkTrace(value: unknown, source: string): IoTrace {
  const trace = value as Partial<IoTrace> | null;
  if (!Array.isArray(trace?.events) || !Number.isFinite(trace.durationMs) || !Number.isFinite(trace.dropped)) {
    throw coded('EINVAL', `${source} is not an I/O trace: it needs "durationMs", "dropped" and "events"`);
  }
  const bad = trace.events.findIndex(
    (event) =>
      !KINDS.includes(event?.kind) ||
      typeof event.stream !== 'string' ||
      typeof event.partition !== 'string' ||
      ![event.queuedMs, event.startMs, event.endMs, event.bytes, event.offset ?? 0, event.deadlineMs ?? 0].every(
        Number.isFinite,
      ),
  );
  if (bad >= 0) throw coded('EINVAL', `${source} is not an I/O trace: event ${bad} lacks a field or has a wrong one`);
  return trace as IoTrace;
}

export interface StreamSummary {
  stream: string;
  requests: number;
  bytes: number;
  queue: Spread;
  service: Spread;
  deadlineMisses: number;
}

interface Spread {
  meanMs: number;
  p99Ms: number;
}

const queueMs = (event: IoEvent) => event.startMs - event.queuedMs;
const serviceMs = (event: IoEvent) => event.endMs - event.startMs;
const sum = (values: number[]) => values.reduce((total, value) => total + value, 0);

function spreadOf(valuesMs: number[]): Spread {
  const sorted = Float64Array.from(valuesMs).sort();
  return { meanMs: sum(valuesMs) / sorted.length, p99Ms: sorted[Math.ceil(sorted.length * 0.99) - 1] };
}

function groupBy(events: IoEvent[], field: 'stream' | 'partition'): Array<[string, IoEvent[]]> {
  const groups = new Map<string, IoEvent[]>();
  for (const event of events) {
    const group = groups.get(event[field]);
    if (group === undefined) groups.set(event[field], [event]);
    else group.push(event);
  }
  return [...groups].sort(([a], [b]) => (a < b ? -1 : 1));
}

export function summariseTrace({ events }: IoTrace): StreamSummary[] {
  const requests = events.filter((event) => event.kind === 'request');
  return groupBy(requests, 'stream').map(([stream, own]) => ({
    stream,
    requests: own.length,
    bytes: sum(own.map((event) => event.bytes)),
    queue: spreadOf(own.map(queueMs)),
    service: spreadOf(own.map(serviceMs)),
    deadlineMisses: own.filter((event) => event.missed).length,
  }));
}

export function tracePage(trace: IoTrace, title = 'bladefs I/O trace'): string {
  const { events, durationMs, dropped } = trace;
  const requests = events.filter((event) => event.kind === 'request');
  const transfers = events.filter((event) => event.offset !== undefined);
  const missed = requests.filter((event) => event.missed);
  const colours = new Map(groupBy(events, 'stream').map(([stream], index) => [stream, seriesColour(index)]));

  function chart(chartTitle: string, yLabel: string, own: IoEvent[], y: (event: IoEvent) => number): Content {
    const point = (event: IoEvent) => [event.startMs, y(event)] as const;
    // The sparsest series are drawn last, or a busy stream would hide a quiet one.
    const series: Series[] = groupBy(own, 'stream')
      .sort(([, a], [, b]) => b.length - a.length)
      .map(([name, ofStream]) => ({ name, colour: colours.get(name), points: ofStream.map(point) }));
    const late = own.filter((event) => event.missed);
    if (late.length > 0) series.push({ name: 'missed deadline', colour: MISSED_COLOUR, points: late.map(point) });
    return [html`<h2>${chartTitle}</h2>`, plotChart({ title: chartTitle, xLabel: 'time (ms)', yLabel, series })];
  }

  const overview = html`<p class="note">${requests.length} requests and ${events.length - requests.length} device calls
in ${shortNumber(durationMs)} ms. ${dropped > 0 && `The ${dropped} earliest events did not fit in the trace.`}
Reads that the cache answered on the caller's thread are not traced.</p>`;
  if (events.length === 0) return page({ title, body: overview });
  return page({
    title,
    body: [
      overview,
      summaryTable(trace),
      groupBy(transfers, 'partition').map(([partition, own]) =>
        chart(`Reads and writes on partition ${partition}`, 'offset (MiB)', own, (event) => event.offset! / MIB),
      ),
      chart('Queue time: from the call to the start of service', 'ms', requests, queueMs),
      chart('Service time: from there to the reply', 'ms', requests, serviceMs),
      missesSection(missed),
    ],
  });
}

function summaryTable(trace: IoTrace): Content {
  const rows = summariseTrace(trace).map(({ stream, requests, bytes, queue, service, deadlineMisses }) => [
    stream,
    requests,
    formatSize(bytes),
    ...[queue.meanMs, queue.p99Ms, service.meanMs, service.p99Ms].map((ms) => `${shortNumber(ms)} ms`),
    deadlineMisses > 0 ? html`<span class="bad">${deadlineMisses}</span>` : 0,
  ]);
  return table(
    ['stream', 'requests', 'data', 'queue, mean', 'queue, p99', 'service, mean', 'service, p99', 'missed'],
    rows,
  );
}

function missesSection(missed: IoEvent[]): Content {
  const heading = html`<h2>Missed deadlines</h2>`;
  if (missed.length === 0) return [heading, html`<p class="good">None.</p>`];
  const lateMs = (event: IoEvent) => event.endMs - (event.deadlineMs ?? event.endMs);
  const worst = missed.toSorted((a, b) => lateMs(b) - lateMs(a)).slice(0, LISTED_MISSES);
  const rows = worst.map((event) => [
    event.stream,
    event.partition,
    ...[event.queuedMs, event.endMs - lateMs(event), lateMs(event)].map((ms) => `${ms.toFixed(1)} ms`),
  ]);
  return [
    heading,
    worst.length < missed.length && html`<p class="note">The ${worst.length} worst of ${missed.length}.</p>`,
    table(['stream', 'partition', 'called at', 'due at', 'late by'], rows, 2),
  ];
}
