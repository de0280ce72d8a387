/** What the tests of the file system share. */
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { open } from 'bladefs';
import { beforeAll, beforeEach } from 'vitest';
import { smallPartitions } from '../../support.js';

/** The store acts as root. Other users cannot show the host's side of owners and of access against the mode. */
export const IS_ROOT = process.getuid() === 0;

/** One store for the tests of a file, emptied before each, since opening one takes longer than most of them. */
export function sharedStore(partitions = smallPartitions(['a'])) {
  const shared = {};
  beforeAll(async () => {
    const folder = mkdtempSync(join(tmpdir(), 'bladefs-'));
    const store = await open(folder, { partitions });
    Object.assign(shared, { store, fs: store.fs, fsp: store.fs.promises });
    return () => store.close().finally(() => rmSync(folder, { recursive: true }));
  });
  beforeEach(() => {
    for (const name of shared.fs.readdirSync('/')) shared.fs.rmSync(`/${name}`, { recursive: true });
  });
  return shared;
}

export function codeOf(action) {
  try {
    action();
  } catch (error) {
    return error.code;
  }
  return 'no error';
}

/** Everything below a directory that two file systems should agree on. */
export function snapshot(fs, root, below = '') {
  return fs
    .readdirSync(`${root}${below}/`)
    .sort()
    .flatMap((name) => {
      const path = `${below}/${name}`;
      const stats = fs.lstatSync(root + path);
      const { mode, nlink, uid, gid } = stats;
      const entry = { path, mode, owner: IS_ROOT && [uid, gid] };
      if (stats.isDirectory()) return [entry, ...snapshot(fs, root, path)];
      if (stats.isSymbolicLink()) return { ...entry, nlink, target: fs.readlinkSync(root + path).replace(root, '') };
      return { ...entry, nlink, content: fs.readFileSync(root + path, 'latin1') };
    });
}
