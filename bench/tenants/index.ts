/** What tenants cost, and how well they are kept apart. */

import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { Worker } from 'node:worker_threads';
import { LRUCache } from 'lru-cache';
import { z } from 'zod';
import { KIB, MIB } from '#dist/base/units.js';
import { open, type Store, type TenantOptions, type View } from '#dist/index.js';
import { reportOfChild } from '../harness/child.js';
import { mean } from '../harness/figures.js';
import { defineBenchmark, type Run } from '../harness/run.js';
import { count, positive, size, sizeLabel } from '../harness/scenario.js';
import { drive, keyAt, secondsOf, seededRandom, valueAt } from '../harness/workload.js';
import type { CrowdReport } from './crowd.js';
import type { Flood } from './flood.js';

const scenario = z.strictObject({
  seconds: positive,
  crowd: z.strictObject({ tenants: count, busy: count, cache: size, memoryAllowance: size }),
  putSizes: z.array(size).min(1),
  zipf: z.strictObject({ keys: count, calls: count, exponent: positive, maxBytes: size }),
});
type Scenario = z.output<typeof scenario>;

const FLOODS: Flood[] = ['calls', 'bytes', 'names', 'cache'];
const HOT_KEYS = 256;
const CALLERS = 64;

async function withStore<T>(directory: string, partitions: number, work: (store: Store) => Promise<T>): Promise<T> {
  const store = await open(directory, {
    partitions: Array.from({ length: partitions }, (_, id) => ({ name: `p${id}`, cache: 16 * MIB })),
  });
  return work(store).finally(() => store.close());
}

async function tenantIn(store: Store, name: string, options?: TenantOptions): Promise<View> {
  await store.tenants.set(name, options);
  return store.tenant(name);
}

async function measureCrowd({ crowd: { memoryAllowance, ...crowd }, seconds }: Scenario, run: Run): Promise<void> {
  const trial = (directory: string) =>
    reportOfChild<CrowdReport>(new URL('crowd.js', import.meta.url), { ...crowd, seconds, directory });
  const few = (directory: string) =>
    reportOfChild<CrowdReport>(new URL('crowd.js', import.meta.url), {
      ...crowd,
      tenants: 1,
      busy: 1,
      seconds,
      directory,
    });
  const { many, one } = await run.compareMany('crowd', { many: trial, one: few }, 1);
  const row = `${crowd.tenants.toLocaleString('en')} tenants, ${crowd.busy} busy`;
  const table = run.table({ title: row, unit: '', rowHeading: 'measure', chart: 'none' });
  const [manyMiB, oneMiB] = [many, one].map(({ residentBytes }) => residentBytes.median / MIB);
  table.row('memory of the process beyond the caches', { many: manyMiB, one: oneMiB }, 'MiB');
  table.row('calls', { many: many.callsPerSecond, one: one.callsPerSecond }, 'calls/s');
  table.row('tenants made and used once', { many: many.madePerSecond }, 'tenants/s');
  run.target({
    name: `${row}: memory beyond that of one`,
    value: manyMiB - oneMiB,
    unit: 'MiB',
    atMost: memoryAllowance / MIB,
  });
  run.target({ name: `${row}: Jain's fairness index`, value: many.fairness.median, unit: '', atLeast: 0.95 });
}

/** The mean time of a synced put and four gets of a hot set, made each millisecond or so. */
function quietBeside(
  flood: Flood | undefined,
  partitions: number,
  seconds: number,
): (directory: string) => Promise<number> {
  return (directory) =>
    withStore(directory, partitions, async (store) => {
      const bucket = await (await tenantIn(store, 'quiet')).bucket('keys');
      await drive({ callers: CALLERS, count: HOT_KEYS }, (key) => bucket.put(keyAt(key), valueAt(key, 4 * KIB)));
      await drive({ callers: 1, count: 2 * HOT_KEYS }, (key) => bucket.get(keyAt(key % HOT_KEYS)));
      const shared = (await tenantIn(store, 'noisy')).share();
      const worker = flood && new Worker(new URL('flood.js', import.meta.url), { workerData: { shared, flood } });
      if (worker) await once(worker, 'message');
      const timesMs: number[] = [];
      const call = async (index: number): Promise<void> => {
        const took = await secondsOf(async () => {
          await bucket.put('log', valueAt(index, 4 * KIB));
          for (let read = 0; read < 4; read++) await bucket.get(keyAt((4 * index + read) % HOT_KEYS));
        });
        timesMs.push(took * 1000);
        await sleep(1);
      };
      await drive({ callers: 1, seconds: seconds / 2 }, call);
      timesMs.length = 0;
      await drive({ callers: 1, seconds }, call);
      await worker?.terminate();
      return mean(timesMs);
    });
}

