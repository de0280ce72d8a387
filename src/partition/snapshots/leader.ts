/**
 * Takes a snapshot for a client: leads all partitions through the steps of instants.ts, and counts who holds the result.
 *
 * A worker leads and not the client, so that a client that is slow holds nobody up. It takes one snapshot at a time, and
 * all who ask meanwhile share the next, so transactions across partitions get their turn however many ask.
 */
import { coded, codeOf } from '../../base/errors.js';
import { Future, type Op, spawn } from '../../base/op.js';
import type { Link } from '../../protocol/link.js';
import type { Naming, Taken } from '../../protocol/snapshots.js';
import type { Environment } from '../engine.js';
import type { Caller } from '../namespace/holds.js';
import { presentInstant } from './instants.js';

interface Round {
  /** Once for each time that it asked. */
  holders: Caller[];
  readonly taken: Future<Taken>;
  /** A named snapshot has a round to itself, and needs no holder. */
  readonly named?: Omit<Naming, 'partitions'>;
}

export class Leader {
  readonly #env: Environment;
  /** To every partition, this one included. */
  readonly #link: Link;
  /** The first is under way. */
  readonly #rounds: Round[] = [];
  readonly #held = new Map<number, Round>();

  constructor(env: Environment, link: Link) {
    this.#env = env;
    this.#link = link;
  }

  take(caller: Caller): Future<Taken> {
    const waiting = this.#rounds.find(({ named }, index) => index > 0 && named === undefined);
    waiting?.holders.push(caller);
    return waiting?.taken ?? this.#add({ holders: [caller], taken: new Future() });
  }

  takeNamed(id: number, name: string): Future<Taken> {
    return this.#add({ holders: [], taken: new Future(), named: { id, name } });
  }

  release(caller: Caller, id: number): void {
    const round = this.#held.get(id);
    const index = round?.holders.indexOf(caller) ?? -1;
    if (index < 0) return;
    round!.holders.splice(index, 1);
    this.#dropIfUnheld(round!);
  }

  disconnect(caller: Caller): void {
    for (const round of [...this.#rounds, ...this.#held.values()]) {
      round.holders = round.holders.filter((holder) => holder !== caller);
      if (round.taken.settled) this.#dropIfUnheld(round);
    }
  }

  #add(round: Round): Future<Taken> {
    if (this.#rounds.push(round) === 1) spawn(this.#run());
    return round.taken;
  }

  *#run(): Op {
    for (; this.#rounds.length > 0; this.#rounds.shift()) {
      const [round] = this.#rounds;
      try {
        const taken = yield* this.#lead(round);
        if (round.named === undefined) this.#held.set(taken.id, round);
        round.taken.resolve(taken);
        this.#dropIfUnheld(round);
      } catch (error) {
        round.taken.reject(error);
      }
    }
  }

  *#lead({ named }: Round): Op<Taken> {
    const link = this.#link;
    const { instants, dateMs } = this.#env;
    const partitions = link.partitionIds();
    const id = presentInstant(instants);
    const naming = named && { ...named, partitions };
    const needsAll = named !== undefined;
    try {
      const ready = yield* askAll(partitions, needsAll, (partition) =>
        link.send(partition, 'awaitInstant', { id, naming }),
      );
      const isOurs = Atomics.compareExchange(instants, 0, id | 0, (id + 1) | 0) === (id | 0);
      const timeMs = dateMs();
      if (!isOurs || String(link.partitionIds()) !== String(partitions)) {
        throw coded('EAGAIN', 'another snapshot or a change of partitions came between');
      }
      yield* askAll(ready, needsAll, (partition) => link.send(partition, 'keepInstant', { id, timeMs }));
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

/** Gives the partitions that did as asked. Unless it `needsAll`, one that is out of service is left out. */
function* askAll(partitions: number[], needsAll: boolean, ask: (partition: number) => Future<unknown>): Op<number[]> {
  const answers = partitions.map(ask);
  for (const answer of answers) yield answer;
  const done = partitions.filter((_, index) => !answers[index].failed);
  for (const answer of answers) {
    try {
      answer.result();
    } catch (error) {
      if (needsAll || done.length === 0 || codeOf(error) === 'EAGAIN') throw error;
    }
  }
  return done;
}
