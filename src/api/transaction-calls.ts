/** The calls that one run of a transaction's function makes. They take effect in the order in which they were made. */
import { coded } from '../base/errors.js';
import type { Op } from '../base/op.js';
import { asBucketError } from '../vfs/bucket/key-reads.js';
import { Queue } from '../vfs/ordering.js';
import { checkNotAborted } from '../vfs/refusals.js';
import type { Session } from '../vfs/session.js';
import { Attempt } from '../vfs/transaction/attempt.js';
import type { Commits } from '../vfs/transaction/commits.js';

const ignore = (): void => undefined;

export class Calls {
  readonly session: Session;
  readonly attempt: Attempt;
  readonly signal: AbortSignal | undefined;
  #hasEnded = false;
  #queue: Queue | undefined = undefined;
  /** The latest call that had to wait. */
  #last: Promise<unknown> | undefined = undefined;

  constructor(session: Session, commits: Commits, signal: AbortSignal | undefined) {
    this.session = session;
    this.attempt = new Attempt(session, commits);
    this.signal = signal;
  }

  /** Whether a call may be answered at once. */
  get isQuick(): boolean {
    const { attempt } = this;
    const goesOn = !this.#hasEnded && !attempt.isLost && attempt.failure === undefined && this.session.isOpen;
    return goesOn && (this.#queue === undefined || !this.#queue.isBusy);
  }

  checkOpen(): void {
    if (this.#hasEnded) {
      checkNotAborted(this.signal);
      throw coded('ECLOSED', 'the transaction has ended');
    }
    if (!this.session.isOpen) throw coded('ECLOSED', 'the store or the view is closed');
  }

  /** Runs a call after those before it. */
  run<T>(op: Op<T>): Promise<T> {
    this.checkOpen();
    this.#queue ??= new Queue();
    const running = this.session.run(this.#queue.run(op)).catch((error) => Promise.reject(asBucketError(error)));
    this.#last = running;
    return this.sparing(running);
  }

  /** The function may not be waiting for a call yet, and a conflict, which is retried, must not end the process. */
  sparing<T>(call: Promise<T>): Promise<T> {
    const given: Promise<T> = call.catch((error) => {
      if (this.attempt.isLost) given.catch(ignore);
      throw error;
    });
    return given;
  }

  /** Refuses further calls. Gives something to wait for, if some have not ended. */
  end(): Promise<unknown> | undefined {
    const isBusy = !this.#hasEnded && this.#queue?.isBusy === true;
    this.#hasEnded = true;
    return isBusy ? this.#last : undefined;
  }
}
