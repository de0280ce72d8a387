/** Decides which lane of a partition goes next, or until when none may. */
import { Tier } from './account.js';
import type { DiskCosts } from './costs.js';
import { nextInSweep } from './elevator.js';
import type { Claim, DiskGate } from './gate.js';
import type { Lane, RequestQueue } from './lane.js';

export class Chooser<Q extends RequestQueue> {
  readonly lanes: Lane<Q>[] = [];
  /** After a `choose` that gave nothing: when to ask again, unless a request or the gate gives word earlier. */
  retryAtMs = Number.POSITIVE_INFINITY;
  /** Where the elevator is. Work of other tiers moves the head, but the sweep goes on from here. */
  sweepBytes = 0;
  readonly #gate: DiskGate;
  readonly #costs: DiskCosts;
  readonly #reserved: Lane<Q>[] = [];
  /** Where the next scan starts, which settles ties: equals take turns, but a reserved call is finished first. */
  #first = 0;

  constructor(gate: DiskGate, costs: DiskCosts) {
    this.#gate = gate;
    this.#costs = costs;
  }

  /** `last` was served last: on a disk that seeks, it may be waited for. */
  choose(last: Lane<Q> | undefined, nowMs: number): Lane<Q> | undefined {
    this.retryAtMs = Number.POSITIVE_INFINITY;
    const expected = last !== undefined && last.expectedUntilMs > nowMs ? last : undefined;
    const best = this.#best(expected, nowMs);
    if (best === undefined) return undefined;

    const blocker = this.#blocker(best, nowMs);
    const starved = this.#starved(blocker ?? best.tier, nowMs);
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

  /** The best tier among the lanes that have a request. */
  bestWaitingTier(except: Lane<Q> | undefined): Tier {
    let best: Tier = Tier.idle;
    for (const lane of this.lanes) {
      if (lane === except || !lane.queue.hasRequest()) continue;
      const tier = lane.local.io.class === 'reserved' ? Tier.reserved : lane.local.account.fairTier;
      if (tier < best) best = tier;
    }
    return best;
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
      if (lane.tier === Tier.reserved) reserved.push(lane);
      if (lane.tier === Tier.spare) this.#retryBy(lane.local.account.solventAtMs);
      if (best === undefined || lane.tier < best.tier || (lane.tier === best.tier && lane.key < best.key)) {
        best = lane;
        bestIndex = index;
      }
    }
    if (best === undefined) return undefined;
    this.#first = best.tier === Tier.reserved ? bestIndex : bestIndex + 1;
    if (best.tier !== Tier.reserved || !this.#costs.seeks || reserved.length === 1) return best;
    // Slack can be judged only for work that this partition can see.
    if (this.#gate.hasReservedElsewhere(nowMs)) return best;
    return nextInSweep(reserved, this.sweepBytes, this.#costs.pieceMs + this.#costs.accessMs, nowMs);
  }

  #blocker(claim: Claim, nowMs: number): Tier | undefined {
    const gate = this.#gate;
    if (gate.blocker(claim, nowMs) === undefined) return undefined;
    gate.await(claim, nowMs);
    const blocker = gate.blocker(claim, nowMs);
    if (blocker !== undefined) this.#retryBy(Math.min(gate.blockerExpiresAtMs, nowMs + this.#costs.claimTtlMs / 2));
    return blocker;
  }

  /** The lane that better tiers than its own have kept waiting longest, if its rescue is due. */
  #starved(servedTier: Tier, nowMs: number): Lane<Q> | undefined {
    let longest: Lane<Q> | undefined;
    for (const lane of this.lanes) {
      // A reserved stream without tokens is not starved: they are on their way.
      if (lane.waitingSinceMs < 0 || lane.tier <= servedTier || lane.tier === Tier.spare) continue;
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
    lane.tier = Tier.rescued;
    return lane;
  }

  #retryBy(timeMs: number): void {
    if (timeMs < this.retryAtMs) this.retryAtMs = timeMs;
  }
}
