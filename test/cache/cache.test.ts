import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Arena } from '#dist/cache/arena.js';
import { BlockCache } from '#dist/cache/cache.js';
import { Random } from '../simulator/random.js';

function makeCache(slots) {
  const cache = new BlockCache(Arena.create(slots * 4096));
  cache.endChange();
  return cache;
}

/** Reads a block through the cache, and tells whether it was there. */
function use(cache, block, kind = 'read') {
  const { arena } = cache;
  let slot = arena.slotOf(block);
  const isHit = slot >= 0;
  if (isHit) arena.touch(slot);
  else {
    slot = cache.claim();
    arena.view.setInt32(arena.offsetOf(slot), block);
    cache.publish(slot, block, kind);
  }
  return isHit;
}

function hitRate(cache, first, count) {
  let hits = 0;
  for (let block = first; block < first + count; block++) hits += Number(use(cache, block));
  return hits / count;
}

test('a slot holds the block that it is indexed under, and dirty or pinned blocks never leave', () => {
  const property = fc.property(fc.nat(), fc.integer({ min: 8, max: 40 }), (seed, slots) => {
    const random = new Random(seed);
    const cache = makeCache(slots);
    const { arena } = cache;
    const dirty = new Set();
    const pinned = new Set();
    for (let step = 0; step < 400; step++) {
      const block = random.between(1, slots * 3);
      use(cache, block, random.pick(['read', 'prefetched']));
      const slot = arena.slotOf(block);
      const hasRoom = dirty.size + pinned.size < slots - 1;
      const action = random.pick(['dirty', 'clean', 'pin', 'pin', 'unpin', 'drop', 'rename', 'none']);
      if (action === 'dirty' && hasRoom) {
        cache.markDirty(slot);
        dirty.add(block);
      } else if (action === 'clean' && dirty.delete(block)) cache.markClean(slot);
      else if (action === 'pin' && hasRoom) {
        cache.pin(slot);
        pinned.add(block);
      } else if (action === 'unpin') {
        cache.unpinAll();
        pinned.clear();
      } else if (action === 'drop' && !pinned.has(block)) {
        cache.drop(slot);
        dirty.delete(block);
      } else if (action === 'rename' && !pinned.has(block) && !dirty.has(block) && arena.slotOf(block + 1) < 0) {
        cache.rename(slot, block + 1);
        arena.view.setInt32(arena.offsetOf(slot), block + 1);
      }
      const held = Array.from({ length: slots * 3 + 2 }, (_, each) => each).filter((each) => arena.slotOf(each) >= 0);
      if (held.length !== cache.usedSlots || dirty.size !== cache.dirtySlots) return false;
      if (held.some((each) => arena.view.getInt32(arena.offsetOf(arena.slotOf(each))) !== each)) return false;
      if ([...dirty, ...pinned].some((each) => !held.includes(each))) return false;
    }
    return true;
  });
  fc.assert(property, { seed: 1, numRuns: 60 });
});

test('a reader learns that its slot was given to another block', () => {
  const cache = makeCache(8);
  const { arena } = cache;
  use(cache, 1);
  const [slot, sequence] = [arena.slotOf(1), arena.sequence()];
  const version = arena.versions[slot];
  expect([arena.holds(sequence), arena.slotHolds(slot, version)]).toEqual([true, true]);
  hitRate(cache, 100, 8);
  expect([arena.slotOf(1), arena.holds(sequence), arena.slotHolds(slot, version)]).toEqual([-1, false, false]);
});

test('a scan of ten times the cache leaves the hot set in it', () => {
  const cache = makeCache(256);
  for (let round = 0; round < 2; round++) hitRate(cache, 1, 200);
  for (let block = 1000; block < 3560; block++) {
    use(cache, block, 'prefetched');
    use(cache, block);
  }
  expect(hitRate(cache, 1, 200)).toBe(1);
});

test('a new working set displaces an old one', () => {
  const cache = makeCache(256);
  for (let round = 0; round < 3; round++) hitRate(cache, 1, 250);
  for (let round = 0; round < 6; round++) hitRate(cache, 1000, 200);
  expect(hitRate(cache, 1000, 200)).toBeGreaterThan(0.95);
});
