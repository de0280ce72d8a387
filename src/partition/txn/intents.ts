/**
 * A partition's durable part in transactions that span several: the intents that it has prepared, and the decisions
 * that it has taken as coordinator. A transaction without a decision record has not committed, and never will once
 * its coordinator has stopped working on it.
 */
import { ownedCopy } from '../../base/bytes.js';
import { assert, coded } from '../../base/errors.js';
import { PREFIX_BYTES, RecordKey, RecordType } from '../../format/records.js';
import { decode } from '../../protocol/codec.js';
import type { Committed } from '../../protocol/messages.js';
import { type Step, steps as stepsCodec } from '../../protocol/steps.js';
import { type Demand, ONE_STEP } from '../namespace/space.js';
import type { State } from '../state.js';
import { BLOCKED, type LockSet } from './locks.js';
import { isRemovalsRecord, Removals } from './removals.js';
import { areRemovals, freesSpace, RESERVED_STEPS, removedBy, type Steps } from './steps.js';

export interface Intent {
  readonly id: number;
  readonly locks: LockSet;
  readonly promisedBlocks: number;
  /** In place of steps, for deletes that are applied in slices. Those of this partition alone have such an intent too. */
  readonly removals?: Removals;
  /** When to ask the coordinator, should it not have spoken by then; Infinity while it is being asked. */
  askAtMs: number;
}

export interface Decision {
  readonly version: number;
  readonly participants: number[];
  /** When to tell the participants again; Infinity while they are being told. */
  tellAtMs: number;
}

export class Intents {
  readonly prepared = new Map<number, Intent>();
  readonly decisions = new Map<number, Decision>();
  readonly #state: State & { steps: Steps };
  readonly #key = new RecordKey();

  constructor(state: State & { steps: Steps }) {
    this.#state = state;
    const { queries } = state;
    const { bytes, view } = queries.tree;
    const ids = new Set<number>();
    queries.scan(this.#key.start(0, RecordType.intent), (key) => ids.add(view.getFloat64(key + PREFIX_BYTES)).size > 0);
    for (const id of ids) {
      try {
        this.#restore(id);
      } catch (error) {
        const { skipped } = state.storage.blocks;
        if (skipped === undefined) throw error;
        skipped.add('a change across partitions could not be finished');
      }
    }
    queries.scan(this.#key.start(0, RecordType.decision), (key, _keyLength, value, length) => {
      const participants = [...ownedCopy(bytes, value + 8, length - 8)];
      const decision = { version: view.getFloat64(value, true), participants, tellAtMs: 0 };
      this.decisions.set(view.getFloat64(key + PREFIX_BYTES), decision);
      return true;
    });
  }

  /**
   * As `Space.admit`. The records of unsettled transactions may be what has used the reserve up, and they soon go, so
   * a change that frees space is then told to try again.
   */
  admit(demand: Demand, frees: boolean): void {
    const { space } = this.#state;
    const isSettling = this.prepared.size + this.decisions.size > 0;
    if (frees && isSettling && !space.makeRoom(space.neededFor(demand, true)))
      throw coded('EAGAIN', 'other transactions are using the reserve');
    space.admit(demand, frees);
  }

  /** Whether the steps are more deletes than the reserve covers, and there is no other room for `demand` either. */
  needsSlices(steps: Step[], demand: Demand): boolean {
    return steps.length > RESERVED_STEPS && areRemovals(steps) && !this.#state.space.hasRoomNow(demand, false);
  }

