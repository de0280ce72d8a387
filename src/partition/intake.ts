/**
 * The worker's side of the intake: it opens and shuts the gate, applies what was posted, and replays it after a crash.
 *
 *   - Every change that was not posted shuts the gate, applies all that is behind it, and starts a new generation.
 *   - Each commit records the generation and how far its entries are applied.
 *   - The gate opens in another generation again, only once that is in the journal, and with space set aside for a full ring.
 *
 * So the entries that follow the recorded position, in the recorded generation, were all checked against just the state
 * that recovery finds, and each is applied once.
 */

import { copyBytes, viewOf } from '../base/bytes.js';
import { codeOf } from '../base/errors.js';
import { PIECE_BYTES } from '../base/limits.js';
import { Header } from '../cache/arena.js';
import type { SideFile } from '../device/side-file.js';
import {
  Action,
  blocksForEntry,
  entryBytes,
  fileHeader,
  type IntakeEntry,
  isSoundEntry,
  isWorthWaking,
  loadRing,
  readIntakeEntry,
} from '../journal/intake-entry.js';
import { BUSY, Count, type IntakeMemory, SHUT, Word } from '../journal/intake-memory.js';
import { createPosted, writePosted } from './namespace/file-changes.js';
import type { State } from './state.js';

export interface IntakeSetup {
  memory: IntakeMemory;
  file: SideFile;
  /** It is offered after this many requests that could have been posted. */
  demand: number;
}

/** It is withdrawn when it has had no use for this long. */
const UNUSED_MS = 1000;
/** Entries gather for this long, since neighbours are applied as one write and all of them share a commit. */
const GATHER_MS = 1;
/** The worker goes on looking for this long after the last, which spares a busy caller the cost of waking it. */
const WATCH_MS = 5;
const NEVER = Number.POSITIVE_INFINITY;

const continues = (last: IntakeEntry, next: IntakeEntry): boolean =>
  next.ino === last.ino &&
  next.action === last.action &&
  (next.action === Action.append || (next.action === Action.write && next.place === last.place + last.data.length));

export class Intake {
  /** The entries applied, and their data. */
  readonly counts = { writes: 0, bytes: 0 };
  /** The last transaction of the present state that a caller has built on; endless if some have no journal to wait in. */
  reliedOn = 0;
  readonly #setup: IntakeSetup;
  readonly #memory: IntakeMemory;
  readonly #words: Int32Array;
  #joined: Buffer | undefined;
  /** Whether the memory has ever been in use. Until then a recovery reads the file. */
  #isLive = false;
  #isOpen = false;
  #demand = 0;
  #usedAtMs = 0;
  #seenHead = 0;
  #dueAtMs = NEVER;
  #appliedBlocks = 0;

  constructor(setup: IntakeSetup) {
    this.#setup = setup;
    this.#memory = setup.memory;
    this.#words = setup.memory.words;
  }

  get isOpen(): boolean {
    return this.#isOpen;
  }

  get hasBacklog(): boolean {
    return this.#isOpen && this.#memory.backlogBytes > 0;
  }

  get memory(): IntakeMemory {
    return this.#memory;
  }

  /** Call it for each request that could have been posted. */
  noteDemand(nowMs: number): void {
    this.#demand = nowMs - this.#usedAtMs < UNUSED_MS ? this.#demand + 1 : 1;
    this.#usedAtMs = nowMs;
  }

