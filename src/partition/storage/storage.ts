/**
 * A partition's durable state: the tree and the blocks, changed in transactions and committed in groups.
 *
 * Every change is applied in memory and noted in the open group. A group is committed by one journal record or, if
 * the ring cannot take it, by a checkpoint; until then nothing durable reaches any block that it wrote. There is no
 * undo: after an error in mid-transaction this object is dropped, and the state is recovered from the device.
 */

import type { Allocator } from '../../allocator/allocator.js';
import { copyBytes, viewOf } from '../../base/bytes.js';
import { checksum } from '../../base/checksum.js';
import { assert, CHECKS_EVERYTHING } from '../../base/errors.js';
import { BLOCK_BYTES } from '../../base/limits.js';
import type { JournalMode } from '../../base/settings.js';
import type { Arena } from '../../cache/arena.js';
import { BlockCache } from '../../cache/cache.js';
import { type Feature, hasFeature, withFeature } from '../../format/features.js';
import { RecordBody } from '../../format/journal-record.js';
import type { Key } from '../../format/key.js';
import { isWellFormed } from '../../format/page.js';
import { CHUNK_BYTES, RecordKey, RecordType } from '../../format/records.js';
import { encodeSuperblock, SUPERBLOCKS, type Superblock } from '../../format/superblock.js';
import { Journal, type JournalStart } from '../../journal/journal.js';
import { Tree } from '../../tree/tree.js';
import { Catalog } from '../snapshots/catalog.js';
import { FrozenTrees } from '../snapshots/frozen-trees.js';
import { type BlockCounts, Blocks } from './blocks.js';
import type { CountedDevice } from './counted-device.js';
import { Counters } from './counters.js';
import { DropBehind } from './drop-behind.js';
import { containersIn, ringOf } from './geometry.js';

/** Up to this much data in a group is journaled in its record: one write to the ring is quicker than two anywhere. */
const MAX_JOURNALED_BLOCKS = 16;
const SLICE_BLOCKS = 64;
/** Freed space waits for a checkpoint, so this bounds how far overwrites make the device grow. */
const RETIRED_BLOCKS = 8192;

export interface StorageCounts extends BlockCounts {
  records: number;
  checkpoints: number;
}

export interface StorageSetup {
  device: CountedDevice;
  arena: Arena;
  mode: JournalMode;
  capacityBytes: number;
  counts: StorageCounts;
}

/** How far a recovery found that the run before it had got: its last checkpoint, and the last record after that. */
export interface Origin {
  generation: number;
  sequence: number;
  /** Whether it was closed. */
  clean: boolean;
}

export class Storage {
  readonly cache: BlockCache;
  readonly blocks: Blocks;
  readonly tree: Tree;
  readonly frozen: FrozenTrees;
  readonly catalog: Catalog;
  readonly body = new RecordBody();
  readonly mode: JournalMode;
  readonly counters: Counters;

  #journal: Journal;
  #superblock: Superblock;
  #origin: Origin = { generation: 0, sequence: 0, clean: true };
  #touched = false;
  #ended = 0;
  #written = 0;
  #synced = 0;
  #checkpointHolds = 0;
  #showsEachChange = false;
  readonly #device: CountedDevice;
  readonly #dropBehind: DropBehind;
  readonly #counts: StorageCounts;
  readonly #key = new RecordKey();
  readonly #maxBodyBytes: number;
  /** The open group is not all in `body`, so only a checkpoint can commit it. */
  #unjournaled = false;
  /** The blocks that the open group has written past the cache. */
  #directBlocks = 0;
  #checkpointed = 0;
  /** What the sync that runs in the background covers. */
  #syncing: { written: number; sequence: number } | undefined;
  #dirtyAfterSlice = 0;

  /** `allocator` has no block free that the checkpoint or the journal uses, by the time of the first change. */
  constructor(
    setup: StorageSetup,
    superblock: Superblock,
    readonly allocator: Allocator,
  ) {
    this.#device = setup.device;
    this.#dropBehind = new DropBehind(setup.device);
    this.#counts = setup.counts;
    this.mode = setup.mode;
    this.#superblock = superblock;
    this.counters = new Counters(superblock);
    this.cache = new BlockCache(setup.arena);
    this.blocks = new Blocks(this.cache, setup.device, allocator, setup.counts);
    const root = { block: superblock.rootBlock, checksum: superblock.rootChecksum, pages: superblock.treePages };
    this.tree = new Tree(this.blocks, root, superblock.generation + 1);
    this.frozen = new FrozenTrees(this.tree, this.blocks, allocator, setup.device);
    this.catalog = new Catalog(this, setup.device);
    this.#journal = new Journal(setup.device, ringOf(superblock), superblock);
    this.#maxBodyBytes = Math.min(this.#journal.sizeBytes / 2, 8 * 1024 * 1024);
  }

