/** Whether a scan of many times the cache takes the quiet tenant's hot set out of it. */

import type { Run, Trial } from '../harness/run.js';
import { drive, keyAt, seededRandom, valueAt, verify } from '../harness/workload.js';
import { open } from '../stores/build.js';
import type { Scenario } from './index.js';

const SCANNED_VALUE_BYTES = 64 * 1024;

function trial({ cache, quiet, scan }: Scenario, names: string[]): Trial<{ before: number; during: number }> {
  return async (directory) => {
    await using store = await open(directory, { partitions: names.map((name) => ({ name, cache })) });
    const hot = await (await store.view()).bucket('hot', { partition: names[0] });
    const scanner = await store.view({ name: 'scanner' });
    const cold = await scanner.bucket('cold', { partition: names.at(-1) });
    const hotKeys = Math.ceil((cache * scan.hotShare) / quiet.value);
    const written = { durability: 'written' } as const;
    await drive({ callers: 16, count: (cache * scan.timesCache) / SCANNED_VALUE_BYTES }, (index) =>
      cold.put(keyAt(index), valueAt(index, SCANNED_VALUE_BYTES), written),
    );
    await drive({ callers: 16, count: hotKeys }, (index) =>
      hot.put(keyAt(index), valueAt(index, quiet.value), written),
    );

    const random = seededRandom(1);
    const get = async (index: number) =>
      verify((await hot.get(keyAt(index)))?.equals(valueAt(index, quiet.value)), 'a hot value');
    /** Every hot key once more afterwards, so that whatever was evicted shows. */
    async function hitPercent(meanwhile: () => Promise<number>): Promise<number> {
      const recording = await store.trace({ maxEvents: 1_000_000 });
      const gets = (await meanwhile()) + (await drive({ callers: 1, count: hotKeys }, get));
      const { events } = await recording.stop();
      const misses = events.filter(({ kind, stream }) => kind === 'read' && stream !== 'scanner').length;
      return 100 * (1 - misses / gets);
    }
    async function scanning(): Promise<number> {
      let gets = 0;
      for await (const entry of scanner.walk('/cold')) {
        if (entry.type === 'file') await entry.read();
        await get(Math.floor(random() * hotKeys));
        gets++;
      }
      return gets;
    }
    await drive({ callers: 1, count: 2 * hotKeys }, (index) => get(index % hotKeys));
    return { before: await hitPercent(async () => 0), during: await hitPercent(scanning) };
  };
}

export async function scanBesideHotSet(scenario: Scenario, run: Run): Promise<void> {
  const results = await run.compareMany('beside a scan', {
    'another partition': trial(scenario, ['quiet', 'bulk']),
    'the same partition': trial(scenario, ['both']),
  });
  const table = run.table({
    title: `The quiet tenant's hit rate beside a scan of ${scenario.scan.timesCache}× the cache`,
    rowHeading: 'the scan is in',
    unit: '%',
    chart: 'none',
  });
  for (const [label, { before, during }] of Object.entries(results))
    table.row(label, { before, 'during and after': during });
  const { before, during } = results['another partition'];
  run.target({
    name: 'hit rate lost to a scan in another partition',
    value: before.median - during.median,
    unit: '%',
    atMost: 0,
  });
}
