/**
 * Two-phase commit, run by the partition that a client sent the transaction to, so that a client's death matters not.
 *
 *   1. Each participant checks its steps, locks them, and syncs an intent.
 *   2. The coordinator applies its own steps and syncs them with a decision record. That is the commit.
 *   3. Each participant applies its steps and syncs; the decision is then deleted.
 *
 * After a crash or a silence a participant asks the coordinator, and a coordinator tells its participants again. All
 * of it is done by messages between other requests: no worker ever blocks on another.
 */
import { coded, codeOf, messageOf } from '../../base/errors.js';
import { Future, type Op, spawn, wait, waitAll } from '../../base/op.js';
import { issuerOf } from '../../format/records.js';
import type { Link } from '../../protocol/link.js';
import type { Committed, Request } from '../../protocol/messages.js';
import { NO_PARTITION } from '../../protocol/relocate.js';
import type { Step } from '../../protocol/steps.js';
import type { Engine, LiveState } from '../engine.js';
import type { Caller } from '../namespace/holds.js';
import { ONE_STEP } from '../namespace/space.js';
import type { Decision, Intent } from './intents.js';
import { BLOCKED } from './locks.js';
import { Removals } from './removals.js';
import { freesSpace, removedBy } from './steps.js';

/** How long either side waits before it speaks up. */
export const PATIENCE_MS = 250;

/**
 * Checks and applies steps on this partition. Their version is above `afterVersion`. `decide` adds a record to the
 * transaction that commits them.
 */
export function applySteps(
  state: LiveState,
  steps: Step[],
  afterVersion: number,
  decide?: (version: number) => void,
): Committed {
  const { intents, storage } = state;
  const found = steps.map((step) => state.steps.check(step));
  const removed = steps.reduce((sum, step, index) => sum + removedBy(step, found[index]), 0);
  const version = Math.max(storage.counters.version, afterVersion) + 1;
  const demand = state.steps.demandOf(steps);
  // A decision stays for a while, and must leave the room that dropping it takes.
  if (decide !== undefined) demand.steps++;
  if (intents.needsSlices(steps, demand)) {
    const id = state.inodes.newNumber();
    intents.prepareRemovals(id, Removals.of(state, steps, found, version), decide !== undefined, 0);
    decide?.(version);
    intents.finish(id, version);
    return { version, removed };
  }
  intents.admit(demand, freesSpace(steps));
  const nowMs = state.queries.nowMs();
  storage.counters.noteVersionTaken(version);
  for (const [index, step] of steps.entries()) state.steps.apply(step, found[index], version, nowMs);
  decide?.(version);
  return { version, removed };
}

export const lockedOut = (): Error => coded('EAGAIN', 'another transaction has locked the name or the file');

export class Coordinator {
  readonly #engine: Engine;
  readonly #peers: Link;
  /** Transactions whose decision is not yet known to be durable or impossible. */
  readonly #undecided = new Set<number>();
  /** Those who have paused it, once for each pause, and the transactions that wait for them. */
  readonly #pausers: Caller[] = [];
  #resumed = new Future();
  #underWay = 0;
  #drained = new Future();

  constructor(engine: Engine) {
    this.#engine = engine;
    this.#peers = engine.env.peers;
  }

  /** Holds back new transactions until `resume`. Settles when those under way have ended. */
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

