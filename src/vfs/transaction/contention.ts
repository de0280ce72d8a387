/**
 * What a transaction does once it has lost, so that it wins in the end.
 *
 * Losers on one client take turns at the key that they lost on. One that goes on losing also claims what it reads from
 * the partitions (partition/txn/claims.ts), which reaches the clients on other threads and in other processes. A turn
 * and a claim both end by themselves, so a function that never returns holds nobody up for long.
 */
import type { ByteString } from '../../base/bytes.js';
import { MAX_CLAIM_MS } from '../../base/limits.js';
import { Future, type Op } from '../../base/op.js';
import { clearTimeout, setTimeout } from '../../base/timers.js';
import type { NodeRef } from '../../protocol/nodes.js';
import type { Session } from '../session.js';
import type { Attempt } from './attempt.js';

const TURN_MS = 100;
const LOSSES_BEFORE_A_CLAIM = 3;
const SHORTEST_CLAIM_MS = 20;
/** With more names than this in a directory, all of it is claimed. */
const CLAIMED_NAMES = 64;
/** Claims do nothing against plain writes. One that still loses waits a little, for a lull in those. */
const LOSSES_BEFORE_A_WAIT = 12;
const MAX_WAIT_MS = 20;

/** By key, the end of the last turn that has been asked for. */
export type Turns = Map<string, Future>;

export class Contender {
  losses = 0;
  readonly #session: Session;
  readonly #turns: Turns;
  readonly #rank: number;
  /** By directory, what its attempts have read; no names for all of them. */
  readonly #read = new Map<number, { node: NodeRef; names: Set<ByteString> | undefined }>();
  readonly #claimedAt = new Set<number>();
  #endTurn: (() => void) | undefined;
  #startedMs: number;
  #longestMs = 0;
  #renewAtMs = Number.POSITIVE_INFINITY;
  #hasEnded = false;

  constructor(session: Session, turns: Turns, rank: number) {
    this.#session = session;
    this.#turns = turns;
    this.#rank = rank;
    this.#startedMs = session.transport.clock.nowMs();
  }

  get hasClaim(): boolean {
    return this.#claimedAt.size > 0;
  }

  /** Ends when the next attempt should begin. */
  *recoverFrom(lost: Attempt): Op {
    const { transport } = this.#session;
    this.losses++;
    this.#longestMs = Math.max(this.#longestMs, transport.clock.nowMs() - this.#startedMs);
    this.#remember(lost);
    const key = lost.contested ?? lost.written.find(({ isRead }) => isRead);
    if (key !== undefined && this.#endTurn === undefined) yield* this.#takeTurn(`${key.shard.node.ino}/${key.name}`);
    if (this.losses >= LOSSES_BEFORE_A_WAIT) yield transport.sleep(transport.random() * MAX_WAIT_MS);
    if (this.losses >= LOSSES_BEFORE_A_CLAIM && !this.#hasEnded) yield* this.#claim();
    yield* this.#session.pause();
    this.#startedMs = transport.clock.nowMs();
  }

  /** Keeps the claim for an attempt that goes on reading new keys, however many. One that stalls lets it lapse. */
  renew(attempt: Attempt): void {
    if (this.#hasEnded || this.#session.transport.clock.nowMs() < this.#renewAtMs) return;
    this.#remember(attempt);
    this.#claim();
  }

  end(): void {
    this.#hasEnded = true;
    this.#endTurn?.();
    for (const partition of this.#session.isOpen ? this.#claimedAt : [])
      this.#session.transport.send(partition, 'claim', { rank: this.#rank, forMs: 0, directories: [] });
  }

  #remember({ reads }: Attempt): void {
    for (const { dir } of reads.ranges ?? []) this.#read.set(dir.ino, { node: dir, names: undefined });
    for (const { isRead, shard, name } of reads.keys) {
      if (!isRead) continue;
      const directory = this.#read.get(shard.node.ino) ?? { node: shard.node, names: new Set() };
      this.#read.set(shard.node.ino, directory);
      if ((directory.names?.add(name).size ?? 0) > CLAIMED_NAMES) directory.names = undefined;
    }
  }

  *#takeTurn(label: string): Op {
    const turns = this.#turns;
    const earlier = turns.get(label);
    const turn = new Future();
    turns.set(label, turn);
    if (earlier !== undefined) yield earlier;
    const end = (): void => {
      clearTimeout(timer);
      if (turns.get(label) === turn) turns.delete(label);
      turn.resolve();
    };
    const timer = setTimeout(end, this.#hasEnded ? 0 : TURN_MS);
    this.#endTurn = end;
  }

  /** An attempt that loses early does not show how long a whole one takes, so the claim also doubles with each loss. */
  #claim(): Future<unknown>[] {
    const doubled = SHORTEST_CLAIM_MS * 2 ** Math.min(this.losses - LOSSES_BEFORE_A_CLAIM, 10);
    const forMs = Math.ceil(Math.min(MAX_CLAIM_MS, doubled + 2 * this.#longestMs));
    const read = [...this.#read.values()];
    this.#renewAtMs = this.#session.transport.clock.nowMs() + forMs / 4;
    return [...new Set(read.map(({ node }) => node.partition))].map((partition) => {
      const here = read.filter(({ node }) => node.partition === partition);
      const directories = here.map(({ node, names }) => ({ dir: node.ino, names: [...(names ?? [])] }));
      this.#claimedAt.add(partition);
      return this.#session.transport.send(partition, 'claim', { rank: this.#rank, forMs, directories });
    });
  }
}
