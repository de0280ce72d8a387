/** Collects what one tenant's thread measures in one run. */

import { codeOf } from '#dist/base/errors.js';
import { encodeHistogram, newHistogram } from './histogram.js';

/** Times on the clock that all threads share. */
export interface Span {
  fromMs: number;
  toMs: number;
}

export interface Interval {
  calls: number;
  bytes: number;
  sumMs: number;
  maxMs: number;
}

export interface Recording {
  /** The calls that ended while the tenant ran, and for how long that was. */
  calls: number;
  bytes: number;
  activeMs: number;
  /** Latency counts every call, also those that ended later and those that never began. */
  latency: { count: number; sumMs: number; maxMs: number; histogram: string };
  late: number;
  unserved: number;
  errors: Record<string, number>;
  firstError?: { code: string; message: string };
  intervals: Interval[];
}

/** Errors of the system and of the store are outcomes. A wrong answer, or a mistake in a workload, ends the run. */
const isOutcome = (code: string): boolean => /^E[A-Z0-9]+$/.test(code) && !['EVERIFY', 'EINTERNAL'].includes(code);

export class Recorder {
  readonly #window: Span;
  readonly #deadlineMs: number;
  readonly #intervalMs: number;
  readonly #intervals: Interval[];
  readonly #histogram = newHistogram();
  readonly #errors: Record<string, number> = {};
  #firstError: Recording['firstError'];
  readonly #edges = { calls: 0, bytes: 0 };
  #activeUntilMs = 0;
  #activeMs = 0;
  #count = 0;
  #sumMs = 0;
  #maxMs = 0;
  #late = 0;
  #unserved = 0;

  /** Calls that end before the window are warm-up. */
  constructor(window: Span, intervals: number, deadlineMs = Number.POSITIVE_INFINITY) {
    this.#window = window;
    this.#deadlineMs = deadlineMs;
    this.#intervalMs = (window.toMs - window.fromMs) / intervals;
    this.#intervals = Array.from({ length: intervals }, () => ({ calls: 0, bytes: 0, sumMs: 0, maxMs: 0 }));
  }

  /** The tenant is about to run for this span. */
  begin({ fromMs, toMs }: Span): void {
    this.#activeUntilMs = Math.min(toMs, this.#window.toMs);
    this.#activeMs += Math.max(0, this.#activeUntilMs - Math.max(fromMs, this.#window.fromMs));
  }

  /** `calls` in a row took `tookMs` in all. One of them took `sampleMs`, which stands for each in the histogram. */
  record(endMs: number, calls: number, bytes: number, tookMs: number, sampleMs: number): void {
    if (endMs < this.#window.fromMs) return;
    this.#addLatency(calls, tookMs, sampleMs);
    if (endMs >= this.#activeUntilMs) return;
    const index = Math.floor((endMs - this.#window.fromMs) / this.#intervalMs);
    const interval = this.#intervals[Math.min(index, this.#intervals.length - 1)];
    interval.calls += calls;
    interval.bytes += bytes;
    interval.sumMs += tookMs;
    if (tookMs > interval.maxMs) interval.maxMs = tookMs;
  }

  /**
   * Under closed load a call that straddles an edge of the measured time counts by the share of it that lies inside, so
   * that a few slow calls still give a true rate. It follows `record`, which counted the call where it ended.
   */
  shareOut(startMs: number, endMs: number, calls: number, bytes: number): void {
    const { fromMs } = this.#window;
    const untilMs = this.#activeUntilMs;
    if (endMs < fromMs || endMs === startMs || (startMs >= fromMs && endMs < untilMs)) return;
    const inside = Math.max(0, Math.min(endMs, untilMs) - Math.max(startMs, fromMs)) / (endMs - startMs);
    const correction = inside - Number(endMs < untilMs);
    this.#edges.calls += correction * calls;
    this.#edges.bytes += correction * bytes;
  }

  /** A call that fell due, and never began. */
  recordUnserved(waitedMs: number): void {
    this.#unserved++;
    this.#addLatency(1, waitedMs, waitedMs);
  }

  /** Throws the error again, unless it is an outcome. */
  recordError(endMs: number, error: unknown): void {
    const code = codeOf(error);
    if (code === undefined || !isOutcome(code)) throw error;
    if (endMs < this.#window.fromMs) return;
    this.#errors[code] = (this.#errors[code] ?? 0) + 1;
    this.#firstError ??= { code, message: (error as Error).message };
  }

  finish(): Recording {
    const intervals = this.#intervals;
    const histogram = encodeHistogram(this.#histogram);
    return {
      calls: intervals.reduce((sum, { calls }) => sum + calls, this.#edges.calls),
      bytes: intervals.reduce((sum, { bytes }) => sum + bytes, this.#edges.bytes),
      activeMs: this.#activeMs,
      latency: { count: this.#count, sumMs: this.#sumMs, maxMs: this.#maxMs, histogram },
      late: this.#late,
      unserved: this.#unserved,
      errors: this.#errors,
      firstError: this.#firstError,
      intervals,
    };
  }

  #addLatency(calls: number, tookMs: number, sampleMs: number): void {
    this.#histogram.recordValueWithCount(Math.round(sampleMs * 1e6), calls);
    this.#count += calls;
    this.#sumMs += tookMs;
    if (tookMs > this.#maxMs) this.#maxMs = tookMs;
    if (tookMs > this.#deadlineMs) this.#late++;
  }
}
