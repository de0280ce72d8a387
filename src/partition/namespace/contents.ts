/**
 * The bytes of files: inline in the inode when small, otherwise in blocks mapped a window of 64 at a time.
 *
 * A block on the device is never changed: new bytes go to a new block. Bytes past the end of a file's last block are
 * zero. These methods change the `StoredInode` that they are given, and the caller saves it.
 */
import { LRUCache } from 'lru-cache';
import { copyBytes, NO_BYTES, ownedCopy, viewOf } from '../../base/bytes.js';
import { BLOCK_BYTES, MAX_EXTENT_BLOCKS, PIECE_BYTES, SPAN_BYTES } from '../../base/limits.js';
import { INLINE_BYTES, PREFIX_BYTES, RecordKey, RecordType, WINDOW_SLOT_BYTES } from '../../format/records.js';
import type { Queries } from '../../lookup/queries.js';
import { isEvictable } from '../../qos/policy.js';
import type { Storage } from '../storage/storage.js';
import { AllocationUnits } from '../storage/units.js';
import { type Snapshot, Snapshots, type StoredInode } from './held-versions.js';

/** A run this long goes past the cache: it would push out much, and is seldom read back soon. */
const DIRECT_BLOCKS = 32;
/** So does a shorter one in a group that is writing much anyway. */
export const BULK_DIRECT_BLOCKS = 8;
const MAX_SEQUENTIAL_FILES = 256;
const SEQUENTIAL_READS = 2;

interface ReadHistory {
  /** A read that starts in this range continues the one before. */
  from: number;
  to: number;
  streak: number;
}

export class Contents {
  readonly snapshots: Snapshots;
  readonly units: AllocationUnits;
  readonly #storage: Storage;
  readonly #queries: Queries;
  readonly #key = new RecordKey();
  readonly #prefix = new RecordKey();
  /** The window in hand, as block and checksum pairs. */
  readonly #map = new Int32Array(2 * MAX_EXTENT_BLOCKS);
  readonly #mapBytes = Buffer.from(this.#map.buffer);
  readonly #result = Buffer.alloc(PIECE_BYTES);
  /** The first and last blocks of a write that covers them only in part. */
  readonly #head = Buffer.alloc(BLOCK_BYTES);
  readonly #tail = Buffer.alloc(BLOCK_BYTES);
  readonly #history = new LRUCache<number, ReadHistory>({ max: MAX_SEQUENTIAL_FILES });

  constructor(storage: Storage, queries: Queries) {
    this.#storage = storage;
    this.#queries = queries;
    this.snapshots = new Snapshots(storage);
    this.units = new AllocationUnits(storage.allocator);
  }

  /** At most a piece, valid until the next read. */
  read(file: StoredInode, position: number, maxLength: number, readahead: boolean, snapshot?: Snapshot): Uint8Array {
    if (isEvictable(file.inode.policy)) this.#storage.cache.arena.noteUse(file.ino);
    const length = Math.min(maxLength, PIECE_BYTES, file.inode.size - position);
    if (length <= 0) return NO_BYTES;
    if (file.inode.size <= INLINE_BYTES) return viewOf(file.body, position, length);
    const ahead = readahead && position + length < file.inode.size && this.#isSequential(file.ino, position, length);
    return this.#readInto(file, position, length, undefined, ahead, snapshot);
  }

