/**
 * The layout of a journal record: one group commit, replayed whole or not at all.
 *
 *    0  u32  checksum of bytes 4 to 47     16  f64  sequence               36  u32  checksum of the body
 *    4  u32  magic                         24  f64  highest sequence       40  u32  previous record's checksum
 *    8  f64  epoch                                  known to be synced     44  u32  zero
 *                                          32  u32  length of the body
 *
 * The body is a list of changes, each a u8 tag and its fields, as `RecordBody` writes them.
 */
import { copyBytes, dataViewOf, viewOf } from '../base/bytes.js';
import { checksum } from '../base/checksum.js';
import { coded } from '../base/errors.js';
import { BLOCK_BYTES } from '../base/limits.js';
import { PUT_CHANGE } from './record-layout.js';

export const HEADER_BYTES = 48;
const MAGIC = 0x4a444c42;

export interface RecordHeader {
  /** Random, and new at each open: no record of an earlier run, and no user's data, can pass for one of this run. */
  epoch: number;
  sequence: number;
  syncedSequence: number;
  bodyBytes: number;
  bodyChecksum: number;
  previousChecksum: number;
}

/** Gives the header's checksum, which the next record repeats. */
export function writeHeader(bytes: Buffer, at: number, header: RecordHeader): number {
  bytes.writeUInt32LE(MAGIC, at + 4);
  bytes.writeDoubleLE(header.epoch, at + 8);
  bytes.writeDoubleLE(header.sequence, at + 16);
  bytes.writeDoubleLE(header.syncedSequence, at + 24);
  bytes.writeUInt32LE(header.bodyBytes, at + 32);
  bytes.writeUInt32LE(header.bodyChecksum, at + 36);
  bytes.writeUInt32LE(header.previousChecksum, at + 40);
  bytes.writeUInt32LE(0, at + 44);
  const sum = checksum(viewOf(bytes, at + 4, HEADER_BYTES - 4));
  bytes.writeUInt32LE(sum, at);
  return sum;
}

export function readHeader(bytes: Buffer): (RecordHeader & { checksum: number }) | undefined {
  if (bytes.length < HEADER_BYTES || bytes.readUInt32LE(4) !== MAGIC) return undefined;
  const sum = bytes.readUInt32LE(0);
  if (sum !== checksum(viewOf(bytes, 4, HEADER_BYTES - 4))) return undefined;
  return {
    checksum: sum,
    epoch: bytes.readDoubleLE(8),
    sequence: bytes.readDoubleLE(16),
    syncedSequence: bytes.readDoubleLE(24),
    bodyBytes: bytes.readUInt32LE(32),
    bodyChecksum: bytes.readUInt32LE(36),
    previousChecksum: bytes.readUInt32LE(40),
  };
}

/** Whether these bytes, sound or not, were the header of that record. Any one of the three fields may be damaged. */
export function isTraceOf(bytes: Buffer, epoch: number, sequence: number): boolean {
  if (bytes.length < HEADER_BYTES) return false;
  const header = readHeader(bytes);
  if (header !== undefined) return header.epoch === epoch && header.sequence >= sequence;
  const matches = [
    bytes.readUInt32LE(4) === MAGIC,
    bytes.readDoubleLE(8) === epoch,
    bytes.readDoubleLE(16) === sequence,
  ];
  return matches.filter(Boolean).length >= 2;
}

const Tag = { put: PUT_CHANGE, delete: 2, allocate: 3, free: 4, data: 5, written: 6, counters: 7 } as const;

/** What a partition counts beside its tree, as of the end of a record. */
export interface CounterValues {
  nextSerial: number;
  version: number;
  /** The intake's entries of this generation, from this position on, are still to be applied. */
  intakeGeneration: number;
  intakePosition: number;
}

/** The changes in a body. A reader implements those that it cares for. */
export interface Changes {
  put?(key: Uint8Array, value: Uint8Array): void;
  delete?(key: Uint8Array): void;
  allocate?(block: number, count: number): void;
  free?(block: number, count: number): void;
  /** A block's content, journaled in the record. */
  data?(block: number, content: Uint8Array): void;
  /** A block that went straight to its place, and may not have arrived. */
  written?(block: number, checksum: number): void;
  counters?(counters: CounterValues): void;
}

const INITIAL_BYTES = 64 * 1024;

export class RecordBody {
  bytes: Buffer = Buffer.alloc(INITIAL_BYTES);
  view: DataView = dataViewOf(this.bytes);
  length = 0;

