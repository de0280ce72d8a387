/** Counts one stream's requests on one partition, and how long they took. */
import type { LatencyStats } from '../../protocol/stats.js';

const BOUNDS_MS = [0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 25, 50, 100, 250, 500, 1000, 2500, 10_000];
/** Each doubling of the time has this many bins, so a percentile is within 2%. */
const BIN_BITS = 6;
const MAX_MICROSECONDS = 2 ** 31 - 1;

/** The longest time in a bin, in microseconds. */
function topOf(bin: number): number {
  const shift = Math.max(0, (bin >> BIN_BITS) - 1);
  return (bin - (shift << BIN_BITS) + 1) * 2 ** shift - 1;
}

/** Node's own histogram costs a call into the runtime for each request, which is a good part of a put. */
export class Latency {
  errors = 0;
  readonly #bins = new Float64Array((32 - BIN_BITS) << BIN_BITS);
  #sumMs = 0;
  #maxMs = 0;

  reset(): this {
    this.errors = this.#sumMs = this.#maxMs = 0;
    this.#bins.fill(0);
    return this;
  }

  record(tookMs: number): void {
    const microseconds = tookMs <= 0 ? 0 : Math.min(MAX_MICROSECONDS, tookMs * 1000) | 0;
    const shift = Math.max(0, 31 - BIN_BITS - Math.clz32(microseconds));
    this.#bins[(shift << BIN_BITS) + (microseconds >> shift)]++;
    if (tookMs > 0) this.#sumMs += tookMs;
    if (tookMs > this.#maxMs) this.#maxMs = tookMs;
  }

  add(other: Latency): void {
    for (let bin = 0; bin < this.#bins.length; bin++) this.#bins[bin] += other.#bins[bin];
    this.errors += other.errors;
    this.#sumMs += other.#sumMs;
    this.#maxMs = Math.max(this.#maxMs, other.#maxMs);
  }

  report(): LatencyStats {
    let count = 0;
    const upToBin = this.#bins.map((inBin) => {
      count += inBin;
      return count;
    });
    const percentileMs = (share: number): number =>
      Math.min(this.#maxMs, (topOf(upToBin.findIndex((below) => below >= share * count)) + 1) / 1000);
    return {
      count,
      sumMs: this.#sumMs,
      meanMs: this.#sumMs / Math.max(1, count),
      p50Ms: percentileMs(0.5),
      p99Ms: percentileMs(0.99),
      maxMs: this.#maxMs,
      buckets: BOUNDS_MS.map((upToMs) => ({
        upToMs,
        count: upToBin.findLast((_, bin) => topOf(bin) <= upToMs * 1000)!,
      })),
    };
  }
}
