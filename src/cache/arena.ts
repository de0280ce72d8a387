/**
 * One thread's view of the shared memory of a partition's cache, with its own instance of the core over it.
 *
 * One thread writes, any thread reads. A reader notes `sequence()`, reads, and trusts what it read only if `holds()`:
 * the number is odd during a change and moves whenever a slot is given to another block. Long copies are guarded by
 * the slots' own versions, so that writes elsewhere in the partition do not spoil them.
 */
import { roundUp } from '../base/bytes.js';
import { checksum } from '../base/checksum.js';
import { coded, messageOf } from '../base/errors.js';
import { BLOCK_BYTES, MAX_PARTITION_IDS } from '../base/limits.js';
import { discardMemory } from '../base/platform/index.js';
import { formatSize } from '../base/units.js';
import * as At from './arena-layout.js';
import { type Core, type CoreHosts, loadCore } from './core.js';

/** Indexes into `header`. */
export const Header = {
  sequence: At.SEQUENCE / 4,
  root: At.ROOT_BLOCK / 4,
  lockSets: At.LOCK_SETS / 4,
  isRecovering: At.IS_RECOVERING / 4,
  full: At.IS_FULL / 4,
  device: At.DEVICE / 4,
  epoch: At.EPOCH / 4,
} as const;

const SEQUENCE = Header.sequence;
const WASM_PAGE_BYTES = 65536;
/** WebAssembly addresses 4 GiB. This many slots leave room in that for their index. */
const MAX_SLOTS = 2 ** 20 - 2 ** 14 - 2 ** 10;

/** x64 keeps loads in order. Elsewhere a store-release keeps a reader's loads ahead of its check. */
const fence = process.arch === 'x64' ? undefined : new Int32Array(new SharedArrayBuffer(4));

/** The memory of an arena, which can be posted to another thread. */
export type ArenaMemory = { readonly buffer: SharedArrayBuffer };

export class Arena {
  readonly buffer: SharedArrayBuffer;
  readonly bytes: Buffer;
  readonly view: DataView;
  /** The parts of fixed size, scratch areas included. */
  readonly header: Int32Array;
  readonly numbers: Float64Array;
  /** Reads answered on callers' threads, their blocks, and how many of those came from the host. Racing readers may lose a count. */
  readonly callerHits: Float64Array;
  readonly lockCounts: Int32Array;
  readonly slots: number;
  readonly blocks: Int32Array;
  readonly versions: Int32Array;
  readonly core: Core;
  readonly hosts: CoreHosts;
  /** The offset of this thread's scratch area. */
  readonly scratch: number;
  readonly slotOf: Core['slotOf'];
  readonly touch: Core['touch'];
  readonly #slotsStart: number;

  /** The worker has scratch area 0, and gives each other thread one of the rest. */
  constructor(
    readonly memory: ArenaMemory,
    scratchArea: number,
  ) {
    const { buffer } = memory;
    this.buffer = buffer;
    this.bytes = Buffer.from(buffer);
    this.view = new DataView(buffer);
    const header = new Int32Array(buffer, 0, At.COLUMNS / 4);
    this.header = header;
    this.numbers = new Float64Array(buffer, 0, At.COLUMNS / 8);
    this.callerHits = new Float64Array(buffer, At.CALLER_HITS, 3);
    this.lockCounts = new Int32Array(buffer, At.LOCK_COUNTS, 2 ** At.LOCK_HASH_BITS);
    this.slots = header[At.SLOT_COUNT / 4];
    this.#slotsStart = header[At.SLOTS_START / 4];
    this.blocks = new Int32Array(buffer, header[At.BLOCKS_START / 4], this.slots);
    this.versions = new Int32Array(buffer, header[At.VERSIONS_START / 4], this.slots);
    this.scratch = At.SCRATCH_AREAS + scratchArea * At.SCRATCH_BYTES;
    this.hosts = { checksumOfSlot: (slot) => checksum(this.part(this.offsetOf(slot), BLOCK_BYTES)) };
    this.core = loadCore(memory, this.hosts);
    this.core.attach(this.scratch, scratchArea === 0);
    this.slotOf = this.core.slotOf;
    this.touch = this.core.touch;
  }

