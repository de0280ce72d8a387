/**
 * Reads the journal after a crash, and decides how much of it counts.
 *
 *   the chain ends, or a record's data did not arrive, and…   it is…          so
 *   no record says that this point was synced                 a torn tail     it is cut there, and any trace of it is reported
 *   a later record says that it was                           corruption      ECORRUPT
 */

import { NO_BYTES, roundUp } from '../base/bytes.js';
import { checksum } from '../base/checksum.js';
import { BLOCK_BYTES } from '../base/limits.js';
import type { Device } from '../device/device.js';
import { HEADER_BYTES, isTraceOf, readBody, readHeader } from '../format/journal-record.js';
import { areSoundBlocks } from '../format/soundness.js';
import type { JournalStart, RingExtent } from './journal.js';

export interface JournalScan {
  /** The bodies to replay, in order. */
  bodies: Buffer[];
  /** The first position that no record to replay touches. */
  endPosition: number;
  /** The sequence of a synced record that is damaged. The bodies stop before it. */
  damagedSequence?: number;
  /** The sequence of a record that has left a trace, is not whole, and is not known to have been synced. */
  cutSequence?: number;
}

/** The ring in memory, turned so that it begins where replay does. */
class RingImage {
  readonly bytes: Buffer;
  readonly #turnBytes: number;
  /**
   * The end of the last range that was reread, which the next may share. A writable mirror has made its copies equal
   * there, and a read-only one must come to the same records.
   */
  #chosen = { at: 0, bytes: NO_BYTES };

  constructor(
    readonly device: Device,
    readonly ring: RingExtent,
    position: number,
  ) {
    this.bytes = Buffer.allocUnsafeSlow(ring.sizeBytes);
    this.#turnBytes = position % ring.sizeBytes;
    for (const [piece, positionBytes] of this.#pieces(0, ring.sizeBytes)) device.read(piece, positionBytes);
  }

  /** Whether `isSound` holds of a range, as read or on another copy of the device. */
  confirm(from: number, to: number, isSound: () => boolean): boolean {
    if (to > this.bytes.length) return false;
    if (isSound()) return true;
    const [start, end] = [from - (from % BLOCK_BYTES), roundUp(to, BLOCK_BYTES)];
    const isSoundAsChosen = (): boolean => {
      this.bytes.set(this.#chosen.bytes, this.#chosen.at);
      return isSound();
    };
    if (!this.#reread(this.#pieces(start, end), isSoundAsChosen)) return false;
    const at = Math.max(start, end - 2 * BLOCK_BYTES);
    this.#chosen = { at, bytes: Buffer.from(this.bytes.subarray(at, end)) };
    return true;
  }

  /** A copy may be bad on both sides of the ring's end, so each choice for one piece is tried with each for the next. */
  #reread(pieces: [Buffer, number][], isSound: () => boolean): boolean {
    if (pieces.length === 0) return isSound();
    const [[piece, positionBytes], ...rest] = pieces;
    const before = Buffer.from(piece);
    if (this.device.read(piece, positionBytes, () => this.#reread(rest, isSound))) return true;
    piece.set(before);
    return false;
  }

  #pieces(from: number, to: number): [Buffer, number][] {
    const seam = this.ring.sizeBytes - this.#turnBytes;
    const pieces: [Buffer, number][] = [];
    if (from < seam) {
      pieces.push([this.bytes.subarray(from, Math.min(to, seam)), this.ring.startBytes + this.#turnBytes + from]);
    }
    if (to > seam) {
      const start = Math.max(from, seam);
      pieces.push([this.bytes.subarray(start, to), this.ring.startBytes + start - seam]);
    }
    return pieces;
  }
}

export function scanJournal(device: Device, ring: RingExtent, start: JournalStart): JournalScan {
  const image = new RingImage(device, ring, start.position);
  const { bytes } = image;
  const headerAt = (at: number): ReturnType<typeof readHeader> => {
    const header = readHeader(bytes.subarray(at, at + HEADER_BYTES));
    return header?.epoch === start.epoch ? header : undefined;
  };

  const bodies: Buffer[] = [];
  let end = 0;
  let previousChecksum = 0;
  let syncedSequence = start.sequence - 1;
  const follows = (at: number): boolean => {
    const header = headerAt(at);
    return header?.sequence === start.sequence + bodies.length && header.previousChecksum === previousChecksum;
  };
  for (;;) {
    const places = [end, roundUp(end, BLOCK_BYTES)];
    const at = places.find(follows) ?? places.find((at) => image.confirm(at, at + HEADER_BYTES, () => follows(at)));
    if (at === undefined) break;
    const header = headerAt(at)!;
    const stop = at + HEADER_BYTES + header.bodyBytes;
    const body = bytes.subarray(at + HEADER_BYTES, stop);
    syncedSequence = Math.max(syncedSequence, header.syncedSequence);
    if (!image.confirm(at, stop, () => checksum(body) === header.bodyChecksum)) break;
    // A later read of another copy may replace the block that this record ends in.
    bodies.push(Buffer.from(body));
    previousChecksum = header.checksum;
    end = stop;
  }

  const missing = start.sequence + bodies.length;
  let hasTrace = [end, roundUp(end, BLOCK_BYTES)].some((at) =>
    isTraceOf(bytes.subarray(at, at + HEADER_BYTES), start.epoch, missing),
  );
  // The first record after each sync starts a block, so any that vouches for the missing one is found here.
  for (let at = roundUp(end, BLOCK_BYTES); at < bytes.length; at += BLOCK_BYTES) {
    const header = headerAt(at);
    syncedSequence = Math.max(syncedSequence, header?.syncedSequence ?? 0);
    hasTrace ||= header !== undefined && header.sequence >= missing;
  }
  const endPosition = start.position + roundUp(end, BLOCK_BYTES);
  if (syncedSequence >= missing) return { bodies, endPosition, damagedSequence: missing };

  const torn = bodies.findIndex((body, index) => start.sequence + index > syncedSequence && !dataArrived(device, body));
  if (torn >= 0) return { bodies: bodies.slice(0, torn), endPosition, cutSequence: start.sequence + torn };
  return { bodies, endPosition, cutSequence: hasTrace ? missing : undefined };
}

/** Writes before one sync land in any order, so a record may have arrived without the blocks that it speaks of. */
function dataArrived(device: Device, body: Buffer): boolean {
  const content = Buffer.allocUnsafe(BLOCK_BYTES);
  let arrived = true;
  readBody(body, {
    written(block: number, sum: number): void {
      arrived &&= device.read(content, block * BLOCK_BYTES, () => areSoundBlocks(content, 0, 1, () => sum));
    },
  });
  return arrived;
}
