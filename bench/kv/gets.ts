/** Gets of random keys: with the data in the cache, and with several times more data than cache. */

import { KIB } from '#dist/base/units.js';
import { mapValues, type Run, type Trial, verify } from '../harness/run.js';
import { sizeLabel } from '../harness/scenario.js';
import { drive, keyAt, type Load, secondsOf, seededRandom, valueAt } from '../harness/workload.js';
import { type KeyStore, read } from '../stores/key-store.js';
import { bestPeer, contendersOf, fill, type Scenario, verifyAll } from './scenario.js';

/** Gets between two looks at the clock, which costs a good part of a cached get. */
const BURST = 64;

class Dataset {
  readonly keys: string[];
  readonly sizeBytes: number;
  readonly #lastBytes: Uint8Array;
  readonly #random = seededRandom(1);

  constructor(keys: number, sizeBytes: number) {
    this.keys = Array.from({ length: Math.max(1, Math.floor(keys)) }, (_, index) => keyAt(index));
    this.sizeBytes = sizeBytes;
    this.#lastBytes = Uint8Array.from(this.keys, (_, index) => valueAt(index, sizeBytes)[sizeBytes - 1]);
  }

  pick(): number {
    return Math.floor(this.#random() * this.keys.length);
  }

  /** Cheap enough for the timed loop. Every byte is compared before and after the rounds. */
  check(index: number, value: Buffer | undefined): void {
    const { sizeBytes } = this;
    verify(value?.length === sizeBytes && value[sizeBytes - 1] === this.#lastBytes[index], 'a get gave another value');
  }
}

/** Fills every contender, reopens it so that no write is still being digested, and lends them all to `work`. */
async function withFilled<T>(
  scenario: Scenario,
  run: Run,
  { data, cacheBytes }: { data: Dataset; cacheBytes: number },
  work: (stores: Record<string, KeyStore>) => Promise<T>,
): Promise<T> {
  const openers = mapValues(contendersOf(scenario, run), (open, name) => async (directory: string) => {
    const writer = await open(directory, { cacheBytes });
    await fill(writer, data.keys.length, data.sizeBytes);
    await writer.close();
    const store = await open(directory, { cacheBytes });
    verifyAll(name, store, data.keys.length, data.sizeBytes);
    return store;
  });
  return run.keepingOpen(openers, async (stores) => {
    const outcome = await work(stores);
    for (const [name, store] of Object.entries(stores)) verifyAll(name, store, data.keys.length, data.sizeBytes);
    return outcome;
  });
}

/** Calls a second. The first round starts with a warm-up. */
function rateTrial(load: Load, warmUpSeconds: number, gets: number, step: () => unknown): Trial<number> {
  return async (_, round) => {
    if (round === 0) await drive({ ...load, seconds: warmUpSeconds }, step);
    let steps = 0;
    const seconds = await secondsOf(async () => {
      steps = await drive(load, step);
    });
    return (steps * gets) / seconds;
  };
}

export async function measureCachedGets(scenario: Scenario, run: Run): Promise<void> {
  const table = run.table({
    title: 'Cached gets, one caller',
    unit: 'gets/s',
    rowHeading: 'value',
    columnUnits: { 'get, of best peer': '×', 'getSync, of best peer': '×' },
    note: 'Every peer reads synchronously, which is its fastest way, and every get copies.',
  });
  const load = { callers: 1, seconds: scenario.get.seconds };
  for (const sizeBytes of scenario.get.sizes) {
    const label = sizeLabel(sizeBytes);
    await run.cell(`get/${label}`, async () => {
      const data = new Dataset(Math.min(scenario.get.keys, scenario.cache / 4 / sizeBytes), sizeBytes);
      const syncTrial = (store: KeyStore) =>
        rateTrial(load, 3 * load.seconds, BURST, () => {
          for (let done = 0; done < BURST; done++) {
            const index = data.pick();
            data.check(index, store.getSync(data.keys[index]));
          }
        });
      const asyncTrial = (store: KeyStore) =>
        rateTrial(load, 3 * load.seconds, BURST, async () => {
          for (let done = 0; done < BURST; done++) {
            const index = data.pick();
            data.check(index, await read(store, data.keys[index]));
          }
        });
      const figures = await withFilled(scenario, run, { data, cacheBytes: scenario.cache }, ({ bladefs, ...peers }) =>
        run.compare<string>(`get ${label}`, {
          'bladefs get': asyncTrial(bladefs),
          'bladefs getSync': syncTrial(bladefs),
          ...mapValues(peers, syncTrial),
        }),
      );

      const best = bestPeer(figures);
      const ratios: Record<string, number> = {};
      for (const call of best ? ['get', 'getSync'] : []) {
        const value = figures[`bladefs ${call}`].median / best!;
        const atLeast = sizeBytes <= 4 * KIB ? 1.2 : 1;
        ratios[`${call}, of best peer`] = value;
        if (sizeBytes > 64 * KIB) continue;
        run.target({ name: `cached ${call}, ${label}, of the best peer`, value, unit: '×', atLeast });
      }
      table.row(label, { ...figures, ...ratios });
    });
  }
}

export async function measureUncachedGets(scenario: Scenario, run: Run): Promise<void> {
  const { size, cache, data: dataBytes, callers, seconds } = scenario.uncached;
  const data = new Dataset(dataBytes / size, size);
  const trial = (store: KeyStore, name: string) =>
    rateTrial({ callers, seconds }, name === 'bladefs' ? scenario.compileSeconds : seconds / 2, 1, async () => {
      const index = data.pick();
      data.check(index, await read(store, data.keys[index]));
    });
  const figures = await withFilled(scenario, run, { data, cacheBytes: cache }, (stores) =>
    run.compare('get beyond the cache', mapValues(stores, trial)),
  );

  const label = `${sizeLabel(size)} ×${callers}`;
  run
    .table({
      title: `Gets with ${sizeLabel(dataBytes)} of data and ${sizeLabel(cache)} of cache`,
      unit: 'gets/s',
      rowHeading: 'value, callers',
      note: "The host's page cache holds every contender's files. lmdb and sqlite block the caller while they read.",
    })
    .row(label, figures);
  for (const [peer, atLeast] of Object.entries({ leveldb: 1, files: 3 })) {
    if (!figures[peer]) continue;
    const value = figures.bladefs.median / figures[peer].median;
    run.target({ name: `get beyond the cache, ${label}, of ${peer}`, value, unit: '×', atLeast });
  }
}
