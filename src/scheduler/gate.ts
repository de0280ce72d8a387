/**
 * The gate that the partitions on one physical disk pass to use it.
 *
 * Each partition posts the rank of its best work on its seat, and holds back while another seat shows better. A disk
 * that seeks also takes one stream at a time; flash takes any number of about equal rank. A stream never waits for itself.
 * The gate orders work and protects nothing, so a claim simply expires unless it is renewed, and a race costs only time.
 */
import { assert } from '../base/errors.js';
import { Tier } from './account.js';
import type { DiskCosts } from './costs.js';
import { Disk, diskAt, type IoMemory, MAX_DISKS, SEATS_PER_DISK, Seat, seatAt } from './memory.js';

export interface Claim {
  readonly stream: number;
  readonly tier: Tier;
  readonly key: number;
  /** By how much `key` may exceed another's of the same tier and still go. */
  readonly lead: number;
}

const State = { away: 0, waiting: 1, holding: 2 } as const;

/** Whose recent use of the disk is remembered. Each kind is a subset of the one before. */
export const Activity = { any: 0, sensitive: 1, realtime: 2 } as const;
export type Activity = (typeof Activity)[keyof typeof Activity];

/** A bulk stream's next request is usually on its way; what is merely spare must not slip into every such gap. */
const BULK_GRACE_MS = 4;

export class DiskGate {
  /** The disk's place in shared memory. */
  readonly disk: number;
  /** After `blocker` has found one: when it lapses, if nobody gives word earlier. */
  blockerExpiresAtMs = 0;
  readonly #ints: Int32Array;
  readonly #doubles: Float64Array;
  readonly #costs: DiskCosts;
  readonly #wake: (partition: number) => void;
  readonly #diskAt: number;
  readonly #seatAt: number;
  #state: number = State.away;

