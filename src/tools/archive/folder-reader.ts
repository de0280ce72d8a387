/** Lists a folder, on the host or in a store, as tree entries. Symbolic links are never followed. */
import type { BigIntStats } from 'node:fs';
import { type ByteString, toByteString } from '../../base/bytes.js';
import { type FileSystem, pathBelow, Tally, type TreeEntry, WHOLE_FILE_BYTES } from './entries.js';

const STATS_AT_ONCE = 64;

export interface FolderOptions {
  /** Gives a file's later names as links to its first, not as files of their own. */
  hardLinks?: boolean;
  /** A folder to leave out: the store that is being written to, whose devices grow as they are read. */
  storeFolder?: BigIntStats;
}

/** Reads to the end of the file, whatever its size was said to be. */
async function* chunksOf(fs: FileSystem, path: string | Buffer): AsyncGenerator<Buffer> {
  const file = await fs.open(path, 'r');
  try {
    for (let position = 0; ; ) {
      const { buffer, bytesRead } = await file.read(
        Buffer.allocUnsafe(WHOLE_FILE_BYTES),
        0,
        WHOLE_FILE_BYTES,
        position,
      );
      if (bytesRead === 0) return;
      position += bytesRead;
      yield buffer.subarray(0, bytesRead);
    }
  } finally {
    await file.close();
  }
}

/** Depth first in byte order, starting with `root` itself, which may also be a single file. */
export async function* readFolder(
  fs: FileSystem,
  root: string,
  tally: Tally,
  { hardLinks = false, storeFolder }: FolderOptions = {},
): AsyncGenerator<TreeEntry> {
  const rootBytes = toByteString(root);
  const firstNames = new Map<string, ByteString>();
  // Some file systems have inode numbers that a double cannot tell apart.
  const lstat = (path: ByteString) => fs.lstat(pathBelow(rootBytes, path), { bigint: true });
  const orReport = <T>(path: ByteString, work: Promise<T>) => work.catch((error) => void tally.fail(path, error));

  async function entryOf(path: ByteString, stats: BigIntStats): Promise<TreeEntry | undefined> {
    const source = pathBelow(rootBytes, path);
    const attributes = {
      path,
      mode: Number(stats.mode) & 0o7777,
      uid: Number(stats.uid),
      gid: Number(stats.gid),
      mtimeMs: Number(stats.mtimeNs / 1000n) / 1000,
    };
    if (stats.isSymbolicLink()) {
      return { ...attributes, kind: 'symlink', target: (await fs.readlink(source, 'buffer')).toString('latin1') };
    }
    if (stats.isDirectory()) {
      if (stats.ino !== storeFolder?.ino || stats.dev !== storeFolder.dev) return { ...attributes, kind: 'directory' };
      return void tally.skip(path, 'it is the store itself');
    }
    if (!stats.isFile()) return void tally.skip(path, 'it is a device, pipe or socket');
    if (hardLinks && stats.nlink > 1n) {
      const identity = `${stats.dev}:${stats.ino}`;
      const target = firstNames.get(identity);
      if (target !== undefined) return { ...attributes, kind: 'link', target };
      firstNames.set(identity, path);
    }
    const size = Number(stats.size);
    const read = async () => (size <= WHOLE_FILE_BYTES ? fs.readFile(source) : chunksOf(fs, source));
    return { ...attributes, kind: 'file', size, read };
  }

  async function* inside(directory: ByteString): AsyncGenerator<TreeEntry> {
    const names = await orReport(directory, fs.readdir(pathBelow(rootBytes, directory), 'buffer'));
    const paths = (names ?? []).map((name) => (directory && `${directory}/`) + name.toString('latin1')).sort();
    for (let from = 0; from < paths.length; from += STATS_AT_ONCE) {
      const some = paths.slice(from, from + STATS_AT_ONCE);
      const allStats = await Promise.all(some.map((path) => orReport(path, lstat(path))));
      for (const [index, stats] of allStats.entries()) {
        const entry = stats && (await orReport(some[index], entryOf(some[index], stats)));
        if (entry) yield entry;
        if (entry?.kind === 'directory') yield* inside(entry.path);
      }
    }
  }

  const top = await entryOf('', await lstat(''));
  if (top) yield top;
  if (top?.kind === 'directory') yield* inside('');
}

/** The bytes that `readFolder` would give, for a progress bar. */
export async function measureFolder(fs: FileSystem, root: string, options?: FolderOptions): Promise<number> {
  let bytes = 0;
  for await (const entry of readFolder(fs, root, new Tally(), options)) if (entry.kind === 'file') bytes += entry.size;
  return bytes;
}
