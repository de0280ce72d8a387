/** `FileHandle`, and the promise forms that may be given one or an iterable of data. */
import { EventEmitter } from 'node:events';
import type { ReadStream, WriteStream } from 'node:fs';
import type { Interface } from 'node:readline';
import { coded } from '../../base/errors.js';
import { checkNotAborted } from '../../vfs/refusals.js';
import { checkStallTimeout } from '../options/key-arguments.js';
import { hearErrors, isAsyncIterable, uploaded } from '../upload.js';
import { booleanArgument, objectArgument, optionsArgument, pathArgument } from './arguments.js';
import type { Call, Context } from './context.js';
import { traced } from './errors.js';
import * as calls from './file-calls.js';
import { chanceToAbort, isLongerThan, signalIn } from './signals.js';

const WEB_CHUNK_BYTES = 65_536;
/** Node writes this much to a handle before it looks at the signal again. */
const UNABORTABLE_BYTES = 512 * 1024;

export interface Streams {
  createReadStream(path: unknown, options: unknown): ReadStream;
  createWriteStream(path: unknown, options: unknown): WriteStream;
}

/** A handle that is dropped unclosed would keep an unlinked file's space until the store closes. */
const forgotten = new FinalizationRegistry<{ context: Context; fd: number }>(({ context, fd }) => {
  context.promise(calls.close, [fd]).then(
    () => process.emitWarning(`Closing file descriptor ${fd} on garbage collection`),
    () => undefined,
  );
});

type Chunks = Iterable<unknown> | AsyncIterable<unknown>;

function isChunks(data: unknown): data is Chunks {
  if (typeof data !== 'object' || data === null || ArrayBuffer.isView(data)) return false;
  return Symbol.iterator in data || Symbol.asyncIterator in data;
}

export class FileHandle extends EventEmitter {
  readonly #context: Context;
  readonly #streams: Streams;
  #fd: number;
  #pending = 0;
  #onIdle: (() => void) | undefined;
  #closing: Promise<void> | undefined;
  #held: Promise<void> | undefined;
  #streamedToWeb = false;

  constructor(context: Context, streams: Streams, fd: number) {
    super();
    this.#context = context;
    this.#streams = streams;
    this.#fd = fd;
    forgotten.register(this, { context, fd }, this);
    // Node's `close` is bound, and callers pass it to `finally`.
    this.close = this.close.bind(this);
  }

  get fd(): number {
    return this.#fd;
  }

  read(...args: unknown[]): Promise<{ bytesRead: number; buffer: unknown }> {
    return this.#call('read', calls.read, args, ({ count, given }) => ({ bytesRead: count, buffer: given }));
  }

  readv(...args: unknown[]): Promise<{ bytesRead: number; buffers: unknown }> {
    return this.#call('readv', calls.readv, args, ({ count, given }) => ({ bytesRead: count, buffers: given }));
  }

  write(...args: unknown[]): Promise<{ bytesWritten: number; buffer: unknown }> {
    return this.#call('write', calls.write, args, ({ count, given }) => ({ bytesWritten: count, buffer: given }));
  }

  writev(...args: unknown[]): Promise<{ bytesWritten: number; buffers: unknown }> {
    return this.#call('writev', calls.writev, args, ({ count, given }) => ({ bytesWritten: count, buffers: given }));
  }

