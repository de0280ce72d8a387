/** What snapshots cost: to take a named one, to write while many are kept, and to take an unnamed one for each request. */
import type { Bucket, Store } from 'bladefs';
import { z } from 'zod';
import { defineBenchmark, mapValues, type Run } from '../harness/run.js';
import { count, positive, size } from '../harness/scenario.js';
import { drive, keyAt, secondsOf, seededRandom, valueAt, verify } from '../harness/workload.js';
import { open } from '../stores/build.js';

const scenario = z.strictObject({
  fewKeys: count,
  manyKeys: count,
  /** The size of the store that is overwritten at random. */
  rewrittenKeys: count,
  heldSnapshots: count,
  valueSize: size,
  callers: count,
  seconds: positive,
});

type Scenario = z.infer<typeof scenario>;

interface Filled {
  store: Store;
  bucket: Bucket;
  /** Synced puts to keys picked at random. Gives how many. */
  overwrite(load: { count?: number; seconds?: number }): Promise<number>;
  close(): Promise<void>;
}

/** Between two named snapshots, so that each has changes to checkpoint. */
const PUTS_BETWEEN = 100;
const LOADERS = 1024;

async function filled(directory: string, settings: Scenario, keys: number, partitions = 1): Promise<Filled> {
  const { valueSize, callers } = settings;
  const store = await open(directory, { partitions });
  const bucket = await store.bucket('keys', partitions > 1 ? { spread: true } : {});
  await drive({ callers: LOADERS, count: keys }, (index) => bucket.put(keyAt(index), valueAt(index, valueSize)));
  const random = seededRandom(1);
  const put = (index: number) => bucket.put(keyAt(Math.floor(random() * keys)), valueAt(index, valueSize));
  return { store, bucket, overwrite: (load) => drive({ callers, ...load }, put), close: () => store.close() };
}

async function named(settings: Scenario, run: Run): Promise<void> {
  const { fewKeys, manyKeys } = settings;
  const firstMs = { few: 0, many: 0 };
  const opener = (keys: number, which: keyof typeof firstMs) => async (directory: string) => {
    const opened = await filled(directory, settings, keys);
    firstMs[which] = 1000 * (await secondsOf(() => opened.store.snapshots.create('first')));
    return opened;
  };
  await run.keepingOpen({ few: opener(fewKeys, 'few'), many: opener(manyKeys, 'many') }, async (opened) => {
    const trials = mapValues(opened, ({ store, overwrite }) => async (_: string, round: number) => {
      await overwrite({ count: PUTS_BETWEEN });
      return 1000 * (await secondsOf(() => store.snapshots.create(`round ${round}`)));
    });
    const { few, many } = await run.compare('named snapshots', trials);
    const first = await (await opened.many.store.snapshots.open('first')).bucket('keys');
    const last = manyKeys - 1;
    verify((await first.get(keyAt(last)))?.equals(valueAt(last, settings.valueSize)), 'a snapshot has the last key');

    const [small, large] = [fewKeys, manyKeys].map((keys) => `${keys.toLocaleString('en')} keys`);
    const table = run.table({
      title: 'Taking a named snapshot',
      rowHeading: 'when',
      unit: 'ms',
      columnUnits: { ratio: '×' },
      note: 'A snapshot is a checkpoint, so it first writes the pages that have changed since the last.',
    });
    const ratio = many.median / few.median;
    table.row(`after ${PUTS_BETWEEN} puts`, { [small]: few, [large]: many, ratio });
    table.row('once, straight after loading', {
      [small]: firstMs.few,
      [large]: firstMs.many,
      ratio: firstMs.many / firstMs.few,
    });
    run.target({ name: `a named snapshot of ${large}`, value: many.median, unit: 'ms', atMost: 50 });
    run.target({ name: `a named snapshot of ${large} over one of ${small}`, value: ratio, unit: '×', atMost: 2 });
  });
}

async function held(settings: Scenario, run: Run): Promise<void> {
  const { rewrittenKeys, heldSnapshots, seconds } = settings;
  const opener = (keeps: boolean) => async (directory: string) => {
    const opened = await filled(directory, settings, rewrittenKeys);
    for (let index = 0; index < heldSnapshots; index++) {
      await opened.overwrite({ count: PUTS_BETWEEN });
      await (keeps ? opened.store.snapshots.create(`snapshot ${index}`) : opened.store.checkpoint());
    }
    return opened;
  };
  await run.keepingOpen({ none: opener(false), held: opener(true) }, async (opened) => {
    const trials = mapValues(
      opened,
      ({ overwrite }) =>
        () =>
          rateOf(() => overwrite({ seconds })),
    );
    const rates = await run.compare('puts', trials);
    const name = `puts with ${heldSnapshots} snapshots held, over those with none`;
    const ratio = rates.held.median / rates.none.median;
    run
      .table({ title: `Synced overwrites, ${settings.callers} callers`, unit: 'puts/s', columnUnits: { ratio: '×' } })
      .row(`${heldSnapshots} named snapshots`, { ...rates, ratio });
    run.target({ name, value: ratio, unit: '×', atLeast: 0.9 });
  });
}

async function rateOf(work: () => Promise<number>): Promise<number> {
  let done = 0;
  const seconds = await secondsOf(async () => {
    done = await work();
  });
  return done / seconds;
}

async function unnamed(settings: Scenario, run: Run): Promise<void> {
  const { rewrittenKeys, seconds, valueSize } = settings;
  const table = run.table({
    title: 'An unnamed snapshot for each request',
    rowHeading: 'partitions',
    unit: 'µs',
    note: 'One caller. Reading opens the bucket and gets a key. A put under a snapshot copies the pages that it changes.',
  });
  for (const partitions of [1, 2]) {
    const { store, bucket, close } = await filled(await run.directory(), settings, rewrittenKeys, partitions);
    const keyOf = (index: number) => keyAt(index % rewrittenKeys);
    const put = (index: number) => bucket.put(keyOf(index), valueAt(index, valueSize));
    const requests = {
      'take and close': async () => (await store.snapshot()).close(),
      'take, read and close': async (index: number) => {
        await using snapshot = await store.snapshot();
        verify(await (await snapshot.bucket('keys')).get(keyOf(index)), 'a snapshot has every key');
      },
      'take, synced put and close': async (index: number) => {
        await using _snapshot = await store.snapshot();
        await put(index);
      },
      'synced put alone': put,
    };
    const microseconds = (request: (index: number) => unknown) => async () =>
      1e6 / (await rateOf(() => drive({ callers: 1, seconds }, request)));
    table.row(String(partitions), await run.compare('unnamed snapshots', mapValues(requests, microseconds)));
    await close();
  }
}

export default defineBenchmark({
  title: 'Snapshots',
  summary: 'what it costs to take snapshots, and to write while they are kept',
  scenario,
  async run(settings, run) {
    await run.cell('named', () => named(settings, run));
    await run.cell('held', () => held(settings, run));
    await run.cell('unnamed', () => unnamed(settings, run));
  },
});
