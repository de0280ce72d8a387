/** Latency histograms, in nanoseconds and to three digits. Node's own cannot count one value several times at once. */

import { createRequire } from 'node:module';

export interface Histogram {
  readonly totalCount: number;
  recordValueWithCount(nanoseconds: number, count: number): void;
  getValueAtPercentile(percent: number): number;
  add(other: Histogram): void;
}

interface Library {
  build(options: object): Histogram;
  encodeIntoCompressedBase64(histogram: Histogram): string;
  decodeFromCompressedBase64(text: string, bitBucketSize: number): Histogram;
}

const library = (): Library => createRequire(import.meta.url)('hdr-histogram-js');

const COUNT_BITS = 64;
/** A minute. It grows for more, which takes too long to happen for every new maximum. */
const USUAL_MOST_NS = 60e9;

export function newHistogram(): Histogram {
  return library().build({ bitBucketSize: COUNT_BITS, highestTrackableValue: USUAL_MOST_NS, autoResize: true });
}

export function encodeHistogram(histogram: Histogram): string {
  return library().encodeIntoCompressedBase64(histogram);
}

export function sumOfHistograms(encoded: string[]): Histogram {
  const sum = newHistogram();
  for (const text of encoded) sum.add(library().decodeFromCompressedBase64(text, COUNT_BITS));
  return sum;
}
