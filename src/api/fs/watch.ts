/** `watch`, fed by the changes that every client of the store announces. */

import { EventEmitter } from 'node:events';
import { posix } from 'node:path';
import { types } from 'node:util';
import { type ByteString, fromByteString } from '../../base/bytes.js';
import { coded, codeOf } from '../../base/errors.js';
import type { Op } from '../../base/op.js';
import { clearInterval, nextTick, setImmediate, setInterval } from '../../base/timers.js';
import { Kind } from '../../protocol/nodes.js';
import { escapeName } from '../../vfs/fs/escape.js';
import { type Found, reach } from '../../vfs/fs/paths.js';
import { checkNotAborted } from '../../vfs/refusals.js';
import type { Change } from '../../vfs/session.js';
import {
  booleanArgument,
  encodeName,
  functionArgument,
  integerArgument,
  MAX_INT32,
  type Options,
  optionsArgument,
  pathArgument,
} from './arguments.js';
import type { Context } from './context.js';
import { invalidType, invalidValue, restated } from './errors.js';
import { compilePattern } from './patterns.js';

const USUAL_MAX_QUEUE = 2048;

interface WatchOptions extends Pick<Options, 'encoding' | 'signal'> {
  recursive: boolean;
  persistent: boolean;
  throwIfNoEntry: boolean;
  ignore: Array<(filename: string) => unknown>;
}

/** Receives a subscription's events. Neither method is called in the middle of an operation. */
interface Audience {
  changed(eventType: string, filename: string | Buffer): void;
  closed(): void;
}

function ignoreTest(rule: unknown): (filename: string) => unknown {
  const name = 'options.ignore';
  if (typeof rule === 'function') return rule as (filename: string) => unknown;
  if (types.isRegExp(rule)) return (filename) => filename.search(rule) >= 0;
  if (typeof rule !== 'string') throw invalidType(name, 'a string, a RegExp, a function or an array of them', rule);
  if (rule === '') throw invalidValue(name, rule, 'must be a non-empty string');
  const pattern = compilePattern(rule, name, { matchBase: true });
  return (filename) => pattern.match(filename);
}

function watchOptions(given: unknown): WatchOptions {
  const { encoding, signal, recursive, persistent, throwIfNoEntry, ignore } = optionsArgument(given);
  return {
    encoding,
    signal,
    recursive: booleanArgument(recursive ?? false, 'options.recursive'),
    persistent: booleanArgument(persistent ?? true, 'options.persistent'),
    throwIfNoEntry: booleanArgument(throwIfNoEntry ?? true, 'options.throwIfNoEntry'),
    ignore: [ignore ?? []].flat().map(ignoreTest),
  };
}

function* locate(context: Context, path: ByteString, { throwIfNoEntry }: WatchOptions): Op<Found | undefined> {
  try {
    return yield* context.as('watch', reach(context.session, path), path);
  } catch (error) {
    if (!throwIfNoEntry && codeOf(error) === 'ENOENT') return undefined;
    const failure = restated(error, 'watch', path) as NodeJS.ErrnoException;
    throw failure.syscall === 'watch' ? Object.assign(failure, { filename: failure.path }) : failure;
  }
}

/** The name under which a watcher reports a change, or `undefined` if the change is none of its business. */
function nameFor(change: Change, found: Found, path: ByteString, recursive: boolean): ByteString | undefined {
  const { ino, kind } = found.entry;
  if (change.ino === ino) return posix.basename(path);
  if (kind !== Kind.directory) return undefined;
  const depth = change.directories.indexOf(ino);
  if (depth < 0 || (!recursive && depth < change.directories.length - 1)) return undefined;
  return change.names.slice(depth).map(escapeName).join('/');
}

/**
 * The resources of one watch. It knows its watcher only as an audience, so that a watcher can be collected before it.
 */
