/** In a contender's own process: one program on either database, with a rate for each of its workloads. */

import type { BladeLevel } from 'bladefs/level';
import { loadPeer } from '../harness/optional.js';
import type { Metrics, OpenSubject } from '../harness/subject.js';
import { drive, keyAt, secondsOf, seededRandom, valueAt, verify } from '../harness/workload.js';

export interface LevelTask {
  kind: 'bladefs' | 'leveldb';
  group: 'batches' | 'gets' | 'iteration';
  entries: number;
  value: number;
  batch: number;
  syncedBatch: number;
  cache: number;
  warmUpSeconds: number;
  seconds: number;
}

/** Each makes one call or one scan, and gives how many entries that was. */
type Workloads = Record<string, () => number | Promise<number>>;

const MANY = 100;
const SHORT_RANGE = 10;

const open: OpenSubject<LevelTask> = async (directory, task) => {
  const { entries } = task;
  const { ClassicLevel } =
    task.kind === 'bladefs'
      ? await import('bladefs/level')
      : loadPeer<{ ClassicLevel: typeof BladeLevel }>('classic-level');
  // As in the other benchmarks, LevelDB has four times its default write buffer on top of the cache.
  const options = { valueEncoding: 'buffer', cacheSize: task.cache, compression: false, writeBufferSize: 16 * 2 ** 20 };
  const db = new ClassicLevel<string, Buffer>(directory, options);
  const random = seededRandom(1);
  const keys = Array.from({ length: entries }, (_, index) => keyAt(index));
  const anyIndex = () => Math.floor(random() * entries);
  let written = 0;

  async function batch(length: number, indexOf: () => number, sync: boolean): Promise<number> {
    const puts = Array.from({ length }, () => {
      const index = indexOf();
      return { type: 'put' as const, key: keys[index] ?? keyAt(index), value: valueAt(index, task.value) };
    });
    await db.batch(puts, { sync });
    return length;
  }

  async function chained(): Promise<number> {
    const chain = db.batch();
    for (let made = 0; made < task.batch; made++) {
      const index = anyIndex();
      chain.put(keys[index], valueAt(index, task.value));
    }
    await chain.write();
    return task.batch;
  }

  function found(value: Buffer | undefined): number {
    verify(value?.length === task.value, 'a value is missing');
    return 1;
  }

  async function scan(count: () => Promise<number>): Promise<number> {
    verify((await count()) === entries, 'a scan gave the wrong number of entries');
    return entries;
  }

  async function oneByOne(): Promise<number> {
    let count = 0;
    for await (const [, value] of db.iterator()) count += found(value);
    return count;
  }

  async function inPages(iterator: { nextv(size: number): Promise<unknown[]>; close(): Promise<void> }) {
    let count = 0;
    for (let page = await iterator.nextv(1000); page.length > 0; page = await iterator.nextv(1000))
      count += page.length;
    await iterator.close();
    return count;
  }

  const groups: Record<LevelTask['group'], Workloads> = {
    batches: {
      'batch, keys that exist': () => batch(task.batch, anyIndex, false),
      'synced batch, keys that exist': () => batch(task.syncedBatch, anyIndex, true),
      'chained batch, keys that exist': chained,
      'batch, new keys': () => batch(task.batch, () => written++, false),
    },
    gets: {
      get: async () => found(await db.get(keys[anyIndex()])),
      getSync: () => Array.from({ length: MANY }, () => found(db.getSync(keys[anyIndex()]))).length,
      getMany: async () => (await db.getMany(Array.from({ length: MANY }, () => keys[anyIndex()]))).map(found).length,
    },
    iteration: {
      'for await': () => scan(oneByOne),
      nextv: () => scan(() => inPages(db.iterator())),
      'nextv in reverse': () => scan(() => inPages(db.iterator({ reverse: true }))),
      'nextv of keys': () => scan(() => inPages(db.keys())),
      'nextv after a write': () =>
        scan(async () => {
          const iterator = db.iterator();
          await batch(1, anyIndex, false);
          return inPages(iterator);
        }),
      'ten from a key': async () => (await db.iterator({ gte: keys[anyIndex()], limit: SHORT_RANGE }).all()).length,
    },
  };

  async function ratesOver(seconds: number): Promise<Metrics> {
    const rates: Metrics = {};
    for (const [name, work] of Object.entries(groups[task.group])) {
      let done = 0;
      const took = await secondsOf(() =>
        drive({ callers: 1, seconds }, async () => {
          const count = await work();
          done += count;
        }),
      );
      rates[name] = done / took;
    }
    return rates;
  }

  while (written < entries) await batch(Math.min(task.batch, entries - written), () => written++, false);
  await db.compactRange('', '~');

  return {
    cold: () => ratesOver(task.seconds),
    warmUp: () => ratesOver(task.warmUpSeconds),
    warm: () => ratesOver(task.seconds),
    async finish() {
      await db.close();
      await db.open();
      verify((await inPages(db.keys())) === written, 'the number of keys after reopening is wrong');
      for (let index = 0; index < written; index += 97)
        verify(db.getSync(keyAt(index))?.equals(valueAt(index, task.value)), `the value of ${keyAt(index)} is wrong`);
      await db.close();
    },
  };
};

export default open;
