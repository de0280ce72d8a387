/** Decides how long a thread polls before it sleeps: as long as polling has lately been paying, and a core is spare. */

import { yieldCore } from '../../base/platform/index.js';
import { performance } from '../../base/timers.js';
import type { Doorbell } from './doorbell.js';

const LEAST_MS = 0.004;
/** A core that was given up for this long is wanted by others. A sleeper gets it back sooner than a poller does. */
const CROWDED_MS = 0.7;
/** Polling then rests for this many times the loss, which bounds its share of the time. */
const REST_FACTOR = 16;
const MAX_REST_MS = 250;

export class Spinner {
  readonly #maxMs: number;
  #limitMs: number;
  #restsUntilMs = 0;

  constructor(maxMs: number) {
    this.#maxMs = maxMs;
    this.#limitMs = maxMs;
  }

  /** Tells it how long a wait lasted, whether that was spent polling or asleep. */
  learn(waitedMs: number): void {
    if (waitedMs <= this.#maxMs) this.#limitMs = Math.min(this.#maxMs, Math.max(2 * this.#limitMs, 2 * waitedMs));
    else this.#limitMs = this.#limitMs < LEAST_MS ? 0 : this.#limitMs / 2;
  }

  /**
   * Whether a wait that began at `startMs` should poll once more. It lets others on this core run first, since the
   * thread that is waited for may be one of them.
   */
  goesOn(startMs: number, timeoutMs: number = this.#limitMs): boolean {
    const nowMs = performance.now();
    if (nowMs - startMs >= Math.min(this.#limitMs, timeoutMs) || nowMs < this.#restsUntilMs) return false;
    yieldCore();
    const lostMs = performance.now() - nowMs;
    if (lostMs > CROWDED_MS) this.#restsUntilMs = nowMs + Math.min(MAX_REST_MS, REST_FACTOR * lostMs);
    return true;
  }

  /** Blocks until the bell rings, and gives false if the time runs out first. */
  wait(doorbell: Doorbell, seenCount: number, timeoutMs: number, maySpin: boolean): boolean {
    const startMs = performance.now();
    let rang = doorbell.count !== seenCount;
    while (!rang && maySpin && this.goesOn(startMs, timeoutMs)) rang = doorbell.count !== seenCount;
    rang ||= doorbell.wait(seenCount, timeoutMs - (performance.now() - startMs));
    this.learn(performance.now() - startMs);
    return rang;
  }
}
