/**
 * A host on one thread, with a virtual clock: timers, atomics, broadcast channels and chance, all decided by a seed.
 *
 * The callers' thread is this one, with the real queue of promises. Every other thread is an object with `hasWork()`,
 * `dueMs()` and `step()`. Those take their steps between the callers' events, while a caller blocks, and in the midst of
 * a caller's work, at any atomic operation. This file knows nothing of the store; loading it replaces the globals.
 */
import { setImmediate as realTurn } from 'node:timers/promises';
import { Random } from '../../simulator/random.js';
import { Violation } from '../report.js';

const START_MS = 1000;
const DATE_MS = 1_800_000_000_000;
/** Reading the clock takes time, so that no two readings are equal and a loop that watches it ends. */
const READING_MS = 0.0002;
const NEVER = Number.POSITIVE_INFINITY;
/** In virtual time, since the last sign of progress. */
const PATIENCE_MS = 120_000;

class Timer {
  constructor(callback, delayMs, repeats) {
    this.callback = callback;
    this.delayMs = delayMs;
    this.repeats = repeats;
    this.refresh();
  }

  refresh() {
    this.dueMs = host.timeMs + this.delayMs;
    host.timers.add(this);
    return this;
  }

  ref() {
    return this;
  }

  unref() {
    return this;
  }
}

class Host {
  timeMs = START_MS;
  timers = new Set();
  /** What the callers' event loop is to run next, in order. */
  events = [];
  waiters = [];
  channels = new Map();
  threads = [];
  /** Imports under way. They take real time, in which nothing else may happen. */
  imports = new Set();
  #running = [];
  #untilPreemption = NEVER;
  #preemptionGap;
  /** Unless 0, it picks a third of the shared words, at which alone a caller is preempted, and then all the more often. */
  #focus;
  #eagerness;
  #progressMs = START_MS;

  constructor(seed) {
    this.random = new Random(seed);
    this.shuffle();
  }

  /** Draws anew how the threads' speeds compare. */
  shuffle() {
    const { random } = this;
    this.#progressMs = this.timeMs;
    this.#focus = random.chance(0.6) ? random.uint32() | 1 : 0;
    this.#preemptionGap = random.pick(this.#focus === 0 ? [12, 40, 150, 1e9] : [4, 10]);
    this.#untilPreemption = random.below(this.#preemptionGap);
    this.#eagerness = random.pick([0.02, 0.1, 0.5, 0.9]);
    for (const thread of this.threads) thread.speed = random.pick([1, 1, 0.1]);
  }

  nowMs() {
    this.timeMs += READING_MS;
    return this.timeMs;
  }

  /** Drives everything until the promise settles. */
  async run(promise) {
    let isSettled = false;
    const settle = () => {
      isSettled = true;
    };
    promise.then(settle, settle);
    for (await realTurn(); !isSettled; await realTurn()) {
      if (this.imports.size > 0) await Promise.allSettled(this.imports);
      else this.#nextEvent()();
    }
    return promise;
  }

  get isOnOtherThread() {
    return this.#running.length > 0;
  }

  /** Runs a step of another thread, or its start. */
  runOn(thread, work) {
    this.#running.push(thread);
    try {
      return work();
    } finally {
      this.#running.pop();
    }
  }

