/**
 * Client operations, written once as generators and driven as promises, callbacks or sync calls.
 *
 * An operation yields the futures that it waits for. Futures resume their waiter at once, not through the microtask
 * queue, so a sync call that polls the rings also advances every pending asynchronous operation of its thread and can
 * never deadlock against one. For the same reason an operation must not call users' code.
 */

export class Future<T = void> {
  settled = false;
  failed = false;
  #outcome: unknown;
  #waiter: (() => void) | undefined;
  #laterWaiters: (() => void)[] | undefined;

  resolve(value: T): void {
    this.#settle(false, value);
  }

  reject(error: unknown): void {
    this.#settle(true, error);
  }

  /** Settles as `other` does. */
  follow(other: Future<T>): void {
    other.onSettled(() => this.#settle(other.failed, other.#outcome));
  }

  /** The value of a settled future; throws its error. */
  result(): T {
    if (this.failed) throw this.#outcome;
    return this.#outcome as T;
  }

  get isAwaited(): boolean {
    return this.#waiter !== undefined;
  }

  onSettled(waiter: () => void): void {
    if (this.settled) waiter();
    else if (this.#waiter === undefined) this.#waiter = waiter;
    else if (this.#laterWaiters === undefined) this.#laterWaiters = [waiter];
    else this.#laterWaiters.push(waiter);
  }

  #settle(failed: boolean, outcome: unknown): void {
    if (this.settled) return;
    this.settled = true;
    this.failed = failed;
    this.#outcome = outcome;
    const waiter = this.#waiter;
    this.#waiter = undefined;
    waiter?.();
    if (this.#laterWaiters !== undefined) for (const later of this.#laterWaiters.splice(0)) later();
  }
}

export type Op<T = void> = Generator<Future<unknown>, T, void>;

export function* wait<T>(future: Future<T>): Op<T> {
  if (!future.settled) yield future as Future<unknown>;
  return future.result();
}

/** Runs an operation to its end, and calls `resolve` or `reject` and then `ended`, perhaps before returning. */
export function drive<T>(
  op: Op<T>,
  resolve: (value: T) => void,
  reject: (error: unknown) => void,
  ended?: () => void,
): void {
  const resume = (): void => {
    let step: IteratorResult<Future<unknown>, T>;
    try {
      do step = op.next();
      while (!step.done && step.value.settled);
    } catch (error) {
      reject(error);
      ended?.();
      return;
    }
    if (!step.done) step.value.onSettled(resume);
    else {
      resolve(step.value);
      ended?.();
    }
  };
  resume();
}

/** Starts an operation beside the current one. */
export function spawn<T>(op: Op<T>): Future<T> {
  const future = new Future<T>();
  drive(
    op,
    (value) => future.resolve(value),
    (error) => future.reject(error),
  );
  return future;
}

/** Waits for every future, even after one has failed, and then throws the first failure. */
export function* waitAll<T>(futures: readonly Future<T>[]): Op<T[]> {
  for (const future of futures) if (!future.settled) yield future as Future<unknown>;
  return futures.map((future) => future.result());
}
