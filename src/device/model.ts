/** A device that takes as long as a modelled disk would: seek, rotation and zones, in real or virtual time. */
import type { Clock } from '../base/clock.js';
import type { DiskProfile, ModelSetting } from '../base/settings.js';
import { MIB } from '../base/units.js';
import type { Device, Redundancy } from './device.js';

export interface DiskModel {
  /** The length of a full stroke. Positions beyond it count as the innermost track. */
  spanBytes: number;
  /** The transfer rate falls in `zones` steps from the outer edge, where position 0 is, to the inner one. */
  outerBytesPerSecond: number;
  innerBytesPerSecond: number;
  zones: number;
  /** The rate of writes as a multiple of that of reads. Default: 1. */
  writeSpeed?: number;
  /** A seek takes from the shortest to the longest time, rising with the square root of its distance. */
  shortestSeekMs: number;
  longestSeekMs: number;
  /** Zero where nothing turns. */
  rotationMs: number;
  /** Paid by every access that does not continue the one before. */
  commandMs: number;
  syncMs: number;
}

export const DISK_MODELS = {
  /** 7,200 revolutions a minute, an average seek of 8.7 ms, and no write cache. */
  hdd: {
    spanBytes: 500e9,
    outerBytesPerSecond: 110 * MIB,
    innerBytesPerSecond: 50 * MIB,
    zones: 16,
    shortestSeekMs: 0.8,
    longestSeekMs: 15.6,
    rotationMs: 60_000 / 7200,
    commandMs: 0.05,
    syncMs: 0.5,
  },
  /** A SATA drive, one command at a time. */
  flash: {
    spanBytes: 500e9,
    outerBytesPerSecond: 500 * MIB,
    innerBytesPerSecond: 500 * MIB,
    zones: 1,
    shortestSeekMs: 0,
    longestSeekMs: 0,
    rotationMs: 0,
    commandMs: 0.1,
    syncMs: 0.5,
  },
} as const satisfies Record<string, DiskModel>;

/** What a perfect profiler would measure: the slowest zone, and the mean cost of going to a random position. */
export function modelProfile(model: DiskModel): DiskProfile {
  // The mean square root of the distance between two uniform points on a unit line.
  const meanStroke = 8 / 15;
  const seekMs = model.shortestSeekMs + (model.longestSeekMs - model.shortestSeekMs) * meanStroke;
  return {
    readBytesPerSecond: model.innerBytesPerSecond,
    writeBytesPerSecond: model.innerBytesPerSecond * (model.writeSpeed ?? 1),
    accessMs: model.commandMs + seekMs + model.rotationMs / 2,
    syncMs: model.syncMs,
    seeks: model.longestSeekMs > 0,
  };
}

/** A disk with a user's figures has one zone. If it seeks, it does so as `hdd` does, scaled to its mean access time. */
export function diskModelOf(setting: ModelSetting): DiskModel {
  if (typeof setting === 'string') return DISK_MODELS[setting];
  const { hdd } = DISK_MODELS;
  const { readBytesPerSecond, writeBytesPerSecond, accessMs, syncMs, seeks, spanBytes = hdd.spanBytes } = setting;
  const scale = seeks ? accessMs / modelProfile(hdd).accessMs : 0;
  return {
    spanBytes,
    outerBytesPerSecond: readBytesPerSecond,
    innerBytesPerSecond: readBytesPerSecond,
    zones: 1,
    writeSpeed: writeBytesPerSecond / readBytesPerSecond,
    shortestSeekMs: hdd.shortestSeekMs * scale,
    longestSeekMs: hdd.longestSeekMs * scale,
    rotationMs: hdd.rotationMs * scale,
    commandMs: seeks ? hdd.commandMs * scale : accessMs,
    syncMs,
  };
}

/** A real sleep overshoots. Up to this much of that is taken off the next call. */
const TIMER_SLACK_MS = 0.2;

export class ModelDevice implements Device {
  readonly limitBytes: number;
  readonly redundancy: Redundancy | undefined;
  /** The modelled time of every call so far. */
  busyMs = 0;
  readonly #model: DiskModel;
  readonly #clock: Clock;
  readonly #inner: Device | undefined;
  #headBytes = 0;
  #overshootMs = 0;

