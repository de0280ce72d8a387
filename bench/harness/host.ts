/** Puts the host into a known state, and measures what lies on its file system. */

import { execFile } from 'node:child_process';
import { closeSync, openSync, readdirSync, readFileSync, statSync, unlinkSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { fadvise } from '#dist/base/platform/index.js';
import { threadId } from '#dist/runtime/ipc/threads.js';

const LOOK_MS = 3;
const QUIET_LOOKS = 4;
const PATIENCE_MS = 30_000;

/** Whether a thread wants a core or waits for the disk. One that has just ended does neither. */
function isWorking(pid: number, thread: string): boolean {
  try {
    return /\) [RD] [^)]*$/.test(readFileSync(`/proc/${pid}/task/${thread}/stat`, 'latin1'));
  } catch {
    return false;
  }
}

/** Waits until a process's threads rest, this one aside. LevelDB, for one, compacts for seconds after its last put. */
export async function letThreadsFinish(pid = process.pid): Promise<void> {
  const endMs = performance.now() + PATIENCE_MS;
  for (let quietLooks = 0; quietLooks < QUIET_LOOKS; await sleep(LOOK_MS)) {
    if (performance.now() > endMs) throw new Error(`a thread is still at work ${PATIENCE_MS / 1000} s after its turn`);
    const others = readdirSync(`/proc/${pid}/task`).filter((thread) => Number(thread) !== threadId);
    quietLooks = others.some((thread) => isWorking(pid, thread)) ? 0 : quietLooks + 1;
  }
}

/** Waits until the file system that holds `directory` has written all that it was putting off. */
export async function flushHost(directory: string): Promise<void> {
  await promisify(execFile)('sync', ['-f', directory]);
}

/**
 * Has the host's page cache take `sizeBytes` of memory and let go of it. A virtual machine may hand memory that has
 * lain free for seconds back to its hypervisor, and a write that lands in such memory is several times slower.
 */
export function primeHostMemory(directory: string, sizeBytes: number): void {
  const path = join(directory, 'primer');
  const chunk = Buffer.alloc(2 ** 20);
  const fd = openSync(path, 'w');
  // It is never synced, so it goes before it reaches the disk.
  unlinkSync(path);
  for (let done = 0; done < sizeBytes; ) done += writeSync(fd, chunk);
  closeSync(fd);
}

function filesUnder(directory: string): string[] {
  const entries = readdirSync(directory, { recursive: true, withFileTypes: true });
  return entries.filter((entry) => entry.isFile()).map((entry) => join(entry.parentPath, entry.name));
}

/** Drops the synced files under `directory` from the host's page cache, so that reads reach the disk. */
export function evictFromHostCache(directory: string): void {
  for (const path of filesUnder(directory)) {
    const fd = openSync(path, 'r');
    fadvise(fd, 0, 0, 'dontneed');
    closeSync(fd);
  }
}

/** The space that the files under `directory` take, holes aside. */
export function allocatedBytes(directory: string): number {
  return filesUnder(directory).reduce((sum, path) => sum + statSync(path).blocks * 512, 0);
}
