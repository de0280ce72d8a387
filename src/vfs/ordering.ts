/** Runs the operations on one key one after another, in the order in which they were started. */
import { Future, type Op } from '../base/op.js';

const ending: Future[] = [];
let isEnding = false;

/** Each operation that ends starts the next. A long queue of those that end at once must not grow the stack. */
function end(ticket: Future): void {
  if (!ticket.isAwaited) {
    ticket.resolve();
    return;
  }
  ending.push(ticket);
  if (isEnding) return;
  isEnding = true;
  while (ending.length > 0) ending.pop()!.resolve();
  isEnding = false;
}

export class Ordering {
  /** The end of the last operation started on each key. */
  readonly #tickets = new Map<string, Future>();
  #sweeps: { prefix: string; ticket: Future }[] = [];

  isBusy(key: string): boolean {
    return this.#tickets.has(key);
  }

  *run<T>(key: string, op: Op<T>): Op<T> {
    const ticket = new Future();
    try {
      const earlier = this.enter(key, ticket);
      if (earlier !== undefined) yield* earlier;
      return yield* op;
    } finally {
      this.leave(key, ticket);
    }
  }

  /** Joins the key's queue, and gives what to wait for first. `leave` must follow, after that wait. */
  enter(key: string, ticket: Future): Future[] | undefined {
    const earlier = this.#tickets.get(key);
    this.#tickets.set(key, ticket);
    if (this.#sweeps.length === 0) return earlier && [earlier];
    return earlier === undefined ? this.#sweepsOver(key) : [earlier, ...this.#sweepsOver(key)];
  }

  leave(key: string, ticket: Future): void {
    if (this.#tickets.get(key) === ticket) this.#tickets.delete(key);
    end(ticket);
  }

  /** Takes its place in the queues of all its keys at once, so that two such operations cannot wait for each other. */
  *runOnAll<T>(keys: string[], op: Op<T>): Op<T> {
    const earlier = keys.flatMap((key) => [this.#tickets.get(key) ?? [], this.#sweepsOver(key)].flat());
    const ticket = new Future();
    for (const key of keys) this.#tickets.set(key, ticket);
    try {
      yield* earlier;
      return yield* op;
    } finally {
      for (const key of keys) if (this.#tickets.get(key) === ticket) this.#tickets.delete(key);
      end(ticket);
    }
  }

  /** The same for every key that starts with `prefix`. */
  *runOnPrefix<T>(prefix: string, op: Op<T>): Op<T> {
    const earlier = [...this.#tickets].filter(([key]) => key.startsWith(prefix)).map(([, ticket]) => ticket);
    earlier.push(...this.#sweeps.map(({ ticket }) => ticket));
    const sweep = { prefix, ticket: new Future() };
    this.#sweeps.push(sweep);
    try {
      yield* earlier;
      return yield* op;
    } finally {
      this.#sweeps = this.#sweeps.filter((other) => other !== sweep);
      end(sweep.ticket);
    }
  }

  #sweepsOver(key: string): Future[] {
    return this.#sweeps.filter(({ prefix }) => key.startsWith(prefix)).map(({ ticket }) => ticket);
  }
}

/** An `Ordering` with one key. */
export class Queue {
  readonly #waiting: Future[] = [];
  #isBusy = false;

  get isBusy(): boolean {
    return this.#isBusy;
  }

  *run<T>(op: Op<T>): Op<T> {
    if (this.#isBusy) {
      const ticket = new Future();
      this.#waiting.push(ticket);
      yield ticket;
    }
    this.#isBusy = true;
    try {
      return yield* op;
    } finally {
      const next = this.#waiting.shift();
      if (next === undefined) this.#isBusy = false;
      else end(next);
    }
  }
}
