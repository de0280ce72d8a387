/** Runs the operations on one key one after another, in the order in which they were started. */
import { Future, type Op } from '../base/op.js';

const ending: Future[] = [];
let isEnding = false;

/** Each operation that ends starts the next. A long queue of those that end at once must not grow the stack. */
function end(turn: Future): void {
  if (!turn.isAwaited) {
    turn.resolve();
    return;
  }
  ending.push(turn);
  if (isEnding) return;
  isEnding = true;
  while (ending.length > 0) ending.pop()!.resolve();
  isEnding = false;
}

export class Ordering {
  /** The end of the last operation started on each key. */
  readonly #turns = new Map<string, Future>();
  #sweeps: { prefix: string; turn: Future }[] = [];

  isBusy(key: string): boolean {
    return this.#turns.has(key);
  }

  *run<T>(key: string, op: Op<T>): Op<T> {
    const turn = new Future();
    try {
      const earlier = this.enter(key, turn);
      if (earlier !== undefined) yield* earlier;
      return yield* op;
    } finally {
      this.leave(key, turn);
    }
  }

  /** Joins the key's queue, and gives what to wait for first. `leave` must follow, after that wait. */
  enter(key: string, turn: Future): Future[] | undefined {
    const earlier = this.#turns.get(key);
    this.#turns.set(key, turn);
    if (this.#sweeps.length === 0) return earlier && [earlier];
    return earlier === undefined ? this.#sweepsOver(key) : [earlier, ...this.#sweepsOver(key)];
  }

  leave(key: string, turn: Future): void {
    if (this.#turns.get(key) === turn) this.#turns.delete(key);
    end(turn);
  }

  /** Takes its place in the queues of all its keys at once, so that two such operations cannot wait for each other. */
  *runOnAll<T>(keys: string[], op: Op<T>): Op<T> {
    const earlier = keys.flatMap((key) => [this.#turns.get(key) ?? [], this.#sweepsOver(key)].flat());
    const turn = new Future();
    for (const key of keys) this.#turns.set(key, turn);
    try {
      yield* earlier;
      return yield* op;
    } finally {
      for (const key of keys) if (this.#turns.get(key) === turn) this.#turns.delete(key);
      end(turn);
    }
  }

  /** The same for every key that starts with `prefix`. */
  *runOnPrefix<T>(prefix: string, op: Op<T>): Op<T> {
    const earlier = [...this.#turns].filter(([key]) => key.startsWith(prefix)).map(([, turn]) => turn);
    earlier.push(...this.#sweeps.map(({ turn }) => turn));
    const sweep = { prefix, turn: new Future() };
    this.#sweeps.push(sweep);
    try {
      yield* earlier;
      return yield* op;
    } finally {
      this.#sweeps = this.#sweeps.filter((other) => other !== sweep);
      end(sweep.turn);
    }
  }

  #sweepsOver(key: string): Future[] {
    return this.#sweeps.filter(({ prefix }) => key.startsWith(prefix)).map(({ turn }) => turn);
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
      const turn = new Future();
      this.#waiting.push(turn);
      yield turn;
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