  /** The maps of a span's windows, joined, and valid until the next read. A block that is not on the device shows as a hole. */
  locate(snapshot: Snapshot, position: number): Uint8Array {
    const map = this.#map;
    const first = Math.floor(position / PIECE_BYTES);
    const windows = SPAN_BYTES / PIECE_BYTES;
    for (let index = 0; index < windows; index++) {
      this.#loadWindowToRead(snapshot.file, first + index, snapshot);
      for (let at = 0; at < map.length; at += 2)
        if (map[at] !== 0 && this.#storage.blocks.isDirty(map[at])) map[at] = 0;
      this.#mapBytes.copy(this.#result, index * map.byteLength);
    }
    return viewOf(this.#result, 0, windows * map.byteLength);
  }

  write(file: StoredInode, position: number, data: Uint8Array): void {
    const { inode } = file;
    const end = position + data.length;
    if (data.length === 0) return;
    if (end <= INLINE_BYTES && inode.size <= INLINE_BYTES) {
      if (position === 0 && end >= inode.size) file.body = data;
      else {
        const body = Buffer.concat([file.body], Math.max(inode.size, end));
        body.set(data, position);
        file.body = body;
      }
    } else {
      if (inode.size <= INLINE_BYTES) this.#moveOutOfLine(file);
      this.#writeBlocks(file, position, data);
    }
    inode.size = Math.max(inode.size, end);
  }

  resize(file: StoredInode, size: number): void {
    const { inode } = file;
    if (size === inode.size) return;
    if (size <= INLINE_BYTES) {
      const body = size === 0 ? NO_BYTES : Buffer.concat([this.read(file, 0, size, false)], size);
      if (inode.size > INLINE_BYTES) this.freeFrom(file, 0, Number.POSITIVE_INFINITY);
      file.body = body;
    } else if (inode.size <= INLINE_BYTES) {
      this.#moveOutOfLine(file);
    } else if (size < inode.size) {
      const cut = size % BLOCK_BYTES;
      if (cut > 0 && this.#blockAt(file, Math.floor(size / BLOCK_BYTES)) !== 0) {
        this.#writeBlocks(file, size, Buffer.alloc(BLOCK_BYTES - cut));
      }
      this.freeFrom(file, Math.ceil(size / BLOCK_BYTES), Number.POSITIVE_INFINITY);
    }
    inode.size = size;
  }

  /** Frees the blocks of a file that is not inline, from `fileBlock` on. False if more than `maxWindows` are left. */
  freeFrom(file: StoredInode, fileBlock: number, maxWindows: number): boolean {
    this.units.release(file.ino);
    let window = Math.floor(fileBlock / MAX_EXTENT_BLOCKS);
    let first = fileBlock - window * MAX_EXTENT_BLOCKS;
    for (let done = 0; window >= 0; done++, first = 0) {
      if (done === maxWindows) return false;
      this.#loadWindow(file, window, true);
      this.#freeSlots(file, first, MAX_EXTENT_BLOCKS - first);
      this.#saveWindow(file, window);
      window = file.inode.size > (window + 1) * PIECE_BYTES ? this.#windowAfter(file.ino, window) : -1;
    }
    return true;
  }

  #isSequential(ino: number, position: number, length: number): boolean {
    const last = this.#history.get(ino);
    const streak = last !== undefined && position >= last.from && position <= last.to ? last.streak + 1 : 1;
    const end = position + length;
    // Callers take what is read ahead from the cache themselves, so the next read seen here may be well past this one.
    const unit = streak >= SEQUENTIAL_READS ? PIECE_BYTES : BLOCK_BYTES;
    this.#history.set(ino, { from: end, to: Math.ceil(end / unit) * unit, streak });
    return streak >= SEQUENTIAL_READS;
  }

  /** Without `into`, the bytes are valid until the next read, and those of a single run are not copied. */
  #readInto(
    file: StoredInode,
    position: number,
    length: number,
    into: Buffer | undefined,
    ahead: boolean,
    snapshot?: Snapshot,
  ): Uint8Array {
    const target = into ?? this.#result;
    const { blocks } = this.#storage;
    const map = this.#map;
    for (let at = 0, loaded = -1; at < length; ) {
      const fileBlock = Math.floor((position + at) / BLOCK_BYTES);
      const window = Math.floor(fileBlock / MAX_EXTENT_BLOCKS);
      const slot = fileBlock - window * MAX_EXTENT_BLOCKS;
      const skip = position + at - fileBlock * BLOCK_BYTES;
      if (window !== loaded) this.#loadWindowToRead(file, window, snapshot);
      loaded = window;
      const block = map[2 * slot];
      let part = Math.min(length - at, BLOCK_BYTES - skip);
      if (block === 0) target.fill(0, at, at + part);
      else if (!blocks.copyCached(block, skip, part, target, at)) {
        const needed = Math.ceil((skip + length - at) / BLOCK_BYTES);
        const limit = Math.min(MAX_EXTENT_BLOCKS - slot, ahead ? MAX_EXTENT_BLOCKS : needed);
        let count = 1;
        while (count < limit && map[2 * (slot + count)] === block + count && !blocks.isCached(block + count)) count++;
        const wanted = Math.min(count, needed);
        part = Math.min(length - at, wanted * BLOCK_BYTES - skip);
        // The cache could not keep a file of this size, so its long reads do not displace what the cache can keep.
        const passes = wanted >= DIRECT_BLOCKS && file.inode.blocks > blocks.cache.arena.slots;
        const run = blocks.fetch(map, slot, wanted, passes ? wanted : count, !passes);
        if (into === undefined && part === length) return viewOf(run, skip, length);
        copyBytes(target, at, run, skip, part);
      }
      at += part;
    }
    return viewOf(target, 0, length);
  }