  /** For the worker. */
  static create(budgetBytes: number): Arena {
    const slots = Math.min(MAX_SLOTS, Math.floor(budgetBytes / BLOCK_BYTES));
    const buckets = 2 ** Math.ceil(Math.log2(slots * 2));
    // Enough for a hot set, and few enough to stay in the processor's cache.
    const hints = Math.min(2 ** 15, 4 * buckets);
    const fields = new Map([
      [At.SEQUENCE, 1],
      [At.CLOCK, 1],
      [At.SLOT_COUNT, slots],
      [At.BUCKET_COUNT, buckets],
      [At.HINT_COUNT, hints],
    ]);
    let end = At.COLUMNS;
    const addColumn = (field: number, bytes: number): void => {
      fields.set(field, end);
      end += roundUp(bytes, 64);
    };
    addColumn(At.BUCKETS_START, 4 * buckets);
    addColumn(At.GHOSTS_START, 8 * buckets);
    addColumn(At.HINTS_START, 8 * hints);
    addColumn(At.USERS_START, 2 * slots);
    addColumn(At.USER_SLOTS_START, 4 * At.CACHE_USERS);
    for (const field of [At.IS_PAGE_START, At.PLACES_START]) addColumn(field, slots);
    for (const field of [At.LINKS_START, At.BLOCKS_START, At.VERSIONS_START, At.STAMPS_START])
      addColumn(field, 4 * slots);
    for (const field of [At.PINS_START, At.FREE_LIST_START, At.OLDER_START, At.NEWER_START])
      addColumn(field, 4 * slots + 4);
    end = roundUp(end, BLOCK_BYTES);
    addColumn(At.SLOTS_START, slots * BLOCK_BYTES);
    // Untouched, and so without cost, unless a bucket evicts.
    addColumn(At.USES_START, 8 * At.USE_HASHES);

    // Comparisons of keys read a few bytes past the last slot.
    const memory = allocateMemory(end + 8);
    const view = new DataView(memory.buffer);
    for (const [field, value] of fields) view.setInt32(field, value, true);
    return new Arena(memory, 0);
  }

  offsetOf(slot: number): number {
    return this.#slotsStart + slot * BLOCK_BYTES;
  }

  /** For eviction. Racing threads may note the same time, and two inodes may share one: each then seems the newer. */
  noteUse(ino: number): void {
    this.view.setFloat64(this.#useAt(ino), ++this.numbers[At.USE_CLOCK / 8], true);
  }

  /** 0 if it has not been used since the worker started. */
  lastUse(ino: number): number {
    return this.view.getFloat64(this.#useAt(ino), true);
  }

  /** Inodes that were made one after another are neighbours. */
  #useAt(ino: number): number {
    const hash = (ino / MAX_PARTITION_IDS + (ino % MAX_PARTITION_IDS) * 40_503) & (At.USE_HASHES - 1);
    return (this.header[At.USES_START / 4] >>> 0) + 8 * hash;
  }

  slotAt(offset: number): number {
    return (offset - this.#slotsStart) >>> 12;
  }

  /** Some of the arena's bytes. It is quicker than `viewOf`, which has to ask for the buffer. */
  part(offset: number, length: number): Uint8Array {
    return new Uint8Array(this.buffer, offset, length);
  }

  /** Makes the sequence number odd, until a cache takes the arena over and ends a change. */
  shutOutReaders(): void {
    Atomics.or(this.header, SEQUENCE, 1);
    this.endEpoch();
    // No later store can pass this load, nor the load those before it: see `advanceBeforeChange` in core/cache.ts.
    this.sequence();
  }

  /** Makes readers drop what they remember from earlier reads. Call it while the sequence number is odd. */
  endEpoch(): void {
    Atomics.add(this.header, Header.epoch, 1);
  }

  epoch(): number {
    return Atomics.load(this.header, Header.epoch);
  }

  /** Ends the arena's use, and gives its memory back. A reader that is in the midst of a copy will not believe it. */
  discard(): void {
    this.shutOutReaders();
    for (let slot = 0; slot < this.slots; slot++) this.core.rewrite(slot);
    discardMemory(this.bytes.subarray(this.#slotsStart));
  }

  sequence(): number {
    return Atomics.load(this.header, SEQUENCE);
  }

  holds(sequence: number): boolean {
    if (fence !== undefined) Atomics.store(fence, 0, 0);
    return Atomics.load(this.header, SEQUENCE) === sequence;
  }

  slotHolds(slot: number, version: number): boolean {
    if (fence !== undefined) Atomics.store(fence, 0, 0);
    return Atomics.load(this.versions, slot) === version;
  }
}

function allocateMemory(bytes: number): ArenaMemory {
  if (typeof WebAssembly === 'undefined')
    throw coded('ENOTSUP', 'bladefs needs WebAssembly, which --jitless turns off');
  const pages = Math.ceil(bytes / WASM_PAGE_BYTES);
  try {
    return new WebAssembly.Memory({ initial: pages, maximum: pages, shared: true });
  } catch (error) {
    const advice = 'under a limit on address space (ulimit -v), run Node with --disable-wasm-trap-handler';
    throw coded(
      'ENOMEM',
      `there is no memory for a cache of ${formatSize(bytes)} (${messageOf(error)}); ${advice}`,
      error,
    );
  }
}