  mayPreempt(array = [], index = 0) {
    if ((Math.imul(array.length + 7919 * index, this.#focus) >>> 16) % 3 !== 0) return;
    if (--this.#untilPreemption >= 0 || this.#running.length > 0) return;
    do this.#stepOne();
    while (this.random.chance(0.5));
    this.#untilPreemption = this.random.below(this.#preemptionGap);
  }

  /** Blocks the running thread. False if the time runs out. */
  block(isOver, timeoutMs) {
    const endMs = this.timeMs + Math.max(timeoutMs, READING_MS);
    while (!isOver()) {
      if (this.timeMs >= endMs) return false;
      if (!this.#stepOne()) this.#passTime(endMs);
    }
    return true;
  }

  #nextEvent() {
    for (;;) {
      let dueMs = NEVER;
      for (const timer of this.timers) {
        if (timer.dueMs > this.timeMs) dueMs = Math.min(dueMs, timer.dueMs);
        else this.#queue(timer);
      }
      const hasEvent = this.events.length > 0;
      if (hasEvent && !this.random.chance(this.#eagerness)) break;
      if (this.#stepOne()) continue;
      if (hasEvent) break;
      this.#passTime(dueMs);
    }
    this.timeMs += 0.002;
    return this.events.shift();
  }

  #queue(timer) {
    timer.dueMs = NEVER;
    this.events.push(() => {
      if (timer.dueMs !== NEVER || !this.timers.delete(timer)) return;
      if (timer.repeats) timer.refresh();
      timer.callback();
    });
  }

  #stepOne() {
    let chosen;
    let total = 0;
    // Looking at a thread uses atomics too, and must not be preempted.
    this.#running.push(this);
    for (const thread of this.threads) {
      if (!(thread.dueMs() <= this.timeMs || thread.hasWork()) || this.#running.includes(thread)) continue;
      total += thread.speed;
      if (chosen === undefined || this.random.fraction() * total < thread.speed) chosen = thread;
    }
    this.#running.pop();
    if (chosen === undefined) return false;
    this.#checkProgress();
    this.timeMs += 0.02 * this.random.fraction();
    this.runOn(chosen, chosen.step);
    return true;
  }

  #passTime(limitMs) {
    const waiting = this.threads.filter((thread) => !this.#running.includes(thread));
    this.timeMs = Math.max(this.timeMs, Math.min(limitMs, ...waiting.map(({ dueMs }) => dueMs())));
    this.#checkProgress();
  }

  #checkProgress() {
    if (this.timeMs - this.#progressMs > PATIENCE_MS) throw new Violation('a call waits for ever');
  }
}

export let host = new Host(0);

export function renewHost(seed) {
  host = new Host(seed);
}

export const time = {
  nowMs: () => host.nowMs(),
  sleep: (ms) => new Promise((resolve) => new Timer(resolve, ms, false)),
};

// In the place of node:timers and node:perf_hooks.
export * from 'node:perf_hooks';
export const performance = { now: time.nowMs, timeOrigin: DATE_MS };
export const setTimeout = (callback, ms) => new Timer(callback, Math.max(1, ms), false);
export const setInterval = (callback, ms) => new Timer(callback, Math.max(1, ms), true);
export const setImmediate = (callback) => new Timer(callback, 0, false);
export const clearTimeout = (timer) => void host.timers.delete(timer);

// In the place of node:worker_threads.
export * from 'node:worker_threads';
export { clearTimeout as clearInterval, clearTimeout as clearImmediate };

export class BroadcastChannel {
  inbox = [];
  #peers;
  /** Another thread never returns to its event loop, and must ask for its messages. */
  #hasEventLoop = !host.isOnOtherThread;

  constructor(name) {
    this.#peers = host.channels.get(name) ?? new Set();
    host.channels.set(name, this.#peers.add(this));
  }

  postMessage(data) {
    for (const peer of this.#peers) {
      if (peer === this) continue;
      peer.inbox.push(data);
      if (peer.#hasEventLoop)
        host.events.push(() => peer.inbox.length > 0 && peer.onmessage?.({ data: peer.inbox.shift() }));
    }
  }

  close() {
    this.#peers.delete(this);
    this.inbox.length = 0;
  }

  ref() {}

  unref() {}
}

export const receiveMessageOnPort = ({ inbox }) => (inbox.length > 0 ? { message: inbox.shift() } : undefined);

function changing(compute) {
  return (array, index, value, other) => {
    host.mayPreempt(array, index);
    const old = array[index];
    array[index] = compute(old, value, other);
    return old;
  };
}

Object.assign(Atomics, {
  load(array, index) {
    host.mayPreempt(array, index);
    return array[index];
  },
  store(array, index, value) {
    host.mayPreempt(array, index);
    array[index] = value;
    return value;
  },
  add: changing((old, value) => old + value),
  sub: changing((old, value) => old - value),
  and: changing((old, value) => old & value),
  or: changing((old, value) => old | value),
  exchange: changing((_, value) => value),
  compareExchange: changing((old, expected, value) => (old === expected ? value : old)),
  wait(array, index, value, timeoutMs = NEVER) {
    if (array[index] !== value) return 'not-equal';
    return host.block(() => array[index] !== value, timeoutMs) ? 'ok' : 'timed-out';
  },
  waitAsync(array, index, value) {
    if (array[index] !== value) return { async: false, value: 'not-equal' };
    return { async: true, value: new Promise((resolve) => host.waiters.push({ array, index, value, resolve })) };
  },
  notify() {
    const woken = host.waiters.filter(({ array, index, value }) => array[index] !== value);
    host.waiters = host.waiters.filter((waiter) => !woken.includes(waiter));
    for (const { resolve } of woken) host.events.push(() => resolve('ok'));
    return woken.length;
  },
});

Date.now = () => DATE_MS + Math.floor(host.timeMs);
Math.random = () => host.random.fraction();
process.hrtime.bigint = () => BigInt(Math.round(host.timeMs * 1e6));

/** The loader wraps each `import()` of the store's in this. */
globalThis.whileLoading = (loading) => {
  const { imports } = host;
  imports.add(loading);
  return loading.finally(() => imports.delete(loading));
};
