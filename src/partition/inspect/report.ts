/** A partition's figures for `stats()`. */
import { BLOCK_BYTES } from '../../base/limits.js';
import type { PartitionStats } from '../../protocol/stats.js';
import type { Engine } from '../engine.js';

/** Keeps the reply within a frame. */
const MAX_SKIPPED = 1000;

export function reportOn({ env, state, failure, counts, device, intake }: Engine): PartitionStats {
  const summary = { name: env.identity.name, restarts: 0, streams: [] };
  if (state === undefined) return { ...summary, state: failure!.state, error: failure!.error.message };
  const { allocator, blocks, cache, journal, tree } = state.storage;
  const capacityBytes = Math.min(env.capacityBytes ?? Number.POSITIVE_INFINITY, device.limitBytes);
  const unlimited = capacityBytes === Number.POSITIVE_INFINITY;
  const hostFreeBytes = unlimited ? env.hostFreeBytes() : 0;
  const [callerHits, callerBlocks, hostBlocks] = cache.arena.callerHits;
  const hits = counts.hits + callerBlocks - hostBlocks;
  const misses = counts.misses + hostBlocks;
  return {
    ...summary,
    state: state.space.isFull ? 'full' : 'ready',
    space: {
      capacityBytes: unlimited ? null : capacityBytes,
      usedBytes: allocator.liveBlocks * BLOCK_BYTES,
      snapshotBytes: state.space.snapshotBlocks * BLOCK_BYTES,
      freeBytes: hostFreeBytes + (unlimited ? state.space.spareBlocks : state.space.freeBlocks) * BLOCK_BYTES,
      hostFreeBytes,
      indexBytes: tree.pageCount * BLOCK_BYTES,
      containerBytes: allocator.geometry.containerBlocks * BLOCK_BYTES,
    },
    cache: {
      budgetBytes: cache.arena.slots * BLOCK_BYTES,
      usedBytes: cache.usedSlots * BLOCK_BYTES,
      dirtyBytes: cache.dirtySlots * BLOCK_BYTES,
      hits,
      misses,
      hitRate: hits / Math.max(1, hits + misses),
      callerHits,
      pageMisses: counts.pageMisses,
      evictions: cache.evictions,
    },
    journal: {
      mode: env.journal,
      sizeBytes: journal.sizeBytes,
      usedBytes: journal.usedBytes,
      records: counts.records,
      checkpoints: counts.checkpoints,
      postedWrites: intake.counts.writes,
    },
    device: { ...device.counts },
    checksumFailures: counts.checksumFailures,
    ...(device.cutRecord !== undefined && { cutRecord: device.cutRecord }),
    ...(blocks.skipped && { skipped: [...blocks.skipped].slice(0, MAX_SKIPPED) }),
    ...(device.redundancy && { mirror: device.redundancy.status() }),
  };
}
