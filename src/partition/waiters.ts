/** Those who are to be told once the transactions so far are durable. */

/** It waits for the transactions up to `ended`. `tell` gets the error if they did not get so far. */
interface Waiter {
  ended: number;
  /** How many calls it stands for. */
  calls: number;
  tell(error: unknown): void;
}

export class Waiters {
  /** The last transaction that somebody was told of. */
  acknowledged = 0;
  /** Each in the order of `ended`. */
  readonly #forWrite: Waiter[] = [];
  readonly #forSync: Waiter[] = [];

  #count = 0;

  /** Of calls. */
  get count(): number {
    return this.#count;
  }

  get wantWrite(): boolean {
    return this.#forWrite.length > 0;
  }

  /** Without `sync`, it is enough that they are in the journal. */
  add(ended: number, sync: boolean, calls: number, tell: Waiter['tell']): void {
    this.#count += calls;
    (sync ? this.#forSync : this.#forWrite).push({ ended, calls, tell });
  }

  /** Tells those for whom this much is enough. What they go on to do may add others, or fail them all. */
  settle(written: number, synced: number): void {
    const due: Waiter[] = [];
    while (this.#forSync.length > 0 && this.#forSync[0].ended <= synced) due.push(this.#forSync.shift()!);
    while (this.#forWrite.length > 0 && this.#forWrite[0].ended <= written) due.push(this.#forWrite.shift()!);
    for (let i = 0; i < due.length; i++) {
      this.acknowledged = Math.max(this.acknowledged, due[i].ended);
      this.#count -= due[i].calls;
    }
    for (let i = 0; i < due.length; i++) due[i].tell(undefined);
  }

  /** After an error. Those whose transactions did not get so far fail with it. */
  settleAll(written: number, synced: number, error: unknown): void {
    const [forWrite, forSync] = [this.#forWrite.splice(0), this.#forSync.splice(0)];
    this.#count = 0;
    for (const { ended, tell } of forWrite) tell(ended <= written ? undefined : error);
    for (const { ended, tell } of forSync) tell(ended <= synced ? undefined : error);
  }
}
