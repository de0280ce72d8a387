/**
 * Decides, before a transaction changes anything, whether there is room for all that it may need.
 *
 * Transactions that add data must leave a reserve. Those that free space may use it, and so may checkpoints, so a full
 * partition can always be emptied. The reserve has room for a checkpoint, for the largest change that is applied at once
 * (a rename over a file, with its intent or decision), and for the note of a batch of deletes (txn/removals.ts).
 *
 * Under a named snapshot a delete may take pages and free none. The reserve then grows by a margin, and deletes get only
 * that: the rest is kept for deleting the snapshot, or rolling back to it.
 */
import { assert } from '../../base/errors.js';
import { BLOCK_BYTES, MAX_BATCH_OPERATIONS } from '../../base/limits.js';
import { formatSize } from '../../base/units.js';
import { CHUNK_BYTES, INLINE_BYTES } from '../../format/records.js';
import { nodeError } from '../../protocol/frames.js';
import type { Storage } from '../storage/storage.js';
import type { Contents } from './contents.js';
import type { Inodes } from './inodes.js';

/** The most that a transaction may add. */
export interface Demand {
  steps: number;
  dataBlocks: number;
  recordBytes: number;
}

export const ONE_STEP: Demand = { steps: 1, dataBlocks: 0, recordBytes: 0 };

/** The blocks that a write of `length` bytes can touch, at any alignment and with inline bytes to move out. */
export const blocksForWrite = (length: number): number => Math.ceil(length / BLOCK_BYTES) + 2;
export const blocksForValue = (length: number): number =>
  length <= INLINE_BYTES ? 0 : Math.ceil(length / BLOCK_BYTES);

/** A page takes two chunks, and a record's first and last may each cause a split. */
export const pagesForChunks = (length: number): number => Math.ceil(length / (2 * CHUNK_BYTES)) + 2;

/** The note of a batch of deletes takes this for each key, and the key's entry in the tree takes at least twice as much. */
const NOTE_BYTES = 13;
const MAX_NOTE_PAGES = pagesForChunks(MAX_BATCH_OPERATIONS * NOTE_BYTES);

export class Space {
  /** Set aside for prepared transactions, which must be able to commit. */
  promisedBlocks = 0;
  /** Asks those who keep an old checkpoint alive to let go of it. True if any did. */
  onShortage: () => boolean = () => false;
  readonly #storage: Storage;
  readonly #contents: Contents;
  readonly #inodes: Inodes;
  readonly #partition: { id: number; name: string };
  /** What the last refused transaction asked for, until one is admitted. */
  #refusedBlocks = 0;

  constructor(storage: Storage, contents: Contents, inodes: Inodes, partition: { id: number; name: string }) {
    this.#storage = storage;
    this.#contents = contents;
    this.#inodes = inodes;
    this.#partition = partition;
  }

  /** Blocks that are free, or will be after a checkpoint, in the space taken from the host so far. */
  get spareBlocks(): number {
    const { freeBlocks, retiredBlocks } = this.#storage.allocator;
    return Math.max(0, freeBlocks + retiredBlocks - this.reserveBlocks - this.promisedBlocks);
  }

  /** What can still be stored if the host has room. */
  get freeBlocks(): number {
    const { totalBlocks, liveBlocks } = this.#storage.allocator;
    return Math.max(
      0,
      totalBlocks - liveBlocks - this.snapshotBlocks - this.reserveBlocks - this.promisedBlocks - this.#stepPages,
    );
  }

  /** The blocks that only snapshots have. */
  get snapshotBlocks(): number {
    return this.#storage.frozen.keptBlocks + this.#storage.allocator.heldBlocks;
  }

  get isFull(): boolean {
    return this.spareBlocks < this.#refusedBlocks;
  }

  /** For a partition that has grown. */
  forgetRefusal(): void {
    this.#refusedBlocks = 0;
  }

  get reserveBlocks(): number {
    return this.#plainReserve + (this.#storage.allocator.hasPins ? this.#snapshotMargin : 0);
  }

