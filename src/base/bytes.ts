/** Copies that stay fast on shared memory, and byte strings. */
import { Buffer } from 'node:buffer';
import { markAsUntransferable } from 'node:worker_threads';

export const NO_BYTES: Buffer = Buffer.alloc(0);

const LOOP_BYTES = 24;
/** Up to this length even a byte at a time is quicker than `fill`, which checks its arguments in JavaScript. */
const SET_BYTES = 1024;

/**
 * Copies between ranges that do not overlap. On shared memory `set` and `copy` fall to a byte at a time unless both
 * ends agree modulo 8; `fill` with a source is a plain memcpy at any alignment.
 */
export function copyBytes(target: Buffer, at: number, source: Uint8Array, from: number, length: number): void {
  if (length <= LOOP_BYTES) {
    for (let i = 0; i < length; i++) target[at + i] = source[from + i];
    return;
  }
  const part = length === source.length ? source : viewOf(source, from, length);
  if (length <= SET_BYTES) target.set(part, at);
  else target.fill(part, at, at + length);
}

/** Up to this length `copyShort` is quicker than `copyBytes`. */
export const SHORT_BYTES = 768;

/** As `copyBytes`, a word at a time and with no call into the runtime. */
export function copyShort(target: DataView, at: number, source: DataView, from: number, length: number): void {
  let i = 0;
  for (; i + 4 <= length; i += 4) target.setInt32(at + i, source.getInt32(from + i, true), true);
  for (; i < length; i++) target.setUint8(at + i, source.getUint8(from + i));
}

/** A cheaper `subarray`: it does not look up the species constructor. */
export function viewOf(source: Uint8Array, from: number, length: number): Uint8Array {
  return new Uint8Array(source.buffer, source.byteOffset + from, length);
}

/** The same memory as a Buffer. */
export function asBuffer(view: ArrayBufferView): Buffer {
  return view instanceof Buffer ? view : Buffer.from(view.buffer, view.byteOffset, view.byteLength);
}

const SLAB_BYTES = 128 * 1024;

/**
 * Uninitialised memory for results, in slices of a larger block. Node pools buffers under 4 KiB; this does the same up
 * to 16 KiB, where a buffer of its own costs several times the rest of a cached read.
 */
class Slab {
  readonly #sizeBytes: number;
  #buffer = new ArrayBuffer(0);
  #usedBytes: number;
  view: DataView = new DataView(this.#buffer);
  /** Where in `view` the latest slice starts. */
  at = 0;

  constructor(sizeBytes: number) {
    this.#sizeBytes = sizeBytes;
    this.#usedBytes = sizeBytes;
  }

  take(length: number): Buffer {
    if (this.#usedBytes + length >= this.#sizeBytes) {
      this.#buffer = Buffer.allocUnsafeSlow(this.#sizeBytes).buffer;
      markAsUntransferable(this.#buffer);
      this.view = new DataView(this.#buffer);
      this.#usedBytes = 0;
    }
    this.at = this.#usedBytes;
    this.#usedBytes += (length + 7) & ~7;
    return Buffer.from(this.#buffer, this.at, length);
  }
}

/** A slice that is kept holds its whole block, so short ones come from smaller blocks. */
const shortSlab = new Slab(SLAB_BYTES / 8);
const slab = new Slab(SLAB_BYTES);

export function allocate(length: number): Buffer {
  if (length <= SHORT_BYTES) return Buffer.allocUnsafe(length);
  if (bytesToTeachMalloc > 0) teachMalloc(length);
  return length > SLAB_BYTES / 8 ? Buffer.allocUnsafe(length) : slab.take(length);
}

let bytesToTeachMalloc = 4 * 2 ** 20;

/**
 * V8 frees dead buffers some 32 MiB at a time. glibc hands that back to the kernel at once, so every later result costs
 * page faults, which take ten times as long as its copy. It keeps more once it has seen a large block freed. So a thread
 * that reads much drops one such block, which it never touches.
 */
function teachMalloc(length: number): void {
  bytesToTeachMalloc -= length;
  if (bytesToTeachMalloc <= 0) Buffer.allocUnsafeSlow(31 * 2 ** 20);
}

/** As `ownedCopy`, of up to `SHORT_BYTES`. */
export function ownedShortCopy(source: DataView, from: number, length: number): Buffer {
  const copy = shortSlab.take(length);
  copyShort(shortSlab.view, shortSlab.at, source, from, length);
  return copy;
}

/** A copy that its receiver owns. */
export function ownedCopy(source: Uint8Array, from = 0, length = source.length - from): Buffer {
  const copy = allocate(length);
  copyBytes(copy, 0, source, from, length);
  return copy;
}

/**
 * Bytes held in a string, one per character. Names and keys travel so: they compare in byte order, serve as Map keys,
 * and need not be UTF-8. ASCII text is its own byte string.
 */
export type ByteString = string;

function isAscii(text: string): boolean {
  for (let i = 0; i < text.length; i++) if (text.charCodeAt(i) > 0x7f) return false;
  return true;
}

export function toByteString(text: string): ByteString {
  return isAscii(text) ? text : Buffer.from(text).toString('latin1');
}

export function fromByteString(bytes: ByteString): string {
  return isAscii(bytes) ? bytes : Buffer.from(bytes, 'latin1').toString();
}

/** Writes a byte string, and gives the offset after it. */
export function writeByteString(target: Buffer, at: number, bytes: ByteString): number {
  if (bytes.length > 64) return at + target.write(bytes, at, 'latin1');
  for (let i = 0; i < bytes.length; i++) target[at + i] = bytes.charCodeAt(i);
  return at + bytes.length;
}

export function readByteString(source: Buffer, at: number, length: number): ByteString {
  return length === 0 ? '' : source.toString('latin1', at, at + length);
}

export function dataViewOf(bytes: Uint8Array): DataView {
  return new DataView(bytes.buffer, bytes.byteOffset, bytes.byteLength);
}

export function roundUp(value: number, unit: number): number {
  return Math.ceil(value / unit) * unit;
}
