/**
 * A partition's side of `backup()`. It keeps a checkpoint as a check does, and hands out the blocks that the checkpoint
 * reaches, a piece at a time. Each is verified, so a mirror gives its sound copy and damage is never passed on.
 */

import { coded } from '../../base/errors.js';
import { BLOCK_BYTES, MAX_EXTENT_BLOCKS, PIECE_BYTES } from '../../base/limits.js';
import type { Device } from '../../device/device.js';
import { areSoundBlocks } from '../../format/soundness.js';
import { encodeSuperblock, type Superblock } from '../../format/superblock.js';
import type { Reply } from '../../protocol/messages.js';
import type { Engine, LiveState } from '../engine.js';
import type { Caller } from '../namespace/holds.js';
import { damageIn, dataBlocksOf, walkCheckpoint } from './check-walk.js';

/** A page that has been read, or a block of data that must have the checksum `sum`. */
interface Reached {
  block: number;
  page?: Buffer;
  sum?: number;
}

/** By checkpoint, so that a walk goes when its checkpoint is let go. */
const walks = new WeakMap<Superblock, Generator<Reached>>();

function damaged(partition: string, block: number, damage: string): Error {
  const advice = 'check names the files that it affects, and salvage copies the rest';
  return coded('ECORRUPT', `partition '${partition}' cannot be backed up: block ${block} ${damage}; ${advice}`);
}

function* reach(device: Device, superblock: Superblock, partition: string): Generator<Reached> {
  for (const visit of walkCheckpoint(device, superblock)) {
    if (visit.damage !== undefined) throw damaged(partition, visit.block, visit.damage);
    yield visit;
    for (const record of visit.records) yield* dataBlocksOf(record);
  }
}

/** Reads neighbouring blocks of data. */
function readRun(device: Device, run: Reached[], target: Buffer, partition: string): void {
  const blockAt = (index: number): Buffer => target.subarray(index * BLOCK_BYTES, (index + 1) * BLOCK_BYTES);
  const isSound = (): boolean => areSoundBlocks(target, 0, run.length, (index) => run[index].sum!);
  const damage = damageIn(device, target, run[0].block, isSound);
  if (damage === undefined) return;
  if (run.length === 1) throw damaged(partition, run[0].block, damage);
  // Each copy of a mirror may be damaged in another block of the run.
  for (const [index, one] of run.entries()) readRun(device, [one], blockAt(index), partition);
}

export function beginBackup({ checks, storage, queries }: LiveState, caller: Caller): Reply<'beginBackup'> {
  const timeMs = queries.nowMs();
  const id = checks.begin(caller);
  return { id, superblock: encodeSuperblock(storage.superblock), blocks: storage.allocator.liveBlocks, timeMs };
}

/** The copy has the snapshot's tree under the present superblock, so its versions go on from today's. */
export function beginSnapshotBackup(
  { checks, storage }: LiveState,
  caller: Caller,
  snapshot: number,
): Reply<'beginSnapshotBackup'> {
  const { rootBlock, rootChecksum, treePages, liveBlocks, timeMs } = storage.catalog.require(snapshot);
  const id = checks.begin(caller, { rootBlock, rootChecksum: rootChecksum | 0, treePages });
  return { id, superblock: encodeSuperblock(checks.checkpointOf(id)!), blocks: liveBlocks, timeMs };
}

export function readBackup({ device, env }: Engine, { checks }: LiveState, id: number): Reply<'readBackup'> {
  const partition = env.identity.name;
  const superblock = checks.checkpointOf(id);
  if (superblock === undefined) {
    const cause = 'it needed the space for new writes, or has recovered from an error';
    throw coded('EAGAIN', `partition '${partition}' gave up the state that was being backed up: ${cause}`);
  }
  const walk = walks.get(superblock) ?? reach(device, superblock, partition);
  walks.set(superblock, walk);
  const found: Reached[] = [];
  for (let step = walk.next(); !step.done; step = walk.next()) if (found.push(step.value) === MAX_EXTENT_BLOCKS) break;
  found.sort((a, b) => a.block - b.block);

  const data = Buffer.allocUnsafe(PIECE_BYTES).subarray(0, found.length * BLOCK_BYTES);
  for (let first = 0, end = 1; first < found.length; first = end++) {
    const { page, block } = found[first];
    if (page !== undefined) {
      page.copy(data, first * BLOCK_BYTES);
      continue;
    }
    while (found[end]?.block === block + end - first && found[end].page === undefined) end++;
    readRun(device, found.slice(first, end), data.subarray(first * BLOCK_BYTES, end * BLOCK_BYTES), partition);
  }
  return { blocks: found.map(({ block }) => block), data };
}
