/** Sets up each mechanism of the engine alone, and gives the operations to time on it. */

import { Allocator, classFor } from '#dist/allocator/allocator.js';
import { copyBytes } from '#dist/base/bytes.js';
import { BLOCK_BYTES } from '#dist/base/limits.js';
import { Arena } from '#dist/cache/arena.js';
import { BlockCache } from '#dist/cache/cache.js';
import { Key } from '#dist/format/key.js';
import { RingReader, RingWriter, ringBytes } from '#dist/runtime/ipc/ring.js';
import { Tree } from '#dist/tree/tree.js';
import { seededRandom, valueAt, verify } from '../harness/workload.js';

export interface Sizes {
  treeKeys: number;
  cache: number;
}

export type Operations = Record<string, () => void>;

function picker(below: number): () => number {
  const random = seededRandom(1);
  return () => Math.floor(random() * below);
}

function ring(): Operations {
  const capacityBytes = 2 ** 20;
  const memory = new SharedArrayBuffer(ringBytes(capacityBytes));
  const writer = new RingWriter(memory, 0, capacityBytes);
  const reader = new RingReader(memory, 0, capacityBytes, false, () => {});
  const bytes = valueAt(0, BLOCK_BYTES);
  const pass = (length: number) => () => {
    const out = writer.begin();
    const at = out.skip(length);
    copyBytes(out.bytes, at, bytes, 0, length);
    writer.end();
    verify(reader.peek(), 'a frame is missing');
    reader.drop();
  };
  return { 'write and take 64 B': pass(64), 'write and take 4 KiB': pass(BLOCK_BYTES) };
}

function tree({ treeKeys }: Sizes): Operations {
  const value = valueAt(0, 64);
  // Pages are never written back here, so the cache must hold them all.
  const cache = new BlockCache(Arena.create(2 ** 20 + treeKeys * 512));
  let blocks = 0;
  const pages = {
    cache,
    loadPage: () => verify(false, 'a page left the cache') as never,
    allocatePage: () => ++blocks,
    releasePage() {},
  };
  const records = new Tree(pages, { block: 0, checksum: 0, pages: 0 }, 1);
  const key = new Key().set(Buffer.from('a directory/0000'));
  const keyOf = (index: number) => {
    key.view.setInt32(key.length - 4, Math.imul(index, 0x9e3779b1));
    return key;
  };
  for (let index = 0; index < treeKeys; index++) records.put(keyOf(index), value, 0, value.length);
  const pick = picker(treeKeys);
  return {
    find: () => verify(records.find(keyOf(pick())) >= 0, 'a key is missing'),
    overwrite: () => records.put(keyOf(pick()), value, 0, value.length),
    'insert and delete'() {
      records.put(keyOf(treeKeys + pick()), value, 0, value.length);
      verify(records.delete(key), 'a key is missing');
    },
    'scan 100 records'() {
      let left = 100;
      records.scan(keyOf(pick()), () => --left > 0);
    },
  };
}

/** Each operation replaces a random one of many live runs, so free space is fragmented. */
function allocator(): Operations {
  const churn = (runs: number, lengthOf: () => number) => {
    const geometry = { firstBlock: 1, containerBlocks: 1024, maxContainers: 4096 };
    const blocks = new Allocator(geometry, { reserve: () => true, discard() {} });
    const starts = new Int32Array(runs);
    const lengths = new Int32Array(runs);
    const allocate = (run: number) => {
      const wanted = lengthOf();
      starts[run] = blocks.claim(wanted, classFor(wanted));
      lengths[run] = blocks.granted;
      verify(starts[run] >= 0, 'the allocator is full');
      blocks.commit(starts[run], lengths[run]);
    };
    for (let run = 0; run < runs; run++) allocate(run);
    const pick = picker(runs);
    return () => {
      const run = pick();
      blocks.uncommit(starts[run], lengths[run]);
      blocks.retire(starts[run], lengths[run]);
      if (blocks.retiredBlocks > blocks.liveBlocks / 10) blocks.releaseRetired();
      allocate(run);
    };
  };
  const pickLength = picker(64);
  return {
    'free and allocate 1 block': churn(100_000, () => 1),
    'free and allocate 1 to 64 blocks': churn(10_000, () => 1 + pickLength()),
  };
}

function cache({ cache: budgetBytes }: Sizes): Operations {
  const filled = () => {
    const blocks = new BlockCache(Arena.create(budgetBytes));
    let last = 0;
    const admit = () => blocks.publish(blocks.claim(), ++last, 'read');
    while (last < blocks.arena.slots) admit();
    blocks.endChange();
    return { arena: blocks.arena, admit };
  };
  const { arena } = filled();
  const memory = Buffer.from(arena.buffer).fill(1, arena.offsetOf(0));
  const target = Buffer.alloc(BLOCK_BYTES);
  const pick = picker(arena.slots);
  const find = () => {
    const slot = arena.slotOf(1 + pick());
    verify(slot >= 0, 'a block is missing');
    arena.touch(slot);
    return slot;
  };
  return {
    hit: find,
    'hit and copy 4 KiB'() {
      const at = arena.offsetOf(find());
      memory.copy(target, 0, at, at + BLOCK_BYTES);
    },
    'admit and evict': filled().admit,
  };
}

export const PARTS: Record<string, (sizes: Sizes) => Operations> = { ring, tree, allocator, cache };
