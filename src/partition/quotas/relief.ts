/**
 * Looks for room in an account that has run short here: it frees deleted files, fetches the allowance that other
 * partitions are not using, and evicts if the account is a bucket's. Only when all that fails is the request refused.
 */
import { coded, codeOf } from '../../base/errors.js';
import { Future, type Op, spawn, wait } from '../../base/op.js';
import { formatSize } from '../../base/units.js';
import { decodeSettings } from '../../format/accounts.js';
import { type Amount, isZero, limitOf, MEASURES, minus, plus, ZERO } from '../../protocol/accounts.js';
import { encode } from '../../protocol/codec.js';
import { isMisdirected, NO_PARTITION } from '../../protocol/relocate.js';
import { type Step, steps } from '../../protocol/steps.js';
import { decodePolicy } from '../../qos/policy.js';
import type { Engine, LiveState } from '../engine.js';
import { Evictor } from '../eviction/evictor.js';
import type { Coordinator } from '../txn/coordinator.js';
import { BLOCKED } from '../txn/locks.js';
import { covers } from './quotas.js';

/** After a lost race. It is random, so that two partitions which want each other's allowance fall out of step. */
const MAX_BACK_OFF_MS = 4;
const NEVER = Number.POSITIVE_INFINITY;

export class Relief {
  readonly #engine: Engine;
  readonly #coordinator: Coordinator;
  readonly #evictor: Evictor;
  #pauses: { untilMs: number; future: Future }[] = [];
  #hasEnded = false;

  constructor(engine: Engine, coordinator: Coordinator) {
    this.#engine = engine;
    this.#coordinator = coordinator;
    this.#evictor = new Evictor(engine, coordinator);
  }

  /** Does a slice, and gives the time of the next. That is now if a shortage has ended, since requests wait for it. */
  run(state: LiveState, nowMs: number): number {
    const { shortages } = state.quotas;
    if (shortages.size + this.#pauses.length === 0 && !this.#hasEnded) return NEVER;
    for (const pause of this.#pauses.splice(0)) {
      if (pause.untilMs <= nowMs) pause.future.resolve();
      else this.#pauses.push(pause);
    }
    for (const [id, shortage] of [...shortages]) {
      if (shortage.isBeingRelieved || this.#engine.state !== state) continue;
      shortage.isBeingRelieved = true;
      spawn(this.#relieve(state, id, shortage.need));
    }
    const hasEnded = this.#hasEnded;
    this.#hasEnded = false;
    return hasEnded ? nowMs : this.#pauses.reduce((first, { untilMs }) => Math.min(first, untilMs), NEVER);
  }

  *#relieve(state: LiveState, id: number, need: Amount): Op {
    let refusal: unknown;
    try {
      yield* this.#findRoom(state, id, need);
    } catch (error) {
      const hasLostRace = error === BLOCKED || codeOf(error) === 'EAGAIN' || isMisdirected(error);
      if (hasLostRace) yield this.#pause(this.#engine.env.random() * MAX_BACK_OFF_MS);
      else refusal = error;
    }
    state.quotas.endShortage(id, refusal);
    this.#hasEnded = true;
  }

  *#findRoom(state: LiveState, id: number, need: Amount): Op {
    const { quotas, queries, inodes } = state;
    const directory = queries.findInode(id) < 0 ? undefined : queries.describe(id);
    const settings = directory && decodeSettings(directory.metadata);
    const limit = settings && limitOf(settings.quota);
    const isBucket = directory !== undefined && decodePolicy(directory.inode.policy).bucket === id;
    const hasAll = (): boolean => limit !== undefined && isZero(minus(limit, quotas.account(id).allowed));
    if (isBucket && limit !== undefined) {
      if (need.bytes > limit.bytes) throw coded('EDQUOT', `the bucket holds at most ${formatSize(limit.bytes)}`);
      const gather = (): Op => (hasAll() ? nothing() : this.#borrow(state, id, undefined));
      yield* gather();
      yield* this.#evictor.makeRoom(state, id, need.bytes, limit.bytes, {
        gather,
        pause: () => this.#resume(state, this.#pause(0)),
      });
    } else if (!isZero(need)) {
      while (inodes.reapable.size > 0 && !covers(quotas.spare(id), need)) {
        this.#engine.run(({ space }) => space.reap());
        yield* this.#resume(state, this.#pause(0));
      }
      if (!covers(quotas.spare(id), need) && !hasAll()) yield* this.#borrow(state, id, need);
    }
    const spare = quotas.spare(id);
    if (covers(spare, need)) return;
    const measure = need.bytes > Math.max(0, spare.bytes) ? 'bytes' : 'files';
    throw coded(
      'EDQUOT',
      isBucket ? 'the bucket is full of what cannot be evicted' : `the quota of ${measure} is used up`,
    );
  }

  /**
   * Takes half of what each of the others has to spare, or more if that does not cover the `need`, and nothing if all
   * of it would not. Without a `need` it takes all.
   */
  *#borrow(state: LiveState, id: number, need: Amount | undefined): Op {
    const { peers, identity } = this.#engine.env;
    const others = peers.partitionIds().filter((partition) => partition !== identity.id);
    const answers = others.map((partition) => peers.send(partition, 'accounts', { from: id, limit: 1 }));
    for (const answer of answers) yield* this.#resume(state, answer);
    const lacking = need && minus(need, state.quotas.spare(id));
    const wanted = MEASURES.filter((measure) => !lacking || (need[measure] > 0 && lacking[measure] > 0));
    const allow = (partition: number, amount: Amount, forced: boolean): Step[] => [
      { type: 'allow', node: { partition, ino: id }, amount, forced },
    ];
    const lenders: { partition: number; steps: Uint8Array }[] = [];
    let total: Amount = ZERO;
    let outage: unknown;
    for (const [index, partition] of others.entries()) {
      try {
        const [theirs] = answers[index].result();
        if (theirs?.id !== id) continue;
        const loan = { ...ZERO };
        for (const measure of wanted) {
          const spare = Math.max(0, theirs.allowed[measure] - theirs.used[measure]);
          const least = lacking ? lacking[measure] - total[measure] : spare;
          loan[measure] = Math.min(spare, Math.max(least, Math.floor(spare / 2)));
        }
        total = plus(total, loan);
        if (!isZero(loan))
          lenders.push({ partition, steps: encode(steps, allow(partition, minus(ZERO, loan), false)) });
      } catch (error) {
        if (codeOf(error) !== NO_PARTITION) outage = error;
      }
    }
    if (lacking && wanted.some((measure) => total[measure] < lacking[measure])) {
      if (outage !== undefined)
        throw coded('EIO', 'the rest of the quota may be on a partition that is out of service');
    } else if (lenders.length > 0) {
      const lending = spawn(this.#coordinator.transact(allow(identity.id, total, true), lenders));
      yield* this.#resume(state, lending);
      yield* wait(lending);
    }
  }

  #pause(ms: number): Future {
    const future = new Future();
    this.#pauses.push({ untilMs: ms === 0 ? 0 : this.#engine.env.clock.nowMs() + ms, future });
    return future;
  }

  /** Waits. A state that a recovery has replaced meanwhile must not be touched again. */
  *#resume(state: LiveState, future: Future<unknown>): Op {
    yield future;
    if (this.#engine.state !== state) throw BLOCKED;
  }
}

function* nothing(): Op {}
