/**
 * A queue of variable-size frames in shared memory, for one writing and one reading thread.
 *
 * A frame is a length word, a flag word and its bytes, padded to 8. It never wraps: a marker sends the reader back to
 * the start. A message is encoded in place where there is room. Otherwise it is copied in as room comes, and one longer
 * than half the ring as several frames, which the reader joins.
 */

import { copyBytes, dataViewOf, NO_BYTES, ownedCopy } from '../../base/bytes.js';
import { discardMemory } from '../../base/platform/index.js';
import { Decoder, Encoder } from '../../protocol/codec.js';
import { RING_FRAME_HEADER as FRAME_HEADER_BYTES } from '../../protocol/put-layout.js';

/** Each side's position has a cache line of its own. */
const Word = { head: 0, tail: 16, writerWaits: 32 } as const;
const HEADER_BYTES = 192;
const WRAP = -1;
/** A ring whose reader keeps up uses about this much of its memory. */
const HOT_BYTES = 128 * 1024;

const encoder = new Encoder();

export const ringBytes = (capacityBytes: number): number => HEADER_BYTES + capacityBytes;
const frameBytes = (length: number): number => FRAME_HEADER_BYTES + ((length + 7) & ~7);

class RingMemory {
  protected readonly header: Int32Array;
  protected readonly words: Int32Array;
  protected readonly bytes: Buffer;
  readonly view: DataView;
  readonly #buffer: SharedArrayBuffer;
  readonly #byteOffset: number;

  /** `capacityBytes` is a power of two. */
  constructor(buffer: SharedArrayBuffer, byteOffset: number, capacityBytes: number) {
    this.header = new Int32Array(buffer, byteOffset, HEADER_BYTES / 4);
    this.words = new Int32Array(buffer, byteOffset + HEADER_BYTES, capacityBytes / 4);
    this.bytes = Buffer.from(buffer, byteOffset + HEADER_BYTES, capacityBytes);
    this.view = dataViewOf(this.bytes);
    this.#buffer = buffer;
    this.#byteOffset = byteOffset + HEADER_BYTES;
  }

  part(at: number, length: number): Uint8Array {
    return new Uint8Array(this.#buffer, this.#byteOffset + at, length);
  }

  /** Call it once nobody will read the ring again. */
  discard(): void {
    discardMemory(this.bytes);
  }
}

export class RingWriter extends RingMemory {
  #head = 0;
  /** Where it next asks whether it can go back to the start. */
  #lookAtBytes = HOT_BYTES;
  #lastLength = 0;
  #seenTail = 0;
  /** What did not fit, and how much of the first of it has gone since. */
  readonly #overflow: Buffer[] = [];
  #sentBytes = 0;
  #spare: Buffer = NO_BYTES;

  /** While this holds, the owner should produce nothing that can wait. */
  get isBacklogged(): boolean {
    return this.#overflow.length > 0;
  }