  blocksFor({ steps, dataBlocks, recordBytes }: Demand): number {
    // A page is copied once however many steps change it; a split leaves pages a third full at worst.
    const copied = Math.min(steps * this.#stepPages, this.#storage.tree.pageCount + this.#stepPages);
    return dataBlocks + copied + Math.ceil((3 * recordBytes) / BLOCK_BYTES);
  }

  /** How many blocks must be free for a transaction to begin. */
  neededFor(demand: Demand, frees: boolean): number {
    assert(this.promisedBlocks >= 0, 'a promise of space is taken back once');
    return this.blocksFor(demand) + this.promisedBlocks + (frees ? this.#keptFromDeletes : this.reserveBlocks);
  }

  /** Whether `admit` would pass without a checkpoint. */
  hasRoomNow(demand: Demand, frees: boolean): boolean {
    return this.#storage.allocator.ensure(this.neededFor(demand, frees));
  }

  admit(demand: Demand, frees: boolean): void {
    const needed = this.neededFor(demand, frees);
    if (!this.makeRoom(needed, frees)) {
      this.#refusedBlocks = this.blocksFor(demand);
      throw this.#noRoomFor(needed);
    }
    if (!frees) this.#refusedBlocks = 0;
  }

  /** For a new named snapshot. */
  admitSnapshot(): void {
    const needed = this.#plainReserve + this.#snapshotMargin + this.#stepPages + this.promisedBlocks;
    if (!this.makeRoom(needed, false)) throw this.#noRoomFor(needed);
  }

  /** For deleting a named snapshot or rolling back to one, which may take all that a checkpoint does not need. */
  admitFromReserve(steps: number, recordBytes: number): void {
    const needed = this.blocksFor({ steps, dataBlocks: 0, recordBytes }) + this.promisedBlocks + this.#checkpointPages;
    if (!this.makeRoom(needed)) throw this.#noRoomFor(needed);
  }

  /** The most pages that a plain put can add: those of a step, and a split for its records. */
  get pagesPerPut(): number {
    return this.#stepPages + 4;
  }

  /** The blocks that a run of puts may take, after asking the host for as many as `bytes` of them may need. */
  spareFor(bytes: number): number {
    const { allocator } = this.#storage;
    const kept = this.promisedBlocks + this.reserveBlocks;
    // Every put may move a page of names, however small it is.
    if (allocator.ensure(kept + 2 * this.pagesPerPut + (bytes >> 9))) this.#refusedBlocks = 0;
    return allocator.freeBlocks - kept;
  }

  /** Whether transactions that add this much in all are sure to be admitted, if no others come between. */
  canSetAside(blocks: number): boolean {
    const reserveGrowth = 2 * this.#stepPages + MAX_NOTE_PAGES - this.#notePages;
    return this.#storage.allocator.ensure(blocks + this.promisedBlocks + this.reserveBlocks + reserveGrowth);
  }

  /**
   * Tries everything to have `blocks` free. Call it between transactions. A change that `frees` space must not fail for
   * want of it, so unnamed snapshots give way to one.
   */
  makeRoom(blocks: number, frees = true): boolean {
    const { allocator, frozen } = this.#storage;
    if (allocator.ensure(blocks)) return true;
    this.reclaim();
    if (allocator.ensure(blocks)) return true;
    if (frees && frozen.any) {
      frozen.releaseAll();
      return this.makeRoom(blocks);
    }
    if (allocator.freeBlocks + allocator.retiredBlocks >= blocks && this.onShortage()) this.reclaim();
    return allocator.ensure(blocks);
  }

  /** Frees a slice of an orphan, in a transaction of its own. */
  reap(): void {
    const storage = this.#storage;
    const needed = this.#stepPages + this.#keptFromDeletes + this.promisedBlocks;
    if (!storage.allocator.ensure(needed)) {
      this.onShortage();
      storage.frozen.releaseAll();
      storage.checkpoint();
      if (storage.allocator.hasPins && !storage.allocator.ensure(needed)) this.#inodes.reapable.clear();
    }
    this.#inodes.reap();
    storage.endTransaction();
  }

  /** Makes all space that is owed free now. */
  reclaim(): void {
    this.#contents.units.releaseAll();
    while (this.#inodes.reapable.size > 0) this.reap();
    if (this.#storage.changedSinceCheckpoint) this.#storage.checkpoint();
  }

  #noRoomFor(blocks: number): Error {
    const { totalBlocks, liveBlocks, hasPins } = this.#storage.allocator;
    const held = this.snapshotBlocks;
    const cause = blocks > totalBlocks - liveBlocks - held ? 'is full' : 'cannot grow: its disk is full';
    const remedy = hasPins ? 'delete one to free space' : 'close them to free it';
    const blame = held === 0 ? '' : `; snapshots hold ${formatSize(held * BLOCK_BYTES)} of it, so ${remedy}`;
    return nodeError('ENOSPC', `partition '${this.#partition.name}' ${cause}${blame}`, 0, this.#partition.id);
  }

  get #plainReserve(): number {
    return this.#checkpointPages + 3 * this.#stepPages + this.#notePages;
  }

  /** The first checkpoint after a snapshot keeps the pages that it takes, and so does a delete. */
  get #snapshotMargin(): number {
    return 2 * this.#checkpointPages + 4 * this.#stepPages;
  }

  get #keptFromDeletes(): number {
    return this.#checkpointPages + (this.#storage.allocator.hasPins ? this.#plainReserve : 0);
  }

  /** One step changes a name, its directory, an inode or two and a record of the partition's, each on its own path. */
  get #stepPages(): number {
    return 5 * this.#storage.tree.depth + 3;
  }

  get #notePages(): number {
    return Math.min(MAX_NOTE_PAGES, this.#storage.tree.pageCount >> 1);
  }

  /** The pages that saving every container's record could take. */
  get #checkpointPages(): number {
    const { containers, geometry } = this.#storage.allocator;
    return 4 + Math.ceil((3 * containers * (20 + geometry.containerBlocks / 8)) / BLOCK_BYTES);
  }
}
