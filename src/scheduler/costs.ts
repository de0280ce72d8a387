/** What work costs on a disk, and the sizes and delays that the scheduler derives from that. */
import { crc32 } from 'node:zlib';
import { PIECE_BYTES } from '../base/limits.js';
import type { DiskProfile } from '../base/settings.js';
import { MIB } from '../base/units.js';

/** Stands in for a disk that was never profiled. Only the ratios between its figures matter to fairness. */
const TYPICAL_FLASH: DiskProfile = {
  readBytesPerSecond: 400 * MIB,
  writeBytesPerSecond: 400 * MIB,
  accessMs: 0.05,
  syncMs: 0.25,
  seeks: false,
};

/** A non-zero number for a disk's name. */
export function diskId(name: string): number {
  return crc32(name) | 1;
}

export class DiskCosts {
  readonly seeks: boolean;
  readonly bytesPerMs: number;
  readonly accessMs: number;
  readonly syncMs: number;
  /** The time of the longest request, which nothing can overtake once it has begun. */
  readonly pieceMs: number;
  /** How much bulk data may be written and synced at once beside a latency-sensitive stream. */
  readonly smallSliceBytes: number;
  /** The same beside any other stream. */
  readonly largeSliceBytes: number;
  /** How far a stream may run ahead of its fair share before it must let another in. */
  readonly leadMs: number;
  /** How long the head waits for a sequential reader's next request, rather than leave and come back. */
  readonly anticipationMs: number;
  /** A class that better ones have shut out for this long gets one request, which costs them about 2% of the disk. */
  readonly starvationMs: number;
  /** How long a claim on the gate stands without being renewed. */
  readonly claimTtlMs: number;
  /** How long a stream counts as active after its last request, at least. */
  readonly activeMs: number;

  constructor(profile: DiskProfile = TYPICAL_FLASH) {
    this.seeks = profile.seeks;
    this.bytesPerMs = Math.min(profile.readBytesPerSecond, profile.writeBytesPerSecond) / 1000;
    this.accessMs = profile.accessMs;
    this.syncMs = profile.syncMs;
    this.pieceMs = this.accessMs + PIECE_BYTES / this.bytesPerMs;
    // A slice takes about as long as the access and sync around it, so cutting costs at most half of the bandwidth.
    const pieces = Math.round(((this.accessMs + this.syncMs) * this.bytesPerMs) / PIECE_BYTES);
    // Unprofiled flash is mostly quicker than the stand-in: with one piece, bulk writers kept 66% of their rate, not 80%.
    const leastPieces = profile === TYPICAL_FLASH ? 2 : 1;
    this.smallSliceBytes = Math.min(4, Math.max(leastPieces, pieces)) * PIECE_BYTES;
    this.largeSliceBytes = (8 * this.smallSliceBytes) / leastPieces;
    this.leadMs = this.seeks ? 8 * this.accessMs : 2 * this.pieceMs;
    this.anticipationMs = this.seeks ? this.accessMs / 4 : 0;
    this.starvationMs = Math.max(25, 50 * this.pieceMs);
    this.claimTtlMs = Math.max(50, 10 * this.pieceMs);
    this.activeMs = Math.max(250, this.starvationMs);
  }
}
