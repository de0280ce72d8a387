/** Puts the host's file system into a known state, and measures what lies on it. */

import { execFile } from 'node:child_process';
import { closeSync, openSync, readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { fadvise } from '#dist/base/libc.js';

/** Waits until the file system that holds `directory` has written all that it was putting off. */
export async function flushHost(directory: string): Promise<void> {
  await promisify(execFile)('sync', ['-f', directory]);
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
