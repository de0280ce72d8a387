/** Time as the scheduler and the modelled disks see it: real, or virtual for experiments and tests. */
import { hrtime, performance } from './timers.js';

export interface Clock {
  nowMs(): number;
  /** Blocks the thread. */
  sleepUntil(timeMs: number): void;
}

/** `performance.now()` is cheap, but need not start at the same instant in every thread; `hrtime` does. */
const originMs = measureOriginMs();

function measureOriginMs(): number {
  // The thread may be preempted between the two readings, which can only make the difference larger.
  let leastMs = Number.POSITIVE_INFINITY;
  for (let attempt = 0; attempt < 4; attempt++) {
    const localMs = performance.now();
    leastMs = Math.min(leastMs, Number(hrtime()) / 1e6 - localMs);
  }
  return leastMs;
}

const neverSignalled = new Int32Array(new SharedArrayBuffer(4));

/** Monotonic, and the same in every thread. */
export const realClock: Clock = {
  nowMs: () => originMs + performance.now(),
  sleepUntil(timeMs) {
    const waitMs = timeMs - realClock.nowMs();
    if (waitMs > 0) Atomics.wait(neverSignalled, 0, 0, waitMs);
  },
};

/** Moves only when something sleeps on it. */
export class VirtualClock implements Clock {
  #nowMs: number;

  constructor(startMs = 1_000_000) {
    this.#nowMs = startMs;
  }

  nowMs(): number {
    return this.#nowMs;
  }

  sleepUntil(timeMs: number): void {
    if (timeMs > this.#nowMs) this.#nowMs = timeMs;
  }
}
