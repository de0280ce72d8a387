/** The settings of the key-file benchmark, and the contenders that its parts share. */

import { z } from 'zod';
import { bestOf, type Figure } from '../harness/figures.js';
import { type Run, verify } from '../harness/run.js';
import { count, positive, size } from '../harness/scenario.js';
import { drive, keyAt, valueAt } from '../harness/workload.js';
import { openKeyStore } from '../stores/bladefs.js';
import type { KeyStore, OpenKeyStore } from '../stores/key-store.js';
import { PEERS } from '../stores/peers.js';

export const scenario = z.strictObject({
  partitions: count,
  cache: size,
  /** How long bladefs is warmed up before the first round of a cell. The peers are compiled ahead of time. */
  compileSeconds: positive,
  put: z.strictObject({
    sizes: z.array(size),
    callers: z.array(count),
    warmUpSeconds: positive,
    seconds: positive,
  }),
  get: z.strictObject({ sizes: z.array(size), keys: count, seconds: positive }),
  uncached: z.strictObject({ size, cache: size, data: size, callers: count, seconds: positive }),
  stream: z.strictObject({ size, chunk: size, warmUpRuns: count }),
  space: z.strictObject({ sizes: z.array(size), data: size, mostFiles: count }),
  start: z.strictObject({ idleSeconds: positive }),
});

export type Scenario = z.infer<typeof scenario>;

export function contendersOf({ partitions }: Scenario, run: Run): Record<string, OpenKeyStore> {
  return {
    bladefs: (directory, options) => openKeyStore(directory, { ...options, partitions }),
    ...Object.fromEntries(Object.entries(PEERS).filter(([name]) => run.includes(name))),
  };
}

/** The median of the fastest peer, unless all were left out. */
export function bestPeer(figures: Record<string, Figure>): number | undefined {
  const peers = Object.entries(figures).filter(([name]) => name in PEERS);
  return peers.length > 0 ? bestOf(Object.fromEntries(peers)).figure.median : undefined;
}

export async function fill(store: KeyStore, keys: number, sizeBytes: number): Promise<void> {
  await drive({ callers: 64, count: keys }, (index) => store.put(keyAt(index), valueAt(index, sizeBytes)));
}

export function verifyAll(name: string, store: KeyStore, keys: number, sizeBytes: number): void {
  for (let index = 0; index < keys; index++) {
    verify(store.getSync(keyAt(index))?.equals(valueAt(index, sizeBytes)), `${name} lost the value of ${keyAt(index)}`);
  }
}