class Subscription {
  /** Does nothing but hold the event loop, as a watcher of the host's files does. */
  readonly keepAlive = setInterval(() => undefined, MAX_INT32);
  readonly #options: WatchOptions;
  readonly #audience: Audience;
  readonly #undo: Array<() => void>;
  #queued: Array<[type: string, name: ByteString]> = [];
  #closed = false;

  /** Without `found`, the file to watch, the subscription gets no events and keeps nothing alive. */
  constructor(
    { session }: Context,
    path: ByteString,
    found: Found | undefined,
    options: WatchOptions,
    audience: Audience,
  ) {
    const { signal, recursive, persistent } = options;
    this.#options = options;
    this.#audience = audience;
    this.#undo = [];
    if (found === undefined) clearInterval(this.keepAlive);
    if (!persistent) this.keepAlive.unref();
    const close = () => this.close();
    this.#undo.push(session.onClose(close), () => signal?.removeEventListener('abort', close));
    if (signal?.aborted) nextTick(close);
    else signal?.addEventListener('abort', close);
    if (found === undefined) return;
    const hear = (change: Change) => {
      const name = nameFor(change, found, path, recursive);
      if (name !== undefined) this.#enqueue(change.type, name);
    };
    this.#undo.push(session.watch(hear));
  }

  close(): void {
    if (this.#closed) return;
    this.#closed = true;
    clearInterval(this.keepAlive);
    for (const undo of this.#undo) undo();
    nextTick(() => this.#audience.closed());
  }

  /** Changes are heard in the middle of operations, where no listener may run. Like inotify, it merges repeats. */
  #enqueue(type: string, name: ByteString): void {
    const last = this.#queued.at(-1);
    if (last?.[0] === type && last[1] === name && type === 'change') return;
    if (this.#queued.push([type, name]) > 1) return;
    setImmediate(() => {
      for (const event of this.#queued.splice(0)) {
        if (this.#closed || this.#ignores(event[1])) continue;
        this.#audience.changed(event[0], encodeName(event[1], this.#options.encoding));
      }
    });
  }

  /** What lies below an ignored directory is ignored too. */
  #ignores(name: ByteString): boolean {
    const { ignore } = this.#options;
    if (ignore.length === 0) return false;
    for (let path = fromByteString(name); path !== '.'; path = posix.dirname(path)) {
      if (ignore.some((test) => test(path))) return true;
    }
    return false;
  }
}

const abandoned = new FinalizationRegistry<Subscription>((subscription) => subscription.close());

/** Passes events to a watcher. It keeps the watcher alive only while that has a listener, which would miss them. */
class Relay implements Audience {
  listened: FSWatcher | undefined;
  readonly #watcher: WeakRef<FSWatcher>;

  constructor(watcher: FSWatcher) {
    this.#watcher = new WeakRef(watcher);
  }

  changed(eventType: string, filename: string | Buffer): void {
    this.#watcher.deref()?.emit('change', eventType, filename);
  }

  closed(): void {
    this.#watcher.deref()?.emit('close');
    this.listened = undefined;
  }
}

export class FSWatcher extends EventEmitter {
  readonly #relay: Relay = new Relay(this);
  readonly #subscription: Subscription;

  constructor(context: Context, path: ByteString, found: Found | undefined, options: WatchOptions) {
    super();
    this.#subscription = new Subscription(context, path, found, options, this.#relay);
    abandoned.register(this, this.#subscription);
  }

  // The events 'newListener' and 'removeListener' would not do: `removeAllListeners` takes their listeners too.
  static {
    for (const name of [
      'on',
      'addListener',
      'prependListener',
      'off',
      'removeListener',
      'removeAllListeners',
    ] as const) {
      const inherited = EventEmitter.prototype[name] as (...args: unknown[]) => unknown;
      FSWatcher.prototype[name] = function (this: FSWatcher, ...args: unknown[]): FSWatcher {
        inherited.apply(this, args);
        this.#relay.listened = this.listenerCount('change') + this.listenerCount('close') > 0 ? this : undefined;
        return this;
      };
    }
  }

  close(): void {
    this.#subscription.close();
  }

  ref(): this {
    this.#subscription.keepAlive.ref();
    return this;
  }

  unref(): this {
    this.#subscription.keepAlive.unref();
    return this;
  }
}

export function watch(context: Context, given: unknown, optionsGiven?: unknown, listenerGiven?: unknown): FSWatcher {
  const listener = typeof optionsGiven === 'function' ? optionsGiven : listenerGiven;
  const options = watchOptions(optionsGiven);
  const path = pathArgument(given, 'filename');
  const onChange = listener ? functionArgument(listener, 'listener') : undefined;
  const watcher = new FSWatcher(context, path, context.runSync(locate(context, path, options)), options);
  return onChange === undefined ? watcher : watcher.on('change', onChange);
}

/** The events that the loop over `promises.watch` has not yet taken. */
class Backlog implements Audience {
  readonly #limit: number;
  readonly #overflow: unknown;
  #newer: object[] = [];
  /** In reverse, so that the next is the last. */
  #older: object[] = [];
  #failure: Error | undefined;
  #warned = false;
  #closed = false;
  #wake: (() => void) | undefined;

  /** No event is dropped unless the caller has set one of these. */
  constructor({ maxQueue, overflow }: Options) {
    const fallback = overflow === undefined ? Number.MAX_SAFE_INTEGER : USUAL_MAX_QUEUE;
    this.#limit = integerArgument(maxQueue === undefined ? fallback : maxQueue, 'options.maxQueue');
    this.#overflow = overflow;
    if (overflow !== undefined && overflow !== 'ignore' && overflow !== 'error') {
      throw invalidValue('options.overflow', overflow, "must be one of: 'ignore', 'error'");
    }
  }

  changed(eventType: string, filename: string | Buffer): void {
    if (this.#newer.length + this.#older.length < this.#limit) this.#newer.push({ eventType, filename });
    else if (this.#overflow === 'error') {
      this.#failure ??= coded('ERR_FS_WATCH_QUEUE_OVERFLOW', `fs.watch() queued more than ${this.#limit} events`);
    } else if (!this.#warned) {
      this.#warned = true;
      process.emitWarning('fs.watch maxQueue exceeded');
    }
    this.#wake?.();
  }

  closed(): void {
    this.#closed = true;
    this.#wake?.();
  }

  /** Gives `undefined` once it is closed and empty. */
  async take(): Promise<object | undefined> {
    for (;;) {
      if (this.#failure !== undefined) throw this.#failure;
      if (this.#older.length === 0) this.#older = this.#newer.splice(0).reverse();
      if (this.#older.length > 0 || this.#closed) return this.#older.pop();
      await new Promise<void>((resolve) => {
        this.#wake = resolve;
      });
      this.#wake = undefined;
    }
  }
}

export async function* watchEvents(context: Context, given: unknown, optionsGiven?: unknown): AsyncGenerator<object> {
  const options = watchOptions(optionsGiven);
  const backlog = new Backlog(optionsArgument(optionsGiven));
  const path = pathArgument(given, 'filename');
  checkNotAborted(options.signal);
  const found = await context.promise(locateCall, [path, options]);
  if (found === undefined) return;
  const subscription = new Subscription(context, path, found, options, backlog);
  // Only this generator holds the token, so the two are collected together if it is dropped between two events.
  const token = {};
  abandoned.register(token, subscription, token);
  try {
    for (let event = await backlog.take(); event !== undefined; event = await backlog.take()) yield event;
    checkNotAborted(options.signal);
  } finally {
    abandoned.unregister(token);
    subscription.close();
  }
}

function locateCall(context: Context, path: unknown, options: unknown): Op<Found | undefined> {
  return locate(context, path as ByteString, options as WatchOptions);
}
