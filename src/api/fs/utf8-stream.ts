/** `Utf8Stream`, the buffered writer for logs that Node 24 added. */
import { EventEmitter } from 'node:events';
import type * as nodeFs from 'node:fs';
import { posix } from 'node:path';
import { coded } from '../../base/errors.js';
import { clearInterval, nextTick, setInterval } from '../../base/timers.js';
import {
  booleanArgument,
  type Callback,
  functionArgument,
  integerArgument,
  MAX_UINT32,
  objectArgument,
} from './arguments.js';
import { invalidType, invalidValue, outOfRange } from './errors.js';

const USUAL_MAX_WRITE = 16 * 1024;

function settingsOf(given: unknown) {
  const options = objectArgument(given);
  const count = (name: string, fallback = 0) =>
    integerArgument(options[name] || fallback, `options.${name}`, 0, MAX_UINT32);
  const flag = (name: string, fallback = false) => booleanArgument(options[name] ?? fallback, `options.${name}`);
  const { contentMode = 'utf8', retryEAGAIN } = options;
  if (contentMode !== 'utf8' && contentMode !== 'buffer') {
    throw invalidValue('options.contentMode', contentMode, "must be one of: 'buffer', 'utf8'");
  }
  // A store never gives EAGAIN, so `retryEAGAIN` is checked and never called.
  if (retryEAGAIN !== undefined) functionArgument(retryEAGAIN, 'options.retryEAGAIN');
  const settings = {
    append: flag('append', true),
    contentMode,
    fsync: flag('fsync'),
    maxLength: count('maxLength'),
    maxWrite: count('maxWrite', USUAL_MAX_WRITE),
    minLength: count('minLength'),
    mkdir: flag('mkdir'),
    mode: options.mode as number | undefined,
    periodicFlush: count('periodicFlush'),
    sync: flag('sync'),
  };
  if (settings.minLength >= settings.maxWrite)
    throw outOfRange('minLength', `< ${settings.maxWrite}`, settings.minLength);
  return settings;
}

class Utf8Stream extends EventEmitter {
  readonly #fs: typeof nodeFs;
  readonly #settings: ReturnType<typeof settingsOf>;
  readonly #timer: NodeJS.Timeout | undefined;
  #fd = -1;
  #file: string | undefined;
  #buffered: Buffer[] = [];
  /** Of what is buffered or being written. */
  #bytes = 0;
  /** Opening, writing and closing happen one after the other, in the order in which they were asked for. */
  #steps: Promise<void> = Promise.resolve();
  #pending = 0;
  #openings = 0;
  #isWriteDue = false;
  #ended = false;
  #destroyed = false;

  constructor(fs: object, given: unknown) {
    super();
    const options = objectArgument(given);
    const target = options.fd ?? options.dest;
    this.#settings = settingsOf(given);
    this.#fs = { ...fs, ...objectArgument(options.fs, 'options.fs') } as unknown as typeof nodeFs;
    if (typeof target === 'number') {
      this.#fd = target;
      nextTick(() => this.emit('ready'));
    } else if (typeof target === 'string') this.#open(target);
    else throw invalidType('fd', 'of type number or string', target);
    const { periodicFlush } = this.#settings;
    if (periodicFlush > 0) this.#timer = setInterval(() => this.#startWrite(), periodicFlush).unref();
  }

  static {
    for (const name of [
      'append',
      'contentMode',
      'fsync',
      'maxLength',
      'minLength',
      'mkdir',
      'mode',
      'periodicFlush',
      'sync',
    ] as const) {
      Object.defineProperty(Utf8Stream.prototype, name, {
        get(this: Utf8Stream) {
          return this.#settings[name];
        },
      });
    }
  }

  get fd(): number {
    return this.#fd;
  }

  get file(): string | undefined {
    return this.#file;
  }

  get writing(): boolean {
    return this.#pending > 0;
  }

