/**
 * Wakes a thread that has something to look at. The thread notes `count`, looks, and then waits for `count` to move,
 * so a ring that comes while it looks is never lost. Ringing a thread that is awake costs no system call.
 */

/** The flag shares a word with the count, so that clearing it also ends a wait that is just beginning. */
const ASLEEP = 1;
const ONE_RING = 2;

export class Doorbell {
  constructor(readonly word: Int32Array = new Int32Array(new SharedArrayBuffer(4))) {}

  get count(): number {
    return Atomics.load(this.word, 0) & ~ASLEEP;
  }

  get isAsleep(): boolean {
    return (this.word[0] & ASLEEP) !== 0;
  }

  ring(): void {
    if ((Atomics.add(this.word, 0, ONE_RING) & ASLEEP) === 0) return;
    Atomics.and(this.word, 0, ~ASLEEP);
    Atomics.notify(this.word, 0);
  }

  /** Blocks the thread. False if the time ran out. */
  wait(seenCount: number, timeoutMs: number): boolean {
    Atomics.compareExchange(this.word, 0, seenCount, seenCount | ASLEEP);
    return Atomics.wait(this.word, 0, seenCount | ASLEEP, timeoutMs) !== 'timed-out';
  }

  /** Undefined if it has rung already. The promise does not keep the event loop alive. */
  waitAsync(seenCount: number): Promise<unknown> | undefined {
    Atomics.compareExchange(this.word, 0, seenCount, seenCount | ASLEEP);
    const waiting = Atomics.waitAsync(this.word, 0, seenCount | ASLEEP);
    return waiting.async ? waiting.value : undefined;
  }
}
