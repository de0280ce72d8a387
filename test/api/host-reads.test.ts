import { randomBytes } from 'node:crypto';
import { closeSync, openSync, readFileSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { KIB, MIB, smallPartitions, temporaryStore } from '../support.js';

const BLOCK = 4 * KIB;
const FILE_BYTES = 8 * MIB;

/** A file of four times the cache, with a hole, and a reader of it. */
async function overfullStore(more = {}) {
  const { store, folder, fs } = await temporaryStore({
    partitions: smallPartitions(['a'], { cache: '2MiB', ...more }),
  });
  const bytes = randomBytes(FILE_BYTES).fill(0, 3 * BLOCK, 5 * BLOCK);
  const fd = fs.openSync('/file', 'w+');
  for (let at = 0; at < FILE_BYTES; at += 8 * BLOCK) {
    if (at > 0) fs.writeSync(fd, bytes, at, 8 * BLOCK, at);
    else for (const from of [0, 5 * BLOCK]) fs.writeSync(fd, bytes, from, 3 * BLOCK, from);
  }
  await store.checkpoint();
  const read = (position, length) => {
    const target = Buffer.alloc(length);
    return target.subarray(0, fs.readSync(fd, target, 0, length, position));
  };
  const stats = async () => (await store.stats()).partitions[0];
  return { folder, fs, fd, bytes, read, stats };
}

async function readAround({ bytes, read, stats }) {
  const before = await stats();
  for (let index = 0; index < 1000; index++) {
    const position = index < 20 ? index * 1500 : (index * 1_234_567) % FILE_BYTES;
    const length = 1 + ((index * 7919) % (64 * KIB));
    expect(read(position, length).equals(bytes.subarray(position, position + length))).toBe(true);
  }
  const after = await stats();
  return {
    byCaller: after.cache.callerHits - before.cache.callerHits,
    misses: after.cache.misses - before.cache.misses,
  };
}

test("reads that miss a full cache take the host's copy without the worker, and count as misses", async () => {
  const { byCaller, misses } = await readAround(await overfullStore());
  expect(byCaller).toBeGreaterThan(800);
  expect(misses).toBeGreaterThan(4000);
});

test('a modelled disk is never read around', async () => {
  const { byCaller } = await readAround(await overfullStore({ model: 'flash' }));
  expect(byCaller).toBeLessThan(400);
});

test('a block that is missed often gets into the cache', async () => {
  const { read, stats } = await overfullStore();
  for (let times = 0; times < 4000; times++) read(MIB, BLOCK);
  const { misses } = (await stats()).cache;
  read(MIB, BLOCK);
  expect((await stats()).cache.misses).toBe(misses);
});

test('a read that mixes cached, overwritten and uncached blocks sees the latest bytes', async () => {
  const store = await overfullStore();
  for (let at = 100; at < FILE_BYTES - 10; at += 37 * BLOCK) {
    store.bytes.fill(7, at, at + 10);
    store.fs.writeSync(store.fd, store.bytes, at, 10, at);
  }
  await readAround(store);
});

test("damage in the host's copy is reported, never returned", async () => {
  const { folder, bytes, read } = await overfullStore();
  const path = join(folder, 'a.blade');
  const device = openSync(path, 'r+');
  // The journal, which comes first, may hold the bytes too.
  const at = readFileSync(path).lastIndexOf(bytes.subarray(MIB, MIB + 64));
  writeSync(device, Buffer.from([bytes[MIB] ^ 1]), 0, 1, at);
  closeSync(device);
  for (let times = 0; times < 5; times++) {
    expect(() => read(MIB, BLOCK)).toThrow(expect.objectContaining({ code: 'ECORRUPT' }));
  }
});
