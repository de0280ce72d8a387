/** A quiet tenant beside bulk writers on the real disk: bladefs in several set-ups, and two instances of each peer. */
import { mkdir } from 'node:fs/promises';
import { join } from 'node:path';
import type { IoOptions } from 'bladefs';
import { z } from 'zod';
import { defineBenchmark, mapValues, type Run, type Trial } from '../harness/run.js';
import { count, positive, size } from '../harness/scenario.js';
import { open } from '../stores/build.js';
import { read } from '../stores/key-store.js';
import { PEERS, type PeerName } from '../stores/peers.js';
import { scanBesideHotSet } from './scan.js';
import { type QuietStore, runQuiet, type Writers, writersOn, writersOnThread } from './tenants.js';

const scenario = z.strictObject({
  quiet: z.strictObject({ value: size, pauseMs: positive, keys: count }),
  bulk: z.strictObject({ value: size, writers: count, keys: count }),
  /** Of each partition, and of each instance of a peer. */
  cache: size,
  warmUpSeconds: positive,
  /** The warm-up of the quiet tenant on bladefs. */
  compileSeconds: positive,
  /** Of each phase: the quiet tenant alone, the writers alone, and both. */
  seconds: positive,
  scan: z.strictObject({ timesCache: positive, hotShare: positive }),
});

export type Scenario = z.infer<typeof scenario>;

interface SetUp {
  label: string;
  io?: IoOptions;
  onePartition?: boolean;
  writersThread?: boolean;
}

const REALTIME = { class: 'realtime' } as const;
const SET_UPS: Record<string, SetUp> = {
  realtime: { label: 'bladefs: realtime, own partition', io: REALTIME },
  threads: { label: 'bladefs: the same, writers on a thread', io: REALTIME, writersThread: true },
  default: { label: 'bladefs: default classes' },
  shared: { label: 'bladefs: realtime, one partition', io: REALTIME, onePartition: true },
};

async function measure(quiet: QuietStore, writers: Writers, scenario: Scenario, quietWarmUpSeconds: number) {
  const { quiet: load, bulk, warmUpSeconds, seconds } = scenario;
  // Code that is still being compiled would slow the tenant alone, and so flatter the ratios.
  await runQuiet(quiet, { ...load, pauseMs: 0 }, quietWarmUpSeconds);
  await runQuiet(quiet, load, quietWarmUpSeconds / 3);
  const alone = await runQuiet(quiet, load, seconds);
  // A store that is still growing writes more slowly, which would flatter the share that its writers keep later.
  for (let mib = 0; mib * 2 ** 20 < 2 * bulk.keys * bulk.value; )
    mib += warmUpSeconds * (await writers.run(warmUpSeconds));
  const rateAlone = await writers.run(seconds);
  const together = (forSeconds: number) => Promise.all([runQuiet(quiet, load, forSeconds), writers.run(forSeconds)]);
  // Sharing a disk runs code that neither tenant has run alone, and the compiler's threads then take cores from both.
  const [atFirst] = await together(seconds);
  await together(quietWarmUpSeconds / 2);
  const [beside, rateBeside] = await together(seconds);
  return {
    meanAlone: alone.meanMs,
    meanBeside: beside.meanMs,
    p99Alone: alone.p99Ms,
    p99Beside: beside.p99Ms,
    rateAlone,
    rateBeside,
    meanRatio: beside.meanMs / alone.meanMs,
    p99Ratio: beside.p99Ms / alone.p99Ms,
    firstP99Ratio: atFirst.p99Ms / alone.p99Ms,
    kept: (100 * rateBeside) / rateAlone,
  };
}

type Figures = Awaited<ReturnType<typeof measure>>;

