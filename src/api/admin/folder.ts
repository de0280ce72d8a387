/** The host's files around a store: its folder, and devices that it no longer needs. */
import { closeSync, existsSync, mkdirSync, openSync, readSync, rmSync, statSync, writeSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { codeOf } from '../../base/errors.js';
import { BLOCK_BYTES } from '../../base/limits.js';
import { LOCK_FILE_NAME, syncDirectory, syncFile } from '../../base/platform/index.js';
import type { StoreConfig } from '../../base/settings.js';
import { sideFileAt } from '../../device/side-file.js';
import { decodeSuperblock, RING_BLOCK } from '../../format/superblock.js';
import { INTAKE_MAGIC, intakePathOf } from '../../journal/intake-entry.js';
import { mustBe } from '../options/shapes.js';

/** Gives the absolute path. */
export function checkFolder(dir: unknown, what = "the store's folder"): string {
  const path = dir instanceof URL && dir.protocol === 'file:' ? fileURLToPath(dir) : dir;
  if (typeof path !== 'string' || path === '' || path.includes('\0')) throw mustBe(what, 'a path', dir);
  return resolve(path);
}

/** Whether a folder with these names in it counts as empty. The root of a new volume has a `lost+found`. */
export function countsAsEmpty(names: readonly string[]): boolean {
  return names.every((name) => name === 'lost+found' || name === LOCK_FILE_NAME);
}

function using<T>(path: string, flags: string, use: (descriptor: number) => T): T {
  const descriptor = openSync(path, flags);
  try {
    return use(descriptor);
  } finally {
    closeSync(descriptor);
  }
}

/** Gives the first folder that it made. Node's recursive `mkdir` spins for ever where ENOENT is final, as under /proc. */
export function makeFolders(dir: string): string | undefined {
  const parent = dirname(dir);
  const first = parent === dir || existsSync(parent) ? undefined : makeFolders(parent);
  try {
    mkdirSync(dir);
    return first ?? dir;
  } catch (error) {
    if (codeOf(error) === 'EEXIST' && statSync(dir, { throwIfNoEntry: false })?.isDirectory()) return first;
    throw error;
  }
}

/** Makes the new folders from `first` down to `dir` survive a power cut. */
export function syncParents(dir: string, first: string): void {
  for (let made = dir; made.length >= first.length; made = dirname(made)) syncDirectory(dirname(made));
}

export function isStoresDevice(storeId: string, path: string): boolean {
  const block = Buffer.alloc(BLOCK_BYTES);
  try {
    using(path, 'r', (descriptor) => readSync(descriptor, block, 0, BLOCK_BYTES, 0));
    return decodeSuperblock(block, path)?.storeId === storeId;
  } catch {
    return false;
  }
}

/** Removes these partitions' files, or unmarks their block devices. Whatever is not this store's own is left alone. */
export function discardDevices({ storeId, partitions }: Pick<StoreConfig, 'storeId' | 'partitions'>): void {
  for (const path of partitions.flatMap(({ path, mirror }) => (mirror === undefined ? [path] : [path, mirror]))) {
    if (!isStoresDevice(storeId, path)) continue;
    sideFileAt(intakePathOf(path), INTAKE_MAGIC).remove();
    if (statSync(path).isFile()) rmSync(path);
    else {
      using(path, 'r+', (descriptor) => {
        writeSync(descriptor, Buffer.alloc(RING_BLOCK * BLOCK_BYTES));
        syncFile(descriptor);
      });
    }
  }
}
