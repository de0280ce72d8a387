/**
 * A partition's durable part in transactions that span several: the intents that it has prepared, and the decisions
 * that others may still ask it about. A transaction of which its coordinator has neither has not committed, and never
 * will once the coordinator has stopped working on it.
 */
import { ownedCopy } from '../../base/bytes.js';
import { assert, coded } from '../../base/errors.js';
import { issuerOf, PREFIX_BYTES, RecordKey, RecordType } from '../../format/records.js';
import { Decoder, encode, list, struct, u8, whole } from '../../protocol/codec.js';
import type { Reply } from '../../protocol/messages.js';
import { type Step, steps as stepsCodec } from '../../protocol/steps.js';
import { type Demand, ONE_STEP } from '../namespace/space.js';
import { admitSteps, chargesOf } from '../quotas/charges.js';
import type { State } from '../state.js';
import { BLOCKED, type LockSet } from './locks.js';
import type { Found } from './puts.js';
import { isRemovalsRecord, Removals } from './removals.js';
import { areRemovals, freesSpace, RESERVED_STEPS, removedBy, type Steps } from './steps.js';

/** What follows the steps in an intent's record. An intent of format 1 ends with its steps. */
const trailer = struct({ vote: whole, participants: list(u8) });
/** A coordinator with more bytes of steps than this gains less by a sync than it loses by writing them twice. */
const MAX_OWN_INTENT_BYTES = 256 * 1024;

export interface Intent {
  readonly id: number;
  readonly steps: Step[];
  /** What the steps found. Their locks keep it so. */
  readonly found: Found[];
  /** The partition's version counter when it prepared. The transaction's version is above every vote. */
  readonly vote: number;
  /** The others, if this partition is the coordinator. */
  readonly participants: number[];
  readonly locks: LockSet;
  readonly promisedBlocks: number;
  /** In place of steps, for deletes that are applied in slices. Those of this partition alone have such an intent too. */
  readonly removals?: Removals;
  /** When to ask the coordinator, should it not have spoken by then; Infinity while it is being asked. */
  askAtMs: number;
}

export interface Decision {
  readonly version: number;
  /** Who must have the outcome on their disks before this record goes. For a participant that is the coordinator. */
  readonly participants: number[];
}

