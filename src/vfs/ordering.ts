/** Runs the operations on one key one after another, in the order in which they were started. */
import { Future, type Op, spawn, waitAll } from '../base/op.js';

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

function* unlessAborted(futures: Future[], abort: Future | undefined): Op {
  for (const future of futures) {
    if (future.settled) continue;
    const either = new Future();
    future.onSettled(() => either.resolve());
    abort?.onSettled(() => either.resolve());
    yield either;
    if (abort?.settled) abort.result();
  }
}

/** An operation on a range of keys. */
interface Sweep {
  covers(key: string): boolean;
  ticket: Future;
  /** Ends its present wait, so that it looks again at what is stalled. */
  news: Future | undefined;
}

export class Ordering {
  /** The end of the last operation started on each key. */
  readonly #tickets = new Map<string, Future>();
  #sweeps: Sweep[] = [];
  /** The keys of each operation on several that has not begun, in the order of their calls. */
  readonly #waitingGroups = new Set<string[]>();
  readonly #stalled = new Set<string[]>();

  isBusy(key: string): boolean {
    return this.#tickets.has(key);
  }

  /** Whether nothing that is ordered with this key has been started since this ticket was given. */
  isLast(key: string, ticket: Future): boolean {
    return this.#tickets.get(key) === ticket && this.#sweeps.length === 0;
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

  /**
   * Takes its place in the queues of all its keys at once, so that two such operations cannot wait for each other. If
   * `abort` fails while it waits, it gives up those places.
   */
  *runOnAll<T>(keys: string[], op: Op<T>, abort?: Future): Op<T> {
    const places = keys.map((key) => {
      const ticket = new Future();
      return { key, ticket, earlier: this.enter(key, ticket) };
    });
    try {
      if (keys.length > 1) this.#waitingGroups.add(keys);
      for (const { earlier } of places) if (earlier !== undefined) yield* unlessAborted(earlier, abort);
      this.#waitingGroups.delete(keys);
      return yield* op;
    } finally {
      this.#waitingGroups.delete(keys);
      for (const { key, ticket, earlier } of places) {
        if (earlier === undefined) this.leave(key, ticket);
        else spawn(waitAll(earlier)).onSettled(() => this.leave(key, ticket));
      }
    }
  }

  /** The same for every key that it `covers`, but it does not wait for keys that a stalled operation holds up. */
  *runOnEvery<T>(covers: Sweep['covers'], op: Op<T>, abort?: Future): Op<T> {
    const earlier = [...this.#tickets].filter(([key]) => covers(key));
    const earlierSweeps = this.#sweeps.map(({ ticket }) => ticket);
    const groups = [...this.#waitingGroups];
    const sweep: Sweep = { covers, ticket: new Future(), news: undefined };
    this.#sweeps.push(sweep);
    try {
      yield* unlessAborted(earlierSweeps, abort);
      let heldUp = new Set<string>();
      for (const [key, ticket] of earlier) {
        while (!ticket.settled && !heldUp.has(key)) {
          if (this.#stalled.size > 0) heldUp = this.#heldUp(groups);
          if (heldUp.has(key)) break;
          const news = new Future();
          sweep.news = news;
          ticket.onSettled(() => news.resolve());
          yield* unlessAborted([news], abort);
        }
      }
      return yield* op;
    } finally {
      this.#sweeps = this.#sweeps.filter((other) => other !== sweep);
      end(sweep.ticket);
    }
  }

  /** Says that the operation which is running on these keys waits for somebody else. Gives the function that ends this. */
  stall(keys: string[]): () => void {
    this.#stalled.add(keys);
    for (const { news } of this.#sweeps) news?.resolve();
    return () => void this.#stalled.delete(keys);
  }

  /** The keys of stalled operations, and of those `groups` that wait behind them. */
  #heldUp(groups: string[][]): Set<string> {
    const keys = new Set([...this.#stalled].flat());
    for (const group of groups) {
      if (this.#waitingGroups.has(group) && group.some((key) => keys.has(key))) for (const key of group) keys.add(key);
    }
    return keys;
  }

  #sweepsOver(key: string): Future[] {
    return this.#sweeps.filter(({ covers }) => covers(key)).map(({ ticket }) => ticket);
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
