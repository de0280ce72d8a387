/** The TPC-W-like shop beside a sequential writer: alone, on the writer's partition, and on its own. */

import { setTimeout as sleep } from 'node:timers/promises';
import type { IoOptions } from 'bladefs';
import { z } from 'zod';
import { MIB } from '#dist/base/units.js';
import { defineBenchmark, mapValues } from '../harness/run.js';
import { positive, size } from '../harness/scenario.js';
import { buildImage } from '../sql/dataset.js';
import { partitionName } from '../stores/bladefs.js';
import { type Mount, mountHost, mountStore, type Place } from '../stores/mount.js';
import { Threads } from '../stores/threads.js';
import { populate, shopSettings } from '../tpcw/shop.js';
import { compareAnswers, openShop, type Shop } from '../tpcw/visit.js';
import { type WriterTask, writeUntilStopped } from './writer.js';

type ShopName = 'bladefs' | 'bladefs realtime' | 'node:fs';

/** The writer works in one of two directories: on the shop's partition, or on the other. */
const SETUPS: Record<string, { shop: ShopName; writerIn?: 'near' | 'far' }> = {
  'bladefs, alone': { shop: 'bladefs' },
  'bladefs, one partition': { shop: 'bladefs', writerIn: 'near' },
  'bladefs, two partitions': { shop: 'bladefs', writerIn: 'far' },
  'bladefs realtime, alone': { shop: 'bladefs realtime' },
  'bladefs realtime, two partitions': { shop: 'bladefs realtime', writerIn: 'far' },
  'node:fs, alone': { shop: 'node:fs' },
  'node:fs, beside the writer': { shop: 'node:fs', writerIn: 'near' },
};

/** What the kernel Bladefs reached with its two partitions on separate disks. */
const PUBLISHED_SLOWDOWN = 6.4;

/** Makes both tenants' directories, and gives the shop's. */
async function layOut({ fs, root, store }: Mount, io?: IoOptions): Promise<Place> {
  if (!store) {
    for (const name of ['shop', 'near']) fs.mkdirSync(`${root}/${name}`);
    return { fs, root: `${root}/shop` };
  }
  for (const [name, partition] of Object.entries({ shop: 0, near: 0, far: 1 })) {
    await store.fs.promises.mkdir(`/${name}`, { partition: partitionName(partition) });
  }
  return { fs: (await store.view({ root: '/shop', io })).fs, root: '' };
}

async function besideWriter<T>(threads: Threads, writer: Omit<WriterTask, 'flags'>, work: () => T) {
  const flags = new Int32Array(new SharedArrayBuffer(8));
  const writing = threads.each(writeUntilStopped, () => ({ ...writer, flags }));
  while (Atomics.load(flags, 0) === 0) await Promise.race([writing, sleep(5)]);
  const outcome = work();
  Atomics.store(flags, 1, 1);
  return { ...outcome, writer: (await writing)[0] / MIB };
}

export default defineBenchmark({
  title: 'A TPC-W-like shop beside a bulk writer',
  summary: 'How much a sequential writer on the same disk slows a shop on SQLite. These are not TPC results.',
  scenario: z.strictObject({
    shop: shopSettings,
    cache: size,
    load: positive,
    seconds: positive,
    writer: z.strictObject({ request: size, syncEvery: size, file: size }),
  }),
  async run({ shop, cache, load, seconds, writer }, run) {
    const image = await buildImage(run, (database) => populate(database, shop));
    const threads = new Threads(new URL('writer.js', import.meta.url), 1);
    const store = mountStore({ partitions: 2, cacheBytes: cache });
    const openers: Record<ShopName, (directory: string) => Promise<Shop>> = {
      bladefs: openShop(store, { image, shop, place: layOut }),
      'bladefs realtime': openShop(store, { image, shop, place: (mount) => layOut(mount, { class: 'realtime' }) }),
      'node:fs': openShop(mountHost, { image, shop, place: layOut }),
    };
    const figures = await run.keepingOpen(openers, async (shops) => {
      const trials = mapValues(SETUPS, ({ shop: name, writerIn }) => async () => {
        const { mount, visit } = shops[name];
        const serve = () => visit.atLoad(load, Math.ceil(load * seconds));
        if (writerIn === undefined) return { ...serve(), writer: 0 };
        const path = `${mount.root}/${writerIn}/stream`;
        const outcome = await threads.on(mount, () => besideWriter(threads, { ...writer, path }, serve));
        await mount.fs.promises.rm(path);
        await mount.settle();
        return outcome;
      });
      const measured = await run.compareMany('shop and writer', trials);
      compareAnswers(Object.values(shops));
      return measured;
    });
    await threads.close();

    const table = run.table({
      title: `Response time at ${load} transactions a second`,
      unit: 'ms',
      rowHeading: 'set-up',
      columnUnits: { 'mean, of alone': '×', writer: 'MiB/s' },
      chart: 'bars',
    });
    for (const [name, { shop: shopName, writerIn }] of Object.entries(SETUPS)) {
      const { mean, p99, writer: rate } = figures[name];
      const slowdown = mean.median / figures[`${shopName}, alone`].mean.median;
      table.row(name, { mean, p99, ...(writerIn && { 'mean, of alone': slowdown, writer: rate }) });
      if (writerIn !== 'far') continue;
      run.target({
        name: `${name}: mean time, of alone`,
        row: 'mean time with two partitions, of alone',
        part: shopName,
        value: slowdown,
        unit: '×',
        atMost: PUBLISHED_SLOWDOWN,
      });
    }
  },
});
