/** What every call of one `fs` object shares, and the way from an operation to a promise. */
import type { ByteString } from '../../base/bytes.js';
import type { Op } from '../../base/op.js';
import { readUmask } from '../../base/platform/index.js';
import { HandleTable } from '../../vfs/fs/handles.js';
import type { Session } from '../../vfs/session.js';
import { restated, traced } from './errors.js';

const USUAL_UMASK = 0o022;

/** What a shortcut gives when it has done a call that has no result, since `undefined` means that it did nothing. */
export const DONE = Symbol('done');

/**
 * One function of node:fs, written once for its three forms. It checks its arguments when called, so that the callback
 * form throws for bad ones as Node's does, and does its work when the operation is driven.
 */
export interface Call<T = unknown> {
  (context: Context, ...args: unknown[]): Op<T>;
  /** Tried first. It gives the result if it needs no request, and otherwise does nothing and gives `undefined`. */
  shortcut?: (context: Context, args: unknown[]) => T | typeof DONE | undefined;
}

export function withShortcut<T>(call: Call<T>, shortcut: NonNullable<Call<T>['shortcut']>): Call<T> {
  return Object.assign(call, { shortcut });
}

export class Context {
  readonly session: Session;
  readonly handles = new HandleTable();
  #umask: number | undefined;

  constructor(session: Session) {
    this.session = session;
  }

  /** The mode that a new file or directory gets. */
  masked(mode: number): number {
    this.#umask ??= readUmask() ?? USUAL_UMASK;
    return mode & ~this.#umask;
  }

  /** Runs an operation as the named system call. */
  as<T>(syscall: string, op: Op<T>, path?: ByteString, dest?: ByteString): Op<T> {
    return this.restating(op, (error) => restated(error, syscall, path, dest));
  }

  *restating<T>(op: Op<T>, restate: (error: unknown) => unknown): Op<T> {
    try {
      return yield* op;
    } catch (error) {
      throw restate(error);
    } finally {
      // Callers poll with cached calls and expect timers to fire between them, as they do with node:fs.
      const yielding = this.session.transport.eventLoopYield();
      if (yielding !== undefined) yield yielding;
    }
  }

  /** Gives the result, or a promise of it. Bad arguments throw. */
  start<T>(call: Call<T>, args: unknown[]): T | Promise<T> {
    const { session } = this;
    const outcome = call.shortcut?.(this, args);
    if (outcome === undefined) return session.run(call(this, ...args));
    session.countCall();
    const result = (outcome === DONE ? undefined : outcome) as T;
    const yielding = session.transport.eventLoopYield();
    return yielding === undefined ? result : new Promise((resolve) => yielding.onSettled(() => resolve(result)));
  }

  async promise<T>(call: Call<T>, args: unknown[]): Promise<T> {
    try {
      const outcome = this.start(call, args);
      return outcome instanceof Promise ? await outcome : outcome;
    } catch (error) {
      throw traced(error);
    }
  }

  callSync<T>(call: Call<T>, args: unknown[]): T {
    const outcome = call.shortcut?.(this, args);
    if (outcome === undefined) return this.runSync(call(this, ...args));
    this.session.countCall();
    return (outcome === DONE ? undefined : outcome) as T;
  }

  runSync<T>(op: Op<T>): T {
    try {
      return this.session.runSync(op);
    } catch (error) {
      throw traced(error);
    }
  }
}

export function* mapped<T, R>(op: Op<T>, convert: (value: T) => R): Op<R> {
  return convert(yield* op);
}
