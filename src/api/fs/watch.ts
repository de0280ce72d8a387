/** `watch`, fed by the changes that every client of the store announces. */

import { EventEmitter, on } from 'node:events';
import { posix } from 'node:path';
import type { ByteString } from '../../base/bytes.js';
import type { Op } from '../../base/op.js';
import { clearInterval, setImmediate, setInterval } from '../../base/timers.js';
import { Kind } from '../../protocol/nodes.js';
import { escapeName } from '../../vfs/fs/escape.js';
import { type Found, reach } from '../../vfs/fs/paths.js';
import { checkNotAborted } from '../../vfs/refusals.js';
import type { Change } from '../../vfs/session.js';
import {
  booleanArgument,
  encodeName,
  functionArgument,
  MAX_INT32,
  type Options,
  optionsArgument,
  pathArgument,
} from './arguments.js';
import type { Context } from './context.js';

function locate(context: Context, path: ByteString): Op<Found> {
  return context.as('watch', reach(context.session, path), path);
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

export class FSWatcher extends EventEmitter {
  /** Does nothing but hold the event loop, as a watcher of the host's files does. */
  readonly #keepAlive = setInterval(() => undefined, MAX_INT32);
  readonly #undo: Array<() => void>;
  #queued: Array<[type: string, name: ByteString]> = [];
  #closed = false;

  constructor(context: Context, path: ByteString, found: Found, options: Options) {
    super();
    const { session } = context;
    const { encoding, signal, recursive, persistent } = options;
    const close = () => this.close();
    const hear = (change: Change) => {
      const name = nameFor(change, found, path, recursive === true);
      if (name !== undefined) this.#enqueue(change.type, name, encoding);
    };
    this.#undo = [session.watch(hear), session.onClose(close), () => signal?.removeEventListener('abort', close)];
    if (persistent === false) this.unref();
    if (signal?.aborted) process.nextTick(close);
    else signal?.addEventListener('abort', close);
  }

  close(): void {
    if (this.#closed) return;
    this.#closed = true;
    clearInterval(this.#keepAlive);
    for (const undo of this.#undo) undo();
    process.nextTick(() => this.emit('close'));
  }

  ref(): this {
    this.#keepAlive.ref();
    return this;
  }

  unref(): this {
    this.#keepAlive.unref();
    return this;
  }

  /** Changes are heard in the middle of operations, where no listener may run. Like inotify, it merges repeats. */
  #enqueue(type: string, name: ByteString, encoding: Options['encoding']): void {
    const last = this.#queued.at(-1);
    if (last?.[0] === type && last[1] === name && type === 'change') return;
    if (this.#queued.push([type, name]) > 1) return;
    setImmediate(() => {
      for (const event of this.#queued.splice(0)) {
        if (!this.#closed) this.emit('change', event[0], encodeName(event[1], encoding));
      }
    });
  }
}

function watchOptions(given: unknown): Options {
  const options = optionsArgument(given);
  booleanArgument(options.recursive ?? false, 'options.recursive');
  booleanArgument(options.persistent ?? true, 'options.persistent');
  return options;
}

export function watch(context: Context, given: unknown, optionsGiven?: unknown, listenerGiven?: unknown): FSWatcher {
  const listener = typeof optionsGiven === 'function' ? optionsGiven : listenerGiven;
  const options = watchOptions(optionsGiven);
  const path = pathArgument(given, 'filename');
  const onChange = listener ? functionArgument(listener, 'listener') : undefined;
  const watcher = new FSWatcher(context, path, context.runSync(locate(context, path)), options);
  return onChange === undefined ? watcher : watcher.on('change', onChange);
}

export async function* watchEvents(context: Context, given: unknown, optionsGiven?: unknown): AsyncGenerator<object> {
  const options = watchOptions(optionsGiven);
  const path = pathArgument(given, 'filename');
  const { signal } = options;
  checkNotAborted(signal);
  const watcher = new FSWatcher(context, path, await context.promise(() => locate(context, path), []), options);
  try {
    for await (const [eventType, filename] of on(watcher, 'change', { signal, close: ['close'] })) {
      yield { eventType, filename };
    }
    checkNotAborted(signal);
  } finally {
    watcher.close();
  }
}
