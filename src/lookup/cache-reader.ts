/**
 * Answers reads on a caller's thread, straight from a partition's cache.
 *
 * It runs the worker's own queries over the shared pages, and believes the outcome only if the arena's sequence number
 * held. Anything else (a page or block that is not cached, a name locked by a transaction, a posted write that is still to
 * be applied, an error) is a `MISS`, and the worker is asked.
 */

import { allocate, type ByteString, copyBytes, ownedShortCopy, SHORT_BYTES, writeByteString } from '../base/bytes.js';
import { BLOCK_BYTES, MAX_EXTENT_BLOCKS } from '../base/limits.js';
import { type Arena, Header } from '../cache/arena.js';
import { FOUND_INODE, KEY, NEEDS_MORE_CARE, NO_SUCH_KEY, VALUE_LENGTH } from '../cache/arena-layout.js';
import {
  bodyOfInode,
  bucketOfInode,
  INLINE_BYTES,
  isAccounted,
  PREFIX_BYTES,
  sizeOfInode,
  versionOfInode,
  WINDOW_SLOT_BYTES,
} from '../format/records.js';
import type { IntakeMemory } from '../journal/intake-memory.js';
import type { Detail, Listed, Request } from '../protocol/messages.js';
import { type Entry, type Inode, Kind } from '../protocol/nodes.js';
import { TreeReader } from '../tree/reader.js';
import { DirectoryMemo } from './directory-memo.js';
import { HostReader } from './host-reader.js';
import { inodeLockIndex, nameLockIndex } from './lock-counts.js';
import { Queries } from './queries.js';

export const MISS = Symbol('miss');
export type Cached<T> = T | typeof MISS;

/** Pays for data that does not pass the partition's worker. If it cannot, the worker must be asked. */
export interface Meter {
  takes(bytes: number): boolean;
}

/** The longest copy made in one go, so that the event loop is never held long. */
export const MAX_CACHED_READ_BYTES = 4 * 1024 * 1024;
const MAX_BLOCKS = MAX_CACHED_READ_BYTES / BLOCK_BYTES + 1;
const ATTEMPTS = 8;
/** A change lasts microseconds, which is less than asking the worker would. */
const SPINS = 2000;
/** In the place of a slot. */
const HOLE = -1;
const ON_HOST = -2;
const NAME_IN_SCRATCH = KEY + PREFIX_BYTES;

const NO_PAGES = {
  loadPage(): never {
    throw MISS;
  },
};

/** Misses whatever a prepared transaction may have locked. */
class UnlockedQueries extends Queries {
  readonly #header: Int32Array;
  readonly #counts: Int32Array;

  constructor(arena: Arena, partition: number, nowMs: () => number) {
    super(new TreeReader(arena, NO_PAGES), partition, nowMs);
    this.#header = arena.header;
    this.#counts = arena.lockCounts;
  }

