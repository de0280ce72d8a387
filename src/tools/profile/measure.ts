/** Times reads, writes and syncs on one device, and condenses them into the profile that the scheduler works from. */
import type { Clock } from '../../base/clock.js';
import { BLOCK_BYTES, PIECE_BYTES } from '../../base/limits.js';
import type { DiskProfile } from '../../base/settings.js';
import { KIB, MIB } from '../../base/units.js';
import type { Device } from '../../device/device.js';
import { alignedBuffer } from '../../device/file.js';

const REQUEST_SIZES = [4 * KIB, 64 * KIB, PIECE_BYTES, MIB];
const POSITIONS = { start: 0, middle: 0.5, end: 1 };
const WINDOW_BYTES = 16 * MIB;
/** Each figure is the median of this many, so that one stall does not set a disk's capacity. */
const SAMPLES = 3;
const SAMPLE_MS = 25;
const LATENCY_MS = 300;
const LATENCY_SAMPLES = { least: 30, most: 1000 };

/** The steps that `measureDevice` reports. */
export const MEASURE_STEPS = REQUEST_SIZES.length * Object.keys(POSITIONS).length + 1;

export interface Transfer {
  position: keyof typeof POSITIONS;
  requestBytes: number;
  readBytesPerSecond: number;
  writeBytesPerSecond: number;
}

export interface Measurement {
  /** Sequential, one request at a time. Writes include their sync. */
  transfers: Transfer[];
  profile: DiskProfile;
}

export interface Subject {
  device: Device;
  spanBytes: number;
  clock: Clock;
  /** Empties whatever cache stands before the device. */
  forget?(): void;
  close(): void;
}

const wholeBlocks = (bytes: number): number => Math.floor(bytes / BLOCK_BYTES) * BLOCK_BYTES;
const median = (values: number[]): number => values.toSorted((a, b) => a - b)[values.length >> 1];

/** Every write puts back the bytes that were just read from there, so nobody else may be writing to the device. */
export async function measureDevice(subject: Subject, afterStep: () => Promise<void>): Promise<Measurement> {
  const window = alignedBuffer(Math.min(WINDOW_BYTES, Math.floor(subject.spanBytes / MIB) * MIB));
  const transfers: Transfer[] = [];
  for (const [position, share] of Object.entries(POSITIONS) as Array<[Transfer['position'], number]>) {
    const startBytes = wholeBlocks((subject.spanBytes - window.length) * share);
    subject.device.read(window, startBytes);
    for (const requestBytes of REQUEST_SIZES) {
      const rate = (direction: 'read' | 'write') =>
        median(
          Array.from({ length: SAMPLES }, () => bytesPerSecond(subject, direction, window, startBytes, requestBytes)),
        );
      transfers.push({ position, requestBytes, readBytesPerSecond: rate('read'), writeBytesPerSecond: rate('write') });
      await afterStep();
    }
  }

  const accessMs = meanAccessMs(subject);
  const syncMs = medianSyncMs(subject);
  await afterStep();
  const pieces = transfers.filter((each) => each.requestBytes === PIECE_BYTES);
  const sequentialMs = (1000 * BLOCK_BYTES) / transfers[0].readBytesPerSecond;
  const profile = {
    readBytesPerSecond: Math.min(...pieces.map((each) => each.readBytesPerSecond)),
    writeBytesPerSecond: Math.min(...pieces.map((each) => each.writeBytesPerSecond)),
    accessMs,
    syncMs,
    // A disk across a network is slow to answer too, but no slower for a random block than for the next one.
    seeks: accessMs > 1.5 && accessMs > 4 * sequentialMs,
  };
  return { transfers, profile };
}

function bytesPerSecond(
  { device, clock, forget }: Subject,
  direction: 'read' | 'write',
  window: Buffer,
  startBytes: number,
  requestBytes: number,
): number {
  forget?.();
  // An untimed read, so that the seek to this position is not measured.
  device.read(window.subarray(0, requestBytes), startBytes);
  const first = window.length > requestBytes ? requestBytes : 0;
  const startMs = clock.nowMs();
  let at = first;
  do {
    device[direction](window.subarray(at, at + requestBytes), startBytes + at);
    at += requestBytes;
  } while (at < window.length && clock.nowMs() - startMs < SAMPLE_MS);
  if (direction === 'write') device.sync();
  return Math.round((1000 * (at - first)) / (clock.nowMs() - startMs));
}

function sampleLatencies(clock: Clock, prepare: (index: number) => () => void): number[] {
  const latenciesMs: number[] = [];
  const endMs = clock.nowMs() + LATENCY_MS;
  while (
    latenciesMs.length < LATENCY_SAMPLES.least ||
    (latenciesMs.length < LATENCY_SAMPLES.most && clock.nowMs() < endMs)
  ) {
    const timed = prepare(latenciesMs.length);
    const startMs = clock.nowMs();
    timed();
    latenciesMs.push(clock.nowMs() - startMs);
  }
  return latenciesMs;
}

function meanAccessMs({ device, clock, spanBytes, forget }: Subject): number {
  const block = alignedBuffer(BLOCK_BYTES);
  forget?.();
  const latenciesMs = sampleLatencies(clock, (index) => {
    // Squares of an irrational number scatter both the positions and the distances between them.
    const share = (index * index * Math.SQRT2) % 1;
    return () => device.read(block, wholeBlocks(share * (spanBytes - BLOCK_BYTES)));
  });
  return latenciesMs.reduce((sum, each) => sum + each) / latenciesMs.length;
}

/** A journal's commit: the next block, and a sync. */
function medianSyncMs({ device, clock, spanBytes }: Subject): number {
  const blocks = alignedBuffer(MIB);
  const startBytes = wholeBlocks((spanBytes - MIB) / 2);
  device.read(blocks, startBytes);
  return median(
    sampleLatencies(clock, (index) => () => {
      const at = (index * BLOCK_BYTES) % MIB;
      device.write(blocks.subarray(at, at + BLOCK_BYTES), startBytes + at);
      device.sync();
    }),
  );
}