  readFile(options?: unknown): Promise<unknown> {
    const signal = signalIn(options);
    if (signal === undefined) return this.#call('readFile', calls.readFile, [options]);
    // A read that is aborted at once must leave the position alone. Later calls wait with it, to keep their order.
    const chance = this.#context.promise(() => chanceToAbort(signal), []).catch(() => undefined);
    const held = Promise.all([this.#held, chance]).then(() => {
      if (this.#held === held) this.#held = undefined;
    });
    this.#held = held;
    return this.#call('readFile', calls.readFile, [options], (content) => {
      checkNotAborted(signal);
      return content;
    });
  }

  writeFile(data: unknown, options?: unknown): Promise<unknown> {
    if (isChunks(data)) return this.#writeChunks(data, options);
    const signal = signalIn(options);
    if (signal === undefined || !isLongerThan(data, UNABORTABLE_BYTES))
      return this.#call('writeFile', calls.writeFile, [data, options]);
    return this.#call('writeFile', calls.writeFile, [data, options], () => checkNotAborted(signal));
  }

  appendFile(data: unknown, options?: unknown): Promise<unknown> {
    return this.writeFile(data, options);
  }

  stat(options?: unknown): Promise<unknown> {
    return this.#call('fstat', calls.fstat, [options]);
  }

  truncate(length?: unknown): Promise<unknown> {
    return this.#call('ftruncate', calls.ftruncate, [length]);
  }

  chmod(mode: unknown): Promise<unknown> {
    return this.#call('fchmod', calls.fchmod, [mode]);
  }

  chown(uid: unknown, gid: unknown): Promise<unknown> {
    return this.#call('fchown', calls.fchown, [uid, gid]);
  }

  utimes(atime: unknown, mtime: unknown): Promise<unknown> {
    return this.#call('futimes', calls.futimes, [atime, mtime]);
  }

  sync(): Promise<unknown> {
    return this.#call('fsync', calls.fsync, []);
  }

  datasync(): Promise<unknown> {
    return this.#call('fdatasync', calls.fdatasync, []);
  }

  setReadahead(enabled: boolean): void {
    calls.setReadahead(this.#context, this.#openFd('fadvise'), enabled);
  }

  createReadStream(options?: unknown): ReadStream {
    return this.#streams.createReadStream(undefined, { ...optionsArgument(options), fd: this });
  }

  createWriteStream(options?: unknown): WriteStream {
    return this.#streams.createWriteStream(undefined, { ...optionsArgument(options), fd: this });
  }

  readLines(options?: unknown): Interface {
    const { createInterface } = process.getBuiltinModule('node:readline');
    return createInterface({ input: this.createReadStream(options), crlfDelay: Number.POSITIVE_INFINITY });
  }

  readableWebStream(options?: unknown): ReadableStream {
    const autoClose = booleanArgument(objectArgument(options).autoClose, 'options.autoClose', false);
    if (this.#closing !== undefined) throw coded('ERR_INVALID_STATE', 'Invalid state: The FileHandle is closed');
    if (this.#streamedToWeb) throw coded('ERR_INVALID_STATE', 'Invalid state: The FileHandle is locked');
    this.#streamedToWeb = true;
    const finish = async () => (autoClose ? this.close() : undefined);
    return new ReadableStream({
      type: 'bytes',
      autoAllocateChunkSize: WEB_CHUNK_BYTES,
      pull: async (controller) => {
        const request = controller.byobRequest!;
        const bytesRead = this.#closing === undefined ? (await this.read(request.view)).bytesRead : 0;
        if (bytesRead === 0) {
          await finish();
          controller.close();
        }
        request.respond(bytesRead);
      },
      cancel: finish,
    });
  }

  /** Waits for the calls already started. Closing twice is no error. */
  close(): Promise<void> {
    if (this.#closing === undefined) {
      this.#closing = this.#close();
      this.emit('close');
      return this.#closing;
    }
    return this.#fd === -1 ? this.#closing.catch(() => undefined) : this.#closing;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #close(): Promise<void> {
    forgotten.unregister(this);
    if (this.#pending > 0) {
      await new Promise<void>((resolve) => {
        this.#onIdle = resolve;
      });
    }
    const fd = this.#fd;
    this.#fd = -1;
    await this.#context.promise(calls.close, [fd]);
  }

  #openFd(syscall: string): number {
    if (this.#fd === -1) throw Object.assign(coded('EBADF', 'file closed'), { syscall });
    return this.#fd;
  }

  async #call<T, R = T>(syscall: string, call: Call<T>, args: unknown[], shape?: (result: T) => R): Promise<R> {
    const context = this.#context;
    const fd = this.#openFd(syscall);
    this.#pending++;
    try {
      if (this.#held !== undefined) await this.#held;
      const outcome = context.start(call, [fd, ...args]);
      const result = outcome instanceof Promise ? await outcome : outcome;
      return shape === undefined ? (result as unknown as R) : shape(result);
    } catch (error) {
      throw traced(error);
    } finally {
      this.#leave();
    }
  }

  async #writeChunks(chunks: Chunks, options: unknown): Promise<void> {
    hearErrors(chunks);
    const fd = this.#openFd('writeFile');
    this.#pending++;
    if (this.#held !== undefined) await this.#held;
    await writeChunks(this.#context, fd, chunks, options).finally(() => this.#leave());
  }

  #leave(): void {
    if (--this.#pending === 0) this.#onIdle?.();
  }
}

const stallTimeoutIn = (options: object): number | undefined =>
  checkStallTimeout((options as { stallTimeoutMs?: unknown }).stallTimeoutMs);

async function writeChunks(context: Context, fd: number, chunks: Chunks, optionsGiven: unknown): Promise<void> {
  const options = optionsArgument(optionsGiven);
  const { encoding, signal } = options;
  const flush = calls.wantsFlush(options);
  if (signal !== undefined) await context.promise(() => chanceToAbort(signal), []);
  const limits = { signal, stallTimeoutMs: stallTimeoutIn(options) };
  for await (const chunk of isAsyncIterable(chunks) ? uploaded(context.session, chunks, limits) : chunks) {
    const data = ArrayBuffer.isView(chunk)
      ? chunk
      : Buffer.from(chunk as string, (encoding || 'utf8') as BufferEncoding);
    await context.promise(calls.writeFile, [fd, data, { signal }]);
  }
  if (flush) await context.promise(calls.fsync, [fd]);
}

/** The functions of `fs.promises` that deal in handles. */
export function handlePromises(context: Context, streams: Streams) {
  async function open(...args: unknown[]): Promise<FileHandle> {
    return new FileHandle(context, streams, await context.promise(calls.open, args));
  }

  async function writeChunksAt(path: unknown, chunks: Chunks, optionsGiven: unknown, flag: string): Promise<void> {
    hearErrors(chunks);
    const options = optionsArgument(optionsGiven);
    calls.wantsFlush(options);
    stallTimeoutIn(options);
    pathArgument(path);
    const { signal } = options;
    if (signal !== undefined) await context.promise(() => chanceToAbort(signal), []);
    const handle = await open(path, options.flag || flag, options.mode);
    try {
      await handle.writeFile(chunks, options);
    } catch (error) {
      await handle.close().catch(() => undefined);
      throw error;
    }
    await handle.close();
  }

  function write(call: Call, flag: string, target: unknown, data: unknown, options: unknown): Promise<unknown> {
    if (target instanceof FileHandle) return target.writeFile(data, options);
    return isChunks(data) ? writeChunksAt(target, data, options, flag) : context.promise(call, [target, data, options]);
  }

  return {
    open,
    readFile: (target: unknown, options?: unknown) =>
      target instanceof FileHandle
        ? target.readFile(options)
        : context.promise(calls.abortableReadFile, [target, options]),
    writeFile: (target: unknown, data: unknown, options?: unknown) =>
      write(calls.abortableWriteFile, 'w', target, data, options),
    appendFile: (target: unknown, data: unknown, options?: unknown) =>
      write(calls.abortableAppendFile, 'a', target, data, options),
  };
}