  /** Gives false when the caller should wait for 'drain'. */
  write(data: unknown): boolean {
    this.#checkAlive();
    const { contentMode, maxLength, minLength } = this.#settings;
    const isText = contentMode === 'utf8';
    if (isText ? typeof data !== 'string' : !Buffer.isBuffer(data)) {
      throw invalidType('data', isText ? 'of type string' : 'an instance of Buffer', data);
    }
    const bytes = isText ? Buffer.from(data as string) : (data as Buffer);
    if (maxLength > 0 && this.#bytes + bytes.length > maxLength) this.emit('drop', data);
    else {
      this.#buffered.push(bytes);
      this.#bytes += bytes.length;
      if (this.#bytes >= minLength) this.#startWrite();
    }
    return this.#bytes < Math.max(minLength, USUAL_MAX_WRITE);
  }

  flush(callback: unknown = () => undefined): void {
    const done = functionArgument(callback, 'cb');
    if (this.#destroyed) nextTick(done, destroyedError());
    else this.#then(() => this.#writeOut().then(() => this.#call('fsync', this.#fd)), done);
  }

  flushSync(): void {
    this.#checkAlive();
    if (this.#fd < 0) throw coded('ERR_INVALID_STATE', 'Invalid state: Invalid file descriptor');
    this.#writeOutSync();
    this.#fs.fsyncSync(this.#fd);
  }

  reopen(file: unknown = this.#file): void {
    this.#checkAlive();
    if (typeof file !== 'string') {
      throw coded('ERR_OPERATION_FAILED', 'Operation failed: Unable to reopen a file descriptor, you must pass a file');
    }
    if (this.#ended) return;
    const buffered = this.#buffered.splice(0);
    if (this.#settings.sync) {
      this.#writeOutSync(buffered);
      this.#fs.closeSync(this.#fd);
    } else this.#then(() => this.#writeOut(buffered).finally(() => this.#close()));
    this.#open(file);
  }

  end(): void {
    this.#checkAlive();
    if (this.#ended) return;
    this.#ended = true;
    if (this.#settings.sync) this.#writeOutSync();
    this.#then(() => this.#writeOut());
    this.#then(async () => this.destroy());
  }

  /** Drops what is buffered, where `end` writes it. */
  destroy(): void {
    if (this.#destroyed) return;
    this.#destroyed = true;
    this.#buffered = [];
    clearInterval(this.#timer);
    const closing = async () => {
      if (this.#fd >= 0) await this.#call('fsync', this.#fd).finally(() => this.#close());
    };
    this.#then(closing, (error) => {
      if (error) this.emit('error', error);
      else if (this.#ended) this.emit('finish');
      this.emit('close');
    });
  }

  [Symbol.dispose](): void {
    this.destroy();
  }

  #checkAlive(): void {
    if (this.#destroyed) throw destroyedError();
  }

  /** `done` runs in a tick of its own, so that an exception there does not break the chain of steps. */
  #then(step: () => Promise<unknown>, done: Callback = (error) => error && this.emit('error', error)): void {
    this.#pending++;
    const settle = (error: unknown) => {
      this.#pending--;
      nextTick(done, error);
    };
    this.#steps = this.#steps.then(step).then(() => settle(null), settle);
  }

  #call(name: 'open' | 'write' | 'fsync' | 'close' | 'mkdir', ...args: unknown[]): Promise<number> {
    return new Promise((resolve, reject) => {
      (this.#fs[name] as Callback)(...args, (error: unknown, result: number) =>
        error ? reject(error) : resolve(result),
      );
    });
  }

  #open(file: string): void {
    const { append, mkdir, mode, sync } = this.#settings;
    const flags = append ? 'a' : 'w';
    const opened = (fd: number) => {
      this.#fd = fd;
      nextTick(() => this.emit('ready'));
    };
    this.#file = file;
    if (sync) {
      if (mkdir) this.#fs.mkdirSync(posix.dirname(file), { recursive: true });
      opened(this.#fs.openSync(file, flags, mode));
      return;
    }
    // What is written from now on must wait for the new file.
    this.#openings++;
    this.#isWriteDue = false;
    this.#then(async () => {
      if (mkdir) await this.#call('mkdir', posix.dirname(file), { recursive: true });
      opened(await this.#call('open', file, flags, mode));
    });
  }

  async #close(): Promise<void> {
    const fd = this.#fd;
    this.#fd = -1;
    if (fd >= 0) await this.#call('close', fd);
  }

  #startWrite(): void {
    if (this.#buffered.length === 0 || this.#isWriteDue) return;
    if (this.#settings.sync) {
      try {
        this.#writeOutSync();
        nextTick(() => this.emit('drain'));
      } catch (error) {
        this.emit('error', error);
      }
      return;
    }
    this.#isWriteDue = true;
    const openings = this.#openings;
    this.#then(async () => {
      if (openings !== this.#openings) return;
      this.#isWriteDue = false;
      await this.#writeOut();
      if (!this.#isWriteDue) nextTick(() => this.emit('drain'));
    });
  }

  /** Joins neighbours up to `maxWrite`, and splits none, so that a line is appended whole. */
  *#batches(pieces: Buffer[]): Generator<Buffer> {
    for (let from = 0; from < pieces.length; ) {
      let to = from + 1;
      let bytes = pieces[from].length;
      while (to < pieces.length && bytes + pieces[to].length <= this.#settings.maxWrite) bytes += pieces[to++].length;
      yield Buffer.concat(pieces.slice(from, to), bytes);
      from = to;
    }
  }

  /** After a failure, what was not written goes back to the front of the buffer. */
  async #writeOut(pieces = this.#buffered.splice(0)): Promise<void> {
    const batches = [...this.#batches(pieces)].reverse();
    try {
      // Without a descriptor the open has failed, which has been reported.
      while (batches.length > 0 && this.#fd >= 0)
        this.#wrote(batches, await this.#call('write', this.#fd, batches.at(-1)));
    } finally {
      this.#buffered = batches.reverse().concat(this.#buffered);
    }
    if (this.#settings.fsync && this.#fd >= 0) await this.#call('fsync', this.#fd);
  }

  #writeOutSync(pieces = this.#buffered.splice(0)): void {
    const batches = [...this.#batches(pieces)].reverse();
    try {
      while (batches.length > 0) this.#wrote(batches, this.#fs.writeSync(this.#fd, batches.at(-1)!));
    } finally {
      this.#buffered = batches.reverse().concat(this.#buffered);
    }
    if (this.#settings.fsync) this.#fs.fsyncSync(this.#fd);
  }

  #wrote(batches: Buffer[], count: number): void {
    const batch = batches.pop()!;
    if (count < batch.length) batches.push(batch.subarray(count));
    this.#bytes -= count;
    this.emit('write', count);
  }
}

function destroyedError(): Error {
  return coded('ERR_INVALID_STATE', 'Invalid state: Utf8Stream is destroyed');
}

/** The class for one `fs` object. */
export function utf8StreamOn(fs: object): new (options?: unknown) => EventEmitter {
  const bound = class extends Utf8Stream {
    constructor(options?: unknown) {
      super(fs, options);
    }
  };
  return Object.defineProperty(bound, 'name', { value: Utf8Stream.name });
}
