/** The workload `make-many-files`: each call creates one small file in a tree of 27 leaf directories. */

import { described } from '#dist/api/options/shapes.js';
import { KIB } from '#dist/base/units.js';
import { valueAt } from '../../harness/workload.js';
import { LEAVES, leafPath } from '../../make-many-files/instance.js';
import { count, requestSize } from '../fields.js';
import { defineWorkload } from './kind.js';

export default defineWorkload({
  fields: {
    fileSize: described('Default: 4 KiB.', requestSize),
    filesPerDirectory: described('In a full tree, a call first unlinks the oldest. Default: 15,000.', count(1e8)),
  },
  settle: ({ fileSize = 4 * KIB, filesPerDirectory = 15_000 }) => ({ fileSize, filesPerDirectory }),
  demand: ({ fileSize, filesPerDirectory }, callers) => ({
    diskBytes: LEAVES * filesPerDirectory * (fileSize + 256),
    memoryBytes: callers * fileSize,
  }),
  async open({ fileSize, filesPerDirectory }, { fs, root }) {
    const leaves = Array.from({ length: LEAVES }, (_, leaf) => leafPath(root, 'tree', leaf));
    const pathOf = (file: number) => `${leaves[Math.floor(file / filesPerDirectory) % LEAVES]}/file${file}`;
    const files = LEAVES * filesPerDirectory;
    let next = 0;
    async function emptyTree(): Promise<void> {
      await fs.promises.rm(`${root}/tree`, { recursive: true, force: true });
      for (const leaf of leaves) await fs.promises.mkdir(leaf, { recursive: true });
      next = 0;
    }
    await emptyTree();
    valueAt(0, fileSize);
    return {
      async call() {
        const file = next++;
        if (file >= files) await fs.promises.rm(pathOf(file - files), { force: true });
        await fs.promises.writeFile(pathOf(file), valueAt(file, fileSize));
        return fileSize;
      },
      rest: emptyTree,
    };
  },
});
