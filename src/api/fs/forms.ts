/** Turns one call into its promise, callback and sync forms. */

import { promisify } from 'node:util';
import { nextTick } from '../../base/timers.js';
import { type Callback, functionArgument } from './arguments.js';
import type { Call, Context } from './context.js';

export type Method = (...args: unknown[]) => unknown;

export function named<F extends Method>(name: string, method: F): F {
  return Object.defineProperty(method, 'name', { value: name });
}

/** Calls back from a tick of its own, so that an exception there is an uncaught exception and not a rejection. */
export function deliver<T>(callback: Callback, outcome: Promise<T>, spread?: (value: T) => unknown[]): void {
  outcome.then(
    (value) => nextTick(callback, null, ...(spread?.(value) ?? (value === undefined ? [] : [value]))),
    (error) => nextTick(callback, error),
  );
}

/** Removes the callback, and whatever follows it, from a list of arguments. */
export function takeCallback(args: unknown[]): Callback {
  const at = args.findLastIndex((value) => typeof value === 'function');
  return functionArgument(args.splice(at)[0], 'cb');
}

export function promiseForm(context: Context, name: string, call: Call): Method {
  return named(name, (...args) => context.promise(call, args));
}

export function syncForm(context: Context, name: string, call: Call): Method {
  return named(`${name}Sync`, (...args) => context.callSync(call, args));
}

export function callbackForm<T>(
  context: Context,
  name: string,
  call: Call<T>,
  spread?: (value: T) => unknown[],
): Method {
  return named(name, (...args) => {
    const callback = takeCallback(args);
    deliver(callback, Promise.resolve(context.start(call, args)), spread);
  });
}

export function withPromisified(method: Method, promisified: Method): Method {
  return Object.defineProperty(method, promisify.custom, { value: promisified });
}
