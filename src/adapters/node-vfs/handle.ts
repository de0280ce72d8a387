/** An open file as node:vfs wants one: the calls of a `FileHandle` and their sync forms, over one of the store's descriptors. */
import type { FileSystem } from '../../api/fs/index.js';
import { coded } from '../../base/errors.js';

type Calls = Record<string, (...args: unknown[]) => unknown>;

/** Each method, and the call on a descriptor that it is. */
const CALLS = {
  chmod: 'fchmod',
  chown: 'fchown',
  datasync: 'fdatasync',
  stat: 'fstat',
  sync: 'fsync',
  truncate: 'ftruncate',
  utimes: 'futimes',
  readFile: 'readFile',
};
/** These give a count and what they were given, under the two names. */
const TRANSFERS = {
  read: ['bytesRead', 'buffer'],
  readv: ['bytesRead', 'buffers'],
  write: ['bytesWritten', 'buffer'],
  writev: ['bytesWritten', 'buffers'],
};

export class OpenFile {
  readonly #fs: Calls;
  #fd: number | undefined;
  #position: number | undefined;

  constructor(
    fs: FileSystem,
    fd: number,
    readonly path: string,
  ) {
    this.#fs = fs as unknown as Calls;
    this.#fd = fd;
  }

  static {
    const methods = OpenFile.prototype as unknown as Calls;
    for (const [name, call] of Object.entries(CALLS)) {
      methods[name] = async function (this: OpenFile, ...args) {
        return (await this.#call(call, args))[0];
      };
      methods[`${name}Sync`] ??= function (this: OpenFile, ...args) {
        return this.#callSync(call, args);
      };
    }
    for (const [name, [countName, givenName]] of Object.entries(TRANSFERS)) {
      methods[name] = async function (this: OpenFile, ...args) {
        const [count, given] = await this.#call(name, args);
        return { [countName]: count, [givenName]: given };
      };
      methods[`${name}Sync`] ??= function (this: OpenFile, ...args) {
        return this.#callSync(name, args);
      };
    }
  }

  get closed(): boolean {
    return this.#fd === undefined;
  }

  /** A write stream of node:vfs sets this to its `start`, and then calls `writeSync` without a position. */
  set position(position: number) {
    this.#position = position;
  }

  writeSync(buffer: Uint8Array, offset: number, length: number, position?: number | null): number {
    const written = this.#callSync('write', [buffer, offset, length, position ?? this.#position ?? null]) as number;
    if (position == null && this.#position !== undefined) this.#position += written;
    return written;
  }

  /** The whole file wherever the descriptor stands, which the read streams of node:vfs count on. */
  readFileSync(options?: BufferEncoding | { encoding?: BufferEncoding | null } | null): Buffer | string {
    const buffer = Buffer.allocUnsafe((this.#callSync('fstat', []) as { size: number }).size);
    const content = buffer.subarray(0, this.#callSync('readv', [[buffer], 0]) as number);
    const encoding = typeof options === 'string' ? options : options?.encoding;
    return encoding ? content.toString(encoding) : content;
  }

  async writeFile(data: unknown, options?: unknown): Promise<void> {
    const isChunks =
      typeof data === 'object' &&
      data !== null &&
      !ArrayBuffer.isView(data) &&
      (Symbol.iterator in data || Symbol.asyncIterator in data);
    for await (const chunk of isChunks ? (data as AsyncIterable<unknown>) : [data]) {
      await this.#call('writeFile', [chunk, options]);
    }
  }

  writeFileSync(data: unknown, options?: unknown): void {
    this.#callSync('writeFile', [data, options]);
  }

  appendFile(data: unknown, options?: unknown): Promise<void> {
    return this.writeFile(data, options);
  }

  async close(): Promise<void> {
    if (this.closed) return;
    const closing = this.#call('close', []);
    this.#fd = undefined;
    await closing;
  }

  closeSync(): void {
    const fd = this.#fd;
    this.#fd = undefined;
    if (fd !== undefined) this.#fs.closeSync(fd);
  }

  /** Its number may be another file's by now. */
  #open(syscall: string): number {
    if (this.#fd === undefined) throw Object.assign(coded('EBADF', 'file closed'), { syscall });
    return this.#fd;
  }

  #call(name: string, args: unknown[]): Promise<unknown[]> {
    while (args.length > 0 && args.at(-1) === undefined) args.pop();
    return new Promise((resolve, reject) => {
      this.#fs[name](this.#open(name), ...args, (error: unknown, ...results: unknown[]) =>
        error ? reject(error) : resolve(results),
      );
    });
  }

  #callSync(name: string, args: unknown[]): unknown {
    return this.#fs[`${name}Sync`](this.#open(name), ...args);
  }
}