function bladefsTrial({ io, onePartition, writersThread }: SetUp, scenario: Scenario): Trial<Figures> {
  return async (directory) => {
    const names = onePartition ? ['both'] : ['quiet', 'bulk'];
    await using store = await open(directory, { partitions: names.map((name) => ({ name, cache: scenario.cache })) });
    const [quietView, bulkView] = [await store.view({ io }), await store.view()];
    const quiet = await quietView.bucket('quiet', { partition: names[0] });
    const bulk = await bulkView.bucket('bulk', { partition: names.at(-1) });
    const writers = writersThread
      ? await writersOnThread({ shared: bulkView.share(), bucket: 'bulk', load: scenario.bulk })
      : writersOn({ put: (key, value) => bulk.put(key, value), close: () => bulkView.close() }, scenario.bulk);
    return await measure(quiet, writers, scenario, scenario.compileSeconds).finally(() => writers.close());
  };
}

function peerTrial(peer: PeerName, scenario: Scenario): Trial<Figures> {
  return async (directory) => {
    const [quietDirectory, bulkDirectory] = [join(directory, 'quiet'), join(directory, 'bulk')];
    await Promise.all([mkdir(quietDirectory), mkdir(bulkDirectory)]);
    const cacheBytes = scenario.cache;
    const store = await PEERS[peer](quietDirectory, { cacheBytes, loneCaller: true, valueBytes: scenario.quiet.value });
    const writers = await writersOnThread({ peer, directory: bulkDirectory, cacheBytes, load: scenario.bulk });
    const quiet: QuietStore = { put: (key, value) => store.put(key, value), get: (key) => read(store, key) };
    const close = () => Promise.all([writers.close(), store.close()]);
    return measure(quiet, writers, scenario, scenario.warmUpSeconds).finally(close);
  };
}

async function quietBesideWriters(scenario: Scenario, run: Run): Promise<void> {
  const all = {
    ...mapValues(SET_UPS, (setUp) => bladefsTrial(setUp, scenario)),
    ...mapValues(PEERS, (_, peer) => peerTrial(peer, scenario)),
  };
  const trials = Object.entries(all).filter(([name]) => run.wants(`writers/${name}`) && run.includes(name));
  if (trials.length === 0) return;
  const results = await run.compareMany('beside writers', Object.fromEntries(trials));

  const ratios = run.table({
    title: "The quiet tenant's time beside the writers, as a multiple of its time alone",
    rowHeading: 'store',
    unit: '×',
    columnUnits: { 'writers keep': '%' },
    note: "A peer's writers have a second instance of it, on a thread of their own.",
  });
  const figures = run.table({
    title: 'The figures behind those ratios',
    rowHeading: 'store',
    unit: 'ms',
    columnUnits: { 'writers alone': 'MiB/s', 'writers beside': 'MiB/s' },
    chart: 'none',
  });
  for (const [name, result] of Object.entries(results)) {
    const label = SET_UPS[name]?.label ?? name;
    ratios.row(label, {
      mean: result.meanRatio,
      p99: result.p99Ratio,
      'p99 at first': result.firstP99Ratio,
      'writers keep': result.kept,
    });
    figures.row(label, {
      'mean alone': result.meanAlone,
      'mean beside': result.meanBeside,
      'p99 alone': result.p99Alone,
      'p99 beside': result.p99Beside,
      'writers alone': result.rateAlone,
      'writers beside': result.rateBeside,
    });
  }
  const { realtime } = results;
  if (realtime === undefined) return;
  run.target({ name: 'mean of the realtime tenant', value: realtime.meanRatio.median, unit: '×', atMost: 2.5 });
  run.target({ name: 'p99 of the realtime tenant', value: realtime.p99Ratio.median, unit: '×', atMost: 4 });
  run.target({ name: 'rate that the writers keep', value: realtime.kept.median, unit: '%', atLeast: 40 });
}

export default defineBenchmark({
  title: 'Isolation on one disk',
  summary: 'a quiet tenant beside bulk writers and beside a scan, against two instances of each peer',
  scenario,
  async run(scenario, run) {
    await quietBesideWriters(scenario, run);
    if (run.wants('scan')) await scanBesideHotSet(scenario, run);
  },
});
