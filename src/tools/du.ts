/** Adds up the space below each directory of a walk, counting a file with several names once. */
import type { WalkEntry } from '../api/walk.js';

export interface Usage {
  path: string;
  files: number;
  /** The lengths of the files. */
  bytes: number;
  /** The data blocks they hold. Holes, and files small enough to live in the index, hold none. */
  allocatedBytes: number;
}

/** Takes a walk in name order, and gives each directory down to `maxDepth` after those inside it, as `du` does. */
export async function* diskUsage(entries: AsyncIterable<WalkEntry>, maxDepth = Infinity): AsyncGenerator<Usage> {
  const open: Usage[] = [];
  const counted = new Set<number>();

  function* closeUntil(path: string): Generator<Usage> {
    while (open.length > 0 && !path.startsWith(open.at(-1)!.path.replace(/\/?$/, '/'))) {
      const done = open.pop()!;
      if (open.length > 0) add(done);
      if (open.length <= maxDepth) yield done;
    }
  }

  function add(usage: Usage): void {
    const parent = open.at(-1)!;
    parent.files += usage.files;
    parent.bytes += usage.bytes;
    parent.allocatedBytes += usage.allocatedBytes;
  }

  for await (const { path, type, size, allocatedBytes, ino, nlink } of entries) {
    yield* closeUntil(path);
    if (type === 'directory' || open.length === 0) open.push({ path, files: 0, bytes: 0, allocatedBytes: 0 });
    if (type !== 'file' || counted.has(ino)) continue;
    if (nlink > 1) counted.add(ino);
    add({ path, files: 1, bytes: size, allocatedBytes });
  }
  yield* closeUntil('');
}
