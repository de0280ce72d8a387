/** The records of named snapshots and of rollbacks. Their keys are in records.ts. */
import { type Decoded, list, struct, text, u8, u32, whole } from '../protocol/codec.js';

/** One partition's part of a snapshot: a checkpoint. The snapshot exists while each of its `partitions` has a dated part. */
export const snapshotRecord = struct({
  /** 0 until the leader has confirmed the instant. */
  timeMs: whole,
  rootBlock: u32,
  rootChecksum: u32,
  treePages: u32,
  liveBlocks: u32,
  partitions: list(u8),
  name: text,
});
export type SnapshotRecord = Decoded<typeof snapshotRecord>;

/** `id` is issued by the partition that decides. `version` is above all that the store had given out, and 0 until then. */
export const rollbackRecord = struct({ id: whole, snapshot: whole, version: whole });
export type RollbackRecord = Decoded<typeof rollbackRecord>;

/** What follows the type in a rollback's key. */
export const RollbackKey = { pending: 0, lastMade: 1 } as const;
