/**
 * Moves blocks between the cache and the device, verifying every one that it reads.
 *
 * New file data waits in the cache until its group commits. It is then either journaled in the record and goes to
 * its place later, or goes there at once and leaves its checksum in the record. A block that is still dirty can be
 * changed in place, since no durable state reads it from its place: replay would take it from the ring.
 */

import { type Allocator, type Keeper, SizeClass } from '../../allocator/allocator.js';
import { copyBytes, viewOf } from '../../base/bytes.js';
import { checksum } from '../../base/checksum.js';
import { coded } from '../../base/errors.js';
import { BLOCK_BYTES, MAX_EXTENT_BLOCKS, PIECE_BYTES } from '../../base/limits.js';
import type { Arena } from '../../cache/arena.js';
import type { BlockCache } from '../../cache/cache.js';
import type { Device } from '../../device/device.js';
import type { RecordBody } from '../../format/journal-record.js';
import { writeEmptyLeaf } from '../../format/page.js';
import { areSoundBlocks, isSoundPage } from '../../format/soundness.js';
import type { PageStore } from '../../tree/tree.js';
import { damageIn } from '../inspect/check-walk.js';

export interface BlockCounts {
  hits: number;
  misses: number;
  pageMisses: number;
  checksumFailures: number;
}

export interface PageKeeper extends Keeper {
  /** Is shown a page that it reaches, and that leaves the tree without having been written. */
  keepDirtyPage(block: number, page: Uint8Array): void;
}

export class Blocks implements PageStore {
  /** Set while an unnamed snapshot is open. */
  keeper: PageKeeper | undefined;
  /** Set for salvage, to list the damage passed over. A damaged page then reads as an empty leaf. */
  skipped: Set<string> | undefined;
  readonly #arena: Arena;
  readonly #device: Device;
  readonly #allocator: Allocator;
  readonly #counts: BlockCounts;
  readonly #staging = Buffer.alloc(PIECE_BYTES);
  readonly #stagedBlocks = Array.from({ length: MAX_EXTENT_BLOCKS }, (_, index) =>
    viewOf(this.#staging, index * BLOCK_BYTES, BLOCK_BYTES),
  );
  readonly #page = Buffer.alloc(BLOCK_BYTES);
  /** Dirty data slots: those changed since the last commit, and those that some record has carried. */
  readonly #uncommitted = new Set<number>();
  readonly #journaled = new Set<number>();
  readonly #checksums: Int32Array;
  /** Pages made and dropped since the checkpoint. Only the tree reuses them, so replay needs no more room than we did. */
  #sparePages: number[] = [];

  constructor(
    readonly cache: BlockCache,
    device: Device,
    allocator: Allocator,
    counts: BlockCounts,
  ) {
    this.#arena = cache.arena;
    this.#device = device;
    this.#allocator = allocator;
    this.#counts = counts;
    this.#checksums = new Int32Array(cache.arena.slots);
  }

  get uncommittedBlocks(): number {
    return this.#uncommitted.size;
  }

  get sparePages(): number {
    return this.#sparePages.length;
  }