  /** Applies every entry so far. */
  catchUp(state: State): void {
    for (const head = this.#memory.head; ((head - this.#words[Word.applied]) | 0) > 0; ) this.#applySlice(state, head);
  }

  shut(state: State): void {
    if (!this.#isOpen) return;
    this.#isOpen = false;
    Atomics.or(this.#words, Word.gate, SHUT);
    this.catchUp(state);
    state.storage.counters.beginIntakeGeneration();
  }

  /** Shuts it until there is demand again, which lets go of the space that was set aside. */
  withdraw(state: State): void {
    this.#demand = 0;
    this.#words[Word.offered] = 0;
    this.shut(state);
  }

  /** Call it before a commit. If it gives true, call `open` straight after. */
  prepare(state: State, { hasLease, random }: { hasLease(): boolean; random(): number }): boolean {
    if (this.#demand < this.#setup.demand) return false;
    const { storage, locks, holds, space } = state;
    if (!hasLease()) this.withdraw(state);
    if (this.#isOpen || this.#demand === 0) return false;
    this.#words[Word.offered] = 0;
    // A caller that found the gate shut in mid-post is still to let go of it.
    if (locks.any || holds.frozen.size > 0 || holds.sealed || Atomics.load(this.#words, Word.gate) & BUSY) return false;
    if (!space.canSetAside(this.#memory.creditBlocks) || !(this.#isLive || this.#begin(state, random))) {
      this.withdraw(state);
      return false;
    }
    this.#words[Word.offered] = 1;
    // No record before the one that is about to be written may have this generation.
    storage.counters.beginIntakeGeneration();
    storage.requireRecord();
    return true;
  }

  open({ storage }: State): void {
    const { numbers, words } = this.#memory;
    numbers[Count.generation] = storage.counters.intakeGeneration;
    numbers[Count.serial] = storage.counters.nextSerial;
    words[Word.repaid] = words[Word.charged] = this.#appliedBlocks = 0;
    this.reliedOn = Math.max(this.reliedOn, storage.written);
    this.#isOpen = true;
    Atomics.and(words, Word.gate, ~SHUT);
  }

  /** Call it after a commit. */
  release({ storage }: State): void {
    if (this.#isLive) Atomics.store(this.#words, Word.released, storage.counters.intakePosition | 0);
  }

  /** Applies a slice if one is due, and gives the milliseconds until it should be called again. */
  advance(state: State, nowMs: number): number {
    if (!this.#isOpen) return NEVER;
    const memory = this.#memory;
    const words = this.#words;
    const { head } = memory;
    if (head !== this.#seenHead) this.#usedAtMs = nowMs;
    this.#seenHead = head;
    // A caller that has seen a 1 here has moved the head before the next line reads it.
    Atomics.store(words, Word.watching, nowMs - this.#usedAtMs < WATCH_MS ? 1 : 0);
    if (memory.backlogBytes === 0) {
      this.#dueAtMs = NEVER;
      if (words[Word.watching] !== 0) return GATHER_MS;
      if (nowMs - this.#usedAtMs < UNUSED_MS) return this.#usedAtMs + UNUSED_MS - nowMs;
      this.withdraw(state);
      return 0;
    }
    this.#dueAtMs = Math.min(this.#dueAtMs, nowMs + GATHER_MS);
    const owedBlocks = (words[Word.charged] - this.#appliedBlocks) | 0;
    if (nowMs < this.#dueAtMs && !isWorthWaking(memory, owedBlocks)) return this.#dueAtMs - nowMs;
    this.#dueAtMs = NEVER;
    this.#applySlice(state, memory.head);
    return 0;
  }

  /** Frees the gate of a thread that has died in mid-post. */
  forget(thread: number): void {
    const words = this.#words;
    if (Atomics.load(words, Word.gate) & BUSY && words[Word.holder] === thread) Atomics.and(words, Word.gate, ~BUSY);
  }

  /** Takes no more entries, and keeps those that it has for a recovery. */
  halt(): void {
    this.#isOpen = false;
    this.#demand = 0;
    this.#words[Word.offered] = 0;
    Atomics.or(this.#words, Word.gate, SHUT);
    if (this.#words[Word.logged] === 0 && this.#memory.backlogBytes > 0) this.reliedOn = NEVER;
  }

  /** Applies what the recovered state lacks, before any reader has seen that state. */
  replay(state: State, generation: number, { readOnly, salvage }: { readOnly: boolean; salvage?: boolean }): void {
    const { storage } = state;
    const memory = this.#memory;
    const { file } = this.#setup;
    const ring = !this.#isLive ? loadRing(file) : this.#words[Word.logged] !== 0 ? memory : undefined;
    // Past the head there may be an entry whose caller is about to take it back.
    const head = this.#isLive ? memory.head : undefined;
    const { header } = storage.cache.arena;
    header[Header.isRecovering] = 1;
    if (ring !== undefined) this.#applyRest(state, ring, head, salvage === true);
    if (!readOnly) storage.commit(true);
    storage.cache.beginChange();
    header[Header.isRecovering] = 0;
    if (!readOnly && !this.#isLive) file.remove();
    this.reliedOn = 0;
    storage.counters.beginIntakeGeneration(generation);
    storage.counters.noteIntakeApplied(memory.head);
    Atomics.store(this.#words, Word.applied, memory.head);
  }

  /** Call it once a checkpoint has all the entries. */
  close(): void {
    if (this.#isLive && this.#words[Word.logged] !== 0) this.#setup.file.remove();
  }

  #applyRest(state: State, memory: IntakeMemory, head: number | undefined, salvage: boolean): void {
    const { storage } = state;
    let hasDiscarded = false;
    for (let at = storage.counters.intakePosition | 0; at !== head; at = storage.counters.intakePosition | 0) {
      if (!isSoundEntry(memory, at, storage.counters.intakeGeneration)) return;
      const entry = readIntakeEntry(memory, at);
      try {
        this.#apply(state, entry, (at + entryBytes(entry)) | 0);
        this.counts.writes++;
      } catch (error) {
        if (storage.touched || !(salvage || (codeOf(error) === 'ENOSPC' && !hasDiscarded))) throw error;
        if (salvage) return void storage.blocks.skipped?.add('some of the latest writes could not be made again');
        // Recovery does not know which containers were set aside, so it gives them all to the host to ask for again.
        storage.allocator.discardUnused();
        hasDiscarded = true;
      }
    }
  }

  #begin({ storage }: State, random: () => number): boolean {
    this.#memory.numbers[Count.token] = Math.floor(random() * 2 ** 53);
    const isLogged = storage.mode !== 'none';
    if (isLogged && !this.#setup.file.create(fileHeader(this.#memory))) return false;
    this.#words[Word.logged] = Number(isLogged);
    this.#isLive = true;
    return true;
  }

  #applySlice(state: State, head: number): void {
    const memory = this.#memory;
    const words = this.#words;
    const { storage } = state;
    // Readers keep off what the entries change, so they need only be kept out while a page is in mid-change.
    storage.showingEachChange(() => this.#applyUpTo(state, head));
    if (storage.mode === 'none') this.reliedOn = storage.ended;
    if (!this.#isOpen) return;
    if (state.space.canSetAside(memory.creditBlocks)) Atomics.store(words, Word.repaid, this.#appliedBlocks);
    else this.withdraw(state);
  }

  /** Applies a slice of the entries before `head`, neighbouring writes as one. */
  #applyUpTo(state: State, head: number): void {
    const memory = this.#memory;
    const words = this.#words;
    let blocks = 0;
    for (let at = words[Word.applied]; at !== head && !isWorthWaking(memory, blocks >> 1); ) {
      const run = [readIntakeEntry(memory, at)];
      let length = 0;
      for (let last = run[0]; ; run.push(last)) {
        length += last.data.length;
        blocks += blocksForEntry(last);
        at = (at + entryBytes(last)) | 0;
        if (at === head || last.action === Action.create) break;
        const next = readIntakeEntry(memory, at);
        if (!continues(last, next) || length + next.data.length > PIECE_BYTES) break;
        last = next;
      }
      this.#apply(state, run.length === 1 ? run[0] : this.#join(run, length), at);
      Atomics.store(words, Word.applied, at);
      this.counts.writes += run.length;
      this.counts.bytes += length;
    }
    this.#appliedBlocks = (this.#appliedBlocks + blocks) | 0;
  }

  #join(run: IntakeEntry[], length: number): IntakeEntry {
    this.#joined ??= Buffer.allocUnsafeSlow(PIECE_BYTES);
    let at = 0;
    for (const { data } of run) {
      copyBytes(this.#joined, at, data, 0, data.length);
      at += data.length;
    }
    return { ...run[0], timeMs: run[run.length - 1].timeMs, data: viewOf(this.#joined, 0, length) };
  }

  #apply(state: State, entry: IntakeEntry, end: number): void {
    if (entry.action === Action.create) createPosted(state, entry);
    else writePosted(state, entry);
    state.storage.counters.noteIntakeApplied(end);
    state.storage.endTransaction();
  }
}
