/**
 * The writing end of the ring journal.
 *
 * Positions count bytes from the ring's creation and wrap only on the device. Records follow each other closely until
 * a sync; the next then starts on a new block, so that no synced sector is ever written again within a lap.
 */
import { copyBytes, roundUp, viewOf } from '../base/bytes.js';
import { checksum } from '../base/checksum.js';
import { assert } from '../base/errors.js';
import { BLOCK_BYTES } from '../base/limits.js';
import type { Device } from '../device/device.js';
import { HEADER_BYTES, type RecordBody, writeHeader } from '../format/journal-record.js';

export interface RingExtent {
  startBytes: number;
  sizeBytes: number;
}

/** Where replay starts. The chain of checksums starts at zero. */
export interface JournalStart {
  epoch: number;
  sequence: number;
  position: number;
}

const MIN_PRIME_BYTES = 32 * 1024;
const MAX_PRIME_BYTES = 256 * 1024;
const zeros = new Uint8Array(MAX_PRIME_BYTES);

export class Journal {
  records = 0;
  readonly #device: Device;
  readonly #ring: RingExtent;
  readonly #epoch: number;
  #tail: number;
  #head: number;
  #sequence: number;
  #syncedSequence: number;
  #previousChecksum = 0;
  #primed: number;
  /** Starts with the part of the head's block that is already written. */
  #staging = Buffer.alloc(16 * BLOCK_BYTES);

  constructor(device: Device, ring: RingExtent, start: JournalStart) {
    this.#device = device;
    this.#ring = ring;
    this.#epoch = start.epoch;
    this.#tail = this.#head = this.#primed = start.position;
    this.#sequence = start.sequence;
    this.#syncedSequence = start.sequence - 1;
  }

  get usedBytes(): number {
    return this.#head - this.#tail;
  }

  get sizeBytes(): number {
    return this.#ring.sizeBytes;
  }

  fits(bodyBytes: number): boolean {
    return roundUp(this.usedBytes + HEADER_BYTES + bodyBytes, BLOCK_BYTES) <= this.#ring.sizeBytes;
  }

  /**
   * Whether a record can be appended. The ring takes its space from the host during its first lap, so that an empty
   * store takes little. If the host is full by then, groups are committed by checkpoints, which have a reserve.
   */
  makeRoom(bodyBytes: number): boolean {
    if (!this.fits(bodyBytes)) return false;
    const upTo = roundUp(this.#head + HEADER_BYTES + bodyBytes, BLOCK_BYTES);
    return upTo <= this.#primed || this.#primed >= this.#ring.sizeBytes || this.#prime(upTo);
  }

  append(body: RecordBody): void {
    assert(this.fits(body.length), 'a record fits the ring');
    const at = this.#head % BLOCK_BYTES;
    const end = at + HEADER_BYTES + body.length;
    const length = roundUp(end, BLOCK_BYTES);
    if (length > this.#staging.length) this.#staging = Buffer.concat([this.#staging.subarray(0, at)], length * 2);
    const staging = this.#staging;
    copyBytes(staging, at + HEADER_BYTES, body.bytes, 0, body.length);
    staging.fill(0, end, length);
    this.#previousChecksum = writeHeader(staging, at, {
      epoch: this.#epoch,
      sequence: this.#sequence,
      syncedSequence: this.#syncedSequence,
      bodyBytes: body.length,
      bodyChecksum: checksum(viewOf(body.bytes, 0, body.length)),
      previousChecksum: this.#previousChecksum,
    });

    const position = this.#head - at;
    const offset = position % this.#ring.sizeBytes;
    const first = Math.min(length, this.#ring.sizeBytes - offset);
    this.#device.write(viewOf(staging, 0, first), this.#ring.startBytes + offset);
    if (first < length) this.#device.write(viewOf(staging, first, length - first), this.#ring.startBytes);

    if (length > BLOCK_BYTES) staging.copyWithin(0, length - BLOCK_BYTES, end);
    this.#head = position + end;
    this.#sequence++;
    this.records++;
  }

  /** Call it when a sync begins that others will write beside. Gives the last record that it covers. */
  noteSyncing(): number {
    this.#endBlock();
    return this.#sequence - 1;
  }

  /** Call it when a sync that commits records has ended. */
  noteSynced(upToSequence: number = this.#sequence - 1): void {
    assert(this.#syncedSequence <= upToSequence && upToSequence < this.#sequence, 'a sync covers written records');
    this.#syncedSequence = upToSequence;
    this.#endBlock();
  }

  /** Where replay would start after a checkpoint taken now. */
  get end(): JournalStart {
    return { epoch: this.#epoch, sequence: this.#sequence, position: roundUp(this.#head, BLOCK_BYTES) };
  }

  /** Frees the whole ring. Call it once a checkpoint that starts at `end` is durable. */
  empty(): void {
    this.#tail = this.#head = this.end.position;
    this.#previousChecksum = 0;
  }

  #endBlock(): void {
    this.#head = roundUp(this.#head, BLOCK_BYTES);
  }

  /** Writes zeros ahead of the first lap: the host syncs blocks that it has written before much faster than new ones. */
  #prime(upTo: number): boolean {
    const { startBytes, sizeBytes } = this.#ring;
    const end = Math.min(upTo + Math.min(Math.max(upTo, MIN_PRIME_BYTES), MAX_PRIME_BYTES), sizeBytes);
    if (!this.#device.reserve(startBytes + this.#primed, end - this.#primed)) return false;
    if (end > upTo) this.#device.write(viewOf(zeros, 0, end - upTo), startBytes + upTo);
    this.#primed = end;
    return true;
  }
}
