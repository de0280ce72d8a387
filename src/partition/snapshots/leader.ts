/**
 * Takes a snapshot for a client: leads all partitions through the steps of instants.ts, and counts who holds the result.
 *
 * A worker leads and not the client, so that a client that is slow holds nobody up. It takes one snapshot at a time, and
 * all who ask meanwhile share the next, so transactions across partitions get their turn however many ask.
 */
import { coded, codeOf } from '../../base/errors.js';
import { Future, type Op, spawn } from '../../base/op.js';
import type { Link } from '../../protocol/link.js';
import type { Taken } from '../../protocol/snapshots.js';
import type { Environment } from '../engine.js';
import type { Caller } from '../namespace/holds.js';
import { presentInstant } from './instants.js';

interface Round {
  /** Once for each time that it asked. */
  holders: Caller[];
  readonly taken: Future<Taken>;
}

export class Leader {
  readonly #env: Environment;
  /** To every partition, this one included. */
  readonly #link: Link;
  #current: Round | undefined;
  #next: Round | undefined;
  readonly #held = new Map<number, Round>();

  constructor(env: Environment, link: Link) {
    this.#env = env;
    this.#link = link;
  }

  take(caller: Caller): Future<Taken> {
    this.#next ??= { holders: [], taken: new Future() };
    const round = this.#next;
    round.holders.push(caller);
    if (this.#current === undefined) spawn(this.#run());
    return round.taken;
  }

  release(caller: Caller, id: number): void {
    const round = this.#held.get(id);
    const index = round?.holders.indexOf(caller) ?? -1;
    if (index < 0) return;
    round!.holders.splice(index, 1);
    this.#dropIfUnheld(round!);
  }

  disconnect(caller: Caller): void {
    for (const round of [this.#current, this.#next, ...this.#held.values()]) {
      if (round === undefined) continue;
      round.holders = round.holders.filter((holder) => holder !== caller);
      if (round.taken.settled) this.#dropIfUnheld(round);
    }
  }

  *#run(): Op {
    for (let round = this.#next; round !== undefined; round = this.#next) {
      this.#current = round;
      this.#next = undefined;
      try {
        const taken = yield* this.#lead();
        this.#held.set(taken.id, round);
        round.taken.resolve(taken);
        this.#dropIfUnheld(round);
      } catch (error) {
        round.taken.reject(error);
      }
    }
    this.#current = undefined;
  }

  *#lead(): Op<Taken> {
    const link = this.#link;
    const { instants, dateMs } = this.#env;
    const partitions = link.partitionIds();
    const id = presentInstant(instants);
    try {
      const ready = yield* askAll(partitions, (partition) => link.send(partition, 'awaitInstant', { id }));
      const isOurs = Atomics.compareExchange(instants, 0, id | 0, (id + 1) | 0) === (id | 0);
      const timeMs = dateMs();
      if (!isOurs || String(link.partitionIds()) !== String(partitions)) {
        throw coded('EAGAIN', 'another snapshot or a change of partitions came between');
      }
      yield* askAll(ready, (partition) => link.send(partition, 'keepInstant', { id, timeMs }));
      return { id, timeMs, partitions };
    } catch (error) {
      this.#drop(id, partitions);
      throw error;
    }
  }

  #dropIfUnheld({ holders, taken }: Round): void {
    if (holders.length > 0 || taken.failed) return;
    const { id, partitions } = taken.result();
    if (this.#held.delete(id)) this.#drop(id, partitions);
  }

  #drop(id: number, partitions: number[]): void {
    for (const partition of partitions) this.#link.send(partition, 'dropInstant', { id });
  }
}

/** Gives the partitions that did as asked. One that is out of service is left out, and fails only the reads that need it. */
function* askAll(partitions: number[], ask: (partition: number) => Future<unknown>): Op<number[]> {
  const answers = partitions.map(ask);
  for (const answer of answers) yield answer;
  const done = partitions.filter((_, index) => !answers[index].failed);
  for (const answer of answers) {
    try {
      answer.result();
    } catch (error) {
      if (done.length === 0 || codeOf(error) === 'EAGAIN') throw error;
    }
  }
  return done;
}
