/** Synced puts of new keys, beside the peers and, for large values, the raw device. */

import { KIB, MIB } from '#dist/base/units.js';
import { mapValues, type Run, type Trial } from '../harness/run.js';
import { sizeLabel } from '../harness/scenario.js';
import { drive, keyAt, secondsOf, valueAt } from '../harness/workload.js';
import type { OpenKeyStore } from '../stores/key-store.js';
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

function storeTrial(name: string, open: OpenKeyStore, cell: Cell, { cache, put }: Scenario): Trial<number> {
  const { sizeBytes, callers } = cell;
  return async (directory) => {
    const options = { cacheBytes: cache, loneCaller: callers === 1 };
    const store = await open(directory, options);
    let keys = 0;
    const putFor = (seconds: number) =>
      drive({ callers, seconds }, () => store.put(keyAt(keys), valueAt(keys++, sizeBytes)));
    const warmUpKeys = await putFor(put.warmUpSeconds);
    const seconds = await secondsOf(async () => {
      await putFor(put.seconds);
      await store.close();
    });
    const reopened = await open(directory, options);
    verifyAll(name, reopened, keys, sizeBytes);
    await reopened.close();
    return (keys - warmUpKeys) / seconds;
  };
}

/** One sync for as many values as there are callers, which is the most that any store could gather. */
function rawTrial({ sizeBytes, callers }: Cell, { put }: Scenario): Trial<number> {
  return async (directory) => {
    const file = new RawFile(directory);
    const values = Array.from({ length: callers }, (_, index) => valueAt(index, sizeBytes));
    const appendFor = (seconds: number) => drive({ callers: 1, seconds }, () => file.append(values));
    await appendFor(put.warmUpSeconds);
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
        const trials = mapValues(contendersOf(scenario, run), (open, name) => storeTrial(name, open, cell, scenario));
        if (sizeBytes >= MIB) trials['raw device'] = rawTrial(cell, scenario);
        const figures = await run.compare(`put ${label}`, trials);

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
