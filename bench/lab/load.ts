/** Drives a workload's calls under closed or open load, and times them. */

import type { Recorder, Span } from './recorder.js';
import type { Arrivals, Call } from './types.js';

export interface Timer {
  nowMs(): number;
  /** Resolves at that time, or earlier once the run is stopped. */
  until(timeMs: number): Promise<void>;
  isStopped(): boolean;
}

export interface Drive {
  call: Call;
  span: Span;
  timer: Timer;
  recorder: Recorder;
}

/** Timing a call takes as long as a cached read does, so calls much shorter than this are timed in batches of this long. */
const BATCH_MS = 0.02;
const MOST_IN_BATCH = 256;
/** How many batches the estimate of a call's time remembers. One slow call thus ends batching for a while. */
const MEMORY = 64;
/** Keeps a caller whose calls fail at once from taking a core. */
const PAUSE_AFTER_ERROR_MS = 1;
/** A call that fell due just before the end may still begin this much after it. */
const GRACE_MS = 50;

const bytesOf = (outcome: unknown): number => (typeof outcome === 'number' && outcome > 0 ? outcome : 0);

/** Random, so that the sampled calls cannot fall in step with a cycle in the workload. */
function batchLength(usualMs: number): number {
  if (usualMs > BATCH_MS / 2) return 1;
  return 1 + Math.floor(Math.random() * Math.min(MOST_IN_BATCH, (2 * BATCH_MS) / usualMs));
}

/** A lone caller awaits only promises. Several await everything, since that is what makes them take turns. */
async function callUntimed(call: Call, caller: number, calls: number, isLone: boolean): Promise<number> {
  let bytes = 0;
  for (let done = 0; done < calls; done++) {
    const outcome = call(caller);
    bytes += bytesOf(isLone && typeof outcome !== 'object' ? outcome : await outcome);
  }
  return bytes;
}

async function callInTurn({ call, span, timer, recorder }: Drive, caller: number, isLone: boolean): Promise<void> {
  let usualMs = BATCH_MS;
  // A thread that wakes after the end of a short span still makes one call.
  for (let endMs = span.fromMs; endMs < span.toMs && !timer.isStopped(); ) {
    const calls = batchLength(usualMs);
    const startMs = timer.nowMs();
    try {
      let bytes = bytesOf(await call(caller));
      endMs = timer.nowMs();
      const sampleMs = endMs - startMs;
      if (calls > 1) {
        bytes += await callUntimed(call, caller, calls - 1, isLone);
        endMs = timer.nowMs();
      }
      recorder.record(endMs, calls, bytes, endMs - startMs, sampleMs);
      recorder.shareOut(startMs, endMs, calls, bytes);
      usualMs += ((endMs - startMs) / calls - usualMs) / MEMORY;
    } catch (error) {
      endMs = timer.nowMs();
      recorder.recordError(endMs, error);
      await new Promise((resume) => setTimeout(resume, PAUSE_AFTER_ERROR_MS));
    }
  }
}

/** Each caller makes its next call when its last has ended. */
export async function closedLoad(drive: Drive, callers: number): Promise<void> {
  await Promise.all(Array.from({ length: callers }, (_, caller) => callInTurn(drive, caller, callers === 1)));
}

/**
 * Calls fall due after the gaps that `nextGapMs` gives, whatever became of the earlier ones. Latency counts from when a
 * call was due, so a stall is charged to every call that it held up.
 */
export async function openLoad(drive: Drive, nextGapMs: () => number, maxInFlight: number): Promise<void> {
  const { call, span, timer, recorder } = drive;
  const idle = Array.from({ length: maxInFlight }, (_, index) => maxInFlight - 1 - index);
  const faults: unknown[] = [];
  let wake = (): void => {};
  const oneEnds = () => new Promise<void>((resolve) => (wake = resolve));

  async function make(caller: number, dueMs: number): Promise<void> {
    try {
      const outcome = call(caller);
      const bytes = bytesOf(typeof outcome === 'object' ? await outcome : outcome);
      const endMs = timer.nowMs();
      recorder.record(endMs, 1, bytes, endMs - dueMs, endMs - dueMs);
    } catch (error) {
      try {
        recorder.recordError(timer.nowMs(), error);
      } catch (fault) {
        faults.push(fault);
      }
    }
    idle.push(caller);
    wake();
  }

  let dueMs = span.fromMs + nextGapMs();
  const goesOn = () => dueMs < span.toMs && faults.length === 0 && !timer.isStopped();
  for (; goesOn(); dueMs += nextGapMs()) {
    if (dueMs > timer.nowMs()) await timer.until(dueMs);
    while (idle.length === 0) await oneEnds();
    if (timer.nowMs() > span.toMs + GRACE_MS || !goesOn()) break;
    void make(idle.pop()!, dueMs);
  }
  const gaveUpMs = timer.nowMs();
  while (idle.length < maxInFlight) await oneEnds();
  if (faults.length > 0) throw faults[0];
  for (; goesOn(); dueMs += nextGapMs()) recorder.recordUnserved(gaveUpMs - dueMs);
}

/** The first gap is from the start of the run. */
export function gapsAt(callsPerSecond: number, arrivals: Arrivals, random: () => number): () => number {
  const meanMs = 1000 / callsPerSecond;
  if (arrivals === 'poisson') return () => -Math.log(1 - random()) * meanMs;
  const phaseMs = arrivals === 'even' ? random() * meanMs : 0;
  let calls = 0;
  return () => (calls++ === 0 ? phaseMs : meanMs);
}
