/**
 * An instant at which every worker of a store stands between two turns.
 *
 * What the partitions hold at that instant is what a crash would leave had all of it been synced: nothing is there
 * whose cause is not, and transactions that span partitions settle as they do after a crash. The workers part at once.
 */
import { performance } from '../../base/timers.js';

/** The word counts those who have yet to come. Below zero the barrier is off. */
const OFF = -1;

export class Barrier {
  constructor(readonly word: Int32Array) {}

  /** For the owner, once everyone called to the last barrier has answered. */
  call(workers: number): void {
    Atomics.store(this.word, 0, workers);
  }

  /** Does nothing if everyone has come. */
  callOff(): void {
    this.#change(() => OFF);
  }

  /** Blocks the thread until all have come, and gives true; or false, to all of them, if one gave up first. */
  attend(patienceMs: number): boolean {
    const { word } = this;
    const deadlineMs = performance.now() + patienceMs;
    this.#change((awaited) => awaited - 1);
    for (let awaited = Atomics.load(word, 0); awaited > 0; awaited = Atomics.load(word, 0)) {
      if (Atomics.wait(word, 0, awaited, deadlineMs - performance.now()) === 'timed-out') this.callOff();
    }
    return Atomics.load(word, 0) === 0;
  }

  #change(next: (awaited: number) => number): void {
    const { word } = this;
    for (let awaited = Atomics.load(word, 0); awaited > 0; awaited = Atomics.load(word, 0)) {
      if (Atomics.compareExchange(word, 0, awaited, next(awaited)) === awaited) break;
    }
    Atomics.notify(word, 0);
  }
}
