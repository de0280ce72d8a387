/** The fields of config/bench/streams.json. */
import { z } from 'zod';
import type { IoClass } from '#dist/base/settings.js';
import { count, positive, size } from '../harness/scenario.js';

export const scenario = z.strictObject({
  /** Streams that each read one period's worth at a time, beside best-effort readers. Rates are per second. */
  periodic: z.strictObject({
    largeStreams: count,
    largeRate: size,
    smallRate: size,
    periodMs: positive,
    scatteredReaders: z.number().int().nonnegative(),
    streamingReaders: z.number().int().nonnegative(),
    /** The capacity on the model is the median over this many random placements of the streams. */
    placements: count,
  }),
  /** The size of a greedy reader's calls. */
  call: size,
  greedyRate: size,
  pairRate: size,
  underused: z.strictObject({ reservedRate: size, usedRate: size }),
  model: z.strictObject({ seconds: positive, warmUpSeconds: positive }),
  /** On the real disk, rates are multiplied and periods divided by `speedUp`. Default: its profiled speed over the model's. */
  real: z.strictObject({
    seconds: positive,
    warmUpSeconds: positive,
    speedUp: positive.optional(),
    file: size,
    cache: size,
  }),
});

export type Scenario = z.infer<typeof scenario>;

export const MIB = 2 ** 20;
export const BEST_EFFORT: IoClass = { class: 'best-effort', weight: 1 };

export function reserving(bytesPerSecond: number, deadlineMs: number): IoClass {
  return { class: 'reserved', bytesPerSecond, burstBytes: (bytesPerSecond * deadlineMs) / 1000, deadlineMs };
}
