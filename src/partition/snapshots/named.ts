/** What the requests about named snapshots do on one partition. */
import { coded } from '../../base/errors.js';
import type { SnapshotRecord } from '../../format/snapshot-records.js';
import type { Reply, Request } from '../../protocol/messages.js';
import type { Naming } from '../../protocol/snapshots.js';
import type { TreeRoot } from '../../tree/tree.js';
import type { State } from '../state.js';

export const rootOf = ({ rootBlock, rootChecksum, treePages }: SnapshotRecord): TreeRoot => ({
  block: rootBlock,
  checksum: rootChecksum | 0,
  pages: treePages,
});

/**
 * Keeps the present state as this partition's part of a snapshot, without a date yet.
 *
 * The record follows its checkpoint at once. So a replay that meets it has begun at that checkpoint, and has reused none
 * of its blocks.
 */
export function addPart({ storage, space, holds }: State, { id, name, partitions }: Naming): void {
  if (holds.sealed) throw coded('EBUSY', 'a partition is being removed');
  space.admitSnapshot();
  storage.useFeature('snapshots');
  storage.checkpoint();
  const { rootBlock, rootChecksum, treePages } = storage.superblock;
  const { liveBlocks } = storage.allocator;
  storage.allocator.pinLive();
  const root = { rootBlock, rootChecksum: rootChecksum >>> 0, treePages };
  storage.catalog.set(id, { timeMs: 0, ...root, liveBlocks, partitions, name });
}

export function datePart({ storage, space }: State, id: number, timeMs: number): void {
  const part = storage.catalog.require(id);
  space.admitFromReserve(1, 0);
  storage.catalog.set(id, { ...part, timeMs });
}

export function listParts({ storage }: State): Reply<'listSnapshots'> {
  return [...storage.catalog.snapshots].map(([id, { timeMs, partitions, name }]) => ({ id, timeMs, partitions, name }));
}

export function measurePart({ storage: { catalog } }: State, { id }: Request<'measureSnapshot'>): number {
  const part = catalog.snapshots.get(id);
  return part === undefined ? 0 : catalog.heldBlocksOf(part);
}

export function removePart({ storage, space, inodes }: State, { id }: Request<'deleteSnapshot'>): void {
  if (!storage.catalog.snapshots.has(id)) return;
  space.admitFromReserve(1, 0);
  storage.catalog.remove(id);
  // Freeing them may have been put off for want of room.
  for (const ino of inodes.orphans) inodes.reconsider(ino);
}
