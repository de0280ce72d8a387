/**
 * The shared memory of one partition's cache: block slots, their index, and the sequence numbers that guard them.
 *
 * One thread writes, any thread reads. A reader notes `sequence()`, reads, and trusts what it read only if `holds()`:
 * the number is odd during a change and moves whenever a slot is given to another block. Long copies are guarded by
 * the slots' own versions, so that writes elsewhere in the partition do not spoil them.
 */
import { roundUp } from '../base/bytes.js';
import { discardMemory } from '../base/libc.js';
import { BLOCK_BYTES } from '../base/limits.js';

/** Indexes into `header`. The hit counter, which readers write, and the epoch, which is seldom written, each have a cache line. */
export const Header = {
  sequence: 0,
  slots: 1,
  dataStart: 2,
  root: 3,
  locks: 4,
  /** 1 if the latest block to come in pushed another out. */
  full: 5,
  /** One more than the descriptor that callers may read blocks from; 0 if there is none. */
  device: 6,
  clock: 16,
  epoch: 32,
} as const;
const BLOCK_BITS = Math.log2(BLOCK_BYTES);
/** With their index they fill the 4 GiB that a Buffer can have. */
const MAX_SLOTS = 2 ** 20 - 2 ** 13;
const HITS_AT = 192;
const HEADER_BYTES = 256;

/** Stamps below those of the clock: read ahead and not yet asked for; asked for once. */
export const PREFETCHED = -1;
export const USED_ONCE = 0;

/** x64 keeps loads in order. Elsewhere a store-release keeps a reader's loads ahead of its check. */
const fence = process.arch === 'x64' ? undefined : new Int32Array(new SharedArrayBuffer(4));

const bucketsFor = (slots: number): number => 2 ** Math.ceil(Math.log2(slots * 2));
/** Enough for a hot set, and few enough to stay in the processor's cache. */
const hintsFor = (slots: number): number => Math.min(2 ** 15, 4 * bucketsFor(slots));
const indexBytesFor = (slots: number): number =>
  roundUp(HEADER_BYTES + 4 * (bucketsFor(slots) + 4 * slots + 2 * hintsFor(slots)) + slots, 64);

export class Arena {
  readonly bytes: Buffer;
  readonly view: DataView;
  readonly header: Int32Array;
  /** Reads answered on callers' threads, their blocks, and how many of those came from the host. Racing readers may lose a count. */
  readonly callerHits: Float64Array;
  readonly slots: number;
  /** A chained hash table from block to slot. Links hold slot + 1, so that zeroed memory is an empty table. */
  readonly heads: Int32Array;
  readonly links: Int32Array;
  readonly blocks: Int32Array;
  readonly versions: Int32Array;
  readonly stamps: Int32Array;
  /** For the tree: where keys were last found, two words each, and which slots hold its pages. */
  readonly hints: Int32Array;
  readonly isPage: Uint8Array;
  readonly #dataStart: number;
  readonly #shift: number;

  constructor(readonly buffer: SharedArrayBuffer) {
    this.bytes = Buffer.from(buffer);
    this.view = new DataView(buffer);
    this.header = new Int32Array(buffer, 0, HITS_AT / 4);
    this.callerHits = new Float64Array(buffer, HITS_AT, 3);
    this.slots = this.header[Header.slots];
    this.#dataStart = this.header[Header.dataStart];
    this.heads = new Int32Array(buffer, HEADER_BYTES, bucketsFor(this.slots));
    this.#shift = 32 - Math.log2(this.heads.length);
    const column = (index: number): Int32Array =>
      new Int32Array(buffer, HEADER_BYTES + 4 * (this.heads.length + index * this.slots), this.slots);
    this.links = column(0);
    this.blocks = column(1);
    this.versions = column(2);
    this.stamps = column(3);
    this.hints = new Int32Array(buffer, this.stamps.byteOffset + this.stamps.byteLength, 2 * hintsFor(this.slots));
    this.isPage = new Uint8Array(buffer, this.hints.byteOffset + this.hints.byteLength, this.slots);
  }

  static create(budgetBytes: number): Arena {
    const slots = Math.min(MAX_SLOTS, Math.floor(budgetBytes / BLOCK_BYTES));
    const dataStart = indexBytesFor(slots);
    const buffer = new SharedArrayBuffer(dataStart + slots * BLOCK_BYTES);
    const header = new Int32Array(buffer);
    header[Header.sequence] = 1;
    header[Header.slots] = slots;
    header[Header.dataStart] = dataStart;
    header[Header.clock] = 1;
    return new Arena(buffer);
  }

  bucketOf(block: number): number {
    return Math.imul(block, 0x9e3779b1) >>> this.#shift;
  }

  /** The slot that holds a block, or -1. The walk is bounded because a reader may see a chain in mid-change. */
  slotOf(block: number): number {
    let slot = this.heads[this.bucketOf(block)] - 1;
    for (let steps = this.slots; slot >= 0 && steps > 0; steps--) {
      if (this.blocks[slot] === block) return slot;
      slot = this.links[slot] - 1;
    }
    return -1;
  }

  offsetOf(slot: number): number {
    return this.#dataStart + slot * BLOCK_BYTES;
  }

  /** Some of the arena's bytes. It is quicker than `viewOf`, which has to ask for the buffer. */
  part(offset: number, length: number): Uint8Array {
    return new Uint8Array(this.buffer, offset, length);
  }

  slotAt(offset: number): number {
    return (offset - this.#dataStart) >>> BLOCK_BITS;
  }

  /** Notes a use, for eviction. */
  touch(slot: number): void {
    const stamp = this.stamps[slot];
    const now = stamp === PREFETCHED ? USED_ONCE : this.header[Header.clock];
    if (stamp !== now) this.stamps[slot] = now;
  }

  /** Makes the sequence number odd, until a cache takes the arena over and ends a change. */
  shutOutReaders(): void {
    Atomics.or(this.header, Header.sequence, 1);
    this.endEpoch();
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
    for (let slot = 0; slot < this.slots; slot++) Atomics.add(this.versions, slot, 1);
    discardMemory(this.bytes.subarray(this.#dataStart));
  }

  sequence(): number {
    return Atomics.load(this.header, Header.sequence);
  }

  holds(sequence: number): boolean {
    if (fence !== undefined) Atomics.store(fence, 0, 0);
    return Atomics.load(this.header, Header.sequence) === sequence;
  }

  slotHolds(slot: number, version: number): boolean {
    if (fence !== undefined) Atomics.store(fence, 0, 0);
    return Atomics.load(this.versions, slot) === version;
  }
}
