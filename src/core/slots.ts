/** Finding a block in the cache, on any thread. */
import { CLOCK, PREFETCHED, USED_ONCE } from '../cache/arena-layout';
import { blocks, bucketShift, buckets, item, links, setItem, slotCount, slotsStart, stamps } from './memory';

export function bucketOf(block: i32): i32 {
  return (block * i32(0x9e3779b1)) >>> bucketShift;
}

/**
 * The slot that holds a block, or -1. Chains hold slot + 1, so that zeroed memory is an empty table. The walk is
 * bounded because a reader may see a chain in mid-change.
 */
export function slotOf(block: i32): i32 {
  let slot = item(buckets, bucketOf(block)) - 1;
  for (let steps = slotCount; slot >= 0 && steps > 0; steps--) {
    if (item(blocks, slot) === block) return slot;
    slot = item(links, slot) - 1;
  }
  return -1;
}

export function offsetOf(slot: i32): i32 {
  return slotsStart + (slot << 12);
}

export function slotAt(offset: i32): i32 {
  return (offset - slotsStart) >>> 12;
}

export function touchRun(first: i32, count: i32): void {
  for (let slot = first; slot < first + count; slot++) touch(slot);
}

/** Notes a use, for eviction. */
export function touch(slot: i32): void {
  const stamp = item(stamps, slot);
  const now = stamp === PREFETCHED ? USED_ONCE : load<i32>(CLOCK);
  if (stamp !== now) setItem(stamps, slot, now);
}
