/** Those who are to be told once the transactions so far are durable. */
import type { Future } from '../base/op.js';
import type { Call } from '../protocol/frames.js';
import type { Caller } from './namespace/holds.js';

/** It waits for the transactions up to `ended`: to be synced, or only to be in the journal. */
type Waiter = { ended: number; sync: boolean } & (
  | { caller: Caller; call: Call; reply: unknown; future: undefined }
  | { caller: undefined; call: undefined; reply: undefined; future: Future }
);

export class Waiters {
  /** The last transaction that somebody was told of. */
  acknowledged = 0;
  /** Each in the order of `ended`. */
  readonly #forWrite: Waiter[] = [];
  readonly #forSync: Waiter[] = [];

  get count(): number {
    return this.#forWrite.length + this.#forSync.length;
  }

  get wantWrite(): boolean {
    return this.#forWrite.length > 0;
  }

  add(waiter: Waiter): void {
    (waiter.sync ? this.#forSync : this.#forWrite).push(waiter);
  }

  /** Tells those for whom this much is enough. What they go on to do may add others. */
  settle(written: number, synced: number): void {
    if (this.count === 0) return;
    const due = takeUpTo(this.#forSync, synced).concat(takeUpTo(this.#forWrite, written));
    for (const { ended } of due) this.acknowledged = Math.max(this.acknowledged, ended);
    for (const waiter of due) tell(waiter, undefined);
  }

  /** After an error. Those whose transactions did not get so far fail with it. */
  settleAll(written: number, synced: number, error: unknown): void {
    const all = [...this.#forWrite.splice(0), ...this.#forSync.splice(0)];
    for (const waiter of all) tell(waiter, waiter.ended <= (waiter.sync ? synced : written) ? undefined : error);
  }
}

function takeUpTo(waiters: Waiter[], ended: number): Waiter[] {
  let count = 0;
  while (count < waiters.length && waiters[count].ended <= ended) count++;
  return waiters.splice(0, count);
}

function tell(waiter: Waiter, error: unknown): void {
  if (waiter.future !== undefined) {
    if (error === undefined) waiter.future.resolve();
    else waiter.future.reject(error);
  } else if (error === undefined) waiter.caller.reply(waiter.call, waiter.reply);
  else waiter.caller.fail(waiter.call, error);
}