  loadPage(block: number, sum: number): number {
    const page = this.#page;
    this.#counts.pageMisses++;
    const isSound = (): boolean => isSoundPage(page, sum);
    if (this.skipped !== undefined) {
      const damage = damageIn(this.#device, page, block, isSound);
      if (damage !== undefined) {
        this.skipped.add(`the index page in block ${block} ${damage}`);
        writeEmptyLeaf(page);
      }
    } else if (block <= 0 || !this.#device.read(page, block * BLOCK_BYTES, isSound)) {
      throw this.#damaged(`the index page in block ${block}`);
    }
    return this.#install(block, page, 0, 'read');
  }

  allocatePage(): number {
    const block = this.#sparePages.pop() ?? this.#allocator.claim(1, SizeClass.page);
    if (block < 0) throw coded('ENOSPC', 'no space is left for the index');
    this.#allocator.commit(block, 1);
    return block;
  }

  releasePage(block: number, checkpointed: boolean): void {
    this.#allocator.uncommit(block, 1);
    const isKept = this.keeper?.reaches(block) === true;
    if (isKept && this.isDirty(block)) this.keeper!.keepDirtyPage(block, this.#cached(block));
    if (checkpointed || isKept) this.#allocator.retire(block, 1);
    else this.addSparePage(block);
  }

  addSparePage(block: number): void {
    this.#sparePages.push(block);
  }

  /** Reads a page without caching it. */
  copyPage(block: number, sum: number, target: Buffer): void {
    if (this.isCached(block)) copyBytes(target, 0, this.#cached(block), 0, BLOCK_BYTES);
    else if (block <= 0 || !this.#device.read(target, block * BLOCK_BYTES, () => isSoundPage(target, sum))) {
      throw this.#damaged(`the index page in block ${block}`);
    }
  }

  returnSparePages(): void {
    for (const block of this.#sparePages) this.#allocator.unclaim(block, 1);
    this.#sparePages = [];
  }

  /** Copies from a cached block. False if it is not cached. */
  copyCached(block: number, from: number, length: number, target: Buffer, at: number): boolean {
    const slot = this.#arena.slotOf(block);
    if (slot < 0) return false;
    this.#counts.hits++;
    if (from === 0) this.#arena.touch(slot);
    copyBytes(target, at, this.#arena.part(this.#arena.offsetOf(slot) + from, length), 0, length);
    return true;
  }

  isCached(block: number): boolean {
    return this.#arena.slotOf(block) >= 0;
  }

  /**
   * Reads a run of uncached blocks, caches them if it `keeps`, and gives their bytes until the next call. `map` holds block and
   * checksum pairs. Blocks after the first `wanted` are read ahead, and damage to those fails nothing.
   */
  fetch(map: Int32Array, first: number, wanted: number, count: number, keeps = true): Buffer {
    const staging = this.#staging;
    const block = map[2 * first];
    const isSound = (): boolean => areSoundBlocks(staging, 0, count, (index) => map[2 * (first + index) + 1]);
    this.#counts.misses += wanted;
    if (!this.#device.read(viewOf(staging, 0, count * BLOCK_BYTES), block * BLOCK_BYTES, isSound)) {
      if (count === 1) throw this.#damaged(`the file's data in block ${block}`);
      // Each copy of a mirror may be damaged in another block of the run.
      const run = Buffer.allocUnsafe(wanted * BLOCK_BYTES);
      for (let i = 0; i < wanted; i++) this.fetch(map, first + i, 1, 1).copy(run, i * BLOCK_BYTES, 0, BLOCK_BYTES);
      return run;
    }
    this.cache.unpinAll();
    for (let i = 0; keeps && i < count; i++) {
      // Nothing would drop a block that only a snapshot has, before it is reused.
      if (!this.#allocator.isLive(block + i)) continue;
      this.#install(block + i, this.#stagedBlocks[i], 0, i < wanted ? 'read' : 'prefetched');
    }
    return staging;
  }

  isDirty(block: number): boolean {
    const slot = this.#arena.slotOf(block);
    return slot >= 0 && this.cache.isDirty(slot);
  }

  /** Sets the content of a block that is new or still dirty, and gives its checksum. */
  store(block: number, source: Uint8Array, from: number): number {
    const content = source.length === BLOCK_BYTES ? source : viewOf(source, from, BLOCK_BYTES);
    let slot = this.#arena.slotOf(block);
    if (slot < 0) {
      this.cache.unpinAll();
      slot = this.#install(block, content, 0, 'dirty');
    } else {
      this.cache.beginChange();
      this.cache.rewrite(slot);
      copyBytes(this.#arena.bytes, this.#arena.offsetOf(slot), content, 0, BLOCK_BYTES);
    }
    return this.noteStored(slot, content);
  }

  /** Call it for a dirty slot that has new data. Gives the checksum of that. */
  noteStored(slot: number, content: Uint8Array = this.#arena.part(this.#arena.offsetOf(slot), BLOCK_BYTES)): number {
    this.#uncommitted.add(slot);
    this.#checksums[slot] = checksum(content);
    return this.#checksums[slot];
  }

  /** Forgets a block that is being freed. With `stillRead`, its content reaches the device first. */
  drop(block: number, stillRead: boolean): void {
    const slot = this.#arena.slotOf(block);
    if (slot < 0) return;
    this.cache.beginChange();
    if (this.cache.isDirty(slot)) {
      if (stillRead || this.keeper?.reaches(block)) this.writeSlots([slot]);
      this.#uncommitted.delete(slot);
      this.#journaled.delete(slot);
    }
    this.cache.drop(slot);
  }

  /** Accounts in `body` for all uncommitted data. A block that has been journaled must be so again, or replay would undo it. */
  commitData(body: RecordBody, journalsData: boolean): void {
    if (this.#uncommitted.size === 0) return;
    const direct: number[] = [];
    for (const slot of this.#uncommitted) {
      const block = this.#arena.blocks[slot];
      if (journalsData || this.#journaled.has(slot)) {
        body.data(block, this.#arena.part(this.#arena.offsetOf(slot), BLOCK_BYTES), 0);
        this.#journaled.add(slot);
      } else {
        body.written(block, this.#checksums[slot]);
        direct.push(slot);
      }
    }
    this.#uncommitted.clear();
    this.writeSlots(direct);
  }

  /** Writes up to `limit` journaled blocks to their places, and gives how many. */
  writeJournaled(limit: number): number {
    const slots: number[] = [];
    for (const slot of this.#journaled) {
      if (slots.length >= limit) break;
      if (this.#uncommitted.has(slot)) continue;
      slots.push(slot);
      this.#journaled.delete(slot);
    }
    this.writeSlots(slots);
    return slots.length;
  }

  /** Writes uncommitted data to its place, for a group that a checkpoint will commit. */
  writeUncommitted(): void {
    const slots = [...this.#uncommitted];
    for (const slot of slots) this.#journaled.delete(slot);
    this.#uncommitted.clear();
    this.writeSlots(slots);
  }

  /** Writes dirty slots in device order, neighbours together. */
  writeSlots(slots: number[]): void {
    const arena = this.#arena;
    const { blocks } = arena;
    slots.sort((a, b) => blocks[a] - blocks[b]);
    for (let first = 0; first < slots.length; ) {
      const block = blocks[slots[first]];
      const most = Math.min(MAX_EXTENT_BLOCKS, slots.length - first);
      let count = 1;
      while (count < most && blocks[slots[first + count]] === block + count) count++;
      this.#device.write(this.#gather(slots, first, count), block * BLOCK_BYTES);
      first += count;
    }
    for (const slot of slots) this.cache.markClean(slot);
  }

  /** The content of some slots in one piece: where it lies if they are neighbours, and otherwise as a copy. */
  #gather(slots: number[], first: number, count: number): Uint8Array {
    const arena = this.#arena;
    for (let done = 0; done < count; ) {
      const slot = slots[first + done];
      let run = 1;
      while (done + run < count && slots[first + done + run] === slot + run) run++;
      const part = arena.part(arena.offsetOf(slot), run * BLOCK_BYTES);
      if (run === count) return part;
      copyBytes(this.#staging, done * BLOCK_BYTES, part, 0, part.length);
      done += run;
    }
    return viewOf(this.#staging, 0, count * BLOCK_BYTES);
  }

  #cached(block: number): Uint8Array {
    return this.#arena.part(this.#arena.offsetOf(this.#arena.slotOf(block)), BLOCK_BYTES);
  }

  #damaged(what: string): Error {
    this.#counts.checksumFailures++;
    return coded('ECORRUPT', `${what} fails its checksum`);
  }

  #install(block: number, source: Uint8Array, from: number, use: 'read' | 'prefetched' | 'dirty'): number {
    const slot = this.cache.claim();
    copyBytes(this.#arena.bytes, this.#arena.offsetOf(slot), source, from, BLOCK_BYTES);
    this.cache.publish(slot, block, use);
    return slot;
  }
}
