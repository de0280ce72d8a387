/**
 * The store's own timers and clocks. Test runners replace the globals of these names with fakes that never fire, before
 * this file loads or after, so no other source file uses those: the linter sees to that.
 */
import { performance as hostPerformance } from 'node:perf_hooks';
import * as timers from 'node:timers';
import { runInNewContext } from 'node:vm';

/** Sinon's fakes, which Vitest and Jest use too, each have a `clock` that keeps what they replaced. */
function unfaked<T extends object, Name extends keyof T & string>(owner: T, name: Name): T[Name] {
  type Fake = { clock?: Record<string, Fake> };
  let found = owner[name] as Fake;
  while (found.clock?.[`_${name}`] !== undefined) found = found.clock[`_${name}`];
  return found as T[Name];
}

export const setTimeout = unfaked(timers, 'setTimeout');
export const clearTimeout = unfaked(timers, 'clearTimeout');
export const setInterval = unfaked(timers, 'setInterval');
export const clearInterval = unfaked(timers, 'clearInterval');
export const setImmediate = unfaked(timers, 'setImmediate');
export const nextTick = unfaked(process, 'nextTick');
export const queueMicrotask = unfaked(globalThis, 'queueMicrotask');
export const hrtime = unfaked(process, 'hrtime').bigint;

/** A fake `now` is put on the object, in front of its prototype's. */
export const performance: { now(): number } = {
  now: (Object.getPrototypeOf(hostPerformance).now ?? hostPerformance.now).bind(hostPerformance),
};

const isDateReal = Function.prototype.toString.call(Date.now) === 'function now() { [native code] }';

/** Whole milliseconds since 1970. Workers expire keys by the real date, so callers must stamp them with it too. */
export const dateMs: () => number = isDateReal ? Date.now : runInNewContext('Date.now');
