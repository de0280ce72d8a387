/**
 * Admission control: whether a disk can keep one more reservation.
 *
 * A reservation takes a share of the disk's time: its rate at the slowest measured speed, plus one access for every
 * deadline. Deadlines can all be met if, for each of them, the shares of the streams that are at least as urgent and
 * the one request that may be in the way fit into the time available (the usual test for earliest deadline first).
 */
import { coded } from '../base/errors.js';
import type { DiskProfile } from '../base/settings.js';
import { MIB } from '../base/units.js';
import { DiskCosts } from './costs.js';

/** The rest is left for metadata, checkpoints and the streams without a reservation. */
const RESERVABLE_SHARE = 0.85;

/** Assumed of a disk that was never profiled. It is slow, so that what is admitted can be kept. */
const UNPROFILED: DiskProfile = {
  readBytesPerSecond: 150 * MIB,
  writeBytesPerSecond: 150 * MIB,
  accessMs: 0.1,
  syncMs: 0.5,
  seeks: false,
};

export interface Reservation {
  bytesPerSecond: number;
  deadlineMs: number;
}

export interface DiskDescription {
  /** From `diskId`. */
  id: number;
  /** How an error names it. */
  label: string;
  profile?: DiskProfile;
}

/** The highest rate that could still be reserved with this deadline. */
export function freeBytesPerSecond(profile: DiskProfile | undefined, held: Reservation[], deadlineMs: number): number {
  const costs = new DiskCosts(profile ?? UNPROFILED);
  const bytesPerSecond = costs.bytesPerMs * 1000;
  const byUrgency = [...held, { bytesPerSecond: 0, deadlineMs }].sort((a, b) => a.deadlineMs - b.deadlineMs);
  let takenShare = 0;
  let freeShare = RESERVABLE_SHARE;
  for (const each of byUrgency) {
    takenShare += each.bytesPerSecond / bytesPerSecond + costs.accessMs / each.deadlineMs;
    if (each.deadlineMs < deadlineMs) continue;
    const blockedShare = (costs.pieceMs + costs.syncMs) / each.deadlineMs;
    freeShare = Math.min(freeShare, RESERVABLE_SHARE - takenShare - blockedShare);
  }
  return Math.max(0, Math.floor(freeShare * bytesPerSecond));
}

/** Throws EADMISSION, with `freeBytesPerSecond` on the error, unless every disk has room for `wanted`. */
export function admit(wanted: Reservation, disks: DiskDescription[], heldOn: (disk: number) => Reservation[]): void {
  let tightest: { disk: DiskDescription; free: number } | undefined;
  for (const disk of disks) {
    const free = freeBytesPerSecond(disk.profile, heldOn(disk.id), wanted.deadlineMs);
    if (tightest === undefined || free < tightest.free) tightest = { disk, free };
  }
  if (tightest === undefined || wanted.bytesPerSecond <= tightest.free) return;

  const { disk, free } = tightest;
  let message =
    `cannot reserve ${describeRate(wanted.bytesPerSecond)} with a deadline of ${wanted.deadlineMs} ms: ` +
    `${describeRate(free)} is still free on ${disk.label}`;
  if (freeBytesPerSecond(disk.profile, [], wanted.deadlineMs) === 0)
    message += ', which cannot meet so short a deadline';
  if (disk.profile === undefined) message += '. That disk has not been measured: run `bladefs profile --apply`';
  throw Object.assign(coded('EADMISSION', message), { freeBytesPerSecond: free });
}

function describeRate(bytesPerSecond: number): string {
  return `${bytesPerSecond} bytes/s (${(bytesPerSecond / MIB).toFixed(1)} MiB/s)`;
}