  constructor(
    memory: IoMemory,
    diskId: number,
    partition: number,
    costs: DiskCosts,
    wake: (partition: number) => void,
  ) {
    this.#ints = memory.ints;
    this.#doubles = memory.doubles;
    this.#costs = costs;
    this.#wake = wake;
    // Disks are never forgotten. Should a store outlive that many, two share a gate, which is safe.
    this.disk = Math.max(
      0,
      this.#find(MAX_DISKS, (disk) => diskAt(disk) * 2 + Disk.int.id, diskId),
    );
    this.#diskAt = diskAt(this.disk);
    const seat = this.#find(SEATS_PER_DISK, (each) => seatAt(this.disk, each) * 2 + Seat.int.partition, partition + 1);
    assert(seat >= 0, 'a disk has a seat for every partition');
    this.#seatAt = seatAt(this.disk, seat);
    memory.raise(this.#diskAt * 2 + Disk.int.seatsUsed, seat + 1);
    // A restarted worker inherits the seat of the one that died.
    Atomics.store(this.#ints, this.#seatAt * 2 + Seat.int.state, State.away);
  }

  /** The stream that used the disk last. */
  get lastStream(): number {
    return this.#ints[this.#diskAt * 2 + Disk.int.lastStream];
  }

  /** When `lastStream` changed. */
  get switchedAtMs(): number {
    return this.#doubles[this.#diskAt + Disk.switchedAtMs];
  }

  /** The tier of the best work elsewhere that must go before `claim`, if there is any. */
  blocker(claim: Claim, nowMs: number): Tier | undefined {
    const ints = this.#ints;
    const seats = ints[this.#diskAt * 2 + Disk.int.seatsUsed];
    let best: Tier | undefined;
    for (let seat = 0; seat < seats; seat++) {
      const at = seatAt(this.disk, seat);
      if (at === this.#seatAt) continue;
      const state = Atomics.load(ints, at * 2 + Seat.int.state);
      if (state === State.away || ints[at * 2 + Seat.int.stream] === claim.stream) continue;
      const expiresAtMs = this.#doubles[at + Seat.expiresAtMs];
      if (expiresAtMs <= nowMs || !this.#yieldsTo(claim, at, state)) continue;
      const tier = ints[at * 2 + Seat.int.tier] as Tier;
      if (best === undefined || tier < best) best = tier;
      this.blockerExpiresAtMs = expiresAtMs;
    }
    if (best !== undefined || claim.tier < Tier.spare) return best;
    this.blockerExpiresAtMs = this.#doubles[this.#diskAt + Disk.bulkAtMs] + BULK_GRACE_MS;
    return this.blockerExpiresAtMs > nowMs ? Tier.bestEffort : undefined;
  }

  /** Whether another partition has reserved work waiting or under way. */
  hasReservedElsewhere(nowMs: number): boolean {
    const seats = this.#ints[this.#diskAt * 2 + Disk.int.seatsUsed];
    for (let seat = 0; seat < seats; seat++) {
      const at = seatAt(this.disk, seat);
      if (at === this.#seatAt || Atomics.load(this.#ints, at * 2 + Seat.int.state) === State.away) continue;
      if (this.#ints[at * 2 + Seat.int.tier] === Tier.reserved && this.#doubles[at + Seat.expiresAtMs] > nowMs)
        return true;
    }
    return false;
  }

  get isSeated(): boolean {
    return this.#state !== State.away;
  }

  hold(claim: Claim, nowMs: number): void {
    if (this.lastStream !== claim.stream) this.#doubles[this.#diskAt + Disk.switchedAtMs] = nowMs;
    this.#ints[this.#diskAt * 2 + Disk.int.lastStream] = claim.stream;
    this.#post(State.holding, claim, nowMs + this.#costs.claimTtlMs);
  }

  /** Queues for the disk. Ask `blocker` again afterwards: whoever left before this call woke nobody. */
  await(claim: Claim, nowMs: number): void {
    this.#post(State.waiting, claim, nowMs + this.#costs.claimTtlMs);
  }

  leave(): void {
    if (this.#state === State.away) return;
    this.#state = State.away;
    Atomics.store(this.#ints, this.#seatAt * 2 + Seat.int.state, State.away);
    this.#wakeWaiters();
  }

  close(): void {
    this.leave();
    Atomics.store(this.#ints, this.#seatAt * 2 + Seat.int.partition, 0);
  }

  /** The earliest time for the disk's next rescue of a starved stream. */
  get nextRescueMs(): number {
    return this.#doubles[this.#diskAt + Disk.rescuedAtMs] + this.#costs.starvationMs;
  }

  noteRescue(nowMs: number): void {
    this.#doubles[this.#diskAt + Disk.rescuedAtMs] = nowMs;
  }

  noteBulk(nowMs: number): void {
    this.#doubles[this.#diskAt + Disk.bulkAtMs] = nowMs;
  }

  /** Each record keeps the two streams that stay active longest, which is enough to answer `othersActive`. */
  noteActive(stream: number, kind: Activity, untilMs: number): void {
    const doubles = this.#doubles;
    for (let each = 0, at = this.#diskAt + Disk.activity; each <= kind; each++, at += 4) {
      const isFirst = doubles[at] === stream || (doubles[at + 2] !== stream && doubles[at + 1] <= doubles[at + 3]);
      const place = isFirst ? at : at + 2;
      if (doubles[place + 1] >= untilMs) continue;
      doubles[place] = stream;
      doubles[place + 1] = untilMs;
    }
  }

  /** A stream that has closed is not coming back. */
  forget(stream: number): void {
    for (let at = this.#diskAt + Disk.activity; at < this.#diskAt + Disk.virtualFloorMs; at += 2) {
      if (this.#doubles[at] === stream) this.#doubles[at + 1] = 0;
    }
  }

  /** Whether no other stream has used the disk lately, or waits for it. */
  isAlone(stream: number, nowMs: number): boolean {
    if (nowMs - this.switchedAtMs < this.#costs.activeMs) return false;
    const seats = this.#ints[this.#diskAt * 2 + Disk.int.seatsUsed];
    for (let seat = 0; seat < seats; seat++) {
      const at = seatAt(this.disk, seat);
      const isTaken = Atomics.load(this.#ints, at * 2 + Seat.int.state) !== State.away;
      if (isTaken && this.#ints[at * 2 + Seat.int.stream] !== stream) return false;
    }
    return !this.othersActive(stream, Activity.any, nowMs);
  }

  /** Whether two streams have used the disk lately. */
  isShared(nowMs: number): boolean {
    const at = this.#diskAt + Disk.activity;
    return this.#doubles[at + 1] > nowMs && this.#doubles[at + 3] > nowMs;
  }

  /** Whether a stream of this kind, other than `stream`, has used the disk lately. */
  othersActive(stream: number, kind: Activity, nowMs: number): boolean {
    const at = this.#diskAt + Disk.activity + 4 * kind;
    const doubles = this.#doubles;
    return (
      (doubles[at + 1] > nowMs && doubles[at] !== stream) || (doubles[at + 3] > nowMs && doubles[at + 2] !== stream)
    );
  }

  #yieldsTo(claim: Claim, at: number, state: number): boolean {
    const { seeks } = this.#costs;
    if (seeks && state === State.holding && this.#state !== State.holding) return true;
    const tier = this.#ints[at * 2 + Seat.int.tier];
    if (tier !== claim.tier) return tier < claim.tier;
    if (!seeks && tier < Tier.reserved) return false;
    const key = this.#doubles[at + Seat.key];
    if (seeks && key === claim.key) return this.#ints[at * 2 + Seat.int.stream] === this.lastStream;
    return claim.key - claim.lead > key;
  }

  #post(state: number, claim: Claim, expiresAtMs: number): void {
    const ints = this.#ints;
    const at = this.#seatAt;
    const changed =
      state !== this.#state ||
      claim.key !== this.#doubles[at + Seat.key] ||
      claim.tier !== ints[at * 2 + Seat.int.tier] ||
      claim.stream !== ints[at * 2 + Seat.int.stream];
    // Only a claim that was already standing can have held anyone back.
    const mayRelease = changed && this.#state !== State.away;
    ints[at * 2 + Seat.int.stream] = claim.stream;
    ints[at * 2 + Seat.int.tier] = claim.tier;
    this.#doubles[at + Seat.key] = claim.key;
    this.#doubles[at + Seat.expiresAtMs] = expiresAtMs;
    this.#state = state;
    Atomics.store(ints, at * 2 + Seat.int.state, state);
    if (mayRelease) this.#wakeWaiters();
  }

  #wakeWaiters(): void {
    const ints = this.#ints;
    const seats = ints[this.#diskAt * 2 + Disk.int.seatsUsed];
    const seated = this.#state !== State.away;
    for (let seat = 0; seat < seats; seat++) {
      const at = seatAt(this.disk, seat);
      if (at === this.#seatAt || Atomics.load(ints, at * 2 + Seat.int.state) !== State.waiting) continue;
      const stillOutranked = seated && ints[this.#seatAt * 2 + Seat.int.tier] < ints[at * 2 + Seat.int.tier];
      if (!stillOutranked) this.#wake(ints[at * 2 + Seat.int.partition] - 1);
    }
  }

  /** The index of the record whose id is `id`, claiming a free one if need be; -1 if there is none. */
  #find(records: number, idAt: (record: number) => number, id: number): number {
    for (let record = 0; record < records; record++) if (Atomics.load(this.#ints, idAt(record)) === id) return record;
    for (let record = 0; record < records; record++) {
      const seen = Atomics.compareExchange(this.#ints, idAt(record), 0, id);
      if (seen === 0 || seen === id) return record;
    }
    return -1;
  }
}