  /** Without `inner` it stores nothing, and reads give zeros. */
  constructor(model: DiskModel, clock: Clock, inner?: Device) {
    this.#model = model;
    this.#clock = clock;
    this.#inner = inner;
    this.redundancy = inner?.redundancy;
    this.limitBytes = inner?.limitBytes ?? model.spanBytes;
  }

  read(target: Uint8Array, positionBytes: number, isSound?: () => boolean): boolean {
    const doneMs = this.#begin(positionBytes, target.length);
    if (this.#inner === undefined) target.fill(0);
    const sound = this.#inner?.read(target, positionBytes, isSound) ?? isSound?.() ?? true;
    this.#finish(doneMs);
    return sound;
  }

  write(source: Uint8Array, positionBytes: number): void {
    const doneMs = this.#begin(positionBytes, source.length, this.#model.writeSpeed);
    this.#inner?.write(source, positionBytes);
    this.#finish(doneMs);
  }

  /** Spends the time of a transfer, and moves no data. */
  access(positionBytes: number, lengthBytes: number): void {
    this.#finish(this.#begin(positionBytes, lengthBytes));
  }

  sync(): void {
    const doneMs = this.#spend(this.#model.syncMs);
    this.#inner?.sync();
    this.#finish(doneMs);
  }

  reserve(positionBytes: number, lengthBytes: number): boolean {
    return this.#inner?.reserve(positionBytes, lengthBytes) ?? true;
  }

  discard(positionBytes: number, lengthBytes: number): void {
    this.#inner?.discard(positionBytes, lengthBytes);
  }

  close(): void {
    this.#inner?.close();
  }

  #begin(positionBytes: number, lengthBytes: number, speed = 1): number {
    const transferMs = lengthBytes / (speed * this.#bytesPerMs(positionBytes));
    const doneMs = this.#spend(this.#positioningMs(positionBytes) + transferMs);
    this.#headBytes = positionBytes + lengthBytes;
    return doneMs;
  }

  #spend(costMs: number): number {
    this.busyMs += costMs;
    return this.#clock.nowMs() - this.#overshootMs + costMs;
  }

  #finish(doneMs: number): void {
    this.#clock.sleepUntil(doneMs);
    this.#overshootMs = Math.max(0, Math.min(TIMER_SLACK_MS, this.#clock.nowMs() - doneMs));
  }

  #positioningMs(positionBytes: number): number {
    const model = this.#model;
    const gapBytes = positionBytes - this.#headBytes;
    // The drive's track buffer hides the pause between two parts of one sequential transfer.
    if (gapBytes === 0) return 0;
    if (model.rotationMs === 0) return model.commandMs;

    const bytesPerMs = this.#bytesPerMs(positionBytes);
    const trackBytes = bytesPerMs * model.rotationMs;
    if (gapBytes > 0 && gapBytes < trackBytes) return model.commandMs + gapBytes / bytesPerMs;

    const stroke = Math.sqrt(Math.min(1, Math.abs(gapBytes) / model.spanBytes));
    const seekMs = model.commandMs + model.shortestSeekMs + (model.longestSeekMs - model.shortestSeekMs) * stroke;
    const turnsAtArrival = (this.#clock.nowMs() + seekMs) / model.rotationMs;
    const turnsToWait = positionBytes / trackBytes - turnsAtArrival;
    return seekMs + (turnsToWait - Math.floor(turnsToWait)) * model.rotationMs;
  }

  #bytesPerMs(positionBytes: number): number {
    const { spanBytes, zones, outerBytesPerSecond, innerBytesPerSecond } = this.#model;
    const zone = Math.min(zones - 1, Math.floor((positionBytes / spanBytes) * zones));
    const inwards = zones === 1 ? 0 : zone / (zones - 1);
    return (outerBytesPerSecond + (innerBytesPerSecond - outerBytesPerSecond) * inwards) / 1000;
  }
}
