/**
 * The gate that the partitions on one physical disk pass to use it.
 *
 * Each partition publishes the rank of its best work on its seat, a record in shared memory, and holds back while
 * another seat shows better. A disk that seeks also takes one stream at a time; flash takes any number of about equal
 * rank. A stream never waits for itself. The gate orders work and protects nothing, so a claim simply expires unless it
 * is renewed, and a race costs only time.
 */
import { assert } from '../base/errors.js';
import { Priority } from './account.js';
import type { DiskCosts } from './costs.js';
import { Disk, diskAt, type IoMemory, MAX_DISKS, SEATS_PER_DISK, Seat, seatAt } from './memory.js';

/** The rank of the work that a partition wants the disk for. */
export interface Claim {
  readonly stream: number;
  readonly priority: Priority;
  /** Orders claims of one priority, lowest first: a deadline, or a virtual time. */
  readonly key: number;
  /** By how much `key` may exceed another's of the same priority and still go. */
  readonly lead: number;
}

const State = { away: 0, waiting: 1, holding: 2 } as const;

/**
 * The kinds of stream whose recent use of the disk is tracked: any, latency-sensitive, and realtime. Each includes the
 * next.
 */
export const Activity = { any: 0, sensitive: 1, realtime: 2 } as const;
export type Activity = (typeof Activity)[keyof typeof Activity];

/** Spare and idle work waits this long after a bulk request, or it would fill each short gap before the next one. */
const BULK_GRACE_MS = 4;

export class DiskGate {
  /** The disk's place in shared memory. */
  readonly disk: number;
  /** When the claim that `blocker` last found expires. Its partition may wake this one earlier. */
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
    // A disk's record is never freed. Past `MAX_DISKS`, disks share the first gate, which only costs time.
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

  /** The priority of the best work elsewhere that must go before `claim`, if there is any. */
  blocker(claim: Claim, nowMs: number): Priority | undefined {
    const ints = this.#ints;
    const seats = ints[this.#diskAt * 2 + Disk.int.seatsUsed];
    let best: Priority | undefined;
    for (let seat = 0; seat < seats; seat++) {
      const at = seatAt(this.disk, seat);
      if (at === this.#seatAt) continue;
      const state = Atomics.load(ints, at * 2 + Seat.int.state);
      if (state === State.away || ints[at * 2 + Seat.int.stream] === claim.stream) continue;
      const expiresAtMs = this.#doubles[at + Seat.expiresAtMs];
      if (expiresAtMs <= nowMs || !this.#yieldsTo(claim, at, state)) continue;
      const priority = ints[at * 2 + Seat.int.priority] as Priority;
      if (best === undefined || priority < best) best = priority;
      this.blockerExpiresAtMs = expiresAtMs;
    }
    if (best !== undefined || claim.priority < Priority.spare) return best;
    this.blockerExpiresAtMs = this.#doubles[this.#diskAt + Disk.bulkAtMs] + BULK_GRACE_MS;
    return this.blockerExpiresAtMs > nowMs ? Priority.bestEffort : undefined;
  }

  /** Whether another partition has reserved work waiting or under way. */
  hasReservedElsewhere(nowMs: number): boolean {
    const seats = this.#ints[this.#diskAt * 2 + Disk.int.seatsUsed];
    for (let seat = 0; seat < seats; seat++) {
      const at = seatAt(this.disk, seat);
      if (at === this.#seatAt || Atomics.load(this.#ints, at * 2 + Seat.int.state) === State.away) continue;
      if (this.#ints[at * 2 + Seat.int.priority] === Priority.reserved && this.#doubles[at + Seat.expiresAtMs] > nowMs)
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
    this.#publish(State.holding, claim, nowMs + this.#costs.claimTtlMs);
  }

  /** Queues for the disk. Ask `blocker` again afterwards: whoever left before this call woke nobody. */
  await(claim: Claim, nowMs: number): void {
    this.#publish(State.waiting, claim, nowMs + this.#costs.claimTtlMs);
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

  /**
   * For each kind of activity this keeps the two streams that stay active longest, which is enough to answer
   * `othersActive`.
   */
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

  /** Stops counting a closed stream as active. */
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
    const priority = this.#ints[at * 2 + Seat.int.priority];
    if (priority !== claim.priority) return priority < claim.priority;
    if (!seeks && priority < Priority.reserved) return false;
    const key = this.#doubles[at + Seat.key];
    if (seeks && key === claim.key) return this.#ints[at * 2 + Seat.int.stream] === this.lastStream;
    return claim.key - claim.lead > key;
  }

  #publish(state: number, claim: Claim, expiresAtMs: number): void {
    const ints = this.#ints;
    const at = this.#seatAt;
    const changed =
      state !== this.#state ||
      claim.key !== this.#doubles[at + Seat.key] ||
      claim.priority !== ints[at * 2 + Seat.int.priority] ||
      claim.stream !== ints[at * 2 + Seat.int.stream];
    // Only a claim that was already standing can have held anyone back.
    const mayRelease = changed && this.#state !== State.away;
    ints[at * 2 + Seat.int.stream] = claim.stream;
    ints[at * 2 + Seat.int.priority] = claim.priority;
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
      const stillOutranked = seated && ints[this.#seatAt * 2 + Seat.int.priority] < ints[at * 2 + Seat.int.priority];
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
