/** A tenant that floods a store, on a thread of its own so that the quiet one's event loop stays free. */

import { parentPort, workerData } from 'node:worker_threads';
import { KIB, MIB } from '#dist/base/units.js';
import { connect, type Shared } from '#dist/index.js';
import { drive, keyAt, valueAt } from '../harness/workload.js';

export type Flood = 'calls' | 'bytes' | 'names' | 'cache';

const { shared, flood } = workerData as { shared: Shared; flood: Flood };
const view = await connect(shared);
const bucket = await view.bucket('keys');
const WRITTEN = { durability: 'written' } as const;

const FLOODS: Record<Flood, [callers: number, call: (index: number) => Promise<unknown>]> = {
  calls: [64, (index) => bucket.put(keyAt(index % 1000), valueAt(index, 256))],
  bytes: [8, (index) => bucket.put(keyAt(index % 64), valueAt(index, MIB))],
  names: [16, (index) => view.fs.promises.writeFile(`/${keyAt(index)}`, '')],
  // Each value is read again, which is what gets a block into the protected part of the cache.
  cache: [
    4,
    (index) =>
      bucket.put(keyAt(index % 8192), valueAt(index, 8 * KIB), WRITTEN).then(() => bucket.get(keyAt(index % 8192))),
  ],
};

const [callers, call] = FLOODS[flood];
parentPort!.postMessage('flooding');
await drive({ callers }, call);
