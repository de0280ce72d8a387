/** Looks after a partition's mirror. While a copy is being rebuilt, each slice is a request that waits for its turn. */
import type { Clock } from '../../base/clock.js';
import { PIECE_BYTES } from '../../base/limits.js';
import type { Redundancy } from '../../device/device.js';
import type { RequestQueue } from '../../scheduler/lane.js';
import type { Scheduler } from '../../scheduler/scheduler.js';
import { REBUILD_STREAM } from '../../scheduler/streams.js';
import { TraceKind } from '../../scheduler/trace.js';

const PROBE_MS = 1000;

export class MirrorUpkeep implements RequestQueue {
  readonly stream = REBUILD_STREAM;
  readonly #mirror: Redundancy | undefined;
  readonly #scheduler: Scheduler<RequestQueue>;
  readonly #clock: Clock;
  #isRebuilding = false;
  #isQueued = false;
  #probeAtMs = 0;

  constructor(mirror: Redundancy | undefined, scheduler: Scheduler<RequestQueue>, clock: Clock) {
    this.#mirror = mirror;
    this.#scheduler = scheduler;
    this.#clock = clock;
  }

  hasRequest(): boolean {
    return this.#isRebuilding;
  }

  issuedMs(): number {
    return 0;
  }

  /** Call it between turns. Gives the milliseconds until it should be called again. */
  tick(nowMs: number): number {
    if (this.#mirror === undefined || this.#isRebuilding) return Number.POSITIVE_INFINITY;
    if (this.#isQueued) this.#scheduler.remove(this);
    if (nowMs >= this.#probeAtMs) {
      this.#probeAtMs = nowMs + PROBE_MS;
      this.#isRebuilding = this.#mirror.maintain(nowMs);
    }
    this.#isQueued = this.#isRebuilding;
    if (this.#isQueued) this.#scheduler.add(this);
    return this.#isQueued ? 0 : this.#probeAtMs - nowMs;
  }

  /** Copies a slice. The gate is that of the first copy's disk, which the slice is either read from or written to. */
  serve(): void {
    const [scheduler, clock] = [this.#scheduler, this.#clock];
    const queuedMs = clock.nowMs();
    const isGated = !scheduler.hasDiskToItself();
    if (isGated) scheduler.enterDisk();
    const startMs = clock.nowMs();
    this.#isRebuilding = this.#mirror!.maintain(startMs);
    if (isGated) scheduler.noteDiskCall(TraceKind.write, 0, PIECE_BYTES, queuedMs, startMs);
    scheduler.served(PIECE_BYTES, true);
  }
}
