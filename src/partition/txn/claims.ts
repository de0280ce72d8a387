/**
 * Lets a transaction that keeps losing go first. It claims what it reads for a short while, and commits of younger
 * transactions that would change any of that are told to try again.
 *
 * A claim is no lock: it ends by itself, holds up no read and no plain write, and nothing is wrong if it is lost.
 */
import type { ByteString } from '../../base/bytes.js';
import type { Clock } from '../../base/clock.js';
import { coded } from '../../base/errors.js';
import { MAX_CLAIM_MS } from '../../base/limits.js';
import type { Request } from '../../protocol/messages.js';
import type { Step } from '../../protocol/steps.js';

interface Claim {
  untilMs: number;
  /** By directory. An empty set stands for all its names. */
  names: Map<number, Set<ByteString>>;
}

export class Claims {
  readonly #clock: Clock;
  readonly #byRank = new Map<number, Claim>();

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  /** Replaces the transaction's claim. */
  set({ rank, forMs, directories }: Request<'claim'>): void {
    const nowMs = this.#clock.nowMs();
    for (const [other, { untilMs }] of this.#byRank) if (other === rank || untilMs <= nowMs) this.#byRank.delete(other);
    if (directories.length === 0) return;
    const names = new Map(directories.map((directory) => [directory.dir, new Set(directory.names)]));
    this.#byRank.set(rank, { untilMs: nowMs + Math.min(forMs, MAX_CLAIM_MS), names });
  }

  check(steps: Step[], rank: number): void {
    if (this.#byRank.size === 0) return;
    const nowMs = this.#clock.nowMs();
    for (const [other, claim] of this.#byRank) {
      if (claim.untilMs <= nowMs) this.#byRank.delete(other);
      else if (other < rank && steps.some((step) => covers(claim, step)))
        throw coded('EAGAIN', 'an older transaction goes first');
    }
  }
}

function covers(claim: Claim, step: Step): boolean {
  if (step.type !== 'put') return false;
  const names = claim.names.get(step.dir.ino);
  return names !== undefined && (names.size === 0 || names.has(step.name));
}
