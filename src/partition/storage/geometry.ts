/** Where a device's ring and containers lie, and how many containers it may have. */
import { Allocator } from '../../allocator/allocator.js';
import { BLOCK_BYTES } from '../../base/limits.js';
import { RING_BLOCK, type Superblock } from '../../format/superblock.js';
import type { RingExtent } from '../../journal/journal.js';
import type { CountedDevice } from './counted-device.js';

/** Block numbers are 31 bits. */
export const MAX_BLOCKS = 2 ** 31 - 8192;

export const ringOf = (superblock: Superblock): RingExtent => ({
  startBytes: RING_BLOCK * BLOCK_BYTES,
  sizeBytes: superblock.ringBlocks * BLOCK_BYTES,
});

export function containersIn(
  capacityBytes: number,
  device: CountedDevice,
  { ringBlocks, containerBlocks }: Superblock,
): number {
  const blocks = Math.min(capacityBytes / BLOCK_BYTES, device.limitBytes / BLOCK_BYTES, MAX_BLOCKS);
  return Math.floor((blocks - RING_BLOCK - ringBlocks) / containerBlocks);
}

export function allocatorFor(
  { device, capacityBytes }: { device: CountedDevice; capacityBytes: number },
  superblock: Superblock,
): Allocator {
  const { ringBlocks, containerBlocks } = superblock;
  return new Allocator(
    {
      firstBlock: RING_BLOCK + ringBlocks,
      containerBlocks,
      maxContainers: containersIn(capacityBytes, device, superblock),
    },
    {
      reserve: (block, count) => device.reserve(block * BLOCK_BYTES, count * BLOCK_BYTES),
      discard: (block, count) => device.discard(block * BLOCK_BYTES, count * BLOCK_BYTES),
    },
  );
}
