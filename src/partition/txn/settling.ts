/**
 * Ends what transactions across partitions leave behind: intents whose outcome has not arrived, as after a crash, and
 * decisions, which are dropped once every partition that could ask about them has the outcome on its disk.
 */
import { coded, codeOf, messageOf } from '../../base/errors.js';
import { type Op, spawn, wait } from '../../base/op.js';
import { issuerOf } from '../../format/records.js';
import type { Request } from '../../protocol/messages.js';
import { NO_PARTITION } from '../../protocol/relocate.js';
import type { Engine, LiveState } from '../engine.js';
import { ONE_STEP } from '../namespace/space.js';
import type { Decision, Intent, Intents } from './intents.js';

/** How long either side waits before it speaks up. */
export const PATIENCE_MS = 250;
const NEVER = Number.POSITIVE_INFINITY;

export class Settling {
  /** Transactions that the coordinator is still working on. They are left alone. */
  readonly undecided = new Set<number>();
  readonly #engine: Engine;

  constructor(engine: Engine) {
    this.#engine = engine;
  }

  /** The answer to a participant: a version, 0 for aborted, or undefined for not yet. */
  outcomeOf({ intents }: LiveState, id: number): number | undefined {
    return this.undecided.has(id) || intents.prepared.has(id) ? undefined : (intents.decisions.get(id)?.version ?? 0);
  }

  /** Starts what is due, and gives the time at which to be called again. */
  run({ intents }: LiveState, nowMs: number): number {
    let nextMs = NEVER;
    for (const intent of intents.prepared.values()) {
      if (intent.askAtMs <= nowMs) spawn(this.#ask(intent));
      nextMs = Math.min(nextMs, intent.askAtMs);
    }
    if (intents.tellAtMs <= nowMs) spawn(this.#tell(intents));
    return Math.min(nextMs, intents.tellAtMs);
  }

  /**
   * Drops this partition's intent, if it has one, and then the participants'. Unless one of them `hasRefused`, all may
   * have prepared, and a recovery that finds this intent would commit. So its end must be on the disk first.
   */
  *abort(id: number, participants: number[], hasRefused: boolean): Op {
    const engine = this.#engine;
    try {
      engine.run(({ intents }) => intents.finish(id, 0));
      if (!hasRefused) yield* wait(engine.synced());
    } catch (error) {
      if (!hasRefused) throw outcomeUnknown(error);
    }
    yield* this.finish(id, 0, participants, false);
  }

  /** Waits for no sync. A participant that does not hear of the outcome, or loses it, will ask. */
  *finish(id: number, version: number, participants: number[], remembers: boolean): Op {
    const { peers } = this.#engine.env;
    yield* participants.map((partition) => peers.send(partition, 'finish', { id, version, remembers }));
  }

  *#ask(intent: Intent): Op {
    const engine = this.#engine;
    const { id, participants } = intent;
    intent.askAtMs = NEVER;
    try {
      if (this.undecided.has(id)) return;
      const version =
        participants.length > 0
          ? yield* this.#recount(intent)
          : intent.removals?.version || (yield* wait(engine.env.peers.send(issuerOf(id), 'resolve', { id })));
      intent.locks.stuck = undefined;
      if (version === 0 && participants.length > 0) yield* this.abort(id, participants, false);
      else if (version !== undefined) engine.run(({ intents }) => intents.finish(id, version));
    } catch (error) {
      if (this.#isGone(error)) engine.run(({ intents }) => intents.finish(id, 0));
      else intent.locks.stuck = coded('EIO', `it is part of a change that cannot be settled yet: ${messageOf(error)}`);
    } finally {
      intent.askAtMs = engine.env.clock.nowMs() + PATIENCE_MS;
    }
  }

  /** A partition is removed only when it has no intents and no decisions. A salvage cannot wait for one that is lost. */
  #isGone(error: unknown): boolean {
    return codeOf(error) === NO_PARTITION || this.#engine.env.salvage === true;
  }

  /** The outcome of a transaction that this partition prepared as its coordinator. It has committed if all prepared. */
  *#recount({ id, participants, vote }: Intent): Op<number> {
    const answers = participants.map((partition) => this.#engine.env.peers.send(partition, 'inquire', { id }));
    yield* answers;
    const heard = answers.filter((answer) => !answer.failed).map((answer) => answer.result());
    const committed = heard.find((standing) => standing?.hasCommitted);
    if (committed !== undefined) return committed.version;
    if (heard.includes(undefined)) return 0;
    return Math.max(vote, ...answers.map((answer) => answer.result()!.version)) + 1;
  }

  /** Tells every decision at once, so that the syncs which this takes are shared. */
  *#tell(intents: Intents): Op {
    const engine = this.#engine;
    const { peers, clock } = engine.env;
    const decisions: [number, Decision][] = [...intents.decisions].filter(([id]) => !this.undecided.has(id));
    intents.tellAtMs = NEVER;
    try {
      // The others may drop their records once they have heard, so these must be on the disk.
      yield* wait(engine.synced());
      const outcomes = new Map<number, Request<'settle'>>();
      for (const [id, { version, participants }] of decisions) {
        for (const partition of participants) {
          if (!outcomes.has(partition)) outcomes.set(partition, []);
          outcomes.get(partition)!.push({ id, version });
        }
      }
      const answers = [...outcomes].map(([partition, all]) => ({
        partition,
        answer: peers.send(partition, 'settle', all),
      }));
      const silent: number[] = [];
      for (const { partition, answer } of answers) {
        try {
          yield* wait(answer);
        } catch (error) {
          if (codeOf(error) !== NO_PARTITION) silent.push(partition);
        }
      }
      for (const [id, { participants }] of decisions)
        if (!participants.some((partition) => silent.includes(partition))) engine.run((state) => forget(state, id));
    } catch {
      // The transactions have committed all the same, and their records are dropped at a later try.
    }
    if (intents.decisions.size > 0) intents.tellBy(clock.nowMs() + PATIENCE_MS);
  }
}

export const outcomeUnknown = (cause: unknown): Error =>
  coded('EIO', `${messageOf(cause)}; the outcome of the call is unknown`, cause);

function forget({ space, intents }: LiveState, id: number): void {
  if (!intents.decisions.has(id)) return;
  space.admit(ONE_STEP, true);
  intents.forget(id);
}

/** Serves a partition that has these outcomes on its disk. A participant's own record of them is then of no more use. */
export function settle(state: LiveState, outcomes: Request<'settle'>): void {
  for (const { id, version } of outcomes) {
    state.intents.finish(id, version);
    state.storage.endTransaction();
    if (issuerOf(id) !== state.queries.partition) forget(state, id);
    state.storage.endTransaction();
  }
}
