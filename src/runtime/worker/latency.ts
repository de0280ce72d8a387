/** Counts one stream's requests on one partition, and how long they took. */
import { createHistogram } from 'node:perf_hooks';
import type { LatencyStats } from '../../protocol/stats.js';

const BOUNDS_MS = [0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 25, 50, 100, 250, 500, 1000, 2500, 10_000];
const HOUR_MICROSECONDS = 3600e6;

export class Latency {
  errors = 0;
  readonly #microseconds = createHistogram({ highest: HOUR_MICROSECONDS, figures: 2 });
  readonly #buckets = new Float64Array(BOUNDS_MS.length + 1);
  #sumMs = 0;

  record(tookMs: number): void {
    let bucket = 0;
    while (bucket < BOUNDS_MS.length && tookMs > BOUNDS_MS[bucket]) bucket++;
    this.#buckets[bucket]++;
    this.#sumMs += tookMs;
    this.#microseconds.record(Math.min(HOUR_MICROSECONDS, Math.max(1, Math.round(tookMs * 1000))));
  }

  report(): LatencyStats {
    const histogram = this.#microseconds;
    const { count } = histogram;
    let below = 0;
    return {
      count,
      sumMs: this.#sumMs,
      meanMs: this.#sumMs / Math.max(1, count),
      p50Ms: histogram.percentile(50) / 1000,
      p99Ms: histogram.percentile(99) / 1000,
      maxMs: histogram.max / 1000,
      buckets: BOUNDS_MS.map((upToMs, bucket) => {
        below += this.#buckets[bucket];
        return { upToMs, count: below };
      }),
    };
  }
}
