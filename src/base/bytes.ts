/** Copies that stay fast on shared memory, and byte strings. */
import { markAsUntransferable } from 'node:worker_threads';

export const NO_BYTES: Buffer = Buffer.alloc(0);

const LOOP_BYTES = 24;

/**
 * Copies between ranges that do not overlap. On shared memory `set` and `copy` fall to a byte at a time unless both
 * ends agree modulo 8; `fill` with a source is a plain memcpy at any alignment.
 */
export function copyBytes(target: Buffer, at: number, source: Uint8Array, from: number, length: number): void {
  if (length <= LOOP_BYTES) {
    for (let i = 0; i < length; i++) target[at + i] = source[from + i];
  } else {
    target.fill(length === source.length ? source : viewOf(source, from, length), at, at + length);
  }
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
let slab: ArrayBufferLike | undefined;
let slabUsed = SLAB_BYTES;

/**
 * Uninitialised memory for a result. Node pools buffers under 4 KiB; this does the same up to 16 KiB, where a buffer
 * of its own costs several times the rest of a cached read.
 */
export function allocate(length: number): Buffer {
  if (length < 4096 || length > SLAB_BYTES / 8) return Buffer.allocUnsafe(length);
  if (slab === undefined || slabUsed + length > SLAB_BYTES) {
    slab = Buffer.allocUnsafeSlow(SLAB_BYTES).buffer;
    markAsUntransferable(slab);
    slabUsed = 0;
  }
  const result = Buffer.from(slab, slabUsed, length);
  slabUsed += roundUp(length, 8);
  return result;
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