async function measureFloods({ seconds }: Scenario, run: Run): Promise<void> {
  const table = run.table({
    title: 'A quiet tenant beside a flood',
    unit: 'ms',
    rowHeading: 'flood',
    columnUnits: { slowdown: '×' },
  });
  for (const flood of FLOODS) {
    await run.cell(`flood/${flood}`, async () => {
      // Tenants take the partitions in turn. Only on one partition do they share a cache.
      const partitions = flood === 'cache' ? 1 : 2;
      const trials = {
        alone: quietBeside(undefined, partitions, seconds),
        beside: quietBeside(flood, partitions, seconds),
      };
      const { alone, beside } = await run.compare(flood, trials);
      const slowdown = beside.median / alone.median;
      table.row(flood, { alone, beside, slowdown });
      run.target({
        name: `slowdown beside a flood of ${flood}`,
        row: 'slowdown beside a flood',
        part: flood,
        value: slowdown,
        unit: '×',
        atMost: 2,
      });
    });
  }
}

async function measurePuts({ putSizes, seconds }: Scenario, run: Run): Promise<void> {
  const limits = { quota: { bytes: '1TiB', files: 1e9 }, io: { maxBytesPerSecond: '100GiB', maxCallsPerSecond: 1e8 } };
  const table = run.table({ title: `Synced puts with ${CALLERS} callers`, unit: 'puts/s', rowHeading: 'value' });
  for (const valueBytes of putSizes) {
    const label = sizeLabel(valueBytes);
    const trial = (isTenant: boolean) => (directory: string) =>
      withStore(directory, 1, async (store) => {
        const bucket = await (isTenant ? await tenantIn(store, 'acme', limits) : store).bucket('keys');
        let puts = 0;
        const put = (): Promise<unknown> => bucket.put(keyAt(puts), valueAt(puts++, valueBytes));
        await drive({ callers: CALLERS, seconds: seconds / 2 }, put);
        const before = puts;
        const took = await secondsOf(() => drive({ callers: CALLERS, seconds }, put));
        return (puts - before) / took;
      });
    await run.cell(`puts/${label}`, async () => {
      const { plain, tenant } = await run.compare(`puts of ${label}`, { plain: trial(false), tenant: trial(true) });
      table.row(label, { plain, tenant });
      const row = 'puts under a quota and ceilings, of plain puts';
      run.target({
        name: `${row}, ${label}`,
        row,
        part: label,
        value: tenant.median / plain.median,
        unit: '×',
        atLeast: 0.9,
      });
    });
  }
}

/** Keys in proportion to 1 / rank ** exponent. */
function zipfTrace({ keys, calls, exponent }: Scenario['zipf']): number[] {
  const random = seededRandom(1);
  const bounds = new Float64Array(keys);
  for (let rank = 0; rank < keys; rank++) bounds[rank] = (bounds[rank - 1] ?? 0) + (rank + 1) ** -exponent;
  return Array.from({ length: calls }, () => {
    const drawn = random() * bounds[keys - 1];
    let low = 0;
    for (let high = keys - 1; low < high; ) {
      const middle = (low + high) >> 1;
      if (bounds[middle] < drawn) low = middle + 1;
      else high = middle;
    }
    return low;
  });
}

async function measureHitRate({ zipf }: Scenario, run: Run): Promise<void> {
  const trace = zipfTrace(zipf);
  const contentOf = (key: number): Buffer => valueAt(key, 256 + ((key * 7919) % 1792));
  const lru = new LRUCache<number, Buffer>({ maxSize: zipf.maxBytes, sizeCalculation: (value) => value.length });
  const hits = { bladefs: 0, 'lru-cache': 0 };
  await withStore(await run.directory(), 1, async (store) => {
    const bucket = await store.bucket('cache', { evict: { maxBytes: zipf.maxBytes } });
    for (const key of trace) {
      if (lru.get(key)) hits['lru-cache']++;
      else lru.set(key, contentOf(key));
      if (await bucket.get(keyAt(key))) hits.bladefs++;
      else await bucket.put(keyAt(key), contentOf(key), { durability: 'written' });
    }
  });
  const [own, peer] = Object.values(hits).map((each) => (100 * each) / trace.length);
  run
    .table({ title: 'Hit rate on a Zipf trace', unit: '%' })
    .row(sizeLabel(zipf.maxBytes), { bladefs: own, 'lru-cache': peer });
  run.target({ name: 'hit rate of evict, below that of lru-cache', value: peer - own, unit: 'points', atMost: 3 });
}

export default defineBenchmark({
  title: 'Tenants, quotas and eviction',
  summary: 'Many tenants in one store, a quiet one beside a flood, the cost of limits, and a bucket as a cache.',
  scenario,
  async run(settings, run) {
    await run.cell('crowd', () => measureCrowd(settings, run));
    await measureFloods(settings, run);
    await measurePuts(settings, run);
    await run.cell('evict', () => measureHitRate(settings, run));
  },
});
