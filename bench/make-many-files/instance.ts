/** One instance of make-many-files: a tree three levels deep and three wide, with files in its leaves. */

import { drive, valueAt, verify } from '../harness/workload.js';
import type { Place } from '../stores/mount.js';

export const LEAVES = 27;

export interface Tree {
  /** Of its top-level directory. */
  name: string;
  filesPerDirectory: number;
  fileSize: number;
  callers: number;
}

export function leafPath(root: string, name: string, leaf: number): string {
  return `${root}/${name}/${[...leaf.toString(3).padStart(3, '0')].join('/')}`;
}

export async function makeTree({ fs, root }: Place, tree: Tree): Promise<void> {
  const { name, filesPerDirectory, fileSize, callers } = tree;
  for (let leaf = 0; leaf < LEAVES; leaf++) {
    const directory = leafPath(root, name, leaf);
    await fs.promises.mkdir(directory, { recursive: true });
    await drive({ callers, count: filesPerDirectory }, (file) =>
      fs.promises.writeFile(`${directory}/file${file}`, valueAt(file * LEAVES + leaf, fileSize)),
    );
  }
}

export function verifyTree({ fs, root }: Place, { name, filesPerDirectory, fileSize }: Tree): void {
  for (let leaf = 0; leaf < LEAVES; leaf++) {
    const directory = leafPath(root, name, leaf);
    verify(fs.readdirSync(directory).length === filesPerDirectory, `the number of files in ${directory}`);
    for (let file = 0; file < filesPerDirectory; file++) {
      const path = `${directory}/file${file}`;
      verify(fs.readFileSync(path).equals(valueAt(file * LEAVES + leaf, fileSize)), `the bytes of ${path}`);
    }
  }
}
