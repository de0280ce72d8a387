/**
 * Wakes a tenant when a call is due. Node's timers are up to a millisecond late, which would count as the store's
 * latency, and spinning would take a core from it. So a second thread sleeps, and the tenant spins only the last bit.
 */

import { once } from 'node:events';
import { setImmediate } from 'node:timers/promises';
import { Worker } from 'node:worker_threads';
import { realClock } from '#dist/base/clock.js';
import type { Timer } from './load.js';

export interface AlarmMemory {
  /** Is 1 while an alarm is set. */
  isSet: Int32Array;
  atMs: Float64Array;
}

const MOST_EARLY_MS = 0.4;
/** Shorter than a turn of the event loop may be. */
const BLOCKING_MS = 0.02;
/** How soon a stop is noticed. */
const LONGEST_SLEEP_MS = 100;

export class PreciseTimer implements Timer {
  readonly nowMs = realClock.nowMs;
  readonly #stop: Int32Array;
  readonly #memory: AlarmMemory = {
    isSet: new Int32Array(new SharedArrayBuffer(4)),
    atMs: new Float64Array(new SharedArrayBuffer(8)),
  };
  #thread: Worker | undefined;
  /** How early the alarm is set. It follows the lateness that nine alarms in ten stay below. */
  #earlyMs = 0.15;

  /** `stop` turns non-zero when the run is to end early. */
  constructor(stop: Int32Array) {
    this.#stop = stop;
  }

  /** Only open load needs this. Without it the timer is as good as Node's. */
  async startAlarm(): Promise<void> {
    this.#thread = new Worker(new URL('alarm-thread.js', import.meta.url), { workerData: this.#memory });
    await once(this.#thread, 'message');
  }

  isStopped(): boolean {
    return this.#stop[0] !== 0;
  }

  async until(timeMs: number): Promise<void> {
    const wakeMs = timeMs - this.#earlyMs;
    if (this.nowMs() < wakeMs) {
      while (this.nowMs() < wakeMs) {
        if (this.isStopped()) return;
        await this.#sleep(Math.min(wakeMs, this.nowMs() + LONGEST_SLEEP_MS));
      }
      this.#earlyMs = Math.min(MOST_EARLY_MS, this.#earlyMs * (this.nowMs() > timeMs ? 1.09 : 0.99));
    }
    // At least one turn, so that replies are taken at any rate of calls.
    do await setImmediate();
    while (this.nowMs() < timeMs - BLOCKING_MS);
    while (this.nowMs() < timeMs);
  }

  #sleep(untilMs: number): Promise<unknown> {
    const thread = this.#thread;
    if (thread === undefined) return new Promise((resolve) => setTimeout(resolve, untilMs - this.nowMs()));
    const { isSet, atMs } = this.#memory;
    atMs[0] = untilMs;
    Atomics.store(isSet, 0, 1);
    Atomics.notify(isSet, 0);
    return new Promise((resolve) => thread.once('message', resolve));
  }

  async close(): Promise<void> {
    await this.#thread?.terminate();
  }
}
