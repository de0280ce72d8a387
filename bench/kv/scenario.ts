/** The settings of the key-file benchmark. */

import { z } from 'zod';
import { count, positive, size } from '../harness/scenario.js';

export const scenario = z.strictObject({
  partitions: count,
  cache: size,
  /** How long a new store is timed from its first call. */
  coldSeconds: positive,
  /** A peer that is below this share of the best peer's rate sits out the remaining rounds. With 0 none does. */
  reach: z.number().min(0).max(1),
  /** The cold rounds of the variants, and all rounds of the bare log. */
  sideRounds: count,
  /** Whether puts and gets of more than 64 KiB run even without an `--only` that picks them. */
  largeValues: z.boolean(),
  /** Where it is set, it replaces the `warmUpSeconds` of puts and gets, for every contender. */
  compileSeconds: positive.optional(),
  put: z.strictObject({
    sizes: z.array(size),
    callers: z.array(count),
    warmUpSeconds: positive,
    seconds: positive,
    /** The most values that are compared once a store has been reopened. */
    checkedKeys: count,
  }),
  get: z.strictObject({ sizes: z.array(size), keys: count, warmUpSeconds: positive, seconds: positive }),
  getInto: z.strictObject({ sizes: z.array(size) }),
  uncached: z.strictObject({ size, cache: size, data: size, callers: count, seconds: positive }),
  stream: z.strictObject({ size, chunk: size, warmUpRuns: count }),
  space: z.strictObject({ sizes: z.array(size), data: size, mostFiles: count }),
  start: z.strictObject({ idleSeconds: positive }),
});

export type Scenario = z.infer<typeof scenario>;
