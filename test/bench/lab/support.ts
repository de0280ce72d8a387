/** Small experiments, and a result to lay out. */
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { temporaryFolder } from '../../support.ts';

export const BRIEF = { seconds: 0.1, warmUpSeconds: 0, rounds: 1 };
export const SMALL_STORE = {
  name: 'store',
  store: { partitions: [{ name: 'p0', cache: '4MiB', journalSize: '1MiB' }] },
};
export const keys = (name, more = {}) => ({ name, workload: 'key-file', keys: 16, valueSize: 100, ...more });

/** A new folder with these files. What is not text is written as JSON. */
export function folderWith(files) {
  const folder = temporaryFolder();
  for (const [name, content] of Object.entries(files)) {
    writeFileSync(
      join(folder, name),
      typeof content === 'string' || Buffer.isBuffer(content) ? content : JSON.stringify(content),
    );
  }
  return folder;
}
