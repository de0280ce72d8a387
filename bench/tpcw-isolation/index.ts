/** The TPC-W-like shop beside a sequential writer: alone, on the writer's partition, and on its own. */

import { setTimeout as sleep } from 'node:timers/promises';
import { z } from 'zod';
import { MIB } from '#dist/base/units.js';
import { defineBenchmark, mapValues, type Trial } from '../harness/run.js';
import { positive, size } from '../harness/scenario.js';
import { Answers, buildImage } from '../sql/dataset.js';
import { partitionName } from '../stores/bladefs.js';
import { type Mount, mountHost, mountStore, type Place } from '../stores/mount.js';
import { Threads } from '../stores/threads.js';
import { populate, shopSettings } from '../tpcw/shop.js';
import { Visit } from '../tpcw/visit.js';
import { type WriterTask, writeUntilStopped } from './writer.js';

interface Setup {
  /** The setup whose time this one's is compared with. Absent: it has no writer. */
  alone?: string;
  host?: boolean;
  writerPartition?: number;
  realtime?: boolean;
}

const SETUPS: Record<string, Setup> = {
  'bladefs, alone': {},
  'bladefs, one partition': { alone: 'bladefs, alone', writerPartition: 0 },
  'bladefs, two partitions': { alone: 'bladefs, alone', writerPartition: 1 },
  'bladefs, two partitions, realtime': { alone: 'bladefs, alone', writerPartition: 1, realtime: true },
  'node:fs, alone': { host: true },
  'node:fs, beside the writer': { alone: 'node:fs, alone', host: true },
};

/** What the kernel Bladefs reached with its two partitions on separate disks. */
const PUBLISHED_SLOWDOWN = 6.4;

/** Makes both tenants' directories, and gives the shop's. */
async function layOut({ fs, root, store }: Mount, { writerPartition = 0, realtime }: Setup): Promise<Place> {
  if (!store) {
    for (const name of ['shop', 'bulk']) fs.mkdirSync(`${root}/${name}`);
    return { fs, root: `${root}/shop` };
  }
  await store.fs.promises.mkdir('/shop', { partition: partitionName(0) });
  await store.fs.promises.mkdir('/bulk', { partition: partitionName(writerPartition) });
  const view = await store.view({ root: '/shop', ...(realtime && { io: { class: 'realtime' } }) });
  return { fs: view.fs, root: '' };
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
    const answers = new Answers();
    const threads = new Threads(new URL('writer.js', import.meta.url), 1);
    const trial =
      (setup: Setup): Trial<Record<'mean' | 'p99' | 'writer', number>> =>
      async (directory) => {
        const mount = await (setup.host ? mountHost : mountStore({ partitions: 2, cacheBytes: cache }))(directory);
        const visit = await Visit.start(await layOut(mount, setup), image, shop);
        const serve = () => visit.atLoad(load, seconds);
        const outcome = setup.alone
          ? await threads.on(mount, () => besideWriter(threads, writer, serve))
          : { ...serve(), writer: 0 };
        answers.check("the shop's pages", visit.answers());
        visit.close();
        await mount.close();
        return outcome;
      };
    const figures = await run.compareMany('shop and writer', mapValues(SETUPS, trial));
    await threads.close();

    const table = run.table({
      title: `Response time at ${load} transactions a second`,
      unit: 'ms',
      rowHeading: 'set-up',
      columnUnits: { 'mean, of alone': '×', writer: 'MiB/s' },
      chart: 'bars',
    });
    for (const [name, { alone, writerPartition }] of Object.entries(SETUPS)) {
      const { mean, p99, writer: rate } = figures[name];
      const slowdown = alone && mean.median / figures[alone].mean.median;
      table.row(name, { mean, p99, ...(slowdown && { 'mean, of alone': slowdown, writer: rate }) });
      if (!slowdown || writerPartition !== 1) continue;
      run.target({ name: `${name}: mean time, of alone`, value: slowdown, unit: '×', atMost: PUBLISHED_SLOWDOWN });
    }
  },
});
