/** Reads every file of an aged tree, in name order and in disk order, on the real disk and on a modelled hard disk. */
import { crc32 } from 'node:zlib';
import type { IoTrace, Store } from 'bladefs';
import { z } from 'zod';
import { VirtualClock } from '#dist/base/clock.js';
import { DISK_MODELS, ModelDevice } from '#dist/device/model.js';
import { evictFromHostCache } from '../harness/host.js';
import { defineBenchmark } from '../harness/run.js';
import { count, positive, size } from '../harness/scenario.js';
import { drive, secondsOf, seededRandom, valueAt, verify } from '../harness/workload.js';
import { open } from '../stores/build.js';

const scenario = z.strictObject({
  files: count,
  filesPerDirectory: count,
  /** Sizes are lognormal: this is the median, and `sizeSpread` the deviation of their logarithm. */
  medianFile: size,
  sizeSpread: positive,
  largestFile: size,
  /** After the tree is written in name order, files picked at random are replaced, this many times each on average. */
  rewritesPerFile: z.number().nonnegative(),
  cache: size,
});

type Scenario = z.infer<typeof scenario>;
type Order = 'name' | 'disk';

const padded = (index: number) => String(Math.floor(index)).padStart(6, '0');

const WRITERS = 32;

/** Gives each path's checksum. */
async function writeAgedTree(store: Store, scenario: Scenario, onWrite: (index: number) => void) {
  const { files, filesPerDirectory, medianFile, sizeSpread, largestFile } = scenario;
  const fs = store.fs.promises;
  const random = seededRandom(1);
  const normal = () => Math.sqrt(-2 * Math.log(1 - random())) * Math.cos(2 * Math.PI * random());
  const directoryOf = (file: number) =>
    `/tree/${padded(file / filesPerDirectory ** 2)}/${padded(file / filesPerDirectory)}`;
  const checksums = new Map<string, number>();
  const latestWrites: Promise<void>[] = [];
  await drive({ callers: WRITERS, count: files * (1 + scenario.rewritesPerFile) }, (index) => {
    const file = index < files ? index : Math.floor(random() * files);
    const path = `${directoryOf(file)}/${padded(file)}`;
    const content = valueAt(index, Math.min(largestFile, Math.ceil(medianFile * Math.exp(sizeSpread * normal()))));
    const cleared = latestWrites[file]?.then(() => fs.unlink(path)) ?? fs.mkdir(directoryOf(file), { recursive: true });
    latestWrites[file] = cleared.then(() => fs.writeFile(path, content));
    checksums.set(path, crc32(content));
    onWrite(index);
    return latestWrites[file];
  });
  return checksums;
}

async function readTree(store: Store, order: Order, checksums: Map<string, number>): Promise<void> {
  let files = 0;
  for await (const entry of store.walk('/tree', { order })) {
    if (entry.type !== 'file') continue;
    verify(crc32(await entry.read()) === checksums.get(entry.path), `the content of ${entry.path}`);
    files++;
  }
  verify(files === checksums.size, 'every file was read once');
}

function secondsOnModel(trace: IoTrace): number {
  verify(trace.dropped === 0, 'the trace holds every read');
  const disk = new ModelDevice(DISK_MODELS.hdd, new VirtualClock());
  for (const { offset, bytes } of trace.events) if (offset !== undefined) disk.access(offset, bytes);
  return disk.busyMs / 1000;
}

export default defineBenchmark({
  title: 'Archiving in disk order',
  summary: 'reading an aged tree in name order against disk order',
  scenario,
  async run(scenario, run) {
    const directory = await run.directory();
    const openStore = () => open(directory, { partitions: [{ name: 'p', cache: scenario.cache }] });
    const checksums = await run.step(
      'ageing the tree',
      scenario.files * (1 + scenario.rewritesPerFile),
      async (progress) => {
        await using store = await openStore();
        return await writeAgedTree(store, scenario, (index) => progress.show(index));
      },
    );
    const table = run.table({
      title: `Reading ${scenario.files} aged files`,
      rowHeading: 'disk',
      unit: 's',
      columnUnits: { gain: '×' },
      note:
        'The store is reopened for each walk, and its file is dropped from the cache of the host. For the modelled disk, the ' +
        'device reads of a walk are traced and then replayed on the model in virtual time. Published: 82.6 s and 18.0 s.',
    });

    async function compare(
      disk: string,
      atLeast: number,
      rounds: number,
      secondsFor: (store: Store, order: Order) => Promise<number>,
    ) {
      const trial = (order: Order) => async () => {
        await using store = await openStore();
        return await secondsFor(store, order);
      };
      const seconds = await run.compare(disk, { 'name order': trial('name'), 'disk order': trial('disk') }, rounds);
      const gain = seconds['name order'].median / seconds['disk order'].median;
      table.row(disk, { ...seconds, gain });
      run.target({
        name: `disk order over name order, ${disk}`,
        row: 'disk order over name order',
        part: disk,
        value: gain,
        unit: '×',
        atLeast,
      });
    }

    // Every round on the model would give the same figure.
    await run.cell('model', () =>
      compare('modelled hard disk', 4.6, 1, async (store, order) => {
        const recording = await store.trace({ maxEvents: Math.min(10 * scenario.files + 10_000, 4_000_000) });
        await readTree(store, order, checksums);
        return secondsOnModel(await recording.stop());
      }),
    );
    await run.cell('real', () =>
      compare('real disk', 1, run.rounds, (store, order) => {
        evictFromHostCache(directory);
        return secondsOf(() => readTree(store, order, checksums));
      }),
    );
  },
});
