/** Synced puts of new keys, beside the peers and, for large values, the raw device. */

import { KIB, MIB } from '#dist/base/units.js';
import type { Figure } from '../harness/figures.js';
import { mapValues, type Run, type Trial } from '../harness/run.js';
import { sizeLabel } from '../harness/scenario.js';
import { drive, keyAt, secondsOf, valueAt } from '../harness/workload.js';
import { RawFile } from './raw-device.js';
import { bestPeer, contendersOf, type Scenario, verifyAll } from './scenario.js';

interface Cell {
  sizeBytes: number;
  callers: number;
}

function goalOf({ sizeBytes, callers }: Cell): number | undefined {
  if (sizeBytes > 64 * KIB) return undefined;
  if (callers === 1) return 1.2;
  if (callers === 64) return sizeBytes <= 4 * KIB ? 2 : 1.1;
  return undefined;
}

/** The stores stay open and grow from round to round. At the end each is reopened, and every value compared. */
function compareStores(label: string, cell: Cell, scenario: Scenario, run: Run): Promise<Record<string, Figure>> {
  const { sizeBytes, callers } = cell;
  const { put } = scenario;
  const options = { cacheBytes: scenario.cache, loneCaller: callers === 1 };
  const openers = mapValues(contendersOf(scenario, run), (open) => (directory: string) => open(directory, options));
  return run.keepingOpen(openers, async (stores, directories) => {
    const keys = mapValues(stores, () => 0);
    const putFor = (name: string, seconds: number) =>
      drive({ callers, seconds }, () => stores[name].put(keyAt(keys[name]), valueAt(keys[name]++, sizeBytes)));
    const trials: Record<string, Trial<number>> = mapValues(stores, (store, name) => async (_, round) => {
      if (round === 0) {
        await putFor(name, name === 'bladefs' ? scenario.compileSeconds : put.warmUpSeconds);
        await store.settle?.();
      }
      let puts = 0;
      const seconds = await secondsOf(async () => {
        puts = await putFor(name, put.seconds);
        await store.settle?.();
      });
      return puts / seconds;
    });
    if (sizeBytes >= MIB) trials['raw device'] = rawTrial(cell, scenario);
    const figures = await run.compare(`put ${label}`, trials);
    for (const name of Object.keys(stores)) {
      await stores[name].close();
      stores[name] = await openers[name](directories[name]);
      verifyAll(name, stores[name], keys[name], sizeBytes);
    }
    return figures;
  });
}

/** One sync for as many values as there are callers, which is the most that any store could gather. */
function rawTrial({ sizeBytes, callers }: Cell, { put }: Scenario): Trial<number> {
  return async (directory) => {
    const file = new RawFile(directory);
    const values = Array.from({ length: callers }, (_, index) => valueAt(index, sizeBytes));
    const appendFor = (seconds: number) => drive({ callers: 1, seconds }, () => file.append(values));
    let groups = 0;
    const seconds = await secondsOf(async () => {
      groups = await appendFor(put.seconds);
    });
    file.close();
    return (groups * callers) / seconds;
  };
}

export async function measurePuts(scenario: Scenario, run: Run): Promise<void> {
  const table = run.table({
    title: 'Synced puts',
    unit: 'puts/s',
    rowHeading: 'value, callers',
    columnUnits: { 'of best peer': '×' },
  });
  for (const callers of scenario.put.callers) {
    for (const sizeBytes of scenario.put.sizes) {
      await run.cell(`put/${sizeLabel(sizeBytes)}/x${callers}`, async () => {
        const cell = { sizeBytes, callers };
        const label = `${sizeLabel(sizeBytes)} ×${callers}`;
        const figures = await compareStores(label, cell, scenario, run);

        const ours = figures.bladefs.median;
        const best = bestPeer(figures);
        const raw = figures['raw device']?.median;
        const atLeast = goalOf(cell);
        const name = `synced put, ${label}`;
        table.row(label, { ...figures, ...(best && { 'of best peer': ours / best }) });
        if (best && atLeast) run.target({ name: `${name}, of the best peer`, value: ours / best, unit: '×', atLeast });
        if (raw) run.target({ name: `${name}, of the raw device`, value: (100 * ours) / raw, unit: '%', atLeast: 80 });
      });
    }
  }
}