  /** Gives the offset in `bytes` where the caller writes the value. */
  put(key: Uint8Array, keyLength: number, valueLength: number): number {
    const at = this.#add(Tag.put, 4 + keyLength + valueLength);
    this.view.setUint16(at, keyLength, true);
    this.view.setUint16(at + 2, valueLength, true);
    copyBytes(this.bytes, at + 4, key, 0, keyLength);
    return at + 4 + keyLength;
  }

  delete(key: Uint8Array, keyLength: number): void {
    const at = this.#add(Tag.delete, 2 + keyLength);
    this.view.setUint16(at, keyLength, true);
    copyBytes(this.bytes, at + 2, key, 0, keyLength);
  }

  allocate(block: number, count: number): void {
    this.#addPair(Tag.allocate, block, count);
  }

  free(block: number, count: number): void {
    this.#addPair(Tag.free, block, count);
  }

  written(block: number, checksum: number): void {
    this.#addPair(Tag.written, block, checksum);
  }

  data(block: number, source: Uint8Array, from: number): void {
    const at = this.#add(Tag.data, 4 + BLOCK_BYTES);
    this.view.setInt32(at, block, true);
    copyBytes(this.bytes, at + 4, source, from, BLOCK_BYTES);
  }

  counters({ nextSerial, version, intakeGeneration, intakePosition }: CounterValues): void {
    const at = this.#add(Tag.counters, 28);
    this.view.setFloat64(at, nextSerial, true);
    this.view.setFloat64(at + 8, version, true);
    this.view.setFloat64(at + 16, intakeGeneration, true);
    this.view.setUint32(at + 24, intakePosition, true);
  }

  /** Adds changes that are already encoded. */
  addEncoded(changes: Uint8Array): void {
    this.#makeRoom(changes.length);
    copyBytes(this.bytes, this.length, changes, 0, changes.length);
    this.length += changes.length;
  }

  #makeRoom(moreBytes: number): void {
    if (this.length + moreBytes <= this.bytes.length) return;
    const bytes = Buffer.allocUnsafeSlow(2 * (this.length + moreBytes));
    bytes.set(this.bytes);
    this.bytes = bytes;
    this.view = dataViewOf(bytes);
  }

  #addPair(tag: number, first: number, second: number): void {
    const at = this.#add(tag, 8);
    this.view.setInt32(at, first, true);
    this.view.setInt32(at + 4, second, true);
  }

  #add(tag: number, fieldBytes: number): number {
    const at = this.length + 1;
    if (at + fieldBytes > this.bytes.length) this.#makeRoom(1 + fieldBytes);
    this.bytes[this.length] = tag;
    this.length = at + fieldBytes;
    return at;
  }
}

export function readBody(body: Buffer, changes: Changes): void {
  let at = 0;
  const skip = (length: number): number => {
    if (at + length > body.length) throw coded('ECORRUPT', 'a journal record ends in the middle of a change');
    at += length;
    return at - length;
  };
  const slice = (length: number): Uint8Array => viewOf(body, skip(length), length);
  const positiveAt = (offset: number): number => {
    const value = body.readInt32LE(offset);
    if (value <= 0) throw coded('ECORRUPT', 'a journal record names blocks that cannot exist');
    return value;
  };
  while (at < body.length) {
    const tag = body[at++];
    if (tag === Tag.put) {
      const lengths = skip(4);
      const key = slice(body.readUInt16LE(lengths));
      const value = slice(body.readUInt16LE(lengths + 2));
      changes.put?.(key, value);
    } else if (tag === Tag.delete) {
      const key = slice(body.readUInt16LE(skip(2)));
      changes.delete?.(key);
    } else if (tag === Tag.data) {
      const block = positiveAt(skip(4));
      const content = slice(BLOCK_BYTES);
      changes.data?.(block, content);
    } else if (tag === Tag.counters) {
      const fields = skip(28);
      const [nextSerial, version, intakeGeneration] = [0, 8, 16].map((offset) => body.readDoubleLE(fields + offset));
      changes.counters?.({ nextSerial, version, intakeGeneration, intakePosition: body.readUInt32LE(fields + 24) });
    } else if (tag === Tag.allocate || tag === Tag.free || tag === Tag.written) {
      const fields = skip(8);
      const change = tag === Tag.allocate ? 'allocate' : tag === Tag.free ? 'free' : 'written';
      const block = positiveAt(fields);
      const second = tag === Tag.written ? body.readInt32LE(fields + 4) : positiveAt(fields + 4);
      changes[change]?.(block, second);
    } else throw coded('ECORRUPT', `a journal record has a change of unknown kind ${tag}`);
  }
}
