/**
 * Two-phase commit, run by the partition that a client sent the transaction to, so that a client's death matters not.
 *
 *   1. Every partition checks its steps, locks them, and syncs an intent, all at the same time. The coordinator's lists
 *      the participants. Once all intents are on their disks the transaction has committed, whoever knows it.
 *   2. Each applies its steps and puts a decision in its intent's place, without a sync. The client gets its answer.
 *   3. A while later the decisions of many transactions are synced together, and then dropped (settling.ts).
 *
 * A coordinator that moves an inode or owes a receipt, or whose steps are large or short of space, writes no intent. It
 * waits for the participants', and then applies its steps and syncs them with the decision, which is the commit: two
 * syncs in a row.
 *
 * All of it is done by messages between other requests: no worker ever blocks on another.
 */
import { codeOf } from '../../base/errors.js';
import { Future, type Op, spawn, wait, waitAll } from '../../base/op.js';
import type { Committed, Reply, Request, Terms } from '../../protocol/messages.js';
import { NO_PARTITION } from '../../protocol/relocate.js';
import type { Stamp } from '../../protocol/stamp.js';
import type { Step } from '../../protocol/steps.js';
import type { Engine, LiveState } from '../engine.js';
import type { Caller } from '../namespace/holds.js';
import { admitSteps } from '../quotas/charges.js';
import { Claims } from './claims.js';
import { expectNoExpiry } from './expectations.js';
import type { Intent } from './intents.js';
import { BLOCKED, lockedOut } from './locks.js';
import type { Found } from './puts.js';
import { Removals } from './removals.js';
import { outcomeUnknown, PATIENCE_MS, Settling } from './settling.js';
import { freesSpace, removedBy } from './steps.js';

export { lockedOut };

/** How long decisions gather before they are synced and dropped. A participant leaves its own to the coordinator for longer. */
const LINGER_MS = PATIENCE_MS / 2;
/** A partition that fails with one of these has not prepared. After any other error it may have. */
const REFUSALS = ['EAGAIN', 'ECONFLICT', 'ENOSPC', 'EDQUOT', 'ENOENT', 'ENOTEMPTY', 'ESTALE', 'EMOVED', NO_PARTITION];

type Others = Request<'transact'>['others'];
type Vote = Reply<'prepare'>;

const moves = ({ type }: Step): boolean => type === 'depart' || type === 'arrive';

/**
 * Checks and applies steps on this partition. Their version is above `afterVersion`. `decide` adds a record to the
 * transaction that commits them.
 */
export function applySteps(
  state: LiveState,
  steps: Step[],
  afterVersion: number,
  decide?: (version: number, removed: number) => void,
): Committed {
  const { intents, storage } = state;
  const found = steps.map((step) => state.steps.check(step));
  const removed = removedBy(steps, found);
  const version = Math.max(storage.counters.version, afterVersion) + 1;
  const demand = state.steps.demandOf(steps);
  // A decision stays for a while, and must leave the room that dropping it takes.
  if (decide !== undefined) demand.steps++;
  if (intents.needsSlices(steps, demand)) {
    const id = state.inodes.newNumber();
    intents.prepareRemovals(id, Removals.of(state, steps, found, version), decide !== undefined, 0);
    decide?.(version, removed);
    // The first slice commits them all.
    state.receipts.issue({ version, removed });
    intents.finish(id, version);
    return { version, removed };
  }
  admitSteps(state, steps);
  intents.admit(demand, freesSpace(steps));
  storage.counters.noteVersionTaken(version);
  state.steps.applyAll(steps, found, version, state.queries.nowMs());
  decide?.(version, removed);
  return { version, removed };
}

export class Coordinator {
  readonly claims: Claims;
  readonly settling: Settling;
  readonly #engine: Engine;
  /** Those who have paused it, once for each pause, and the transactions that wait for them. */
  readonly #pausers: Caller[] = [];
  #resumed = new Future();
  #underWay = 0;
  #drained = new Future();

  constructor(engine: Engine) {
    this.#engine = engine;
    this.claims = new Claims(engine.env.clock);
    this.settling = new Settling(engine);
  }