export class Intents {
  readonly prepared = new Map<number, Intent>();
  readonly decisions = new Map<number, Decision>();
  /** When to tell the others of the decisions. */
  tellAtMs = Number.POSITIVE_INFINITY;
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
      const decision = { version: view.getFloat64(value, true), participants };
      this.tellAtMs = 0;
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
    if (frees && isSettling && !space.makeRoom(space.neededFor(demand, true))) {
      if (this.decisions.size > 0) this.tellBy(0);
      throw coded('EAGAIN', 'other transactions are using the reserve');
    }
    space.admit(demand, frees);
  }

  /** Whether the steps are more deletes than the reserve covers, and there is no other room for `demand` either. */
  needsSlices(steps: Step[], demand: Demand): boolean {
    // Slices live on the pages that each frees, and a named snapshot may keep those.
    if (this.#state.storage.allocator.hasPins) return false;
    return steps.length > RESERVED_STEPS && areRemovals(steps) && !this.#state.space.hasRoomNow(demand, false);
  }

  /** For a participant. The steps must not be views of a ring. */
  prepare(id: number, prepared: Step[], encoded: Uint8Array, askAtMs: number): Reply<'prepare'> {
    const { steps, storage, space } = this.#state;
    assert(!this.prepared.has(id), 'a transaction is prepared once');
    const found = prepared.map((step) => steps.check(step));
    const demand = steps.demandOf(prepared);
    const withIntent = { ...demand, steps: demand.steps + 1, recordBytes: demand.recordBytes + encoded.length };
    const hasRoom = space.hasRoomNow({ ...withIntent, steps: withIntent.steps + 1 }, false);
    if (this.needsSlices(prepared, withIntent)) {
      this.prepareRemovals(id, Removals.of(this.#state, prepared, found, 0), true, askAtMs);
    } else {
      admitSteps(this.#state, prepared);
      this.admit(withIntent, freesSpace(prepared));
      this.#record(id, prepared, found, encoded, demand, [], askAtMs);
    }
    return { version: storage.counters.version, removed: removedBy(prepared, found), hasRoom };
  }

  /** For a coordinator, whose steps have just passed their check. False if they are too large, or space is short. */
  prepareOwn(id: number, prepared: Step[], found: Found[], participants: number[], askAtMs: number): boolean {
    const { steps, space } = this.#state;
    const encoded = encode(stepsCodec, prepared);
    const demand = steps.demandOf(prepared);
    const withRecords = { ...demand, steps: demand.steps + 2, recordBytes: demand.recordBytes + encoded.length };
    if (encoded.length > MAX_OWN_INTENT_BYTES || !space.hasRoomNow(withRecords, false)) return false;
    admitSteps(this.#state, prepared);
    this.admit(withRecords, freesSpace(prepared));
    this.#record(id, prepared, found, encoded, demand, participants, askAtMs);
    return true;
  }

  #record(
    id: number,
    prepared: Step[],
    found: Found[],
    encoded: Uint8Array,
    demand: Demand,
    participants: number[],
    askAtMs: number,
  ): void {
    const { steps, storage } = this.#state;
    const vote = storage.counters.version;
    const promisedBlocks = this.#promiseFor(prepared, demand);
    storage.putChunks(this.#intentKey(id), Buffer.concat([encoded, encode(trailer, { vote, participants })]));
    const locks = steps.locksFor(prepared, found);
    this.#hold({ id, steps: prepared, found, vote, participants, locks, promisedBlocks, askAtMs });
  }

  /** `isShared`: other partitions take part, so a record stays for a while, and must leave room for other deletes. */
  prepareRemovals(id: number, removals: Removals, isShared: boolean, askAtMs: number): void {
    const { demand } = removals;
    this.admit({ ...demand, steps: demand.steps + Number(isShared) }, true);
    this.#state.storage.putChunks(this.#intentKey(id), removals.bytes);
    this.#holdRemovals(id, removals, askAtMs);
  }

  /**
   * Commits at `version`, or aborts if that is 0. Does nothing for a transaction that is already settled. A coordinator's
   * intent gives way to a decision, and so does that of a participant which `remembers`. Either is told at `tellAtMs`.
   */
  finish(id: number, version: number, remembers = false, tellAtMs = 0): void {
    const { steps, space, storage, locks, inodes, queries } = this.#state;
    const intent = this.prepared.get(id);
    if (intent === undefined) return;
    const { removals, participants } = intent;
    // A recovery forgets which containers had host space, and a checkpoint may be owed, unless it was just prepared.
    if (!storage.touched) space.makeRoom(space.neededFor({ ...ONE_STEP, steps: RESERVED_STEPS }, true));
    storage.counters.noteVersionTaken(version);
    if (version !== 0 && removals !== undefined) {
      steps.puts.removals++;
      removals.apply(version, this.#intentKey(id));
    }
    storage.deleteChunks(this.#intentKey(id));
    if (version !== 0) steps.applyAll(intent.steps, intent.found, version, queries.nowMs());
    if (version !== 0 && (remembers || participants.length > 0)) {
      this.decide(id, { version, participants: remembers ? [issuerOf(id)] : participants });
      this.tellBy(tellAtMs);
    }
    this.prepared.delete(id);
    this.#state.quotas.endPromise(id);
    locks.remove(intent.locks);
    space.promisedBlocks -= intent.promisedBlocks;
    for (const ino of intent.locks.inodes) inodes.reconsider(ino);
    for (const { ino } of intent.locks.shared ?? []) inodes.reconsider(ino);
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

  tellBy(timeMs: number): void {
    this.tellAtMs = Math.min(this.tellAtMs, timeMs);
  }

  /** The answer to a coordinator that has lost track of a transaction. */
  standingOf(id: number): Reply<'inquire'> {
    const [intent, decision] = [this.prepared.get(id), this.decisions.get(id)];
    if (decision !== undefined) return { version: decision.version, hasCommitted: true };
    return intent && { version: intent.vote, hasCommitted: false };
  }

  /** Call it once every participant has synced its part. */
  forget(id: number): void {
    if (this.decisions.delete(id)) this.#state.storage.delete(this.#key.start(0, RecordType.decision).number(id));
  }

  #restore(id: number): void {
    const { steps, storage } = this.#state;
    const record = this.#recordOf(id);
    if (isRemovalsRecord(record)) {
      this.#holdRemovals(id, Removals.restore(this.#state, record), 0);
      return;
    }
    const input = new Decoder(record, false);
    const prepared = stepsCodec.read(input);
    const rest = input.at < input.end ? trailer.read(input) : { vote: storage.counters.version, participants: [] };
    const found = prepared.map((step) => steps.recall(step));
    const promisedBlocks = this.#promiseFor(prepared, steps.demandOf(prepared));
    const locks = steps.locksFor(prepared, found);
    this.#hold({ id, steps: prepared, found, ...rest, locks, promisedBlocks, askAtMs: 0 });
  }

  #holdRemovals(id: number, removals: Removals, askAtMs: number): void {
    const { locks } = removals;
    const vote = this.#state.storage.counters.version;
    this.#hold({ id, steps: [], found: [], vote, participants: [], locks, promisedBlocks: 0, askAtMs, removals });
  }

  /** A small change that frees space needs no promise: the reserve is there for each in turn, however many wait. */
  #promiseFor(prepared: Step[], demand: Demand): number {
    const isSmall = demand.steps <= RESERVED_STEPS && !this.#state.storage.allocator.hasPins;
    return isSmall && freesSpace(prepared) ? 0 : this.#state.space.blocksFor(demand);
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
    this.#state.quotas.promise(intent.id, chargesOf(this.#state, intent.steps));
    this.#state.space.promisedBlocks += intent.promisedBlocks;
  }
}
