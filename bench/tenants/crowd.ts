/** Many tenants, each used once and a few all the time, in a process of its own so that its memory can be seen. */

import { open } from '#dist/index.js';
import { childTask } from '../harness/child.js';
import { drive, keyAt, secondsOf, valueAt } from '../harness/workload.js';

export interface CrowdTask {
  directory: string;
  tenants: number;
  busy: number;
  cache: number;
  seconds: number;
}

export type CrowdReport = Record<'residentBytes' | 'fairness' | 'callsPerSecond' | 'madePerSecond', number>;

const MAKERS = 64;
const VALUE_BYTES = 1024;
const KEYS = 16;

const { directory, tenants, busy, cache, seconds } = childTask<CrowdTask>();
const store = await open(directory, { partitions: ['a', 'b'].map((name) => ({ name, cache })) });
const views: Awaited<ReturnType<typeof store.tenant>>[] = [];
const makingSeconds = await secondsOf(() =>
  drive({ callers: MAKERS, count: tenants }, async (index) => {
    await store.tenants.set(`t${index}`, { quota: { bytes: '1GiB' } });
    views[index] = await store.tenant(`t${index}`);
    await (await views[index].bucket('keys')).put('hello', 'hello', { durability: 'written' });
  }),
);

const buckets = await Promise.all(views.slice(0, busy).map((view) => view.bucket('keys')));
const turn = (forSeconds: number): Promise<number[]> =>
  Promise.all(
    buckets.map(async (bucket) => {
      let calls = 0;
      await drive({ callers: 1, seconds: forSeconds }, async (index) => {
        await bucket.put(keyAt(index % KEYS), valueAt(index, VALUE_BYTES));
        await bucket.get(keyAt(index % KEYS));
        calls += 2;
      });
      return calls;
    }),
  );
await turn(seconds);
const calls = await turn(2 * seconds);

const sum = (values: number[]): number => values.reduce((total, value) => total + value, 0);
// Jain's index. Equals are those on one partition, since partitions need not be equally quick.
const places = await Promise.all(views.slice(0, busy).map(async (view) => (await view.locate('/')).partition));
const fairnessOf = (shares: number[]): number =>
  sum(shares) ** 2 / (shares.length * sum(shares.map((share) => share ** 2)));
const caches = (await store.stats()).partitions.map((partition) => partition.cache!.usedBytes);
const report: CrowdReport = {
  residentBytes: process.memoryUsage.rss() - sum(caches),
  fairness: Math.min(
    ...[...new Set(places)].map((place) => fairnessOf(calls.filter((_, index) => places[index] === place))),
  ),
  callsPerSecond: sum(calls) / (2 * seconds),
  madePerSecond: tenants / makingSeconds,
};
process.send!(report);
