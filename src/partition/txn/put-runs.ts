/** Hands runs of plain puts to the core (core/puts.ts), and gives it the blocks and the answers that it asks for. */

import { classFor } from '../../allocator/allocator.js';
import { copyBytes } from '../../base/bytes.js';
import { assert } from '../../base/errors.js';
import { MAX_PARTITION_IDS } from '../../base/limits.js';
import type { Arena } from '../../cache/arena.js';
import * as At from '../../cache/arena-layout.js';
import type { PutHost } from '../../cache/core.js';
import { numberFrom } from '../../format/records.js';
import type { PutRun } from '../../protocol/frames.js';
import { RING_FRAME_HEADER } from '../../protocol/put-layout.js';
import type { State } from '../state.js';

/** Blocks are claimed for the later values of a run only while this many stay free for its pages. */
const PAGE_MARGIN = 1024;
/** Slots that are kept clean beyond the usual half, so that a run is seldom stopped for want of them. */
const SPARE_SLOTS = 128;

export class PutRuns implements PutHost {
  readonly #state: State;
  readonly #arena: Arena;
  #spareBlocks = 0;
  /** The blocks that have been claimed and are not yet known to be in a file. */
  #claimedFrom = 0;
  #claimedEnd = 0;

  constructor(state: State) {
    this.#state = state;
    this.#arena = state.storage.cache.arena;
    this.#arena.hosts.puts = this;
    this.#arena.core.setOwner(state.queries.partition, state.owner.uid, state.owner.gid);
  }

  /**
   * Makes the puts at the start of `frames`, which are as a ring has them, up to the first that needs more care. They
   * are one transaction, which the caller ends, or abandons if this throws.
   */
  make(frames: Uint8Array): PutRun | undefined {
    const { storage, space, queries, locks, holds } = this.#state;
    const arena = this.#arena;
    const { header } = arena;
    header[At.RUN_PUTS >> 2] = header[At.RUN_IS_MID_PUT >> 2] = 0;
    try {
      storage.relieve(SPARE_SLOTS);
      this.#spareBlocks = space.spareFor(frames.length);
      copyBytes(arena.bytes, At.RUN_FRAMES, frames, 0, frames.length);
      arena.core.makePuts(
        frames.length,
        queries.nowMs(),
        storage.counters.version + 1,
        numberFrom(storage.counters.nextSerial, queries.partition),
        MAX_PARTITION_IDS,
        this.#spareBlocks,
        space.pagesPerPut,
        locks.any || !holds.isEmpty || holds.frozen.size > 0,
      );
    } catch (error) {
      if (header[At.RUN_IS_MID_PUT >> 2] !== 0 || (storage.touched && header[At.RUN_PUTS >> 2] === 0)) {
        storage.noteHalfMade();
        throw error;
      }
      // A lookup failed. The puts before it stand, and that one meets the error again by itself.
    }
    const count = header[At.RUN_PUTS >> 2];
    if (count === 0) return undefined;

    if (this.#claimedEnd !== 0) this.#returnClaim();
    storage.addIndexed(arena.part(At.RUN_CHANGES, header[At.RUN_CHANGE_BYTES >> 2]));
    const bytes = header[At.RUN_FRAME_BYTES >> 2];
    const firstVersion = storage.counters.takeVersions(count);
    storage.counters.takeSerials(header[At.RUN_NEW_INODES >> 2]);
    this.#state.quotas.saveRun();
    const outcomes: number[] = [];
    for (let at = At.RUN_OUTCOMES >> 3, end = at + 2 * count; at < end; at++) outcomes.push(arena.numbers[at]);
    return { id: header[(At.RUN_FRAMES + RING_FRAME_HEADER) >> 2], count, bytes, firstVersion, outcomes };
  }

  claimBlocks(count: number, valueBlocks: number): number {
    const { allocator } = this.#state.storage;
    this.#recordUsed();
    const wanted = this.#spareBlocks > count + PAGE_MARGIN ? count : Math.min(count, valueBlocks);
    this.#claimedFrom = allocator.claim(wanted, classFor(valueBlocks));
    assert(this.#claimedFrom >= 0, 'a put that was admitted finds its blocks');
    this.#arena.header[At.RUN_NEXT_BLOCK >> 2] = this.#claimedFrom;
    this.#claimedEnd = this.#claimedFrom + allocator.granted;
    return this.#claimedEnd;
  }

  storedBlock(slot: number): number {
    return this.#state.storage.blocks.noteStored(slot);
  }

  freeBlocks(ino: number, block: number, count: number): void {
    // They may be those of an earlier put of this run.
    this.#recordUsed();
    this.#state.contents.units.release(ino);
    this.#state.storage.free(block, count, false);
  }

  isInUse(ino: number, isDirectory: boolean): boolean {
    const { locks, holds } = this.#state;
    return locks.isLocked(ino) || holds.frozen.has(ino) || (isDirectory ? locks.hasNamesIn(ino) : holds.has(ino));
  }

  chargePut(tenant: number, bucket: number, ino: number, bytes: number, files: number): boolean {
    if (!this.#state.quotas.chargePut(tenant, bucket, bytes, files)) return false;
    if (bucket !== 0) this.#arena.noteUse(ino);
    return true;
  }

  #recordUsed(): void {
    const next = this.#arena.header[At.RUN_NEXT_BLOCK >> 2];
    if (this.#claimedEnd === 0 || next === this.#claimedFrom) return;
    this.#state.storage.allocate(this.#claimedFrom, next - this.#claimedFrom);
    this.#claimedFrom = next;
  }

  #returnClaim(): void {
    this.#recordUsed();
    const unused = this.#claimedEnd - this.#claimedFrom;
    if (unused > 0) this.#state.storage.allocator.unclaim(this.#claimedFrom, unused);
    this.#claimedEnd = 0;
  }
}
