import fc from 'fast-check';
import { expect, test } from 'vitest';
import { checksum } from '#dist/base/checksum.js';
import { Arena } from '#dist/cache/arena.js';
import { BlockCache } from '#dist/cache/cache.js';
import { Key } from '#dist/format/key.js';
import { isWellFormed, MAX_KEY_AND_VALUE_BYTES } from '#dist/format/page.js';
import { Tree } from '#dist/tree/tree.js';
import { Random } from '../simulator/random.js';

const PAGE = 4096;
const keyOf = (text) => new Key().set(Buffer.from(text, 'latin1'));

/** A tree over a map of blocks, with a cache so small that pages leave and return all the time. */
class Harness {
  cache = new BlockCache(Arena.create(40 * PAGE));
  disk = new Map();
  live = new Set();
  retired = [];
  free = [];
  nextBlock = 1;

  constructor(root = { block: 0, checksum: 0, pages: 0 }) {
    this.tree = new Tree(this, root, 1);
  }

  loadPage(block, sum) {
    const content = this.disk.get(block);
    if ((checksum(content) | 0) !== sum) throw new Error(`page ${block} does not match its parent's checksum`);
    const slot = this.cache.claim();
    const page = this.cache.arena.offsetOf(slot);
    this.cache.arena.bytes.set(content, page);
    if (!isWellFormed(this.cache.arena.view, page)) throw new Error(`page ${block} is malformed`);
    this.cache.publish(slot, block, 'read');
    return slot;
  }

  allocatePage() {
    const block = this.free.pop() ?? this.nextBlock++;
    this.live.add(block);
    return block;
  }

  releasePage(block, checkpointed) {
    if (!this.live.delete(block)) throw new Error(`page ${block} was freed twice`);
    (checkpointed ? this.retired : this.free).push(block);
  }

  writeBack(limit) {
    const { arena } = this.cache;
    for (const slot of this.tree.seal(limit)) {
      this.disk.set(
        arena.blocks[slot],
        Buffer.from(arena.bytes.subarray(arena.offsetOf(slot), arena.offsetOf(slot + 1))),
      );
      this.cache.markClean(slot);
    }
  }

  checkpoint() {
    this.writeBack(Number.POSITIVE_INFINITY);
    this.tree.generation++;
    this.free.push(...this.retired.splice(0));
    return this.tree.root;
  }

  list(from, { back = false, limit = Number.POSITIVE_INFINITY } = {}) {
    const found = [];
    const text = (at, length) => this.tree.bytes.toString('latin1', at, at + length);
    this.tree[back ? 'scanBack' : 'scan'](keyOf(from), (keyAt, keyLength, valueAt, valueLength) => {
      return found.push(`${text(keyAt, keyLength)}=${text(valueAt, valueLength)}`) < limit;
    });
    return found;
  }
}

function runAgainstModel(seed, longestKey, longestValue, reached) {
  const random = new Random(seed);
  const harness = new Harness();
  const { tree } = harness;
  const model = new Map();
  const rows = (keys) => keys.map((key) => `${key}=${model.get(key)}`);
  const sortedKeys = () => [...model.keys()].sort();
  let saved = { root: harness.checkpoint(), rows: [] };
  let serial = 0;
  const newKey = () => {
    const tail = random.chance(0.3)
      ? String(serial++).padStart(6, '0')
      : random.bytes(random.between(1, 3)).toString('latin1');
    return random.pick(['\0', 'k', '\xff']).repeat(random.pick([0, longestKey >> 1, longestKey])) + tail;
  };

  for (let step = 0; step < 1500 || model.size > 0; step++) {
    const isGrowing = step < 1500 && step % 750 < 500;
    const key = model.size > 0 && random.chance(isGrowing ? 0.2 : 0.9) ? random.pick([...model.keys()]) : newKey();
    // A lookup leaves a hint, which the change that follows may go by.
    if (random.chance(0.5)) expect(tree.find(keyOf(key)) >= 0).toBe(model.has(key));
    if (step < 1500 && random.chance(isGrowing ? 0.9 : 0.2)) {
      const value = random.bytes(Math.min(random.between(0, longestValue), MAX_KEY_AND_VALUE_BYTES - key.length));
      tree.put(keyOf(key), value, 0, value.length);
      model.set(key, value.toString('latin1'));
    } else if (tree.delete(keyOf(key)) !== model.delete(key)) throw new Error('delete misreported');
    const at = tree.find(keyOf(key));
    if ((at < 0 ? undefined : tree.bytes.toString('latin1', at, at + tree.valueLength)) !== model.get(key)) {
      throw new Error('find gave the wrong value');
    }
    reached.depth = Math.max(reached.depth, tree.depth);
    while (harness.cache.dirtySlots > 12) harness.writeBack(random.between(1, 8));
    if (step % 50 === 0) {
      const keys = sortedKeys();
      expect(harness.list(key, { limit: 9 })).toEqual(rows(keys.filter((other) => other >= key).slice(0, 9)));
      expect(harness.list(key, { limit: 9, back: true })).toEqual(
        rows(
          keys
            .filter((other) => other < key)
            .reverse()
            .slice(0, 9),
        ),
      );
    }
    if (random.chance(0.005)) {
      const earlier = new Harness(saved.root);
      earlier.disk = harness.disk;
      expect(earlier.list(''), 'the last checkpoint is still whole').toEqual(saved.rows);
      saved = { root: harness.checkpoint(), rows: rows(sortedKeys()) };
      expect(harness.live.size).toBe(tree.pageCount);
    }
  }
  expect([harness.list(''), tree.pageCount, harness.live.size]).toEqual([[], 1, 1]);
  reached.merges += tree.merges;
  reached.evictions += harness.cache.evictions;
}

test('behaves as a sorted map, never touches its last checkpoint, and shrinks back to one page', () => {
  const reached = { depth: 0, merges: 0, evictions: 0 };
  const shapes = [fc.nat(), fc.constantFrom(0, 60, 500, 1090), fc.constantFrom(8, 300, 2000)];
  fc.assert(
    fc.property(...shapes, (seed, longestKey, longestValue) =>
      runAgainstModel(seed, longestKey, longestValue, reached),
    ),
    { seed: 1, numRuns: 20, endOnFailure: true },
  );
  expect(reached.depth).toBeGreaterThanOrEqual(5);
  expect(Math.min(reached.merges, reached.evictions)).toBeGreaterThan(100);
});

test('ascending inserts leave full pages', () => {
  const harness = new Harness();
  for (let index = 0; index < 5000; index++) {
    harness.tree.put(keyOf(String(index).padStart(8, '0')), Buffer.alloc(86), 0, 86);
    if (harness.cache.dirtySlots > 12) harness.writeBack(8);
  }
  expect(harness.tree.pageCount).toBeLessThan((1.06 * 5000 * 100) / PAGE);
});
