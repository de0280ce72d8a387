/** SQLite's file layer over the synchronous calls of anything shaped like `node:fs`. */

import { dirname } from 'node:path/posix';
import type { FileSystem } from '../stores/mount.js';
import { type Engine, type Pointer, SQLITE } from './engine.js';

interface OpenFile {
  fd: number;
  /** The directory of a file that this open created: the first sync makes its name durable too. */
  unsyncedDirectory?: string;
  /** Consecutive writes that have not gone to the file system yet. */
  gathered?: { bytes: Buffer; length: number; position: number };
}

export interface VfsOptions {
  /** Joins consecutive writes to a file into one call. SQLite itself writes each page of its log in two. */
  gatherWrites?: boolean;
  /** Sees each file that SQLite opens. */
  onOpen?: (fd: number) => void;
}

/** Four times SQLite's largest write. */
const GATHER_BYTES = 256 * 1024;

/** The engine passes a 64-bit integer as two signed halves. */
const join64 = (low: number, high: number) => high * 2 ** 32 + (low >>> 0);

/** The engine calls the `x` methods by name. There are no locks: a database has one connection. */
export class FileSystemVfs {
  readonly name = 'node-fs';
  readonly mxPathname = 1024;
  /** What the file system last threw. SQLite itself only learns that there was an I/O error. */
  lastError: unknown;
  readonly #engine: Engine;
  readonly #fs: FileSystem;
  readonly #options: VfsOptions;
  readonly #files = new Map<Pointer, OpenFile>();

  constructor(engine: Engine, fs: FileSystem, options: VfsOptions) {
    this.#engine = engine;
    this.#fs = fs;
    this.#options = options;
  }

  hasAsyncMethod(): boolean {
    return false;
  }

  xOpen(_vfs: Pointer, name: Pointer, file: Pointer, flags: number, outFlags: Pointer): number {
    return this.#attempt(() => {
      if (name === 0 || flags & SQLITE.openDeleteOnClose) throw new Error('temporary files must be kept in memory');
      const path = this.#engine.UTF8ToString(name);
      const create = (flags & SQLITE.openCreate) !== 0 && !this.#fs.existsSync(path);
      const fd = this.#fs.openSync(path, create ? 'wx+' : 'r+');
      const gathered = this.#options.gatherWrites
        ? { bytes: Buffer.allocUnsafe(GATHER_BYTES), length: 0, position: 0 }
        : undefined;
      this.#files.set(file, { fd, unsyncedDirectory: create ? dirname(path) : undefined, gathered });
      this.#options.onOpen?.(fd);
      if (outFlags !== 0) this.#engine.HEAP32[outFlags >> 2] = flags;
    });
  }

  xDelete(_vfs: Pointer, name: Pointer, syncDirectory: number): number {
    return this.#attempt(() => {
      const path = this.#engine.UTF8ToString(name);
      this.#fs.rmSync(path, { force: true });
      if (syncDirectory) this.#syncDirectory(dirname(path));
    });
  }

  xAccess(_vfs: Pointer, name: Pointer, _flags: number, out: Pointer): number {
    this.#engine.HEAP32[out >> 2] = Number(this.#fs.existsSync(this.#engine.UTF8ToString(name)));
    return SQLITE.ok;
  }

  xFullPathname(_vfs: Pointer, name: Pointer, mostBytes: number, out: Pointer): number {
    this.#engine.stringToUTF8(this.#engine.UTF8ToString(name), out, mostBytes);
    return SQLITE.ok;
  }

  xClose(file: Pointer): number {
    return this.#attempt(() => {
      this.#fs.closeSync(this.#fd(file));
      this.#files.delete(file);
    });
  }

  xRead(file: Pointer, target: Pointer, lengthBytes: number, low: number, high: number): number {
    return this.#attempt(() => {
      const heap = this.#engine.HEAPU8;
      const read = this.#fs.readSync(this.#fd(file), heap, target, lengthBytes, join64(low, high));
      if (read === lengthBytes) return SQLITE.ok;
      heap.fill(0, target + read, target + lengthBytes);
      return SQLITE.shortRead;
    });
  }

  xWrite(file: Pointer, source: Pointer, lengthBytes: number, low: number, high: number): number {
    return this.#attempt(() => {
      const position = join64(low, high);
      const open = this.#files.get(file)!;
      const { gathered } = open;
      const heap = this.#engine.HEAPU8;
      if (!gathered) return this.#write(open.fd, heap, source, lengthBytes, position);
      if (position !== gathered.position + gathered.length || gathered.length + lengthBytes > GATHER_BYTES)
        this.#flush(open);
      if (gathered.length === 0) gathered.position = position;
      gathered.bytes.set(heap.subarray(source, source + lengthBytes), gathered.length);
      gathered.length += lengthBytes;
    });
  }

  xTruncate(file: Pointer, low: number, high: number): number {
    return this.#attempt(() => {
      this.#fs.ftruncateSync(this.#fd(file), join64(low, high));
    });
  }

  xSync(file: Pointer): number {
    return this.#attempt(() => {
      const open = this.#files.get(file)!;
      this.#fs.fdatasyncSync(this.#fd(file));
      if (open.unsyncedDirectory !== undefined) this.#syncDirectory(open.unsyncedDirectory);
      open.unsyncedDirectory = undefined;
    });
  }

  xFileSize(file: Pointer, out: Pointer): number {
    return this.#attempt(() => {
      const { size } = this.#fs.fstatSync(this.#fd(file));
      this.#engine.HEAP32.set([size, size / 2 ** 32], out >> 2);
    });
  }

  xLock(): number {
    return SQLITE.ok;
  }

  xUnlock(): number {
    return SQLITE.ok;
  }

  xCheckReservedLock(_file: Pointer, out: Pointer): number {
    this.#engine.HEAP32[out >> 2] = 0;
    return SQLITE.ok;
  }

  xFileControl(): number {
    return SQLITE.notFound;
  }

  xSectorSize(): number {
    return 4096;
  }

  /** "Powersafe overwrite", as SQLite's own Unix layer assumes: a write never harms the bytes beside it. */
  xDeviceCharacteristics(): number {
    return 0x1000;
  }

  /** The descriptor, for a call that must see every earlier write. */
  #fd(file: Pointer): number {
    const open = this.#files.get(file)!;
    this.#flush(open);
    return open.fd;
  }

  #flush({ fd, gathered }: OpenFile): void {
    if (!gathered?.length) return;
    this.#write(fd, gathered.bytes, 0, gathered.length, gathered.position);
    gathered.length = 0;
  }

  #write(fd: number, source: Uint8Array, from: number, lengthBytes: number, position: number): void {
    for (let done = 0; done < lengthBytes; ) {
      done += this.#fs.writeSync(fd, source, from + done, lengthBytes - done, position + done);
    }
  }

  #syncDirectory(path: string): void {
    const fd = this.#fs.openSync(path, 'r');
    try {
      this.#fs.fsyncSync(fd);
    } finally {
      this.#fs.closeSync(fd);
    }
  }

  /** An exception must not unwind through the engine's frames. */
  #attempt(call: () => unknown): number {
    try {
      return (call() as number | undefined) ?? SQLITE.ok;
    } catch (error) {
      this.lastError = error;
      return SQLITE.ioError;
    }
  }
}
