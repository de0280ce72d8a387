/**
 * A device whose every call passes the disk gate. While others use the disk, long writes are cut into slices and each
 * slice is synced: a sync flushes the whole disk's cache, so unsynced bulk data would delay everybody else's.
 */
import type { Clock } from '../base/clock.js';
import type { BackgroundSync, Device, Redundancy } from '../device/device.js';
import type { RequestQueue } from './lane.js';
import type { Scheduler } from './scheduler.js';
import { TraceKind } from './trace.js';

export class GatedDevice implements Device {
  readonly limitBytes: number;
  readonly redundancy: Redundancy | undefined;
  readonly #inner: Device;
  readonly #scheduler: Scheduler<RequestQueue>;
  readonly #clock: Clock;
  readonly #buffered: boolean;
  #unsyncedBytes = 0;
  /** The failure of a sync between two slices. The next call of `sync` throws it. */
  #failure: { error: unknown } | undefined;

  /** `buffered`: writes stay in the host's cache until a sync, so they need not wait for the disk. */
  constructor(inner: Device, scheduler: Scheduler<RequestQueue>, clock: Clock, { buffered = false } = {}) {
    this.#buffered = buffered;
    this.limitBytes = inner.limitBytes;
    this.#inner = inner;
    this.redundancy = inner.redundancy;
    this.#scheduler = scheduler;
    this.#clock = clock;
  }

  /**
   * Syncs on another thread cannot wait at the gate, so one begins only under the lease. Nor does one begin after a
   * sync here has failed: the host reports a failure once, so the next sync must come through here to meet it.
   */
  gate(inner: BackgroundSync): BackgroundSync {
    const isOpen = (): boolean => this.#failure === undefined && this.#scheduler.hasLease;
    return {
      get isReady(): boolean {
        return isOpen() && inner.isReady;
      },
      get isUnderWay(): boolean {
        return inner.isUnderWay;
      },
      get hasFailed(): boolean {
        return inner.hasFailed;
      },
      begin: (): void => {
        this.#unsyncedBytes = 0;
        if (this.#scheduler.hasDiskToItself()) inner.begin();
        else this.#call(TraceKind.sync, 0, 0, () => inner.begin());
      },
      finish: () => inner.finish(),
    };
  }

  read(target: Uint8Array, positionBytes: number, isSound?: () => boolean): boolean {
    if (this.#scheduler.hasDiskToItself()) return this.#inner.read(target, positionBytes, isSound);
    return this.#call(TraceKind.read, positionBytes, target.length, () =>
      this.#inner.read(target, positionBytes, isSound),
    );
  }

  write(source: Uint8Array, positionBytes: number): void {
    if (this.#scheduler.hasDiskToItself()) {
      this.#unsyncedBytes += source.length;
      this.#inner.write(source, positionBytes);
      return;
    }
    for (let done = 0; done < source.length; ) {
      const sliceBytes = this.#scheduler.sliceBytes(this.#clock.nowMs());
      const part = done === 0 && source.length <= sliceBytes ? source : source.subarray(done, done + sliceBytes);
      // The margin lets a slice of data and the record that describes it share one sync.
      if (this.#unsyncedBytes + part.length > 1.5 * sliceBytes) this.#syncEarly();
      this.#unsyncedBytes += part.length;
      this.#call(TraceKind.write, positionBytes + done, part.length, () =>
        this.#inner.write(part, positionBytes + done),
      );
      done += part.length;
    }
  }

  sync(): void {
    if (this.#failure !== undefined) throw this.#failure.error;
    this.#unsyncedBytes = 0;
    if (this.#scheduler.hasDiskToItself()) this.#inner.sync();
    else this.#call(TraceKind.sync, 0, 0, () => this.#inner.sync());
  }

  reserve(positionBytes: number, lengthBytes: number): boolean {
    return this.#inner.reserve(positionBytes, lengthBytes);
  }

  discard(positionBytes: number, lengthBytes: number): void {
    if (!this.#scheduler.hasDiskToItself()) this.#scheduler.enterDisk();
    this.#inner.discard(positionBytes, lengthBytes);
  }

  uncache(positionBytes: number, lengthBytes: number): void {
    this.#inner.uncache?.(positionBytes, lengthBytes);
  }

  close(): void {
    this.#inner.close();
  }

  #syncEarly(): void {
    try {
      this.sync();
    } catch (error) {
      this.#failure = { error };
    }
  }

  #call<T>(kind: TraceKind, positionBytes: number, bytes: number, call: () => T): T {
    const scheduler = this.#scheduler;
    const tracing = scheduler.trace !== undefined;
    const queuedMs = tracing ? this.#clock.nowMs() : 0;
    scheduler.enterDisk(kind !== TraceKind.write || !this.#buffered);
    const startMs = tracing ? this.#clock.nowMs() : 0;
    const result = call();
    scheduler.noteDiskCall(kind, positionBytes, bytes, queuedMs, startMs);
    return result;
  }
}
