/** Decides how long a thread polls before it sleeps: as long as polling has lately been paying. */
import { yieldCore } from '../base/libc.js';
import type { Doorbell } from './doorbell.js';

const LEAST_MS = 0.004;

export class Spinner {
  limitMs: number;
  readonly #maxMs: number;

  constructor(maxMs: number) {
    this.#maxMs = maxMs;
    this.limitMs = maxMs;
  }

  /** Tells it how long a wait lasted, whether that was spent polling or asleep. */
  learn(waitedMs: number): void {
    if (waitedMs <= this.#maxMs) this.limitMs = Math.min(this.#maxMs, Math.max(2 * this.limitMs, 2 * waitedMs));
    else this.limitMs = this.limitMs < LEAST_MS ? 0 : this.limitMs / 2;
  }

  /** Blocks until the bell rings, and gives false if the time runs out first. */
  wait(doorbell: Doorbell, seenCount: number, timeoutMs: number, maySpin: boolean): boolean {
    const startMs = performance.now();
    const spinMs = maySpin ? Math.min(this.limitMs, timeoutMs) : 0;
    let rang = doorbell.count !== seenCount;
    while (!rang && performance.now() - startMs < spinMs) {
      yieldCore();
      rang = doorbell.count !== seenCount;
    }
    rang ||= doorbell.wait(seenCount, timeoutMs - spinMs);
    this.learn(performance.now() - startMs);
    return rang;
  }
}
