/** Verifies what named snapshots have beside the live tree: each page and block once, however many share it. */
import type { Bitmap } from '../../allocator/bitmap.js';
import { BLOCK_BYTES } from '../../base/limits.js';
import type { Device } from '../../device/device.js';
import type { SnapshotRecord } from '../../format/snapshot-records.js';
import { areSoundBlocks } from '../../format/soundness.js';
import type { CheckSlice } from '../../protocol/check.js';
import type { Storage } from '../storage/storage.js';
import { damageIn, dataBlocksOf, walkCheckpoint } from './check-walk.js';

/** `verified` has the blocks of the live tree. Yields after each piece of work. */
export function* verifySnapshots(
  device: Device,
  { allocator, catalog }: Storage,
  snapshots: ReadonlyMap<number, SnapshotRecord>,
  verified: Bitmap,
  slice: CheckSlice,
): Generator<void> {
  const { firstBlock } = allocator.geometry;
  const data = Buffer.allocUnsafe(BLOCK_BYTES);
  const isNew = (block: number): boolean => !verified.has(block - firstBlock);
  for (const [id, snapshot] of snapshots) {
    let first: string | undefined;
    let faults = 0;
    const note = (block: number, damage: string | undefined): void => {
      slice.blocks++;
      verified.fill(block - firstBlock, 1, true);
      // One that has been deleted meanwhile has lost its pins, and the check itself keeps its blocks.
      const fault = damage ?? (allocator.isPinned(block) || !catalog.snapshots.has(id) ? undefined : 'is marked free');
      if (fault !== undefined && faults++ === 0) first = `block ${block} ${fault}`;
    };
    for (const visit of walkCheckpoint(device, snapshot, isNew)) {
      note(visit.block, visit.damage);
      for (const { block, sum } of visit.damage === undefined ? visit.records.flatMap(dataBlocksOf) : []) {
        if (!isNew(block)) continue;
        const damage = damageIn(device, data, block, () => areSoundBlocks(data, 0, 1, () => sum));
        note(block, damage);
        yield;
      }
      yield;
    }
    const more = faults > 1 ? `; ${faults} of its blocks are damaged` : '';
    if (faults > 0) slice.findings.push({ message: `snapshot '${snapshot.name}': ${first}${more}` });
  }
}
