/** A device whose writes stay in memory, so that a read-only store can replay its journal without touching the disk. */
import { viewOf } from '../base/bytes.js';
import { BLOCK_BYTES } from '../base/limits.js';
import type { Device, Redundancy } from './device.js';

export class OverlayDevice implements Device {
  readonly limitBytes: number;
  readonly redundancy?: Redundancy;
  readonly #base: Device;
  readonly #blocks = new Map<number, Uint8Array>();

  /** `base` must itself be open read-only if it is a mirror, which would otherwise heal as it reads. */
  constructor(base: Device) {
    this.#base = base;
    this.limitBytes = base.limitBytes;
    this.redundancy = base.redundancy;
  }

  read(target: Uint8Array, positionBytes: number, isSound?: () => boolean): boolean {
    // The base may try several copies, and each is judged with the written blocks laid over it.
    return this.#base.read(target, positionBytes, () => {
      for (let at = 0; at < target.length && this.#blocks.size > 0; at += BLOCK_BYTES) {
        const block = this.#blocks.get((positionBytes + at) / BLOCK_BYTES);
        if (block !== undefined) target.set(block, at);
      }
      return isSound === undefined || isSound();
    });
  }

  write(source: Uint8Array, positionBytes: number): void {
    for (let at = 0; at < source.length; at += BLOCK_BYTES) {
      this.#blocks.set((positionBytes + at) / BLOCK_BYTES, viewOf(source, at, BLOCK_BYTES).slice());
    }
  }

  sync(): void {}

  reserve(): boolean {
    return true;
  }

  discard(positionBytes: number, lengthBytes: number): void {
    for (const block of this.#blocks.keys()) {
      const offset = block * BLOCK_BYTES - positionBytes;
      if (offset >= 0 && offset < lengthBytes) this.#blocks.delete(block);
    }
  }

  close(): void {
    this.#blocks.clear();
    this.#base.close();
  }
}
