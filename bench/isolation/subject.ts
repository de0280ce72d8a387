/** In a contender's own process: the quiet tenant and the bulk writers, each alone and both together. */

import { mkdir } from 'node:fs/promises';
import { join } from 'node:path';
import type { IoOptions } from 'bladefs';
import type { Metrics, OpenSubject } from '../harness/subject.js';
import { secondsOf, valueAt } from '../harness/workload.js';
import { open as openStore } from '../stores/build.js';
import { read } from '../stores/key-store.js';
import { PEERS, type PeerName } from '../stores/peers.js';
import type { Scenario } from './index.js';
import { type QuietStore, runQuiet, type Writers, writersOn, writersOnThread } from './tenants.js';

export interface SetUp {
  io?: IoOptions;
  onePartition?: boolean;
  writersThread?: boolean;
}

/** Who runs. A process is cold only once, so each of these takes a process of its own for its cold figure. */
export const PARTS = ['together', 'quiet alone', 'writers alone'] as const;

export interface IsolationTask {
  store: SetUp | PeerName;
  coldPart: (typeof PARTS)[number];
  scenario: Scenario;
}

interface Tenants {
  quiet: QuietStore;
  writers: Writers;
  /** The deferred work that the writers leave, where their own run does not include it. */
  settle?(): Promise<void>;
  close(): Promise<unknown>;
}

async function onBladefs(directory: string, setUp: SetUp, { cache, bulk: load }: Scenario): Promise<Tenants> {
  const names = setUp.onePartition ? ['both'] : ['quiet', 'bulk'];
  const store = await openStore(directory, { partitions: names.map((name) => ({ name, cache })) });
  const [quietView, bulkView] = [await store.view({ io: setUp.io }), await store.view()];
  const quiet = await quietView.bucket('quiet', { partition: names[0] });
  const bulk = await bulkView.bucket('bulk', { partition: names.at(-1) });
  const writers = setUp.writersThread
    ? await writersOnThread({ shared: bulkView.share(), bucket: 'bulk', load })
    : writersOn(
        { put: (key, value) => bulk.put(key, value), get: (key) => bulk.get(key), close: () => bulkView.close() },
        load,
      );
  return { quiet, writers, settle: () => store.checkpoint(), close: () => store.close() };
}

async function onPeer(directory: string, peer: PeerName, scenario: Scenario): Promise<Tenants> {
  const [quietDirectory, bulkDirectory] = [join(directory, 'quiet'), join(directory, 'bulk')];
  await Promise.all([mkdir(quietDirectory), mkdir(bulkDirectory)]);
  const cacheBytes = scenario.cache;
  const store = await PEERS[peer](quietDirectory, { cacheBytes, loneCaller: true, valueBytes: scenario.quiet.value });
  return {
    quiet: { put: (key, value) => store.put(key, value), get: (key) => read(store, key) },
    writers: await writersOnThread({ peer, directory: bulkDirectory, cacheBytes, load: scenario.bulk }),
    close: () => store.close(),
  };
}

const open: OpenSubject<IsolationTask> = async (directory, { store, coldPart, scenario }) => {
  const { quiet: load, bulk, coldSeconds, seconds } = scenario;
  const warmUpSeconds = scenario.compileSeconds ?? scenario.warmUpSeconds;
  // The first call makes the noise that all values are cut from.
  valueAt(0, Math.max(load.value, bulk.value));
  const { quiet, writers, settle, close } = await (typeof store === 'string'
    ? onPeer(directory, store, scenario)
    : onBladefs(directory, store, scenario));

  let writtenBytes = 0;
  /** In MiB/s. */
  async function write(forSeconds: number): Promise<number> {
    const before = writtenBytes;
    const took = await secondsOf(async () => {
      writtenBytes += await writers.run(forSeconds);
      await settle?.();
    });
    return (writtenBytes - before) / 2 ** 20 / took;
  }

  const parts: Record<IsolationTask['coldPart'], (forSeconds: number) => Promise<Metrics>> = {
    async 'quiet alone'(forSeconds) {
      const { meanMs, p99Ms } = await runQuiet(quiet, load, forSeconds);
      return { meanAlone: meanMs, p99Alone: p99Ms };
    },
    'writers alone': async (forSeconds) => ({ rateAlone: await write(forSeconds) }),
    async together(forSeconds) {
      const [{ meanMs, p99Ms }, rate] = await Promise.all([runQuiet(quiet, load, forSeconds), write(forSeconds)]);
      return { meanBeside: meanMs, p99Beside: p99Ms, rateBeside: rate };
    },
  };

  return {
    cold: () => parts[coldPart](coldSeconds),
    async warmUp() {
      // Code that is still being compiled would slow the tenant alone, and so flatter the ratios.
      await runQuiet(quiet, { ...load, pauseMs: 0 }, warmUpSeconds);
      // A store that is still growing writes more slowly, which would flatter the share that its writers keep later.
      do await write(warmUpSeconds / 2);
      while (writtenBytes < 2 * bulk.keys * bulk.value);
      await parts.together(warmUpSeconds / 2);
    },
    warm: async () => ({
      ...(await parts['quiet alone'](seconds)),
      ...(await parts['writers alone'](seconds)),
      ...(await parts.together(seconds)),
    }),
    async finish() {
      await writers.close();
      await close();
    },
  };
};

export default open;
