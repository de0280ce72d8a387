/** A partition's view of its device: it counts the traffic, and never tries a sync again after one has failed. */
import { type CodedError, coded, messageOf } from '../../base/errors.js';
import { ClaimLost } from '../../device/claimed.js';
import type { BackgroundSync, Device, Redundancy } from '../../device/device.js';
import type { StorageStats } from '../../protocol/stats.js';

export class CountedDevice implements Device {
  readonly counts: StorageStats['device'] = { reads: 0, writes: 0, syncs: 0, readBytes: 0, writtenBytes: 0 };
  unsyncedBytes = 0;
  /** Set by a failed sync. The host may have dropped the pages, and would report success the next time. */
  fence: CodedError | undefined;
  /** The sequence of a journal record that a recovery found only a part of. */
  cutRecord: number | undefined;
  readonly #device: Device;

  constructor(
    device: Device,
    readonly background?: BackgroundSync,
  ) {
    this.#device = device;
  }

  get limitBytes(): number {
    return this.#device.limitBytes;
  }

  get redundancy(): Redundancy | undefined {
    return this.#device.redundancy;
  }

  read(target: Uint8Array, positionBytes: number, isSound?: () => boolean): boolean {
    this.counts.reads++;
    this.counts.readBytes += target.length;
    return this.#device.read(target, positionBytes, isSound);
  }

  write(source: Uint8Array, positionBytes: number): void {
    if (this.fence) throw this.fence;
    this.counts.writes++;
    this.counts.writtenBytes += source.length;
    this.unsyncedBytes += source.length;
    this.#device.write(source, positionBytes);
  }

  sync(): void {
    if (this.fence) throw this.fence;
    this.counts.syncs++;
    try {
      this.#device.sync();
      if (this.background?.hasFailed) this.background.finish();
    } catch (error) {
      throw this.#fenceOff(error);
    }
    this.unsyncedBytes = 0;
  }

  /** For a `background` that is ready. */
  beginSync(): void {
    if (this.fence) throw this.fence;
    this.counts.syncs++;
    this.unsyncedBytes = 0;
    this.background!.begin();
  }

  finishSync(): void {
    try {
      this.background!.finish();
    } catch (error) {
      throw this.#fenceOff(error);
    }
  }

  reserve(positionBytes: number, lengthBytes: number): boolean {
    return this.#device.reserve(positionBytes, lengthBytes);
  }

  discard(positionBytes: number, lengthBytes: number): void {
    this.#device.discard(positionBytes, lengthBytes);
  }

  uncache(positionBytes: number, lengthBytes: number): void {
    this.#device.uncache?.(positionBytes, lengthBytes);
  }

  close(): void {
    this.#device.close();
  }

  #fenceOff(error: unknown): CodedError {
    if (error instanceof ClaimLost) {
      this.fence = error;
      return error;
    }
    const cause = `a sync failed (${messageOf(error)})`;
    this.fence = coded(
      'EIO',
      `${cause}; the outcome of the writes before it is unknown, and the partition is fenced`,
      error,
    );
    return this.fence;
  }
}