  /** `own` and `others` must not be views of a ring. */
  *transact(own: Step[], others: Request<'transact'>['others']): Op<Committed> {
    while (this.#pausers.length > 0) yield* wait(this.#resumed);
    this.#underWay++;
    try {
      return yield* this.#commit(own, others);
    } finally {
      if (--this.#underWay === 0) this.#drained.resolve();
    }
  }

  *#commit(own: Step[], others: Request<'transact'>['others']): Op<Committed> {
    const engine = this.#engine;
    const id = engine.begin().inodes.newNumber();
    const participants = others.map(({ partition }) => partition);
    let decision: Decision | undefined;
    let outcome: Committed;
    this.#undecided.add(id);
    try {
      try {
        const votes = yield* waitAll(
          others.map(({ partition, steps }) => this.#peers.send(partition, 'prepare', { id, steps })),
        );
        outcome = engine.run((state) =>
          applySteps(state, own, Math.max(...votes.map(({ version }) => version)), (version) => {
            const taken = { version, participants, tellAtMs: Number.POSITIVE_INFINITY };
            state.intents.decide(id, taken);
            decision = taken;
          }),
        );
        for (const { removed } of votes) outcome.removed += removed;
      } catch (error) {
        // Deletes in slices can fail after a checkpoint has taken their decision to the disk.
        if (decision === undefined) yield* this.#tell(id, 0, participants);
        else decision.tellAtMs = 0;
        throw error === BLOCKED ? lockedOut() : error;
      }
      // If this fails, the decision may or may not be on the disk. Participants learn which when they ask.
      yield* wait(engine.synced());
    } finally {
      this.#undecided.delete(id);
    }
    yield* this.#complete(id, decision!);
    return outcome;
  }

  /** The answer to a participant: a version, 0 for aborted, or undefined for not yet. */
  outcomeOf(state: LiveState, id: number): number | undefined {
    return this.#undecided.has(id) ? undefined : (state.intents.decisions.get(id)?.version ?? 0);
  }

  /** Chases transactions left unsettled, and gives the time at which to be called again. */
  settle({ intents }: LiveState, nowMs: number): number {
    let nextMs = Number.POSITIVE_INFINITY;
    for (const intent of intents.prepared.values()) {
      if (intent.askAtMs <= nowMs) spawn(this.#ask(intent));
      nextMs = Math.min(nextMs, intent.askAtMs);
    }
    for (const [id, decision] of intents.decisions) {
      if (decision.tellAtMs <= nowMs) spawn(this.#complete(id, decision));
      nextMs = Math.min(nextMs, decision.tellAtMs);
    }
    return nextMs;
  }

  *#ask(intent: Intent): Op {
    const engine = this.#engine;
    intent.askAtMs = Number.POSITIVE_INFINITY;
    try {
      const version =
        intent.removals?.version || (yield* wait(this.#peers.send(issuerOf(intent.id), 'resolve', { id: intent.id })));
      intent.locks.stuck = undefined;
      if (version !== undefined) engine.run((state) => state.intents.finish(intent.id, version));
    } catch (error) {
      // A partition is removed only when it has no decisions left. A salvage cannot wait for one that is lost.
      const gone = codeOf(error) === NO_PARTITION || engine.env.salvage;
      if (gone) engine.run((state) => state.intents.finish(intent.id, 0));
      else intent.locks.stuck = coded('EIO', `it is part of a change that cannot be settled yet: ${messageOf(error)}`);
    } finally {
      intent.askAtMs = engine.env.clock.nowMs() + PATIENCE_MS;
    }
  }

  *#complete(id: number, decision: Decision): Op {
    const engine = this.#engine;
    decision.tellAtMs = Number.POSITIVE_INFINITY;
    const told = yield* this.#tell(id, decision.version, decision.participants);
    decision.tellAtMs = engine.env.clock.nowMs() + PATIENCE_MS;
    if (!told) return;
    try {
      engine.run((state) => {
        state.space.admit(ONE_STEP, true);
        state.intents.forget(id);
      });
    } catch {
      // The transaction has committed all the same, and the record is dropped at a later try.
    }
  }

  /** True if every participant has the outcome on its disk. */
  *#tell(id: number, version: number, participants: number[]): Op<boolean> {
    const answers: Future<undefined>[] = participants.map((partition) =>
      this.#peers.send(partition, 'finish', { id, version }),
    );
    let told = true;
    for (const answer of answers) {
      try {
        yield* wait(answer);
      } catch (error) {
        told &&= codeOf(error) === NO_PARTITION;
      }
    }
    return told;
  }
}
