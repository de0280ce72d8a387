/**
 * The shared memory of a partition's intake: a ring of small writes that callers have posted and not waited for.
 *
 * One word, the gate, holds the ring's head and two flags. A caller sets `BUSY`, makes sure from the cache that its
 * write cannot be refused, adds it, and then moves the head with a swap that fails if the worker has set `SHUT`
 * meanwhile. The worker shuts the gate before it makes any other change, so what the caller found still holds when the
 * write is applied. Neither ever waits for the other.
 *
 * Positions count bytes and wrap at 32 bits. An entry starts inside the ring, and may run on into the slack behind it.
 */
import { type ByteString, dataViewOf } from '../base/bytes.js';
import { BLOCK_BYTES } from '../base/limits.js';
import { discardMemory } from '../base/platform/index.js';

export const BUSY = 1;
export const SHUT = 2;
const FLAGS = BUSY | SHUT;

/** Indexes into `words`. What callers write, what the worker writes and what seldom changes each have a cache line. */
export const Word = {
  gate: 0,
  /** The blocks that all entries so far may need. */
  charged: 1,
  /** The thread that has set `BUSY`, or 0. */
  holder: 2,
  applied: 16,
  /** Entries before this are in the journal, and may be overwritten. */
  released: 17,
  /** How much of `charged` no longer counts against the space set aside. */
  repaid: 18,
  /** 1 while the worker will look again soon without being woken. */
  watching: 19,
  /** 1 if the gate is open, or shut only for a moment. */
  offered: 32,
  /** 1 if entries must reach the file before they are acknowledged. */
  logged: 33,
  ringBytes: 34,
} as const;

/** Indexes into `numbers`. */
export const Count = {
  /** For the next posted file's inode. Nothing else takes one while the gate is open. */
  serial: 2,
  generation: 18,
  /** Tells its file from any other. */
  token: 19,
} as const;

const HEADER_BYTES = 192;
const MARK_BITS = 15;
const RING_AT = HEADER_BYTES + 4 * 2 ** MARK_BITS;
const LARGEST_ENTRY_BYTES = 66 * 1024;

/** The ring's file is outside a partition's capacity, so it is kept to about a hundredth of that. */
export const ringBytesFor = (capacityBytes: number = Number.POSITIVE_INFINITY): number =>
  Math.min(2 * 1024 * 1024, 2 ** Math.floor(Math.log2(capacityBytes / 128)));

const slackFor = (ringBytes: number): number => Math.min(LARGEST_ENTRY_BYTES, ringBytes / 2);
const inodeHash = (ino: number): number => Math.imul(ino | 0, 0x9e3779b1);

const rehash = (hash: number): number => Math.imul(hash ^ (hash >>> 15), 0x85ebca6b);

function nameHash(dir: number, name: ByteString): number {
  let hash = inodeHash(dir);
  for (let i = 0; i < name.length; i++) hash = Math.imul(hash ^ name.charCodeAt(i), 0x01000193);
  return Math.imul(hash, 0x9e3779b1);
}

export class IntakeMemory {
  readonly words: Int32Array;
  readonly numbers: Float64Array;
  /** The ring and its slack. */
  readonly bytes: Buffer;
  readonly view: DataView;
  readonly ringBytes: number;
  readonly maxEntryBytes: number;
  /** The most that the entries in the ring may need, and so the space that is set aside while the gate is open. */
  readonly creditBlocks: number;
  /** By the hash of an inode or a name: where the last entry that changes it ends. */
  readonly #marks: Int32Array;

  constructor(readonly buffer: SharedArrayBuffer) {
    this.words = new Int32Array(buffer, 0, HEADER_BYTES / 4);
    this.numbers = new Float64Array(buffer, 0, HEADER_BYTES / 8);
    this.bytes = Buffer.from(buffer, RING_AT);
    this.view = dataViewOf(this.bytes);
    this.ringBytes = this.words[Word.ringBytes];
    this.maxEntryBytes = slackFor(this.ringBytes);
    this.creditBlocks = (4 * this.ringBytes) / BLOCK_BYTES;
    this.#marks = new Int32Array(buffer, HEADER_BYTES, 2 ** MARK_BITS);
  }

  /** `ringBytes` is a power of two. */
  static create(ringBytes: number): IntakeMemory {
    const buffer = new SharedArrayBuffer(RING_AT + ringBytes + slackFor(ringBytes));
    const words = new Int32Array(buffer);
    words[Word.gate] = SHUT;
    words[Word.ringBytes] = ringBytes;
    return new IntakeMemory(buffer);
  }

  get token(): number {
    return this.numbers[Count.token];
  }

  get head(): number {
    return Atomics.load(this.words, Word.gate) & ~FLAGS;
  }

  /** Of entries that are not applied yet. */
  get backlogBytes(): number {
    const applied = Atomics.load(this.words, Word.applied);
    return (this.head - applied) | 0;
  }

  offsetOf(position: number): number {
    return position & (this.ringBytes - 1);
  }

  /** Some of `bytes`. */
  part(at: number, length: number): Uint8Array {
    return new Uint8Array(this.buffer, RING_AT + at, length);
  }

  /** For the entry that is about to end at `end`. */
  markInode(ino: number, end: number): void {
    this.#marks[inodeHash(ino) >>> (32 - MARK_BITS)] = end;
  }

  /** A name has two marks, since every new file asks about one, and a false alarm makes it wait. */
  markName(dir: number, name: ByteString, end: number): void {
    const hash = nameHash(dir, name);
    this.#marks[hash >>> (32 - MARK_BITS)] = this.#marks[rehash(hash) >>> (32 - MARK_BITS)] = end;
  }

  /** Whether an entry that is not applied yet may change the inode. */
  changesInode(ino: number): boolean {
    return this.#mayBeBehind && this.#isAhead(inodeHash(ino));
  }

  changesName(dir: number, name: ByteString): boolean {
    if (!this.#mayBeBehind) return false;
    const hash = nameHash(dir, name);
    return this.#isAhead(hash) && this.#isAhead(rehash(hash));
  }

  /** Call it once the gate is shut for good. */
  discard(): void {
    discardMemory(this.bytes);
  }

  /** Plain loads will do: a write that was acknowledged before a read began has been stored before it, too. */
  get #mayBeBehind(): boolean {
    return (this.words[Word.gate] & ~FLAGS) !== this.words[Word.applied];
  }

  #isAhead(hash: number): boolean {
    const applied = Atomics.load(this.words, Word.applied);
    const aheadBytes = (this.#marks[hash >>> (32 - MARK_BITS)] - applied) | 0;
    // A mark from two gigabytes ago looks like one far ahead.
    return aheadBytes > 0 && aheadBytes <= 2 ** 28;
  }
}
