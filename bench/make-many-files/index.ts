/** make-many-files: how fast a tree of small files is created, with and without a journal. */

import { z } from 'zod';
import { defineBenchmark, mapValues } from '../harness/run.js';
import { count, size, sizeLabel } from '../harness/scenario.js';
import { secondsOf } from '../harness/workload.js';
import { type Mount, mountHost, mountStore } from '../stores/mount.js';
import { Threads } from '../stores/threads.js';
import { LEAVES, makeTree, type Tree, verifyTree } from './instance.js';

const WARM_UP_FILES_PER_DIRECTORY = 250;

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
    const treesOf =
      (round: number | 'warm-up') =>
      (instance: number): Tree => ({
        name: `instance${instance}-${round}`,
        filesPerDirectory:
          round === 'warm-up' ? Math.min(filesPerDirectory, WARM_UP_FILES_PER_DIRECTORY) : filesPerDirectory,
        fileSize,
        callers,
      });
    const table = run.table({
      title: `${files.toLocaleString('en')} files of ${sizeLabel(fileSize)} for each instance`,
      unit: 'creates/s',
      rowHeading: 'instances',
      columnUnits: { 'of node:fs': '×', "journal's cost": '%' },
    });
    for (const instanceCount of instances) {
      await run.cell(`x${instanceCount}`, async () => {
        const threads = new Threads(new URL('instance.js', import.meta.url), instanceCount);
        const trial = (mount: Mount) => (_: string, round: number) =>
          threads.on(mount, async () => {
            if (round === 0 && mount.store) {
              await threads.each(makeTree, treesOf('warm-up'));
              await mount.settle();
            }
            const seconds = await secondsOf(() => threads.each(makeTree, treesOf(round)).then(mount.settle));
            await threads.each(verifyTree, treesOf(round));
            return (files * instanceCount) / seconds;
          });
        const label = instanceCount === 1 ? '1 instance' : `${instanceCount} instances`;
        const openers = {
          bladefs: mountStore(layout),
          'bladefs, no journal': mountStore({ ...layout, journal: 'none' }),
          'node:fs': mountHost,
        };
        const figures = await run.keepingOpen(openers, (mounts) => run.compare(label, mapValues(mounts, trial)));
        await threads.close();

        const ratio = figures.bladefs.median / figures['node:fs'].median;
        const cost = 100 * (1 - figures.bladefs.median / figures['bladefs, no journal'].median);
        table.row(String(instanceCount), { ...figures, 'of node:fs': ratio, "journal's cost": cost });
        run.target({
          name: `${label}, of node:fs/promises`,
          row: 'creates, of node:fs/promises',
          part: label,
          value: ratio,
          unit: '×',
          atLeast: 3,
        });
        run.target({
          name: `${label}, rate lost to the journal`,
          row: 'rate lost to the journal',
          part: label,
          value: cost,
          unit: '%',
          atMost: 25,
        });
      });
    }
  },
});
