/** A device on a host file or a block device. */
import {
  type BigIntStats,
  closeSync,
  constants,
  fstatSync,
  linkSync,
  lstatSync,
  openSync,
  readSync,
  renameSync,
  rmSync,
  statfsSync,
  statSync,
  writeSync,
} from 'node:fs';
import { dirname } from 'node:path';
import { asBuffer, copyBytes } from '../base/bytes.js';
import { checksum } from '../base/checksum.js';
import { type CodedError, coded, codeOf, messageOf } from '../base/errors.js';
import { BLOCK_BYTES } from '../base/limits.js';
import {
  addressOf,
  fadvise,
  fallocate,
  identityOf,
  makeSparse,
  punchHole,
  startWriteback,
  syncDirectory,
  syncFile,
} from '../base/platform/index.js';
import { disableCopyOnWrite, unshareBlocks } from './copy-on-write.js';
import type { Copy } from './device.js';
import { lock } from './lock.js';

export interface FileDeviceOptions {
  /** Bypass the host's page cache. */
  direct?: boolean;
  readOnly?: boolean;
  /** Make the file if it is missing. Not crash-safe by itself: see `createDeviceFile`. */
  create?: boolean;
}

const BOUNCE_BYTES = 1024 * 1024;
/** Writes that make up a run this long start for the disk at once, so that it works while the next are prepared. */
const EAGER_BYTES = 256 * 1024;
/** Partition tables and the superblocks of file systems, LVM and RAID lie this close to one end of a device. */
const SIGNATURE_BYTES = 1024 * 1024;
const HOST_IS_FULL = new Set(['ENOSPC', 'EDQUOT', 'EFBIG']);

function deviceError(action: string, path: string, cause: unknown): CodedError {
  const code = codeOf(cause) ?? 'EIO';
  return coded(HOST_IS_FULL.has(code) ? 'ENOSPC' : code, `cannot ${action} ${path}: ${messageOf(cause)}`, cause);
}

/** Zeroed memory that starts on a block boundary, as O_DIRECT needs. */
export function alignedBuffer(lengthBytes: number): Buffer {
  const memory = Buffer.alloc(lengthBytes + BLOCK_BYTES);
  const skip = (BLOCK_BYTES - (addressOf(memory) % BLOCK_BYTES)) % BLOCK_BYTES;
  return memory.subarray(skip, skip + lengthBytes);
}

/** `fstat` gives no size for a block device, so this searches for the first block that cannot be read. */
function measureBlockDevice(fd: number): number {
  const block = alignedBuffer(BLOCK_BYTES);
  const exists = (index: number): boolean => {
    try {
      return readSync(fd, block, 0, BLOCK_BYTES, index * BLOCK_BYTES) === BLOCK_BYTES;
    } catch (error) {
      // A bad sector is still inside the device.
      if (codeOf(error) === 'EIO') return true;
      throw error;
    }
  };
  let blocks = 0;
  for (let step = 2 ** 39; step >= 1; step /= 2) if (exists(blocks + step - 1)) blocks += step;
  return blocks * BLOCK_BYTES;
}

/** Block devices trade names between boots, so they have none. */
function fingerprintOf(stats: BigIntStats): number {
  const identity = stats.isFile() ? identityOf(stats) : undefined;
  return identity === undefined ? 0 : checksum(Buffer.from(identity));
}

/** As `Copy.fingerprint`, of whatever is at a path. */
export function fingerprintAt(path: string): number {
  try {
    return fingerprintOf(statSync(path, { bigint: true }));
  } catch {
    return 0;
  }
}

class FileDevice implements Copy {
  readonly limitBytes: number;
  readonly #path: string;
  readonly #readOnly: boolean;
  /** Present in direct mode: the stage for memory that is not aligned. */
  readonly #bounce: Buffer | undefined;
  #fd: number;
  /** The latest writes, as far as they follow each other and the disk has not been told of them. */
  #runStartBytes = 0;
  #runEndBytes = -1;

  constructor(fd: number, path: string, { direct = false, readOnly = false }: FileDeviceOptions) {
    const stats = fstatSync(fd);
    if (!stats.isFile() && !stats.isBlockDevice()) throw coded('EINVAL', 'it is neither a file nor a block device');
    // The store's own lock does not stop a copied store folder from naming the same device.
    if (!readOnly && !lock(fd, path, 'exclusive'))
      throw coded('ELOCKED', 'another open store or partition is using it');
    if (!readOnly && stats.isFile()) (stats.size === 0 ? disableCopyOnWrite : unshareBlocks)(fd, statfsSync(path));
    if (!readOnly && stats.isFile()) makeSparse(fd);
    this.#fd = fd;
    this.#path = path;
    this.#readOnly = readOnly;
    this.#bounce = direct ? alignedBuffer(BOUNCE_BYTES) : undefined;
    this.limitBytes = stats.isFile() ? Number.POSITIVE_INFINITY : measureBlockDevice(fd);
  }