  prepare(id: number, encoded: Uint8Array, askAtMs: number): Committed {
    const { steps, storage } = this.#state;
    assert(!this.prepared.has(id), 'a transaction is prepared once');
    const prepared = decode(stepsCodec, encoded);
    const found = prepared.map((step) => steps.check(step));
    const demand = steps.demandOf(prepared);
    const withIntent = { ...demand, steps: demand.steps + 1, recordBytes: demand.recordBytes + encoded.length };
    if (this.needsSlices(prepared, withIntent)) {
      this.prepareRemovals(id, Removals.of(this.#state, prepared, found, 0), true, askAtMs);
    } else {
      const promisedBlocks = this.#promiseFor(prepared, demand);
      this.admit(withIntent, freesSpace(prepared));
      storage.putChunks(this.#intentKey(id), encoded);
      this.#hold({ id, locks: steps.locksFor(prepared, found), promisedBlocks, askAtMs });
    }
    const removed = prepared.reduce((sum, step, index) => sum + removedBy(step, found[index]), 0);
    return { version: storage.counters.version, removed };
  }

  /** `isShared`: other partitions take part, so a record stays for a while, and must leave room for other deletes. */
  prepareRemovals(id: number, removals: Removals, isShared: boolean, askAtMs: number): void {
    const { demand, locks } = removals;
    this.admit({ ...demand, steps: demand.steps + Number(isShared) }, true);
    this.#state.storage.putChunks(this.#intentKey(id), removals.bytes);
    this.#hold({ id, locks, promisedBlocks: 0, askAtMs, removals });
  }

  /** Commits at `version`, or aborts if that is 0. Does nothing for a transaction that is already settled. */
  finish(id: number, version: number): void {
    const { steps, space, storage, locks, inodes, queries } = this.#state;
    const intent = this.prepared.get(id);
    if (intent === undefined) return;
    const { removals } = intent;
    const prepared = version === 0 || removals !== undefined ? [] : decode(stepsCodec, this.#recordOf(id));
    const found = prepared.map((step) => steps.recall(step));
    // A recovery forgets which containers had host space, and a checkpoint may be owed, unless it was just prepared.
    if (!storage.touched) space.makeRoom(space.neededFor({ ...ONE_STEP, steps: RESERVED_STEPS }, true));
    storage.counters.noteVersionTaken(version);
    if (version !== 0) removals?.apply(version, this.#intentKey(id));
    storage.deleteChunks(this.#intentKey(id));
    for (const [index, step] of prepared.entries()) steps.apply(step, found[index], version, queries.nowMs());
    this.prepared.delete(id);
    locks.remove(intent.locks);
    space.promisedBlocks -= intent.promisedBlocks;
    for (const ino of intent.locks.inodes) inodes.reconsider(ino);
  }

  /** Blocks while a prepared transaction is waiting for a coordinator that can answer. */
  requireSettled(): void {
    for (const { locks } of this.prepared.values()) if (locks.stuck === undefined) throw BLOCKED;
  }

  decide(id: number, decision: Decision): void {
    assert(decision.version > 0 && !this.decisions.has(id), 'a transaction is decided once, and only to commit');
    const record = Buffer.alloc(8 + decision.participants.length);
    record.writeDoubleLE(decision.version);
    record.set(decision.participants, 8);
    this.#state.storage.put(this.#key.start(0, RecordType.decision).number(id), record);
    this.decisions.set(id, decision);
  }

  /** Call it once every participant has synced its part. */
  forget(id: number): void {
    if (this.decisions.delete(id)) this.#state.storage.delete(this.#key.start(0, RecordType.decision).number(id));
  }

  #restore(id: number): void {
    const { steps } = this.#state;
    const record = this.#recordOf(id);
    if (isRemovalsRecord(record)) {
      const removals = Removals.restore(this.#state, record);
      this.#hold({ id, locks: removals.locks, promisedBlocks: 0, askAtMs: 0, removals });
      return;
    }
    const prepared = decode(stepsCodec, record);
    const found = prepared.map((step) => steps.recall(step));
    const promisedBlocks = this.#promiseFor(prepared, steps.demandOf(prepared));
    this.#hold({ id, locks: steps.locksFor(prepared, found), promisedBlocks, askAtMs: 0 });
  }

  /** A small change that frees space needs no promise: the reserve is there for each in turn, however many wait. */
  #promiseFor(prepared: Step[], demand: Demand): number {
    return demand.steps <= RESERVED_STEPS && freesSpace(prepared) ? 0 : this.#state.space.blocksFor(demand);
  }

  #intentKey(id: number): RecordKey {
    return this.#key.start(0, RecordType.intent).number(id);
  }

  #recordOf(id: number): Buffer {
    return Buffer.from(this.#state.queries.chunks(this.#intentKey(id)), 'latin1');
  }

  #hold(intent: Intent): void {
    this.prepared.set(intent.id, intent);
    this.#state.locks.add(intent.locks);
    this.#state.space.promisedBlocks += intent.promisedBlocks;
  }
}
