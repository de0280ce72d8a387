import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Allocator, classFor, SizeClass } from '#dist/allocator/allocator.js';
import { Random } from '../simulator/random.js';

const FIRST = 24;
const range = (start, count) => Array.from({ length: count }, (_, index) => start + index);

function makeHost(roomBlocks) {
  const held = new Set();
  return {
    held,
    reserve(block, count) {
      if (held.size + count > roomBlocks) return false;
      for (const each of range(block, count)) held.add(each);
      return true;
    },
    discard(block, count) {
      for (const each of range(block, count)) held.delete(each);
    },
  };
}

function runAgainstModel(seed, containerBlocks, maxContainers, hostContainers) {
  const random = new Random(seed);
  const geometry = { firstBlock: FIRST, containerBlocks, maxContainers };
  const usableBlocks = Math.min(maxContainers, hostContainers) * containerBlocks;
  const host = makeHost(hostContainers * containerBlocks);
  let allocator = new Allocator(geometry, host);
  const runs = { claimed: [], live: [], retired: [] };
  const blocksOf = (...lists) => lists.flat().flatMap(([block, count]) => range(block, count));
  const takeAny = (list) => list.splice(random.below(list.length), 1)[0];
  const records = new Map();

  for (let step = 0; step < 250; step++) {
    const taken = new Set(blocksOf(...Object.values(runs)));
    const action = random.weighted({ claim: 8, commit: 6, unclaim: 1, retire: 4, release: 1, trim: 1, reopen: 0.3 });
    if (action === 'claim') {
      const count = random.pick([1, 1, 3, 9, 30, 64]);
      const block = allocator.claim(count, random.chance(0.2) ? SizeClass.page : classFor(count));
      expect(block < 0, 'a claim fails exactly when no block is free').toBe(taken.size === usableBlocks);
      if (block < 0) continue;
      expect(allocator.granted >= 1 && allocator.granted <= count).toBe(true);
      expect(range(block, allocator.granted).some((each) => taken.has(each))).toBe(false);
      runs.claimed.push([block, allocator.granted]);
    } else if (action === 'commit' && runs.claimed.length > 0) {
      runs.live.push(takeAny(runs.claimed));
      allocator.commit(...runs.live.at(-1));
    } else if (action === 'unclaim' && runs.claimed.length > 0) allocator.unclaim(...takeAny(runs.claimed));
    else if (action === 'retire' && runs.live.length > 0) {
      runs.retired.push(takeAny(runs.live));
      allocator.uncommit(...runs.retired.at(-1));
      allocator.retire(...runs.retired.at(-1));
    } else if (action === 'release') {
      allocator.releaseRetired();
      runs.retired = [];
    } else if (action === 'trim') allocator.trim(random.below(100));
    else if (action === 'reopen') {
      for (const container of allocator.changed) records.set(container, allocator.save(container));
      allocator = new Allocator(geometry, host);
      for (const [container, record] of records) if (record) expect(allocator.load(container, record)).toBe(true);
      allocator.discardUnused();
      Object.assign(runs, { claimed: [], retired: [] });
    }
    const inUse = blocksOf(...Object.values(runs));
    const live = blocksOf(runs.live);
    expect(
      inUse.every((block) => host.held.has(block)),
      'blocks in use have host space',
    ).toBe(true);
    expect(allocator.freeBlocks).toBe(host.held.size - inUse.length);
    expect(allocator.liveBlocks === live.length && live.every((block) => allocator.isLive(block))).toBe(true);
  }
}

test('never gives a block twice, fails only when full, and comes back the same from its records', () => {
  const counts = fc.integer({ min: 1, max: 12 });
  fc.assert(fc.property(fc.nat(), fc.constantFrom(32, 64, 128), counts, counts, runAgainstModel), {
    seed: 1,
    numRuns: 30,
  });
});

test('emptied containers go back to the host', () => {
  const host = makeHost(Number.POSITIVE_INFINITY);
  const allocator = new Allocator({ firstBlock: FIRST, containerBlocks: 64, maxContainers: 100 }, host);
  const blocks = range(0, 50).map(() => allocator.claim(64, SizeClass.large));
  for (const block of blocks) allocator.commit(block, 64);
  for (const block of blocks) allocator.uncommit(block, 64);
  for (const block of blocks) allocator.retire(block, 64);
  allocator.trim(0);
  expect(host.held.size, 'retired blocks may still be replayed').toBe(50 * 64);
  allocator.releaseRetired();
  allocator.trim(0);
  expect(host.held.size).toBeLessThanOrEqual(64);
});

test('freeing a block twice is caught', () => {
  const allocator = new Allocator({ firstBlock: FIRST, containerBlocks: 32, maxContainers: 1 }, makeHost(32));
  const block = allocator.claim(1, SizeClass.small);
  allocator.commit(block, 1);
  allocator.uncommit(block, 1);
  expect(() => allocator.uncommit(block, 1)).toThrow('freed once');
});
