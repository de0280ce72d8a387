/** The kernel's file operations, carried out on an object shaped like `node:fs/promises`. */
import { constants, type Stats } from 'node:fs';
import type * as Promises from 'node:fs/promises';
import { posix } from 'node:path';
import { coded } from '../../base/errors.js';
import { BLOCK_BYTES, MAX_NAME_BYTES } from '../../base/limits.js';
import { SET_GID, SET_UID } from '../../protocol/nodes.js';

export type FileSystem = typeof Promises;

const { O_APPEND, O_CREAT, O_EXCL, O_RDWR, O_WRONLY, S_IFMT, S_IFREG } = constants;
const PERMISSIONS = 0o7777;
/** What `chown` is given for an id that stays. */
const UNCHANGED_ID = 2 ** 32 - 1;
/** The largest write that the kernel sends whole; programs size their buffers by it. */
const PREFERRED_IO_BYTES = 128 * 1024;

/** The binding decodes names as UTF-8 and marks what is not; two different names could so become one. */
function exact(name: string): string {
  if (name.includes('\ufffd')) throw coded('EILSEQ', 'a new name on a mount must be UTF-8');
  return name;
}

function toKernel(stats: Stats) {
  const { mode, uid, gid, size, nlink, ino, blocks } = stats;
  // The binding carries times as unsigned whole milliseconds.
  const [atime, mtime, ctime] = [stats.atimeMs, stats.mtimeMs, stats.ctimeMs].map((ms) => Math.max(0, Math.round(ms)));
  return { mode, uid, gid, size, nlink, ino, blocks, blksize: PREFERRED_IO_BYTES, atime, mtime, ctime };
}

/** Method names and arguments are the binding's. The kernel has checked permissions and followed links already. */
export class Operations {
  readonly #fs: FileSystem;
  readonly #shared: boolean;
  readonly #handles = new Map<number, Promises.FileHandle>();
  #lastHandle = 0;

  /** `shared`: other users reach the mount too. */
  constructor(fs: FileSystem, shared: boolean) {
    this.#fs = fs;
    this.#shared = shared;
  }

