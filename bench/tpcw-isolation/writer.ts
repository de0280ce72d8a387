/** The noisy neighbour: a thread that writes one large file from end to end, over and over. */

import { valueAt } from '../harness/workload.js';
import type { Place } from '../stores/mount.js';

export interface WriterTask {
  path: string;
  request: number;
  syncEvery: number;
  file: number;
  /** Shared with the shop's thread. The writer sets the first to 1 once it runs, and stops when the second is 1. */
  flags: Int32Array;
}

/** Gives its rate in bytes a second. */
export function writeUntilStopped({ fs }: Place, { path, request, syncEvery, file, flags }: WriterTask): number {
  const fd = fs.openSync(path, 'w');
  const startMs = performance.now();
  let writtenBytes = 0;
  let syncedBytes = 0;
  for (let index = 0; Atomics.load(flags, 1) === 0; index++) {
    writtenBytes += fs.writeSync(fd, valueAt(index, request), 0, request, writtenBytes % file);
    if (writtenBytes - syncedBytes >= syncEvery) {
      fs.fdatasyncSync(fd);
      syncedBytes = writtenBytes;
    }
    Atomics.store(flags, 0, 1);
  }
  fs.fdatasyncSync(fd);
  fs.closeSync(fd);
  return (writtenBytes * 1000) / (performance.now() - startMs);
}
