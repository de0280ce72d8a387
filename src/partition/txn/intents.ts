/**
 * A partition's durable part in transactions that span several: the intents that it has prepared, and the decisions
 * that it has taken as coordinator. A transaction without a decision record has not committed, and never will once
 * its coordinator has stopped working on it.
 */
import { ownedCopy } from '../../base/bytes.js';
import { PREFIX_BYTES, RecordKey, RecordType } from '../../format/records.js';
import { decode } from '../../protocol/codec.js';
import type { Committed } from '../../protocol/messages.js';
import { steps as stepsCodec } from '../../protocol/steps.js';
import type { State } from '../state.js';
import { BLOCKED, type LockSet } from './locks.js';
import { freesSpace, removedBy, type Steps } from './steps.js';

export interface Intent {
  readonly id: number;
  readonly locks: LockSet;
  readonly promisedBlocks: number;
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

  prepare(id: number, encoded: Uint8Array, askAtMs: number): Committed {
    const { steps, space, storage } = this.#state;
    const prepared = decode(stepsCodec, encoded);
    const found = prepared.map((step) => steps.check(step));
    const demand = steps.demandOf(prepared);
    const promisedBlocks = space.blocksFor(demand);
    space.admit(
      { ...demand, steps: demand.steps + 1, recordBytes: demand.recordBytes + encoded.length },
      freesSpace(prepared),
    );
    storage.putChunks(this.#intentKey(id), encoded);
    this.#hold({ id, locks: steps.locksFor(prepared, found), promisedBlocks, askAtMs });
    const removed = prepared.reduce((sum, step, index) => sum + removedBy(step, found[index]), 0);
    return { version: storage.version, removed };
  }

  /** Commits at `version`, or aborts if that is 0. Does nothing for a transaction that is already settled. */
  finish(id: number, version: number): void {
    const { steps, space, storage, locks, inodes, queries } = this.#state;
    const intent = this.prepared.get(id);
    if (intent === undefined) return;
    const prepared = version === 0 ? [] : this.#stepsOf(id);
    const found = prepared.map((step) => steps.recall(step));
    // A recovery forgets which containers had host space, and a checkpoint may be owed.
    space.makeRoom(space.promisedBlocks + space.reserveBlocks);
    storage.deleteChunks(this.#intentKey(id));
    storage.version = Math.max(storage.version, version);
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
    const { steps, space } = this.#state;
    const prepared = this.#stepsOf(id);
    const found = prepared.map((step) => steps.recall(step));
    const promisedBlocks = space.blocksFor(steps.demandOf(prepared));
    this.#hold({ id, locks: steps.locksFor(prepared, found), promisedBlocks, askAtMs: 0 });
  }

  #intentKey(id: number): RecordKey {
    return this.#key.start(0, RecordType.intent).number(id);
  }

  #stepsOf(id: number): ReturnType<typeof stepsCodec.read> {
    return decode(stepsCodec, Buffer.from(this.#state.queries.chunks(this.#intentKey(id)), 'latin1'));
  }

  #hold(intent: Intent): void {
    this.prepared.set(intent.id, intent);
    this.#state.locks.add(intent.locks);
    this.#state.space.promisedBlocks += intent.promisedBlocks;
  }
}
