/** make-many-files: how fast a tree of small files is created, with and without a journal. */

import { z } from 'zod';
import { defineBenchmark } from '../harness/run.js';
import { count, size, sizeLabel } from '../harness/scenario.js';
import { secondsOf } from '../harness/workload.js';
import { mountHost, mountStore, type OpenMount } from '../stores/mount.js';
import { Threads } from '../stores/threads.js';
import { LEAVES, makeTree, verifyTree } from './instance.js';

export default defineBenchmark({
  title: 'make-many-files',
  summary: 'Each instance is a thread that fills 27 leaf directories with small files. The final flush is timed too.',
  scenario: z.strictObject({
    partitions: count,
    cache: size,
    fileSize: size,
    filesPerDirectory: count,
    instances: z.array(count),
    callers: count,
  }),
  async run({ partitions, cache, fileSize, filesPerDirectory, instances, callers }, run) {
    const files = LEAVES * filesPerDirectory;
    const layout = { partitions, cacheBytes: cache };
    const treeOf = (instance: number) => ({ instance, filesPerDirectory, fileSize, callers });
    const table = run.table({
      title: `${files.toLocaleString('en')} files of ${sizeLabel(fileSize)} for each instance`,
      unit: 'creates/s',
      rowHeading: 'instances',
      columnUnits: { 'of node:fs': '×', "journal's cost": '%' },
    });
    for (const instanceCount of instances) {
      await run.cell(`x${instanceCount}`, async () => {
        const threads = new Threads(new URL('instance.js', import.meta.url), instanceCount);
        const trial = (open: OpenMount) => async (directory: string) => {
          const mount = await open(directory);
          const callSeconds = await threads.on(mount, () => secondsOf(() => threads.each(makeTree, treeOf)));
          const flushSeconds = await secondsOf(() => mount.close());
          const reopened = await open(directory);
          await threads.on(reopened, () => threads.each(verifyTree, treeOf));
          await reopened.close();
          return (files * instanceCount) / (callSeconds + flushSeconds);
        };
        const label = instanceCount === 1 ? '1 instance' : `${instanceCount} instances`;
        const figures = await run.compare(label, {
          bladefs: trial(mountStore(layout)),
          'bladefs, no journal': trial(mountStore({ ...layout, journal: 'none' })),
          'node:fs': trial(mountHost),
        });
        await threads.close();

        const ratio = figures.bladefs.median / figures['node:fs'].median;
        const cost = 100 * (1 - figures.bladefs.median / figures['bladefs, no journal'].median);
        table.row(String(instanceCount), { ...figures, 'of node:fs': ratio, "journal's cost": cost });
        run.target({ name: `${label}, of node:fs/promises`, value: ratio, unit: '×', atLeast: 3 });
        run.target({ name: `${label}, rate lost to the journal`, value: cost, unit: '%', atMost: 25 });
      });
    }
  },
});
