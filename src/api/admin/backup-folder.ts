/**
 * The folder that a backup goes to. It does not open as a store until all of the copy is on the disk.
 *
 * No call here blocks: the folder may be on a slow network, or on a mount that this very thread serves.
 */
import { randomBytes } from 'node:crypto';
import { type FileHandle, mkdir, open, readdir, rename, rm, rmdir, stat, statfs } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { asBuffer } from '../../base/bytes.js';
import { coded, codeOf, messageOf } from '../../base/errors.js';
import { BLOCK_BYTES } from '../../base/limits.js';
import { makeSparse, syncDirectoryAsync, syncFileAsync } from '../../base/platform/index.js';
import type { PartitionConfig, StoreConfig } from '../../base/settings.js';
import { disableCopyOnWrite } from '../../device/copy-on-write.js';
import { UNFINISHED_BACKUP } from '../../format/manifest.js';
import { decodeSuperblock, encodeSuperblock, FROM_BACKUP, SUPERBLOCKS } from '../../format/superblock.js';
import { countsAsEmpty } from './folder.js';
import { manifestPath, manifestText } from './manifest.js';

/** One long flush at the end would hold up the store's own syncs, if the copy is on its disk. */
const SYNC_BYTES = 16 * 1024 * 1024;

async function naming<T>(dir: string, work: () => Promise<T>): Promise<T> {
  try {
    return await work();
  } catch (error) {
    throw coded(codeOf(error) ?? 'EIO', `cannot back up to ${dir}: ${messageOf(error)}`, error);
  }
}

/** The settings of a partition's copy: one plain file, and nothing that describes the original's hardware. */
function copyOf(dir: string, partition: PartitionConfig): PartitionConfig {
  const { mirror: _mirror, cpus: _cpus, numaNode: _node, disk: _disk, profile: _profile, ...rest } = partition;
  // A removal that is under way goes on in the original alone.
  const { draining: _draining, ...kept } = rest;
  return { ...kept, path: join(dir, `${partition.name}.blade`), direct: false };
}

export class DeviceCopy {
  readonly #file: FileHandle;
  readonly #path: string;
  #unsyncedBytes = 0;

  constructor(file: FileHandle, path: string) {
    this.#file = file;
    this.#path = path;
  }

  /** `blocks` ascend, and `data` has their contents in that order. */
  write(blocks: readonly number[], data: Uint8Array): Promise<void> {
    return naming(this.#path, async () => {
      for (let first = 0, end = 1; first < blocks.length; first = end++) {
        while (blocks[end] === blocks[first] + end - first) end++;
        const shift = (blocks[first] - first) * BLOCK_BYTES;
        for (let at = first * BLOCK_BYTES; at < end * BLOCK_BYTES; ) {
          at += (await this.#file.write(data, at, end * BLOCK_BYTES - at, at + shift)).bytesWritten;
        }
      }
      this.#unsyncedBytes += data.length;
      if (this.#unsyncedBytes >= SYNC_BYTES) await this.sync();
    });
  }

  async sync(): Promise<void> {
    this.#unsyncedBytes = 0;
    await syncFileAsync(this.#file);
  }
}

export class BackupFolder {
  /** Its own, so that a file of the copy is never taken for the original's, nor a mirror of the original for the copy's. */
  readonly #storeId = randomBytes(16).toString('hex');
  readonly #dir: string;
  /** The folders that were made for it, the innermost first. */
  readonly #made: string[] = [];
  readonly #files = new Map<string, FileHandle>();

  private constructor(dir: string) {
    this.#dir = dir;
  }

  static async claim(dir: string): Promise<BackupFolder> {
    const folder = new BackupFolder(dir);
    try {
      await naming(dir, () => folder.#claim());
      return folder;
    } catch (error) {
      await folder.discard();
      throw error;
    }
  }

  async addDevice(partition: PartitionConfig, encoded: Uint8Array): Promise<DeviceCopy> {
    const { path } = copyOf(this.#dir, partition);
    const file = await naming(path, async () => {
      const empty = await this.#create(path, 0o600);
      disableCopyOnWrite(empty.fd, await statfs(path));
      makeSparse(empty.fd);
      return empty;
    });
    // Opened as after a crash, the copy skips the versions and inode numbers that the original gave out next.
    const superblock = {
      ...decodeSuperblock(asBuffer(encoded), path)!,
      storeId: this.#storeId,
      clean: 0,
      fingerprint: FROM_BACKUP,
    };
    const device = new DeviceCopy(file, path);
    await device.write(SUPERBLOCKS, Buffer.concat(SUPERBLOCKS.map(() => encodeSuperblock(superblock))));
    return device;
  }

  finish(config: StoreConfig): Promise<void> {
    const dir = this.#dir;
    return naming(dir, async () => {
      const partitions = config.partitions.map((partition) => copyOf(dir, partition));
      const temporary = `${manifestPath(dir)}.tmp`;
      const manifest = await this.#create(temporary, 0o666);
      await manifest.writeFile(manifestText(dir, { ...config, storeId: this.#storeId, partitions }));
      for (const file of this.#files.values()) {
        await syncFileAsync(file);
        await file.close();
      }
      await syncDirectoryAsync(dir);
      await rename(temporary, manifestPath(dir));
      for (const folder of [dir, ...this.#made.map((made) => dirname(made))]) await syncDirectoryAsync(folder);
    });
  }

  /** Removes what was made for the backup, and nothing else. The manifest goes last. Never throws. */
  async discard(): Promise<void> {
    const ignore = (): undefined => undefined;
    for (const [path, file] of [...this.#files].reverse()) {
      await file.close().catch(ignore);
      await rm(path).catch(ignore);
    }
    for (const folder of this.#made) await rmdir(folder).catch(ignore);
  }

  /** A level at a time, for the reason that `makeFolders` gives. */
  async #make(dir: string): Promise<void> {
    if (await stat(dir).catch(() => undefined)) return;
    if (dirname(dir) !== dir) await this.#make(dirname(dir));
    try {
      await mkdir(dir);
      this.#made.unshift(dir);
    } catch (error) {
      if (codeOf(error) !== 'EEXIST') throw error;
    }
  }

  async #claim(): Promise<void> {
    const dir = this.#dir;
    await this.#make(dir);
    if (!(await stat(dir)).isDirectory()) throw coded('ENOTDIR', 'it is not a folder');
    if (!countsAsEmpty(await readdir(dir))) throw coded('ENOTEMPTY', 'it is not empty');
    const manifest = await this.#create(manifestPath(dir), 0o666);
    await manifest.writeFile(UNFINISHED_BACKUP);
    await syncFileAsync(manifest);
  }

  async #create(path: string, mode: number): Promise<FileHandle> {
    const file = await open(path, 'wx', mode);
    this.#files.set(path, file);
    return file;
  }
}
