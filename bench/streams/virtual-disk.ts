/** Runs the real schedulers and gate over one modelled disk in virtual time, with readers in place of the engine. */
import { VirtualClock } from '#dist/base/clock.js';
import { BLOCK_BYTES, PIECE_BYTES } from '#dist/base/limits.js';
import type { DiskProfile, IoClass, SchedulerPolicy } from '#dist/base/settings.js';
import type { Device } from '#dist/device/device.js';
import { type DiskModel, ModelDevice, modelProfile } from '#dist/device/model.js';
import { GatedDevice } from '#dist/scheduler/gated-device.js';
import type { RequestQueue } from '#dist/scheduler/lane.js';
import { IoMemory } from '#dist/scheduler/memory.js';
import { Scheduler } from '#dist/scheduler/scheduler.js';
import { StreamTable } from '#dist/scheduler/streams.js';
import { seededRandom } from '../harness/workload.js';

export interface ReaderSpec {
  callBytes: number;
  /** One call in each period, whether or not the last has finished. Absent: greedy, one call after another. */
  periodMs?: number;
  /** The delay before its first call. */
  phaseMs?: number;
  /** Reads anywhere on the disk, instead of on from a random start. */
  scattered?: boolean;
  partition?: number;
}

/** The time that a greedy caller takes to ask again. */
const THINK_MS = 0.05;
const DISK_ID = 1;
const piece = new Uint8Array(PIECE_BYTES);

export class Reader implements RequestQueue {
  readonly stream: number;
  bytes = 0;
  /** From each call's start to its last byte. */
  readonly latenciesMs: number[] = [];
  /** When the call being served, or the next one, starts. */
  callAtMs: number;
  readonly #spec: ReaderSpec;
  readonly #clock: VirtualClock;
  readonly #anywhere: () => number;
  #positionBytes: number;
  #doneBytes = 0;

  constructor(stream: number, spec: ReaderSpec, clock: VirtualClock, anywhere: () => number) {
    this.stream = stream;
    this.#spec = spec;
    this.#clock = clock;
    this.#anywhere = anywhere;
    this.#positionBytes = anywhere();
    this.callAtMs = clock.nowMs() + (spec.phaseMs ?? 0);
  }

  hasRequest(): boolean {
    return this.callAtMs <= this.#clock.nowMs();
  }

  issuedMs(): number {
    return this.callAtMs;
  }

  /** Serves the next piece, and gives its size. */
  serve(device: Device): number {
    const { callBytes, periodMs, scattered } = this.#spec;
    const bytes = Math.min(PIECE_BYTES, callBytes - this.#doneBytes);
    device.read(piece.subarray(0, bytes), this.#positionBytes);
    this.bytes += bytes;
    this.#positionBytes += bytes;
    this.#doneBytes += bytes;
    if (this.#doneBytes < callBytes) return bytes;
    const nowMs = this.#clock.nowMs();
    this.latenciesMs.push(nowMs - this.callAtMs);
    this.callAtMs = periodMs === undefined ? nowMs + THINK_MS : this.callAtMs + periodMs;
    this.#doneBytes = 0;
    if (scattered) this.#positionBytes = this.#anywhere();
    return bytes;
  }
}

export interface VirtualDiskOptions {
  seed?: number;
  partitions?: number;
  /** False: the schedulers are not told that seeks cost, so equal deadlines are served first come, first served. */
  elevator?: boolean;
  /** False: every reservation is accepted. */
  admission?: boolean;
  policy?: SchedulerPolicy;
}

export class VirtualDisk {
  readonly clock = new VirtualClock();
  readonly random: () => number;
  readonly #model: DiskModel;
  readonly #profile: DiskProfile;
  readonly #admission: boolean;
  readonly #table: StreamTable;
  readonly #partitions: Array<{ scheduler: Scheduler<Reader>; device: Device }>;
  readonly #readers: Reader[] = [];

  constructor(
    model: DiskModel,
    { seed = 1, partitions = 1, elevator = true, admission = true, policy }: VirtualDiskOptions = {},
  ) {
    const { clock } = this;
    const memory = new IoMemory();
    const measured = modelProfile(model);
    this.random = seededRandom(seed);
    this.#model = model;
    this.#profile = { ...measured, seeks: measured.seeks && elevator };
    this.#admission = admission;
    this.#table = new StreamTable(memory);
    const disk = new TimeOnlyDevice(model, clock);
    this.#partitions = Array.from({ length: partitions }, (_, partition) => {
      const scheduler = new Scheduler<Reader>({
        memory,
        partition,
        disk: DISK_ID,
        profile: this.#profile,
        policy,
        clock,
        wake: () => {},
        pause: (untilMs) => clock.sleepUntil(untilMs),
      });
      return { scheduler, device: new GatedDevice(disk, scheduler, clock) };
    });
  }

  /** Throws EADMISSION as `view` does. */
  openStream(io: IoClass): number {
    const disks = this.#admission ? [{ id: DISK_ID, label: 'the modelled disk', profile: this.#profile }] : [];
    return this.#table.open({ io, owner: 0, disks }, this.clock.nowMs());
  }

  addReader(stream: number | IoClass, spec: ReaderSpec): Reader {
    const blocks = (0.98 * this.#model.spanBytes) / BLOCK_BYTES;
    const anywhere = () => Math.floor(this.random() * blocks) * BLOCK_BYTES;
    const reader = new Reader(
      typeof stream === 'number' ? stream : this.openStream(stream),
      spec,
      this.clock,
      anywhere,
    );
    this.#readers.push(reader);
    this.#partitions[spec.partition ?? 0].scheduler.add(reader);
    return reader;
  }

  /** As the schedulers counted them. */
  get deadlineMisses(): number {
    const counters = this.#partitions.flatMap(({ scheduler }) => [...scheduler.counters().values()]);
    return counters.reduce((sum, each) => sum + each.deadlineMisses, 0);
  }

  /** Runs on, then forgets the readers' figures so far. */
  warmUp(durationMs: number): void {
    this.run(durationMs);
    for (const reader of this.#readers) {
      reader.bytes = 0;
      reader.latenciesMs.length = 0;
    }
  }

  run(durationMs: number): void {
    const { clock } = this;
    const endMs = clock.nowMs() + durationMs;
    for (let idlePasses = 0; clock.nowMs() < endMs; ) {
      let wakeAtMs = endMs;
      idlePasses++;
      for (const { scheduler, device } of this.#partitions) {
        // A read is answered at once, so each is a turn of its own, and the partitions interleave as threads would.
        const reader = scheduler.next();
        if (reader === undefined) wakeAtMs = Math.min(wakeAtMs, scheduler.retryAtMs);
        else {
          scheduler.served(reader.serve(device), true);
          idlePasses = 0;
        }
        scheduler.endTurn();
      }
      // The second idle pass stands for the wake-ups that the first one sent.
      if (idlePasses < 2) continue;
      for (const { callAtMs } of this.#readers) if (callAtMs > clock.nowMs()) wakeAtMs = Math.min(wakeAtMs, callAtMs);
      clock.sleepUntil(wakeAtMs);
      idlePasses = 0;
    }
  }
}

/** Leaves the target as it is: filling gigabytes with zeros would take most of the run. */
class TimeOnlyDevice extends ModelDevice {
  override read(target: Uint8Array, positionBytes: number): boolean {
    this.access(positionBytes, target.length);
    return true;
  }
}
