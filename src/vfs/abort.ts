/**
 * Ends a write's wait as soon as its signal fires, whatever it waits for, unless a worker has its commit already.
 *
 * An aborted call must have changed nothing, so every commit passes through `commit`, which refuses once the signal has
 * fired. The caller can therefore be told at once, and the operation left to clean up behind it.
 */
import { codeOf } from '../base/errors.js';
import { Future, type Op } from '../base/op.js';
import { PendingCall } from '../runtime/ipc/caller-end.js';
import { abortError, checkNotAborted } from './refusals.js';

export class Abort {
  /** Fails when the caller is told of the abort. */
  readonly told = new Future();
  readonly #signal: AbortSignal;
  readonly #isAtomic: boolean;
  /** What each commit that is under way waits for. */
  readonly #commits = new Map<Op<unknown>, Future<unknown>>();
  #isTooLate = false;

  /** A write that is not atomic can also be stopped between its commits. */
  constructor(signal: AbortSignal, isAtomic: boolean) {
    this.#signal = signal;
    this.#isAtomic = isAtomic;
  }

  readonly check = (): void => checkNotAborted(this.#signal);

  /** Settles as `writing` does, or earlier with ABORT_ERR. */
  race<T>(writing: Promise<T>): Promise<T> {
    const signal = this.#signal;
    signal.addEventListener('abort', this.#tell);
    return new Promise<T>((resolve, reject) => {
      writing.then(resolve, reject);
      this.told.onSettled(() => reject(abortError(signal)));
      this.#tell();
    }).finally(() => signal.removeEventListener('abort', this.#tell));
  }

  *commit<T>(op: Op<T>): Op<T> {
    this.check();
    try {
      for (let step = op.next(); ; step = op.next()) {
        if (step.done) {
          this.#isTooLate ||= this.#isAtomic;
          return step.value;
        }
        this.#commits.set(op, step.value);
        this.#tell();
        yield step.value;
      }
    } catch (error) {
      // After these the commit may have been made, so the caller must hear of them and not of the abort.
      if (codeOf(error) === 'EIO' || codeOf(error) === 'ECLOSED') this.#isTooLate = true;
      throw error;
    } finally {
      this.#commits.delete(op);
      this.#tell();
    }
  }

  readonly #tell = (): void => {
    if (!this.#signal.aborted || this.#isTooLate) return;
    if (this.#commits.size === 0) this.told.reject(abortError(this.#signal));
    for (const awaited of this.#commits.values()) {
      if (awaited instanceof PendingCall && awaited.isQueued) awaited.reject(abortError(this.#signal));
    }
  };
}
