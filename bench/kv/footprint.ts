/** What a store costs besides its calls: space on disk, time to open, and processor time while idle. */

import { closeSync, openSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { BLOCK_BYTES } from '#dist/base/limits.js';
import { punchHole } from '#dist/base/platform/index.js';
import { KIB, MIB } from '#dist/base/units.js';
import { RING_BLOCK } from '#dist/format/superblock.js';
import { reportOfChild } from '../harness/child.js';
import { allocatedBytes } from '../harness/host.js';
import type { Run, Trial } from '../harness/run.js';
import { sizeLabel } from '../harness/scenario.js';
import { verify } from '../harness/workload.js';
import { RING_BYTES } from '../stores/bladefs.js';
import { type Contender, fill, openContender } from './contenders.js';
import { peersOf } from './contest.js';
import type { Scenario } from './scenario.js';
import type { StartReport, StartTask } from './start-child.js';

const SPACE_GOALS = new Map([
  [256, 2],
  [4 * KIB, 1.15],
]);

/** A ring takes space only as far as it has been used, so its size cannot be subtracted. This ruins the store. */
function dropRings(directory: string): void {
  for (const name of readdirSync(directory, { recursive: true, encoding: 'utf8' })) {
    if (!name.endsWith('.blade')) continue;
    const fd = openSync(join(directory, name), 'r+');
    const failure = punchHole(fd, RING_BLOCK * BLOCK_BYTES, RING_BYTES);
    closeSync(fd);
    verify(failure === undefined, `the journal cannot be left out on this file system (${failure})`);
  }
}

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
        (kind: Contender['kind']): Trial<number> =>
        async (directory) => {
          // Every file costs the same, so a few tell as much as the many that would take a minute to write.
          const keys = Math.min(Math.ceil(data / sizeBytes), kind === 'files' ? mostFiles : Infinity);
          const { cache: cacheBytes, partitions } = scenario;
          const store = await openContender(directory, { kind, cacheBytes, partitions, valueBytes: sizeBytes });
          await fill(store, 0, keys, sizeBytes);
          await store.close();
          if (kind === 'bladefs') dropRings(directory);
          return allocatedBytes(directory) / (keys * sizeBytes);
        };
      const trials = (['bladefs', ...peersOf(run)] as const).map((kind) => [kind, trial(kind)] as const);
      const figures = await run.compare(`space ${label}`, Object.fromEntries(trials), 1);
      table.row(label, figures);
      const atMost = SPACE_GOALS.get(sizeBytes);
      const place = { row: 'space on disk, of the values', part: label };
      if (atMost)
        run.target({ name: `space, ${label} values`, ...place, value: figures.bladefs.median, unit: '×', atMost });
    });
  }
}

export async function measureStart({ start }: Scenario, run: Run): Promise<void> {
  const inChild = (task: StartTask) => reportOfChild<StartReport>(new URL('start-child.js', import.meta.url), task);
  const { bladefs } = await run.compareMany('open and idle', {
    async bladefs(directory) {
      const first = await inChild({ directory, idleSeconds: start.idleSeconds });
      const closedBytes = allocatedBytes(directory);
      const again = await inChild({ directory, idleSeconds: 0 });
      return {
        ...first,
        startMs: first.importMs + first.openMs,
        reopenMs: again.openMs,
        openMiB: Math.max(first.allocatedBytes, again.allocatedBytes) / MIB,
        closedMiB: closedBytes / MIB,
      };
    },
  });
  const table = run.table({ title: 'An empty store with default options, in a new process', unit: '', chart: 'none' });
  table.row("import 'bladefs'", { bladefs: bladefs.importMs }, 'ms');
  table.row('open, creating it', { bladefs: bladefs.openMs }, 'ms');
  table.row('both together', { bladefs: bladefs.startMs }, 'ms');
  table.row('open again', { bladefs: bladefs.reopenMs }, 'ms');
  table.row('share of a core while idle', { bladefs: bladefs.idlePercent }, '%');
  table.row('disk space while open', { bladefs: bladefs.openMiB }, 'MiB');
  table.row('disk space when closed', { bladefs: bladefs.closedMiB }, 'MiB');

  const target = (name: string, value: number, unit: string, atMost: number, place?: { row: string; part: string }) =>
    run.target({ name, ...place, phase: 'cold', value, unit, atMost });
  target('import and open of an empty store', bladefs.startMs.median, 'ms', 200);
  target('share of a core while idle', bladefs.idlePercent.median, '%', 1);
  const row = 'disk space of an empty store';
  target(`${row}, open`, bladefs.openMiB.max, 'MiB', 8, { row, part: 'open' });
  target(`${row}, closed`, bladefs.closedMiB.max, 'MiB', 8, { row, part: 'closed' });
}
