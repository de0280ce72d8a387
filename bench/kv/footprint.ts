/** What a store costs besides its calls: space on disk, time to open, and processor time while idle. */

import { KIB } from '#dist/base/units.js';
import { reportOfChild } from '../harness/child.js';
import { allocatedBytes } from '../harness/host.js';
import { mapValues, type Run, type Trial } from '../harness/run.js';
import { sizeLabel } from '../harness/scenario.js';
import { RING_BYTES } from '../stores/bladefs.js';
import type { OpenKeyStore } from '../stores/key-store.js';
import { contendersOf, fill, type Scenario } from './scenario.js';
import type { StartReport, StartTask } from './start-child.js';

const SPACE_GOALS = new Map([
  [256, 2],
  [4 * KIB, 1.15],
]);

export async function measureSpace(scenario: Scenario, run: Run): Promise<void> {
  const { sizes, data, mostFiles } = scenario.space;
  const table = run.table({
    title: 'Space on disk',
    unit: '× the values',
    rowHeading: 'value',
    note: "After a close. bladefs's fixed journal is left out, and so are the host's inodes and directories.",
  });
  for (const sizeBytes of sizes) {
    const label = sizeLabel(sizeBytes);
    await run.cell(`space/${label}`, async () => {
      const trial =
        (open: OpenKeyStore, name: string): Trial<number> =>
        async (directory) => {
          // Every file costs the same, so a few tell as much as the many that would take a minute to write.
          const keys = Math.min(Math.ceil(data / sizeBytes), name === 'files' ? mostFiles : Infinity);
          const store = await open(directory, { cacheBytes: scenario.cache });
          await fill(store, keys, sizeBytes);
          await store.close();
          const fixedBytes = name === 'bladefs' ? RING_BYTES * scenario.partitions : 0;
          return (allocatedBytes(directory) - fixedBytes) / (keys * sizeBytes);
        };
      const figures = await run.compare(`space ${label}`, mapValues(contendersOf(scenario, run), trial), 1);
      table.row(label, figures);
      const atMost = SPACE_GOALS.get(sizeBytes);
      if (atMost) run.target({ name: `space, ${label} values`, value: figures.bladefs.median, unit: '×', atMost });
    });
  }
}

export async function measureStart({ start }: Scenario, run: Run): Promise<void> {
  const inChild = (task: StartTask) => reportOfChild<StartReport>(new URL('start-child.js', import.meta.url), task);
  const { bladefs } = await run.compareMany('open and idle', {
    async bladefs(directory) {
      const first = await inChild({ directory, idleSeconds: 0 });
      return { ...(await inChild({ directory, idleSeconds: start.idleSeconds })), createMs: first.openMs };
    },
  });
  const table = run.table({ title: 'An empty store with default options, in a new process', unit: '', chart: 'none' });
  table.row("import 'bladefs'", { bladefs: bladefs.importMs }, 'ms');
  table.row('open, creating it', { bladefs: bladefs.createMs }, 'ms');
  table.row('open again', { bladefs: bladefs.openMs }, 'ms');
  table.row('share of a core while idle', { bladefs: bladefs.idlePercent }, '%');
  run.target({ name: 'creating an empty store', value: bladefs.createMs.median, unit: 'ms', atMost: 150 });
  run.target({ name: 'opening an empty store', value: bladefs.openMs.median, unit: 'ms', atMost: 150 });
  run.target({ name: 'share of a core while idle', value: bladefs.idlePercent.median, unit: '%', atMost: 1 });
}