  /** Begins a message, in place in the ring if it can. `end` must follow before any other ring of this thread begins. */
  begin(): Encoder {
    if (this.#overflow.length > 0) return encoder.reset();
    const capacity = this.bytes.length;
    let at = this.#head & (capacity - 1);
    if (at >= this.#lookAtBytes || ((this.#head - this.#seenTail) | 0) > capacity / 4) at = this.#rewind(at);
    const limit = Math.min(capacity, at + capacity - ((this.#head - this.#seenTail) | 0));
    return limit === at ? encoder.reset() : encoder.resetOver(this.bytes, this.view, at + FRAME_HEADER_BYTES, limit);
  }

  /** Sends the message, which must not be empty, and gives its length. */
  end(): number {
    const { bytes, start } = encoder;
    const length = encoder.length - start;
    if (bytes === this.bytes) this.#publish(start - FRAME_HEADER_BYTES, length, false, 0);
    else {
      const sent = this.#overflow.length === 0 ? this.#push(bytes, 0, length) : 0;
      if (sent < length) this.#overflow.push(this.#keep(bytes, sent, length - sent));
    }
    return length;
  }

  /** Moves on what did not fit. True if the reader has something new. */
  flush(): boolean {
    const before = this.#head;
    let done = 0;
    for (const rest of this.#overflow) {
      this.#sentBytes = this.#push(rest, this.#sentBytes, rest.length);
      if (this.#sentBytes < rest.length) break;
      this.#sentBytes = 0;
      done++;
    }
    if (done > 0) this.#overflow.splice(0, done);
    return this.#head !== before;
  }

  /** Goes back to the start if the reader is past the frames there, so that a ring touches only the memory that it needs. */
  #rewind(at: number): number {
    const capacity = this.bytes.length;
    this.#seenTail = Atomics.load(this.header, Word.tail);
    const unreadBytes = (this.#head - this.#seenTail) | 0;
    this.#lookAtBytes = at + HOT_BYTES / 4;
    if (at - unreadBytes < Math.max(HOT_BYTES, 8 * this.#lastLength) || 8 * unreadBytes > at) return at;
    this.words[at >> 2] = WRAP;
    this.#head = (this.#head + capacity - at) | 0;
    Atomics.store(this.header, Word.head, this.#head);
    return 0;
  }

  /** A bulk writer overflows with every piece, and a new buffer for each would stop its thread for full collections. */
  #keep(source: Uint8Array, from: number, length: number): Buffer {
    if (this.#overflow.length > 0 || length > this.bytes.length / 2) return ownedCopy(source, from, length);
    if (this.#spare.length < length) this.#spare = Buffer.allocUnsafeSlow(length);
    copyBytes(this.#spare, 0, source, from, length);
    return this.#spare.subarray(0, length);
  }

  #push(source: Uint8Array, start: number, end: number): number {
    const capacity = this.bytes.length;
    let from = start;
    while (from < end) {
      const length = Math.min(end - from, capacity / 2 - FRAME_HEADER_BYTES);
      const size = frameBytes(length);
      let at = this.#head & (capacity - 1);
      const skipped = at + size > capacity ? capacity - at : 0;
      if (!this.#hasRoom(skipped + size)) break;
      if (skipped > 0) {
        this.words[at >> 2] = WRAP;
        at = 0;
      }
      copyBytes(this.bytes, at + FRAME_HEADER_BYTES, source, from, length);
      from += length;
      this.#publish(at, length, from < end, skipped);
    }
    return from;
  }

  #publish(at: number, length: number, more: boolean, skippedBytes: number): void {
    if (at === 0) this.#lookAtBytes = HOT_BYTES;
    this.#lastLength = length;
    this.words[at >> 2] = length;
    this.words[(at >> 2) + 1] = more ? 1 : 0;
    this.#head = (this.#head + skippedBytes + frameBytes(length)) | 0;
    Atomics.store(this.header, Word.head, this.#head);
  }

  #hasRoom(size: number): boolean {
    const limit = this.bytes.length - size;
    if (((this.#head - this.#seenTail) | 0) <= limit) return true;
    this.#seenTail = Atomics.load(this.header, Word.tail);
    if (((this.#head - this.#seenTail) | 0) <= limit) return true;
    // The reader may have made room just before it could see the flag, so look once more.
    Atomics.store(this.header, Word.writerWaits, 1);
    this.#seenTail = Atomics.load(this.header, Word.tail);
    return ((this.#head - this.#seenTail) | 0) <= limit;
  }
}

export class RingReader extends RingMemory {
  readonly #inRing: Decoder;
  readonly #wakeWriter: () => void;
  #tail = 0;
  #seenHead = 0;
  #parts: Buffer[] = [];
  #message: Decoder | undefined;
  #messageBytes = 0;

  /** With `copies`, data fields are copied out of the ring as they are decoded. */
  constructor(
    buffer: SharedArrayBuffer,
    byteOffset: number,
    capacityBytes: number,
    copies: boolean,
    wakeWriter: () => void,
  ) {
    super(buffer, byteOffset, capacityBytes);
    this.#inRing = new Decoder(this.bytes, copies);
    this.#wakeWriter = wakeWriter;
  }

  /** The oldest whole message. It stays in place until `drop`. */
  peek(): Decoder | undefined {
    while (this.#message === undefined) {
      if (this.#tail === this.#seenHead) this.#seenHead = Atomics.load(this.header, Word.head);
      if (this.#tail === this.#seenHead) break;
      const at = this.#tail & (this.bytes.length - 1);
      const length = this.words[at >> 2];
      if (length === WRAP) this.#advance(this.bytes.length - at);
      else this.#take(at + FRAME_HEADER_BYTES, length, this.words[(at >> 2) + 1] !== 0);
    }
    return this.#message;
  }

  /** After `peek`: where the message's frame starts, or -1 if it was joined from several. */
  get at(): number {
    return this.#message === this.#inRing ? this.#tail & (this.bytes.length - 1) : -1;
  }

  /** How much has been written from `at` on, up to the ring's end. */
  get readyBytes(): number {
    this.#seenHead = Atomics.load(this.header, Word.head);
    return Math.min((this.#seenHead - this.#tail) | 0, this.bytes.length - (this.#tail & (this.bytes.length - 1)));
  }

  drop(): void {
    this.dropFrames(this.#messageBytes);
  }

  /** Drops whole frames from `at` on. */
  dropFrames(bytes: number): void {
    this.#message = undefined;
    this.#advance(bytes);
  }

  #take(at: number, length: number, more: boolean): void {
    if (!more && this.#parts.length === 0) {
      this.#message = this.#inRing.over(at, length);
      this.#messageBytes = frameBytes(length);
      return;
    }
    this.#parts.push(ownedCopy(this.bytes, at, length));
    this.#advance(frameBytes(length));
    if (more) return;
    this.#message = new Decoder(Buffer.concat(this.#parts), this.#inRing.copies);
    this.#messageBytes = 0;
    this.#parts = [];
  }

  #advance(size: number): void {
    const { header } = this;
    this.#tail = (this.#tail + size) | 0;
    Atomics.store(header, Word.tail, this.#tail);
    if (Atomics.load(header, Word.writerWaits) === 0) return;
    Atomics.store(header, Word.writerWaits, 0);
    this.#wakeWriter();
  }
}