  async getattr(path: string) {
    return toKernel(await this.#fs.lstat(path));
  }

  async statfs() {
    const { bsize, blocks, bfree, bavail } = await this.#fs.statfs('/');
    // The binding carries 32-bit counts, so a store past 16 TiB is told in larger blocks.
    const scale = 2 ** Math.max(0, Math.ceil(Math.log2((blocks + 1) / 2 ** 32)));
    const scaled = (count: number) => Math.floor(count / scale);
    const counts = { blocks: scaled(blocks), bfree: scaled(bfree), bavail: scaled(bavail) };
    return { bsize: BLOCK_BYTES, frsize: bsize * scale, namemax: MAX_NAME_BYTES, ...counts };
  }

  async readdir(path: string): Promise<string[]> {
    // One over-long key of a bucket would make the kernel refuse the whole listing.
    const names = (await this.#fs.readdir(path)).filter((name) => Buffer.byteLength(name) <= MAX_NAME_BYTES);
    return ['.', '..'].concat(names);
  }

  readlink(path: string): Promise<string> {
    return this.#fs.readlink(path);
  }

  /** The kernel itself turns O_TRUNC into `truncate` and O_SYNC into `fsync`. */
  async open(path: string, flags: number): Promise<number> {
    // The kernel appends at the size that it has cached, which is stale after a write by another name or client, so
    // O_APPEND is passed on. Only for write-only files, though: the others can be mapped, and their pages are written
    // back through this handle at positions that must be kept.
    const kept = flags & O_WRONLY ? O_WRONLY | O_APPEND : O_RDWR;
    return this.#keep(await this.#fs.open(path, flags & kept));
  }

  async create(path: string, mode: number): Promise<number> {
    const handle = await this.#fs.open(exact(path), O_CREAT | O_EXCL | O_RDWR, mode & PERMISSIONS);
    try {
      await this.#adopt(path, mode);
    } catch (error) {
      await handle.close();
      throw error;
    }
    return this.#keep(handle);
  }

  async mknod(path: string, mode: number): Promise<void> {
    if ((mode & S_IFMT) !== S_IFREG) throw coded('EPERM', 'a store holds no devices, pipes or sockets');
    await this.release(path, await this.create(path, mode));
  }

  async read(_path: string, handle: number, target: Buffer, length: number, position: number): Promise<number> {
    return (await this.#handle(handle).read(target, 0, length, position)).bytesRead;
  }

  async write(_path: string, handle: number, source: Buffer, length: number, position: number): Promise<number> {
    return (await this.#handle(handle).write(source, 0, length, position)).bytesWritten;
  }

  fsync(_path: string, _dataOnly: number, handle: number): Promise<void> {
    return this.#handle(handle).sync();
  }

  async fsyncdir(path: string): Promise<void> {
    const directory = await this.#fs.open(path);
    await directory.sync().finally(() => directory.close());
  }

  release(_path: string, handle: number): Promise<void> {
    const file = this.#handle(handle);
    this.#handles.delete(handle);
    return file.close();
  }

  truncate(path: string, size: number): Promise<void> {
    return this.#fs.truncate(path, size);
  }

  ftruncate(_path: string, handle: number, size: number): Promise<void> {
    return this.#handle(handle).truncate(size);
  }

  chmod(path: string, mode: number): Promise<void> {
    return this.#fs.chmod(path, mode & PERMISSIONS);
  }

  chown(path: string, uid: number, gid: number): Promise<void> {
    return this.#fs.lchown(path, uid === UNCHANGED_ID ? -1 : uid, gid === UNCHANGED_ID ? -1 : gid);
  }

  utimens(path: string, atimeMs: number, mtimeMs: number): Promise<void> {
    return this.#fs.lutimes(path, new Date(atimeMs), new Date(mtimeMs));
  }

  async mkdir(path: string, mode: number): Promise<void> {
    await this.#fs.mkdir(exact(path), mode & PERMISSIONS);
    await this.#adopt(path, mode);
  }

  async symlink(target: string, path: string): Promise<void> {
    await this.#fs.symlink(exact(target), exact(path));
    await this.#adopt(path, 0o777);
  }

  link(existing: string, path: string): Promise<void> {
    return this.#fs.link(existing, exact(path));
  }

  rename(from: string, to: string): Promise<void> {
    return this.#fs.rename(from, exact(to));
  }

  unlink(path: string): Promise<void> {
    return this.#fs.unlink(path);
  }

  rmdir(path: string): Promise<void> {
    return this.#fs.rmdir(path);
  }

  /**
   * Gives a new node its owner, and its mode free of this process's umask. The binding does not say who called. On a
   * private mount that can only be this user; on a shared one the directory's owner is the best guess, and a guess
   * must not come with a set-id bit.
   */
  async #adopt(path: string, mode: number): Promise<void> {
    const [node, parent] = await Promise.all([this.#fs.lstat(path), this.#fs.lstat(posix.dirname(path))]);
    const inherited = parent.mode & SET_GID;
    const uid = this.#shared ? parent.uid : process.geteuid!();
    const gid = this.#shared || inherited ? parent.gid : process.getegid!();
    const asked = mode & PERMISSIONS & ~(this.#shared ? SET_UID | SET_GID : 0);
    const wanted = asked | (node.isDirectory() ? inherited : 0);
    if (node.uid !== uid || node.gid !== gid) await this.#fs.lchown(path, uid, gid);
    if (!node.isSymbolicLink() && (node.mode & PERMISSIONS) !== wanted) await this.#fs.chmod(path, wanted);
  }

  #keep(file: Promises.FileHandle): number {
    // Handles cross the binding as positive 32-bit integers.
    do this.#lastHandle = (this.#lastHandle % (2 ** 31 - 1)) + 1;
    while (this.#handles.has(this.#lastHandle));
    this.#handles.set(this.#lastHandle, file);
    return this.#lastHandle;
  }

  #handle(handle: number): Promises.FileHandle {
    const file = this.#handles.get(handle);
    if (!file) throw coded('EBADF', 'the file is not open');
    return file;
  }
}