  /** The latest checkpoint. */
  get superblock(): Superblock {
    return this.#superblock;
  }

  get origin(): Origin {
    return this.#origin;
  }

  get journal(): Pick<Journal, 'sizeBytes' | 'usedBytes' | 'end'> {
    return this.#journal;
  }

  /** Whether the transaction or checkpoint under way has changed anything, so that an error leaves the state unusable. */
  get touched(): boolean {
    return this.#touched;
  }

  /** How many transactions have changed something. */
  get ended(): number {
    return this.#ended;
  }

  /** How many of those would survive the process. */
  get written(): number {
    return this.#written;
  }

  /** How many of those would survive a power cut. */
  get synced(): number {
    return this.#synced;
  }

  /** How many keep an earlier checkpoint readable. While any does, checkpoints free nothing. */
  get checkpointHolds(): number {
    return this.#checkpointHolds;
  }

  /** It never shrinks. */
  resize(capacityBytes: number): void {
    const { geometry } = this.allocator;
    geometry.maxContainers = Math.max(
      geometry.maxContainers,
      containersIn(capacityBytes, this.#device, this.#superblock),
    );
  }

  /** Call it with the first change that needs the feature. The group is then committed by a checkpoint that has its bit. */
  useFeature(feature: Feature): void {
    if (hasFeature(this.#superblock, feature)) return;
    this.#superblock = withFeature(this.#superblock, feature);
    this.#unjournaled = true;
  }

  holdCheckpoint(): void {
    this.#checkpointHolds++;
  }

  releaseCheckpoint(): void {
    assert(--this.#checkpointHolds >= 0, 'a checkpoint is released once for each hold');
  }

  /** Ends a recovery. It leaves the ring's old records behind: what they held is in memory alone until the next checkpoint. */
  restartJournal(start: JournalStart, origin: Origin): void {
    this.#journal = new Journal(this.#device, ringOf(this.#superblock), start);
    this.#origin = origin;
    this.#unjournaled = true;
  }

  /** Runs transactions that let readers on other threads in after each change, and not only after their last. */
  showingEachChange(work: () => void): void {
    this.#showsEachChange = true;
    work();
    this.#showsEachChange = false;
  }

  /** Gives the offset in `body.bytes` at which to write a value, before calling `endPut`. */
  beginPut(key: Key, length: number): number {
    this.#prepareChange();
    return this.body.put(key.bytes, key.length, length);
  }

  endPut(key: Key, at: number, length: number): void {
    this.tree.put(key, this.body.bytes, at, length);
    if (this.#showsEachChange) this.cache.endChange();
  }

  put(key: Key, value: Uint8Array, from = 0, length = value.length): void {
    const at = this.beginPut(key, length);
    copyBytes(this.body.bytes, at, value, from, length);
    this.endPut(key, at, length);
  }

  /** Call it when the core has changed the tree, and cannot say how. Only a recovery mends that. */
  noteHalfMade(): void {
    this.#touched = true;
  }

  /** Notes changes that are in the tree already. */
  addIndexed(changes: Uint8Array): void {
    this.#noteChange();
    this.body.addEncoded(changes);
  }

  /** Stores a long value under `prefix` and a chunk's index. */
  putChunks(prefix: RecordKey, value: Uint8Array): void {
    const prefixLength = prefix.length;
    for (let index = 0, at = 0; at < value.length; index++, at += CHUNK_BYTES) {
      this.put(prefix.index(index), value, at, Math.min(CHUNK_BYTES, value.length - at));
      prefix.length = prefixLength;
    }
  }

  deleteChunks(prefix: RecordKey): void {
    const prefixLength = prefix.length;
    for (let index = 0; this.delete(prefix.index(index)); index++) prefix.length = prefixLength;
  }

  delete(key: Key): boolean {
    this.#prepareChange();
    this.body.delete(key.bytes, key.length);
    return this.tree.delete(key);
  }

  /** Makes claimed blocks part of a file. */
  allocate(block: number, count: number): void {
    this.#prepareChange();
    this.allocator.commit(block, count);
    this.body.allocate(block, count);
  }

  /** With `stillRead` the blocks keep their content, and the caller retires them later. */
  free(block: number, count: number, stillRead: boolean): void {
    this.#prepareChange();
    for (let i = 0; i < count; i++) this.blocks.drop(block + i, stillRead);
    this.allocator.uncommit(block, count);
    if (!stillRead) this.allocator.retire(block, count);
    this.body.free(block, count);
  }

  /** Gives up blocks that were freed while still read. */
  retire(block: number, count: number): void {
    for (let i = 0; i < count; i++) this.blocks.drop(block + i, false);
    this.allocator.retire(block, count);
  }

  /** Sets the content of a block that is new or still dirty, and gives its checksum. */
  store(block: number, source: Uint8Array, from: number): number {
    this.#touched = true;
    return this.blocks.store(block, source, from);
  }

  /** Writes new blocks past the cache, and puts their checksums in `map` from `first` on. */
  storeDirectly(map: Int32Array, first: number, count: number, source: Uint8Array, from: number): void {
    const block = map[2 * first];
    this.#device.write(viewOf(source, from, count * BLOCK_BYTES), block * BLOCK_BYTES);
    this.#directBlocks += count;
    this.#dropBehind.noteWritten(block, count);
    const { buffer, byteOffset } = source;
    for (let i = 0; i < count; i++) {
      const sum = checksum(new Uint8Array(buffer, byteOffset + from + i * BLOCK_BYTES, BLOCK_BYTES)) | 0;
      map[2 * (first + i) + 1] = sum;
      this.body.written(block + i, sum);
    }
  }

  /** Keeps half the cache clean, and up to `spareSlots` more, so that the next step finds the slots that it needs. */
  relieve(spareSlots = 0): void {
    const { slots } = this.cache.arena;
    const limit = (slots >> 1) - Math.min(spareSlots, slots >> 2);
    if (this.cache.dirtySlots <= limit) return;
    // A write that fails here leaves the state unusable, as one in mid-transaction does.
    const wasTouched = this.#touched;
    this.#touched = true;
    while (this.cache.dirtySlots > limit) {
      if (this.#writeBack(SLICE_BLOCKS) > 0) continue;
      if (this.#unjournaled) this.blocks.writeUncommitted();
      else this.blocks.commitData(this.body, this.mode === 'data');
    }
    this.#touched = wasTouched;
  }

  /** Shows the transaction's changes to readers on other threads. */
  endTransaction(): void {
    if (this.#touched) this.#ended++;
    this.#touched = false;
    this.cache.endChange();
  }

  /** Makes the next commit record the counters, even if nothing else has changed. */
  requireRecord(): void {
    if (this.#written === this.#ended && this.mode !== 'none') this.#ended++;
  }

  /** Whether the open group has as much data as its record would carry. */
  get groupIsBulky(): boolean {
    return this.mode !== 'none' && this.blocks.uncommittedBlocks + this.#directBlocks >= MAX_JOURNALED_BLOCKS;
  }

  /** Whether the open group should be committed before it grows further. */
  get groupIsFull(): boolean {
    const dataBytes = this.mode === 'data' ? this.blocks.uncommittedBlocks * BLOCK_BYTES : 0;
    return this.mode !== 'none' && (this.body.length + dataBytes) * 4 > this.#maxBodyBytes;
  }

  /** Commits the open group. Without a journal that takes a checkpoint, and is done only for a sync. */
  commit(sync: boolean): void {
    assert(!this.#touched, 'a group is committed between transactions');
    if (this.#written < this.#ended) {
      if (this.mode === 'none' && !sync) return;
      if (!this.#append()) this.checkpoint();
    }
    if (sync && this.#synced < this.#written) {
      this.#device.sync();
      this.#journal.noteSynced();
      this.#synced = this.#written;
      this.#syncing = undefined;
    }
  }

  get isSyncing(): boolean {
    return this.#syncing !== undefined;
  }

  /** Starts to sync what has been committed in the background, which must be ready. */
  beginSync(): void {
    if (this.#synced === this.#written) return;
    this.#syncing = { written: this.#written, sequence: this.#journal.noteSyncing() };
    this.#device.beginSync();
  }

  /** Takes note of a sync in the background, if it has ended. */
  pollSync(): void {
    if (this.#syncing === undefined || this.#device.background!.isUnderWay) return;
    this.#device.finishSync();
    assert(this.#synced <= this.#syncing.written && this.#syncing.written <= this.#written, 'syncs end in order');
    this.#journal.noteSynced(this.#syncing.sequence);
    this.#synced = this.#syncing.written;
    this.#syncing = undefined;
  }

  /** After an error: how many of this state's transactions the recovery that followed has found on the device. */
  survivorsAt({ generation, sequence }: Origin): number {
    const next = this.#journal.end.sequence;
    if (generation > this.#superblock.generation || sequence >= next) return this.#ended;
    // Records that were written can be missing only if the disk has lost them.
    return sequence === next - 1 ? this.#written : this.#checkpointed;
  }

  get changedSinceCheckpoint(): boolean {
    return this.#checkpointed < this.#ended || (this.allocator.retiredBlocks > 0 && this.#checkpointHolds === 0);
  }

  get wantsCheckpoint(): boolean {
    const { allocator } = this;
    const journal = this.#journal;
    if (!this.changedSinceCheckpoint) return false;
    return (
      journal.usedBytes * 2 > journal.sizeBytes ||
      (allocator.retiredBlocks > RETIRED_BLOCKS && this.#checkpointHolds === 0)
    );
  }

  /** Does a slice of a checkpoint, and gives true if that finished it. Slices outpace the requests between them. */
  advanceCheckpoint(): boolean {
    const slice = SLICE_BLOCKS + 2 * Math.max(0, this.cache.dirtySlots - this.#dirtyAfterSlice);
    const limit = this.#dirtyAfterSlice === 0 ? SLICE_BLOCKS : slice;
    if (this.cache.dirtySlots > limit && this.#writeBack(limit) > 0) {
      this.#dirtyAfterSlice = this.cache.dirtySlots;
      return false;
    }
    this.checkpoint();
    return true;
  }

  /** Makes the state in memory the durable one, empties the ring, and frees the space that only the old state used. */
  checkpoint(closing = false): void {
    this.#touched = true;
    this.#unjournaled = true;
    this.blocks.writeUncommitted();
    this.#saveAllocator();
    while (this.#writeBack(16 * SLICE_BLOCKS) > 0);
    this.#device.sync();

    const { root } = this.tree;
    assert(this.cache.dirtySlots === 0, 'a checkpoint has written every dirty block');
    if (CHECKS_EVERYTHING) this.allocator.checkCounts();
    const superblock: Superblock = {
      ...this.#superblock,
      ...this.#journal.end,
      generation: this.tree.generation,
      rootBlock: root.block,
      rootChecksum: root.checksum,
      treePages: root.pages,
      containers: this.allocator.containers,
      ...this.counters.values,
      clean: closing ? 1 : 0,
    };
    const encoded = encodeSuperblock(superblock);
    for (const block of SUPERBLOCKS) {
      this.#device.write(encoded, block * BLOCK_BYTES);
      this.#device.sync();
    }

    this.#superblock = superblock;
    this.tree.generation++;
    this.#journal.empty();
    this.#journal.noteSynced();
    this.blocks.returnSparePages();
    if (this.#checkpointHolds === 0) this.allocator.releaseRetired();
    this.body.length = 0;
    this.#touched = false;
    this.#unjournaled = false;
    this.#syncing = undefined;
    this.#directBlocks = this.#dirtyAfterSlice = 0;
    this.#checkpointed = this.#synced = this.#written = this.#ended;
    this.#counts.checkpoints++;
  }

  #prepareChange(): void {
    this.#noteChange();
    this.relieve();
  }

  #noteChange(): void {
    this.#touched = true;
    if (this.mode === 'none' || this.body.length > this.#maxBodyBytes) {
      this.#unjournaled = true;
      this.body.length = 0;
    }
  }

  /** False if the group cannot go to the ring. */
  #append(): boolean {
    if (this.#unjournaled || this.mode === 'none') return false;
    const { body, blocks } = this;
    blocks.commitData(
      body,
      this.mode === 'data' || blocks.uncommittedBlocks + this.#directBlocks <= MAX_JOURNALED_BLOCKS,
    );
    this.#directBlocks = 0;
    body.counters(this.counters);
    if (!this.#journal.makeRoom(body.length)) return false;
    this.#journal.append(body);
    body.length = 0;
    this.#written = this.#ended;
    this.#counts.records++;
    return true;
  }

  /** Data first: pages are likelier to be changed again. */
  #writeBack(limit: number): number {
    const count = this.blocks.writeJournaled(limit);
    const pages = count < limit ? this.tree.seal(limit - count) : [];
    for (const slot of CHECKS_EVERYTHING ? pages : []) {
      assert(isWellFormed(this.tree.view, this.cache.arena.offsetOf(slot)), 'a page that is written is well formed');
    }
    this.frozen.noteSealed(pages);
    this.blocks.writeSlots(pages);
    return count + pages.length;
  }

  /** Saving a container's record may move a page and so change another; this ends, since a page moves only once. */
  #saveAllocator(): void {
    const { allocator, tree } = this;
    const readersAreOut = (this.cache.arena.sequence() & 1) === 1;
    for (const container of allocator.changed) {
      allocator.changed.delete(container);
      this.relieve();
      const record = allocator.save(container);
      const key = this.#key.start(0, RecordType.container).index(container);
      if (record === undefined) tree.delete(key);
      else tree.put(key, record, 0, record.length);
    }
    if (!readersAreOut) this.cache.endChange();
  }
}