  #moveOutOfLine(file: StoredInode): void {
    const bytes = file.body;
    file.body = NO_BYTES;
    if (bytes.length > 0) this.#writeBlocks(file, 0, bytes);
  }

  /** Fills `edge` with a block's present bytes, overlaid with those of the write that fall in it. */
  #mergeEdge(
    file: StoredInode,
    fileBlock: number,
    position: number,
    data: Uint8Array,
    edge: Buffer,
  ): Buffer | undefined {
    const start = fileBlock * BLOCK_BYTES;
    const from = Math.max(position, start);
    const to = Math.min(position + data.length, start + BLOCK_BYTES);
    if (to - from === BLOCK_BYTES) return undefined;
    if (file.inode.blocks === 0) edge.fill(0);
    else this.#readInto(file, start, BLOCK_BYTES, edge, false);
    copyBytes(edge, from - start, data, from - position, to - from);
    return edge;
  }

  #writeBlocks(file: StoredInode, position: number, data: Uint8Array): void {
    const storage = this.#storage;
    const map = this.#map;
    const first = Math.floor(position / BLOCK_BYTES);
    const last = Math.floor((position + data.length - 1) / BLOCK_BYTES);
    // Read before anything changes, so that a damaged block fails this write alone.
    const head = this.#mergeEdge(file, first, position, data, this.#head);
    const tail = last > first ? this.#mergeEdge(file, last, position, data, this.#tail) : undefined;
    const store = (block: number, fileBlock: number): number => {
      const edge = fileBlock === first ? head : fileBlock === last ? tail : undefined;
      return edge ? storage.store(block, edge, 0) : storage.store(block, data, fileBlock * BLOCK_BYTES - position);
    };
    const heldBlocks = position + data.length > file.inode.size ? file.inode.blocks : 0;
    const canRewrite = this.snapshots.of(file.ino) === undefined;
    const isRewritable = (slot: number): boolean =>
      map[2 * slot] !== 0 &&
      canRewrite &&
      storage.blocks.isDirty(map[2 * slot]) &&
      !storage.frozen.reaches(map[2 * slot]);

    for (let window = Math.floor(first / MAX_EXTENT_BLOCKS); window * MAX_EXTENT_BLOCKS <= last; window++) {
      const base = window * MAX_EXTENT_BLOCKS;
      const end = Math.min(last - base + 1, MAX_EXTENT_BLOCKS);
      this.#loadWindow(file, window, true);
      for (let slot = Math.max(first - base, 0); slot < end; ) {
        storage.relieve();
        if (isRewritable(slot)) {
          map[2 * slot + 1] = store(map[2 * slot], base + slot);
          slot++;
          continue;
        }
        let count = 1;
        while (slot + count < end && !isRewritable(slot + count)) count++;
        const block = this.units.claim(file.ino, count, heldBlocks);
        count = this.units.granted;
        storage.allocate(block, count);
        this.#freeSlots(file, slot, count);
        file.inode.blocks += count;
        for (let i = 0; i < count; i++) map[2 * (slot + i)] = block + i;

        const wholeFrom = head && base + slot === first ? 1 : 0;
        const wholeTo = tail && base + slot + count - 1 === last ? count - 1 : count;
        const direct =
          wholeTo - wholeFrom >= (storage.groupIsBulky ? BULK_DIRECT_BLOCKS : DIRECT_BLOCKS) && storage.mode !== 'data';
        if (direct) {
          const from = (base + slot + wholeFrom) * BLOCK_BYTES - position;
          storage.storeDirectly(map, slot + wholeFrom, wholeTo - wholeFrom, data, from);
        }
        for (let i = 0; i < count; i++) {
          if (direct && i >= wholeFrom && i < wholeTo) continue;
          storage.relieve();
          map[2 * (slot + i) + 1] = store(block + i, base + slot + i);
        }
        slot += count;
      }
      this.#saveWindow(file, window);
    }
  }

  #freeSlots(file: StoredInode, first: number, count: number): void {
    const map = this.#map;
    const watched = this.snapshots.of(file.ino);
    for (let slot = first, end = first + count; slot < end; ) {
      const block = map[2 * slot];
      let run = 1;
      if (block !== 0) {
        while (slot + run < end && map[2 * (slot + run)] === block + run) run++;
        this.#storage.free(block, run, watched !== undefined);
        watched?.keptRuns.push(block, run);
        file.inode.blocks -= run;
        map.fill(0, 2 * slot, 2 * (slot + run));
      }
      slot += run;
    }
  }

  #blockAt(file: StoredInode, fileBlock: number): number {
    this.#loadWindow(file, Math.floor(fileBlock / MAX_EXTENT_BLOCKS), false);
    return this.#map[2 * (fileBlock % MAX_EXTENT_BLOCKS)];
  }

  #loadWindowToRead(file: StoredInode, window: number, snapshot: Snapshot | undefined): void {
    const kept = snapshot?.windows.get(window);
    if (kept === undefined) this.#loadWindow(file, window, false);
    else this.#map.set(kept);
  }

  #loadWindow(file: StoredInode, window: number, toChange: boolean): void {
    const queries = this.#queries;
    this.#map.fill(0);
    if (window === 0) {
      copyBytes(this.#mapBytes, 0, file.body, 0, file.body.length);
      return;
    }
    const at = queries.findWindow(file.ino, window);
    copyBytes(this.#mapBytes, 0, queries.tree.bytes, at, queries.windowBytes);
    for (const { windows } of (toChange && this.snapshots.of(file.ino)?.snapshots) || []) {
      if (!windows.has(window)) windows.set(window, this.#map.slice());
    }
  }

  #saveWindow(file: StoredInode, window: number): void {
    let slots = MAX_EXTENT_BLOCKS;
    while (slots > 0 && this.#map[2 * slots - 2] === 0) slots--;
    const length = slots * WINDOW_SLOT_BYTES;
    if (window === 0) {
      file.body = ownedCopy(this.#mapBytes, 0, length);
      return;
    }
    const key = this.#key.start(file.ino, RecordType.window).index(window);
    if (length === 0) this.#storage.delete(key);
    else this.#storage.put(key, this.#mapBytes, 0, length);
  }

  /** The next window that has blocks, or -1. */
  #windowAfter(ino: number, window: number): number {
    let next = -1;
    const visit = (key: number): boolean => {
      next = this.#queries.tree.view.getUint32(key + PREFIX_BYTES);
      return false;
    };
    const from = this.#key.start(ino, RecordType.window).index(window + 1);
    this.#queries.scan(this.#prefix.start(ino, RecordType.window), visit, from);
    return next;
  }
}
