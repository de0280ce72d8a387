/** Decides which lane of a partition goes next, or until when none may. */
import type { SchedulerPolicy } from '../base/settings.js';
import { Priority } from './account.js';
import type { DiskCosts } from './costs.js';
import { nextInSweep } from './elevator.js';
import type { Claim, DiskGate } from './gate.js';
import type { Lane, RequestQueue } from './lane.js';

export class Chooser<Q extends RequestQueue> {
  readonly lanes: Lane<Q>[] = [];
  /** After a `choose` that gave nothing: when to ask again, unless a request or the gate wakes the worker. */
  retryAtMs = Number.POSITIVE_INFINITY;
  /** The position of the elevator's sweep. Work of other priorities moves the head, but the sweep goes on from here. */
  sweepBytes = 0;
  readonly #gate: DiskGate;
  readonly #costs: DiskCosts;
  readonly #policy: SchedulerPolicy;
  readonly #reserved: Lane<Q>[] = [];
  /** Where the next scan starts, which settles ties: equals go round-robin, but a reserved call is finished first. */
  #first = 0;

  constructor(gate: DiskGate, costs: DiskCosts, policy: SchedulerPolicy = 'fair') {
    this.#policy = policy;
    this.#gate = gate;
    this.#costs = costs;
  }

  /** `last` was served last: on a disk that seeks, it may be waited for. */
  choose(last: Lane<Q> | undefined, nowMs: number): Lane<Q> | undefined {
    this.retryAtMs = Number.POSITIVE_INFINITY;
    if (this.#policy === 'fifo') return this.#oldest(nowMs);
    const expected = last !== undefined && last.expectedUntilMs > nowMs ? last : undefined;
    const best = this.#best(expected, nowMs);
    if (best === undefined) return undefined;

    const blocker = this.#blocker(best, nowMs);
    const starved = this.#starved(blocker ?? best.priority, nowMs);
    if (starved !== undefined) return this.#rescue(starved, nowMs);
    if (blocker !== undefined) return undefined;
    if (best.waitingSinceMs >= 0) return best;
    this.#gate.hold(best, nowMs);
    this.#retryBy(best.expectedUntilMs);
    return undefined;
  }

  hasRequestBeside(queue: Q): boolean {
    const { lanes } = this;
    for (let index = 0; index < lanes.length; index++) {
      if (lanes[index].queue !== queue && lanes[index].queue.hasRequest()) return true;
    }
    return false;
  }

  /** The best priority among the lanes that have a request. */
  bestWaitingPriority(except: Lane<Q> | undefined): Priority {
    if (this.#policy === 'fifo') return Priority.bestEffort;
    let best: Priority = Priority.idle;
    for (const lane of this.lanes) {
      if (lane === except || !lane.queue.hasRequest()) continue;
      const priority = lane.local.io.class === 'reserved' ? Priority.reserved : lane.local.account.fairPriority;
      if (priority < best) best = priority;
    }
    return best;
  }

  /** Gives every lane one priority, and the time of its call as its key, so that the gate too goes by arrival. */
  #oldest(nowMs: number): Lane<Q> | undefined {
    let oldest: Lane<Q> | undefined;
    for (const lane of this.lanes) {
      if (!lane.queue.hasRequest()) continue;
      lane.noteWaiting(nowMs);
      // The rank is replaced, but ranking also follows a reserved stream's calls, whose missed deadlines are counted.
      lane.rank(true, this.#gate.lastStream, nowMs);
      lane.priority = Priority.bestEffort;
      lane.key = lane.queue.issuedMs() || lane.waitingSinceMs;
      // Only a disk with one head makes a partition wait for another.
      lane.lead = this.#costs.seeks ? 0 : Number.POSITIVE_INFINITY;
      if (oldest === undefined || lane.key < oldest.key) oldest = lane;
    }
    return oldest === undefined || this.#blocker(oldest, nowMs) !== undefined ? undefined : oldest;
  }

  #best(expected: Lane<Q> | undefined, nowMs: number): Lane<Q> | undefined {
    const { lanes } = this;
    const { lastStream } = this.#gate;
    const reserved = this.#reserved;
    reserved.length = 0;
    let best: Lane<Q> | undefined;
    let bestIndex = 0;
    for (let step = 0; step < lanes.length; step++) {
      const index = (this.#first + step) % lanes.length;
      const lane = lanes[index];
      const hasRequest = lane.queue.hasRequest();
      if (hasRequest) lane.noteWaiting(nowMs);
      else if (lane !== expected) continue;
      lane.rank(hasRequest, lastStream, nowMs);
      if (lane.priority === Priority.reserved) reserved.push(lane);
      if (lane.priority === Priority.spare) this.#retryBy(lane.local.account.solventAtMs);
      if (
        best === undefined ||
        lane.priority < best.priority ||
        (lane.priority === best.priority && lane.key < best.key)
      ) {
        best = lane;
        bestIndex = index;
      }
    }
    if (best === undefined) return undefined;
    this.#first = best.priority === Priority.reserved ? bestIndex : bestIndex + 1;
    if (best.priority !== Priority.reserved || !this.#costs.seeks || reserved.length === 1) return best;
    if (this.#policy === 'no-elevator') return best;
    // Reordering by position could miss the deadlines of another partition, which are not known here.
    if (this.#gate.hasReservedElsewhere(nowMs)) return best;
    return nextInSweep(reserved, this.sweepBytes, this.#costs.pieceMs + this.#costs.accessMs, nowMs);
  }

  #blocker(claim: Claim, nowMs: number): Priority | undefined {
    const gate = this.#gate;
    if (gate.blocker(claim, nowMs) === undefined) return undefined;
    gate.await(claim, nowMs);
    const blocker = gate.blocker(claim, nowMs);
    if (blocker !== undefined) this.#retryBy(Math.min(gate.blockerExpiresAtMs, nowMs + this.#costs.claimTtlMs / 2));
    return blocker;
  }

  /** The lane that higher priorities have kept waiting longest, if it is now due one request out of order. */
  #starved(servedPriority: Priority, nowMs: number): Lane<Q> | undefined {
    let longest: Lane<Q> | undefined;
    for (const lane of this.lanes) {
      // A reserved stream without tokens is not starved: they are on their way.
      if (lane.waitingSinceMs < 0 || lane.priority <= servedPriority || lane.priority === Priority.spare) continue;
      if (longest === undefined || lane.waitingSinceMs < longest.waitingSinceMs) longest = lane;
    }
    if (longest === undefined) return undefined;
    const dueMs = Math.max(longest.waitingSinceMs + this.#costs.starvationMs, this.#gate.nextRescueMs);
    if (dueMs <= nowMs) return longest;
    this.#retryBy(dueMs);
    return undefined;
  }

  #rescue(lane: Lane<Q>, nowMs: number): Lane<Q> {
    this.#gate.noteRescue(nowMs);
    lane.priority = Priority.rescued;
    return lane;
  }

  #retryBy(timeMs: number): void {
    if (timeMs < this.retryAtMs) this.retryAtMs = timeMs;
  }
}
