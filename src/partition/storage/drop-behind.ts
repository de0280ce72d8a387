/**
 * Lets the host's page cache go of bulk data once much more has followed it.
 *
 * A long stream of large values would otherwise push out all else that the host has cached, and take a new page for each
 * block, which costs more than the write itself. Data that was written lately stays, since it is the likeliest to be read.
 */
import { BLOCK_BYTES } from '../../base/limits.js';
import type { Device } from '../../device/device.js';

/** More than a partition ever leaves unsynced, since the host keeps pages that it has yet to write. */
const KEPT_BLOCKS = (96 * 2 ** 20) / BLOCK_BYTES;
const MAX_RUN_BLOCKS = 1024;

export class DropBehind {
  readonly #device: Device;
  /** Oldest first. */
  readonly #runs: { block: number; count: number }[] = [];
  #keptBlocks = 0;

  constructor(device: Device) {
    this.#device = device;
  }

  noteWritten(block: number, count: number): void {
    const last = this.#runs.at(-1);
    if (last !== undefined && last.block + last.count === block && last.count < MAX_RUN_BLOCKS) last.count += count;
    else this.#runs.push({ block, count });
    for (this.#keptBlocks += count; this.#keptBlocks > KEPT_BLOCKS; ) {
      const oldest = this.#runs.shift()!;
      this.#keptBlocks -= oldest.count;
      this.#device.uncache?.(oldest.block * BLOCK_BYTES, oldest.count * BLOCK_BYTES);
    }
  }
}