  override entry(dir: number, name: ByteString): Entry | undefined {
    if (this.#header[Header.lockSets] !== 0) this.#refuseLocked(dir, name);
    return super.entry(dir, name);
  }

  override findInode(ino: number): number {
    if (this.#header[Header.lockSets] !== 0 && this.#counts[inodeLockIndex(ino)] !== 0) throw MISS;
    return super.findInode(ino);
  }

  override list(request: Request<'list'>): Listed[] {
    if (this.#header[Header.lockSets] !== 0) this.#refuseLocked(request.dir, '');
    return super.list(request);
  }

  #refuseLocked(dir: number, name: ByteString): void {
    if (this.#counts[inodeLockIndex(dir)] !== 0 || this.#counts[nameLockIndex(dir, name)] !== 0) throw MISS;
  }
}

export class CacheReader {
  readonly arena: Arena;
  readonly queries: Queries;
  /** Of the file that the latest read of content has found. */
  size = 0;
  version = 0;
  /** Set once the client's stream has had a ceiling. */
  meter: Meter | undefined;
  ino = 0;
  /** Of the key, if it was found by its name. */
  expiresAtMs = 0;
  readonly #intake: IntakeMemory;
  readonly #host: HostReader | undefined;
  readonly #directories: DirectoryMemo;
  /** The plan of a copy: its length, and where an inline file's bytes are or else which slots hold its blocks. */
  #length = 0;
  #inlineAt = 0;
  /** The blocks of the plan, if the host must give any of them; else 0. */
  #hostPlanBlocks = 0;
  /** A first try is guarded by the sequence number alone. Later ones go by the slots' versions, which others' writes leave alone. */
  #notesVersions = false;
  readonly #slots = new Int32Array(MAX_BLOCKS);
  readonly #versions = new Int32Array(MAX_BLOCKS);

  constructor(arena: Arena, intake: IntakeMemory, partition: number, nowMs: () => number, readsHost = false) {
    this.#intake = intake;
    this.arena = arena;
    this.#host = readsHost ? new HostReader(arena) : undefined;
    this.#directories = new DirectoryMemo(arena);
    this.queries = new UnlockedQueries(arena, partition, nowMs);
  }

  lookup(dir: number, name: ByteString): Cached<Entry | undefined> {
    const known = this.#directories.subdirectory(dir, name);
    if (known !== undefined) return known;
    const entry = this.consistently(
      () => (this.#intake.changesName(dir, name) ? MISS : this.queries.lookup(dir, name)),
      0,
    );
    if (entry !== MISS && entry?.kind === Kind.directory) this.#directories.noteSubdirectory(dir, name, entry);
    return entry;
  }

  /** It moves whenever a directory here loses its name. */
  epoch(): number {
    return this.arena.epoch();
  }

  policyOf(dir: number): Cached<ByteString> {
    const known = this.#directories.policy(dir);
    if (known !== undefined) return known;
    const inode = this.consistently(() => this.queries.stat(dir), 0);
    if (inode === MISS) return MISS;
    this.#directories.notePolicy(dir, inode.policy);
    return inode.policy;
  }

  stat(ino: number): Cached<Inode> {
    return this.consistently(this.#stat, ino);
  }

  describe(ino: number): Cached<Detail> {
    return this.consistently(() => (this.#intake.changesInode(ino) ? MISS : this.queries.describe(ino)), 0);
  }

  list(request: Request<'list'>): Cached<Listed[]> {
    const intake = this.#intake;
    const isBehind = (): boolean => (request.details ? intake.backlogBytes !== 0 : intake.changesInode(request.dir));
    return this.consistently(() => (isBehind() ? MISS : this.queries.list(request)), 0);
  }

  /** A key's bytes from `start` up to `end`: in `target` if there is one, else in a new buffer. */
  get(dir: number, name: ByteString, start: number, end: number, target?: Buffer): Cached<Buffer | undefined> {
    return this.#fetch(dir, name, start, end, target);
  }

  /** Whether the partition has taken no change since its arena had this sequence number. */
  isStill(sequence: number): boolean {
    return this.#intake.backlogBytes === 0 && this.arena.holds(sequence);
  }

  /** Whether `get` would find the key. */
  has(dir: number, name: ByteString): Cached<boolean> {
    const sequence = this.#begin();
    try {
      const found = sequence & 1 ? MISS : this.#planKey(dir, name, 0, 0);
      return this.arena.holds(sequence) ? found : MISS;
    } catch {
      return MISS;
    }
  }

  /** A file's bytes from `start` up to `end`: in `target` if there is one, else in a new buffer. */
  read(ino: number, start: number, end: number, target?: Buffer): Cached<Buffer> {
    return this.#fetch(ino, undefined, start, end, target) ?? MISS;
  }

  /** The sequence number to check afterwards; odd if the worker must be asked. */
  #begin(): number {
    let sequence = this.arena.sequence();
    for (let spins = SPINS; sequence & 1 && spins > 0; spins--) sequence = this.arena.sequence();
    return this.arena.header[Header.isRecovering] === 0 ? sequence : 1;
  }

  /** What a query gives while the cache stands still. */
  consistently<A, T>(query: (argument: A) => Cached<T>, argument: A): Cached<T> {
    for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
      const sequence = this.#begin();
      if (sequence & 1) break;
      let outcome: Cached<T>;
      try {
        outcome = query(argument);
      } catch {
        outcome = MISS;
      }
      if (this.arena.holds(sequence)) return outcome;
    }
    return MISS;
  }

  readonly #stat = (ino: number): Cached<Inode> => (this.#intake.changesInode(ino) ? MISS : this.queries.stat(ino));

  #fetch(
    ino: number,
    name: ByteString | undefined,
    start: number,
    end: number,
    target?: Buffer,
  ): Cached<Buffer | undefined> {
    const arena = this.arena;
    for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
      const sequence = this.#begin();
      if (sequence & 1) break;
      this.#notesVersions = attempt > 0;
      let found: Cached<boolean>;
      try {
        found = name === undefined ? this.#plan(ino, start, end) : this.#planKey(ino, name, start, end);
      } catch {
        found = MISS;
      }
      if (!arena.holds(sequence)) continue;
      if (found !== true) return found === MISS ? MISS : undefined;
      if (this.meter !== undefined && !this.meter.takes(this.#length)) break;

      if (this.#hostPlanBlocks > 0) {
        if (!this.#host!.read(this.#hostPlanBlocks)) break;
        if (!arena.holds(sequence)) continue;
      }
      const length = this.#length;
      if (target === undefined && this.#inlineAt > 0 && length <= SHORT_BYTES) {
        const copy = ownedShortCopy(arena.view, this.#inlineAt, length);
        if (!arena.holds(sequence)) continue;
        arena.callerHits[0]++;
        arena.callerHits[1]++;
        return copy;
      }
      const result =
        target === undefined ? allocate(length) : length < target.length ? target.subarray(0, length) : target;
      if (this.#inlineAt > 0) {
        copyBytes(result, 0, arena.part(this.#inlineAt, length), 0, length);
        if (!arena.holds(sequence)) continue;
        arena.callerHits[1]++;
      } else if (!this.#copyBlocks(result, start % BLOCK_BYTES, sequence)) continue;
      arena.callerHits[0]++;
      return result;
    }
    return MISS;
  }

  #planKey(dir: number, name: ByteString, start: number, end: number): Cached<boolean> {
    if (this.#intake.changesName(dir, name)) return MISS;
    const { arena } = this;
    const counts = arena.header[Header.lockSets] === 0 ? undefined : arena.lockCounts;
    if (counts !== undefined && counts[inodeLockIndex(dir)] + counts[nameLockIndex(dir, name)] !== 0) return MISS;
    writeByteString(arena.bytes, arena.scratch + NAME_IN_SCRATCH, name);
    const inodeAt = arena.core.findValue(dir, name.length, this.queries.partition);
    if (inodeAt === NO_SUCH_KEY) return false;
    if (inodeAt !== NEEDS_MORE_CARE) {
      const ino = arena.numbers[(arena.scratch + FOUND_INODE) >> 3];
      if (counts !== undefined && counts[inodeLockIndex(ino)] !== 0) return MISS;
      this.expiresAtMs = 0;
      return this.#planFrom(ino, inodeAt >>> 0, arena.header[(arena.scratch + VALUE_LENGTH) >> 2], start, end);
    }
    const entry = this.queries.lookup(dir, name);
    if (entry === undefined) return false;
    if (entry.kind !== Kind.file || entry.partition !== this.queries.partition) return MISS;
    this.expiresAtMs = entry.expiresAtMs;
    return this.#plan(entry.ino, start, end);
  }

  #plan(ino: number, start: number, end: number): Cached<true> {
    const inodeAt = this.queries.findInode(ino);
    return inodeAt < 0 ? MISS : this.#planFrom(ino, inodeAt, this.queries.tree.valueLength, start, end);
  }

  #planFrom(ino: number, inodeAt: number, recordBytes: number, start: number, end: number): Cached<true> {
    const { view } = this.arena;
    const size = sizeOfInode(view, inodeAt);
    const length = Math.max(0, Math.min(end, size) - start);
    if (!(length <= MAX_CACHED_READ_BYTES) || this.#intake.changesInode(ino)) return MISS;
    const body = bodyOfInode(view, inodeAt);
    if (isAccounted(view, inodeAt) && bucketOfInode(view, inodeAt) !== 0) this.arena.noteUse(ino);
    this.size = size;
    this.ino = ino;
    this.version = versionOfInode(view, inodeAt);
    this.#length = length;
    this.#hostPlanBlocks = 0;
    this.#inlineAt = length === 0 ? body : size <= INLINE_BYTES ? body + start : 0;
    if (this.#inlineAt > 0) return true;
    this.queries.windowBytes = inodeAt + recordBytes - body;
    return this.#planBlocks(ino, body, start, length);
  }

  /** `firstMap` is that of the file's first window, whose length the queries have. */
  #planBlocks(ino: number, firstMap: number, start: number, length: number): Cached<true> {
    const { queries, arena } = this;
    let map = firstMap;
    const first = Math.floor(start / BLOCK_BYTES);
    const count = Math.ceil((start + length) / BLOCK_BYTES) - first;
    let window = Math.floor(first / MAX_EXTENT_BLOCKS);
    let place = first - window * MAX_EXTENT_BLOCKS;
    if (window > 0) map = queries.findWindow(ino, window);
    for (let i = 0, slot = HOLE; i < count; i++, place++) {
      if (place === MAX_EXTENT_BLOCKS) {
        place = 0;
        map = queries.findWindow(ino, ++window);
      }
      const offset = place * WINDOW_SLOT_BYTES;
      const block = offset < queries.windowBytes ? arena.view.getInt32(map + offset, true) : 0;
      // Neighbours in a file are mostly neighbours in the cache.
      slot = block === 0 ? HOLE : slot >= 0 && arena.blocks[slot + 1] === block ? slot + 1 : arena.slotOf(block);
      this.#slots[i] = slot;
      if (slot >= 0) {
        if (this.#notesVersions) this.#versions[i] = Atomics.load(arena.versions, slot);
      } else if (block !== 0 && !this.#planOnHost(i, count, block, arena.view.getInt32(map + offset + 4, true)))
        return MISS;
    }
    return true;
  }

  #planOnHost(index: number, count: number, block: number, checksum: number): boolean {
    const host = this.#host;
    if (host === undefined) return false;
    if (this.#hostPlanBlocks === 0) {
      if (!host.takes(count, block)) return false;
      host.blocks.fill(0);
      this.#hostPlanBlocks = count;
    }
    host.blocks[index] = block;
    host.checksums[index] = checksum;
    this.#slots[index] = ON_HOST;
    return true;
  }

  /** Carries out the plan, neighbouring slots in one copy. False if a slot changed meanwhile. */
  #copyBlocks(result: Buffer, skipBytes: number, sequence: number): boolean {
    const arena = this.arena;
    const slots = this.#slots;
    let count = 0;
    let fromHost = 0;
    for (let at = 0; at < result.length; ) {
      const first = count;
      const slot = slots[first];
      const skip = first === 0 ? skipBytes : 0;
      let length = BLOCK_BYTES - skip;
      for (count++; slot >= 0 && at + length < result.length && slots[count] === slots[count - 1] + 1; count++) {
        length += BLOCK_BYTES;
      }
      length = Math.min(length, result.length - at);
      if (slot === HOLE) result.fill(0, at, at + length);
      else if (slot === ON_HOST) {
        copyBytes(result, at, this.#host!.block(first), skip, length);
        fromHost++;
      } else {
        copyBytes(result, at, arena.part(arena.offsetOf(slot) + skip, length), 0, length);
        // A scan in small reads meets each block several times, which must count as one use.
        const begun = skip > 0 ? 1 : 0;
        arena.core.touchRun(slot + begun, count - first - begun);
      }
      at += length;
    }
    if (!(this.#notesVersions ? this.#slotsHeld(count) : arena.holds(sequence))) return false;
    arena.callerHits[1] += count;
    if (fromHost > 0) arena.callerHits[2] += fromHost;
    return true;
  }

  #slotsHeld(count: number): boolean {
    const slots = this.#slots;
    for (let i = 0; i < count; i++)
      if (slots[i] >= 0 && !this.arena.slotHolds(slots[i], this.#versions[i])) return false;
    return true;
  }
}