  get descriptor(): number | undefined {
    return this.#bounce === undefined ? this.#fd : undefined;
  }

  read(target: Uint8Array, positionBytes: number, isSound?: () => boolean): boolean {
    const bounce = this.#bounceFor(target);
    try {
      if (bounce === undefined) this.#readFully(target, target.length, positionBytes);
      else {
        for (let at = 0; at < target.length; at += BOUNCE_BYTES) {
          const length = Math.min(BOUNCE_BYTES, target.length - at);
          this.#readFully(bounce, length, positionBytes + at);
          copyBytes(asBuffer(target), at, bounce, 0, length);
        }
      }
    } catch (error) {
      throw deviceError('read', this.#path, error);
    }
    return isSound === undefined || isSound();
  }

  write(source: Uint8Array, positionBytes: number): void {
    if (this.#readOnly) throw coded('EROFS', `cannot write ${this.#path}: it is open read-only`);
    const bounce = this.#bounceFor(source);
    try {
      if (bounce === undefined) this.#writeFully(source, source.length, positionBytes);
      else {
        for (let at = 0; at < source.length; at += BOUNCE_BYTES) {
          const length = Math.min(BOUNCE_BYTES, source.length - at);
          copyBytes(bounce, 0, source, at, length);
          this.#writeFully(bounce, length, positionBytes + at);
        }
      }
    } catch (error) {
      throw deviceError('write', this.#path, error);
    }
    if (this.#bounce !== undefined) return;
    if (positionBytes !== this.#runEndBytes) this.#runStartBytes = positionBytes;
    this.#runEndBytes = positionBytes + source.length;
    if (this.#runEndBytes - this.#runStartBytes < EAGER_BYTES) return;
    startWriteback(this.#fd, this.#runStartBytes, this.#runEndBytes - this.#runStartBytes);
    this.#runStartBytes = this.#runEndBytes;
  }

  sync(): void {
    if (this.#readOnly) return;
    this.#runEndBytes = -1;
    try {
      syncFile(this.#fd);
    } catch (error) {
      // Linux marks the pages that it failed to write as clean. Dropping them makes the next open see the disk.
      fadvise(this.#fd, 0, 0, 'dontneed');
      throw deviceError('sync', this.#path, error);
    }
  }

  reserve(positionBytes: number, lengthBytes: number): boolean {
    if (Number.isFinite(this.limitBytes)) return positionBytes + lengthBytes <= this.limitBytes;
    if (this.#readOnly || lengthBytes === 0) return true;
    const failure = fallocate(this.#fd, positionBytes, lengthBytes);
    if (failure === undefined) return true;
    if (HOST_IS_FULL.has(failure)) return false;
    // This file system cannot promise space. The next best thing is to know that it has some now.
    try {
      const { bavail, bsize, blocks } = statfsSync(dirname(this.#path));
      return blocks === 0 || bavail * bsize >= lengthBytes;
    } catch {
      return true;
    }
  }

  discard(positionBytes: number, lengthBytes: number): void {
    if (!this.#readOnly && lengthBytes > 0) punchHole(this.#fd, positionBytes, lengthBytes);
  }

  sizeBytes(): number {
    return Number.isFinite(this.limitBytes) ? this.limitBytes : fstatSync(this.#fd).size;
  }

  fingerprint(): number {
    return fingerprintOf(fstatSync(this.#fd, { bigint: true }));
  }

  isLinked(): boolean {
    // A file that was only renamed, with its folder say, is still a good copy.
    return fstatSync(this.#fd).nlink > 0;
  }

  uncache(positionBytes: number, lengthBytes: number): void {
    fadvise(this.#fd, positionBytes, lengthBytes, 'dontneed');
  }

  close(): void {
    const fd = this.#fd;
    // The number may be given to another file at once, so it must never be used again.
    this.#fd = -1;
    if (fd >= 0) closeSync(fd);
  }

  #bounceFor(memory: Uint8Array): Buffer | undefined {
    if (this.#fd < 0) throw coded('ECLOSED', `${this.#path} is closed`);
    return this.#bounce !== undefined && addressOf(memory) % BLOCK_BYTES !== 0 ? this.#bounce : undefined;
  }

  #readFully(target: Uint8Array, lengthBytes: number, positionBytes: number): void {
    let done = 0;
    while (done < lengthBytes) {
      const count = readSync(this.#fd, target, done, lengthBytes - done, positionBytes + done);
      done += count;
      // A direct read stops inside a sector only at the end of the file, and cannot go on from there.
      if (count === 0 || (this.#bounce !== undefined && count % 512 !== 0)) break;
    }
    if (done < lengthBytes) target.fill(0, done, lengthBytes);
  }

  #writeFully(source: Uint8Array, lengthBytes: number, positionBytes: number): void {
    for (let done = 0; done < lengthBytes; ) {
      const count = writeSync(this.#fd, source, done, lengthBytes - done, positionBytes + done);
      if (count === 0) throw coded('ENOSPC', 'the host took no more bytes');
      done += count;
    }
  }
}

function openWithFlags(path: string, options: FileDeviceOptions, extraFlags: number): Copy {
  let flags = (options.readOnly ? constants.O_RDONLY : constants.O_RDWR) | extraFlags;
  // Without O_NONBLOCK, opening a FIFO given by mistake would hang. It changes nothing for files and block devices.
  flags |= constants.O_NONBLOCK;
  const noDirect = `cannot open ${path} with direct: true: its file system has no direct I/O`;
  if (options.direct) {
    if (constants.O_DIRECT === undefined) throw coded('ENOTSUP', noDirect);
    flags |= constants.O_DIRECT;
  }
  let fd: number | undefined;
  try {
    fd = openSync(path, flags, 0o600);
    return new FileDevice(fd, path, options);
  } catch (error) {
    if (fd !== undefined) closeSync(fd);
    else if (options.direct && codeOf(error) === 'EINVAL') throw coded('ENOTSUP', noDirect, error);
    throw deviceError('open', path, error);
  }
}

/** A writer holds a kernel lock on the file until `close`. */
export function openFileDevice(path: string, options: FileDeviceOptions = {}): Copy {
  return openWithFlags(path, options, options.create && !options.readOnly ? constants.O_CREAT : 0);
}

function refuseExisting(path: string): void {
  if (lstatSync(path, { throwIfNoEntry: false }) !== undefined) throw coded('EEXIST', 'a file of that name exists');
}

/** `rename` would replace a file that appeared meanwhile; `link` never does. */
function renameWithoutReplacing(from: string, to: string): void {
  try {
    linkSync(from, to);
  } catch (error) {
    if (codeOf(error) === 'EEXIST') throw error;
    refuseExisting(to);
    renameSync(from, to);
  }
  rmSync(from, { force: true });
}

function formatBlockDevice(path: string, format: (device: Copy) => void, force: boolean): void {
  // On a block device O_EXCL fails while a file system or a RAID set is using it.
  const device = openWithFlags(path, {}, constants.O_EXCL);
  try {
    const zeros = Buffer.alloc(Math.min(SIGNATURE_BYTES, device.limitBytes));
    const found = Buffer.alloc(zeros.length);
    const used = [0, device.limitBytes - zeros.length].filter(
      (at) => !device.read(found, at, () => found.equals(zeros)),
    );
    if (used.length > 0 && !force) {
      throw coded('EEXIST', `the block device ${path} holds other data; erase it, or use force to overwrite it`);
    }
    for (const at of used) device.write(zeros, at);
    device.sync();
    format(device);
    device.sync();
  } finally {
    device.close();
  }
}

/**
 * Makes a device and formats it. After a crash the name is either absent or a whole, formatted file.
 * An existing file is never replaced; `force` lets a block device that holds other data be overwritten.
 */
export function createDeviceFile(path: string, format: (device: Copy) => void, { force = false } = {}): void {
  const temporary = `${path}.creating`;
  let device: Copy | undefined;
  try {
    if (!statSync(path, { throwIfNoEntry: false })?.isBlockDevice()) {
      refuseExisting(path);
      rmSync(temporary, { force: true });
      device = openWithFlags(temporary, {}, constants.O_CREAT | constants.O_EXCL);
      format(device);
      device.sync();
      renameWithoutReplacing(temporary, path);
      syncDirectory(dirname(path));
      return;
    }
  } catch (error) {
    if (device !== undefined) rmSync(temporary, { force: true });
    throw deviceError('create', path, error);
  } finally {
    device?.close();
  }
  formatBlockDevice(path, format, force);
}
