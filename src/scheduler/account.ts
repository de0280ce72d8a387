/**
 * What one stream has had of one disk: its token bucket, and its virtual time for fair sharing. Both are in shared
 * memory, so a stream that uses several partitions of the disk is still counted once.
 */
import type { IoClass } from '../base/settings.js';
import { Account, accountAt, Disk, diskAt, type IoMemory, slotOf } from './memory.js';

/**
 * The order of service, lowest first. `rescued` is the one request that a starved stream is granted, and `spare` is a
 * reserved stream that is out of tokens. Within a priority the lower key goes first: a deadline if reserved, else a
 * virtual time.
 */
export const Priority = { rescued: 0, realtime: 1, reserved: 2, bestEffort: 3, spare: 4, idle: 5 } as const;
export type Priority = (typeof Priority)[keyof typeof Priority];

const FAIR_PRIORITIES = {
  realtime: Priority.realtime,
  reserved: Priority.spare,
  'best-effort': Priority.bestEffort,
  idle: Priority.idle,
};

/** A stream that has been quiet gets this many times its `lead` as credit, so that its first requests go at once. */
const CREDIT_LEADS = 3;

export class StreamAccount {
  /** The priority in which the stream shares by virtual time. A reserved stream does so only when out of tokens. */
  readonly fairPriority: Priority;
  /** In virtual time, how far the stream may run ahead of its fair share. */
  readonly lead: number;
  readonly #doubles: Float64Array;
  readonly #at: number;
  readonly #floorAt: number;
  readonly #weight: number;
  readonly #bytesPerMs: number;
  readonly #burstMs: number;

  constructor(memory: IoMemory, disk: number, stream: number, io: IoClass, leadMs: number) {
    this.fairPriority = FAIR_PRIORITIES[io.class];
    this.#doubles = memory.doubles;
    this.#at = accountAt(slotOf(stream), disk);
    this.#floorAt = diskAt(disk) + Disk.virtualFloorMs + this.fairPriority;
    this.#weight = io.class === 'best-effort' ? io.weight : 1;
    this.lead = leadMs / this.#weight;
    this.#bytesPerMs = io.class === 'reserved' ? io.bytesPerSecond / 1000 : 0;
    this.#burstMs = io.class === 'reserved' ? io.burstBytes / this.#bytesPerMs : 0;
  }

  /** The token bucket is one number: the time at which it holds, or held, no tokens. */
  get solventAtMs(): number {
    return this.#doubles[this.#at + Account.solventAtMs];
  }

  /** Whether the debt has reached its limit of half the burst. */
  isOverdrawn(nowMs: number): boolean {
    return this.solventAtMs >= nowMs + this.#burstMs / 2;
  }

  /**
   * Service within the reservation is paid in full. Spare service runs the debt up to its limit and is free from
   * there, so that having used an idle disk does not shut a stream out for long. Tokens are taken as of `issuedMs`:
   * a bucket must not overflow because its stream was kept waiting.
   */
  spendTokens(bytes: number, spare: boolean, issuedMs: number, nowMs: number): void {
    const before = Math.max(this.solventAtMs, issuedMs - this.#burstMs);
    const after = before + bytes / this.#bytesPerMs;
    const limit = spare ? Math.max(before, nowMs + this.#burstMs / 2) : after;
    this.#doubles[this.#at + Account.solventAtMs] = Math.min(after, limit);
  }

  get virtualMs(): number {
    const floor = this.#doubles[this.#floorAt] - CREDIT_LEADS * this.lead;
    return Math.max(this.#doubles[this.#at + Account.virtualMs], floor);
  }

  spendTime(costMs: number): void {
    const start = this.virtualMs;
    // No waiting stream is more than a lead behind the one served, so this floor never takes from one of them.
    if (start - this.lead > this.#doubles[this.#floorAt]) this.#doubles[this.#floorAt] = start - this.lead;
    this.#doubles[this.#at + Account.virtualMs] = start + costMs / this.#weight;
  }
}