  /** Holds back new transactions until `resume`. Settles when those under way have been applied everywhere, or nowhere. */
  pause(caller: Caller): Future {
    if (this.#pausers.push(caller) === 1) {
      this.#resumed = new Future();
      this.#drained = new Future();
    }
    if (this.#underWay === 0) this.#drained.resolve();
    return this.#drained;
  }

  /** False if the caller had not paused it. */
  resume(caller: Caller): boolean {
    const index = this.#pausers.indexOf(caller);
    if (index < 0) return false;
    this.#pausers.splice(index, 1);
    if (this.#pausers.length > 0) return true;
    this.#drained.resolve();
    this.#resumed.resolve();
    return true;
  }

  /** Refuses steps that must not commit now, whatever they find. */
  checkTerms(state: LiveState, steps: Step[], terms: Terms | undefined): void {
    if (terms === undefined) return;
    expectNoExpiry(state, terms.untilMs);
    this.claims.check(steps, terms.rank);
  }

  /** `own` and `others` must not be views of a ring. `found` is what `own` found, if it has only just been checked. */
  *transact(own: Step[], others: Others, terms?: Terms, found?: Found[]): Op<Committed> {
    const engine = this.#engine;
    const { undecided } = this.settling;
    const fresh = this.#pausers.length > 0 ? undefined : found;
    const stamp = engine.state?.receipts.due?.stamp;
    while (this.#pausers.length > 0) yield* wait(this.#resumed);
    const id = engine.begin().inodes.newNumber();
    const participants = others.map(({ partition }) => partition);
    this.#underWay++;
    undecided.add(id);
    try {
      const { peers, clock } = engine.env;
      const intent = engine.run((state) => {
        // A receipt must be in the very record that commits its transaction.
        if (own.some(moves) || stamp !== undefined) return undefined;
        if (fresh === undefined) this.checkTerms(state, own, terms);
        const checked = fresh ?? own.map((step) => state.steps.check(step));
        state.intents.prepareOwn(id, own, checked, participants, clock.nowMs() + PATIENCE_MS);
        return state.intents.prepared.get(id);
      });
      const votes = others.map(({ partition, steps }) => peers.send(partition, 'prepare', { id, steps, terms }));
      if (intent === undefined) return yield* this.#commitAfterVotes(id, own, participants, votes, terms, stamp);
      return yield* this.#commitWithVotes(intent, votes, terms !== undefined);
    } catch (error) {
      throw error === BLOCKED ? lockedOut() : error;
    } finally {
      undecided.delete(id);
      this.#leave();
    }
  }

  readonly #leave = (): void => {
    if (--this.#underWay === 0) this.#drained.resolve();
  };

  /** With `answersEarly`, it does not wait for the participants to apply their steps. Their locks make readers wait. */
  *#commitWithVotes(intent: Intent, answers: Future<Vote>[], answersEarly: boolean): Op<Committed> {
    const { id, steps, found, vote, participants } = intent;
    const engine = this.#engine;
    const synced = engine.synced();
    let votes: Vote[];
    try {
      votes = yield* waitAll(answers);
      yield* wait(synced);
    } catch (error) {
      yield* this.settling.abort(id, participants, REFUSALS.includes(codeOf(error) ?? ''));
      throw error;
    }
    const outcome = { version: vote + 1, removed: removedBy(steps, found) };
    let remembers = true;
    for (const { version, removed, hasRoom } of votes) {
      outcome.version = Math.max(outcome.version, version + 1);
      outcome.removed += removed;
      remembers &&= hasRoom;
    }
    try {
      const tellAtMs = engine.env.clock.nowMs() + LINGER_MS;
      engine.run(({ intents }) => intents.finish(id, outcome.version, false, tellAtMs));
      // A participant that has neither an intent nor a decision would seem never to have prepared.
      if (!remembers) yield* wait(engine.synced());
    } catch (error) {
      throw outcomeUnknown(error);
    }
    const applied = spawn(this.settling.finish(id, outcome.version, participants, remembers));
    this.#underWay++;
    applied.onSettled(this.#leave);
    if (!answersEarly) yield applied;
    if (!remembers) engine.state?.intents.tellBy(0);
    return outcome;
  }

  *#commitAfterVotes(
    id: number,
    own: Step[],
    participants: number[],
    answers: Future<Vote>[],
    terms: Terms | undefined,
    stamp: Stamp | undefined,
  ): Op<Committed> {
    const engine = this.#engine;
    let isDecided = false;
    try {
      const votes = yield* waitAll(answers);
      const outcome = engine.run((state) => {
        this.checkTerms(state, own, terms);
        return applySteps(state, own, Math.max(...votes.map(({ version }) => version)), (version, here) => {
          state.intents.decide(id, { version, participants });
          isDecided = true;
          const removed = votes.reduce((sum, vote) => sum + vote.removed, here);
          if (stamp !== undefined) state.receipts.record(stamp, 'transact', { version, removed });
        });
      });
      for (const { removed } of votes) outcome.removed += removed;
      // If this fails, the decision may or may not be on the disk. Participants learn which when they ask.
      yield* wait(engine.synced());
      yield* this.settling.finish(id, outcome.version, participants, false);
      return outcome;
    } finally {
      // Deletes in slices can fail after a checkpoint has taken their decision to the disk.
      if (isDecided) engine.state?.intents.tellBy(0);
      else yield* this.settling.finish(id, 0, participants, false);
    }
  }

  /** Chases transactions left unsettled, and gives the time at which to be called again. */
  settle(state: LiveState, nowMs: number): number {
    return this.settling.run(state, nowMs);
  }
}
