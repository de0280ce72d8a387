import { randomBytes } from 'node:crypto';
import { closeSync, openSync, readFileSync, writeFileSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { crc32 } from 'node:zlib';
import { expect, test } from 'vitest';
import { KIB, MIB, smallPartitions, temporaryStore } from '../support.js';

const BLOCK = 4 * KIB;
const PIECE = 256 * KIB;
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

/** Damages the device's copy of one of `bytes`. */
function flip(folder, bytes, offset) {
  const path = join(folder, 'a.blade');
  const device = openSync(path, 'r+');
  // The journal, which comes first, may hold the bytes too.
  const at = readFileSync(path).lastIndexOf(bytes.subarray(offset, offset + 64));
  writeSync(device, Buffer.from([bytes[offset] ^ 1]), 0, 1, at);
  closeSync(device);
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
  flip(folder, bytes, MIB);
  for (let times = 0; times < 5; times++) {
    expect(() => read(MIB, BLOCK)).toThrow(expect.objectContaining({ code: 'ECORRUPT' }));
  }
});

const OPTIONS = { partitions: smallPartitions(['a'], { cache: '2MiB' }) };

/** A value of ten times the cache, which ends inside a block. */
async function largeValue() {
  const { store, folder } = await temporaryStore(OPTIONS);
  const bucket = await store.bucket('values');
  const bytes = randomBytes(20 * MIB + 1234);
  await bucket.put('large', bytes);
  await store.checkpoint();
  /** The bytes of a stream, and how many of them the worker read from the device. */
  async function streamed(source, range) {
    const readBytes = async () => (await store.stats()).partitions[0].device.readBytes;
    const before = await readBytes();
    const got = Buffer.concat(await source.createReadStream('large', range).toArray());
    return { got, byWorker: (await readBytes()) - before };
  }
  return { store, folder, bucket, bytes, streamed };
}

test('a stream of a value larger than the cache passes the worker by, at any offsets', async () => {
  const { bucket, bytes, streamed } = await largeValue();
  for (const [start, end] of [
    [0, bytes.length + 5],
    [1, 3 * MIB],
    [7 * MIB - 1, 9 * MIB + 1],
    [16 * MIB + BLOCK, bytes.length - 1],
  ]) {
    const { got, byWorker } = await streamed(bucket, { start, end });
    expect(got.equals(bytes.subarray(start, end + 1))).toBe(true);
    expect(byWorker).toBeLessThan(PIECE);
  }
});

test('so does that of a view with a class, which is charged for it afterwards', async () => {
  const { store, bucket, bytes, streamed } = await largeValue();
  const view = await store.view({ io: { class: 'realtime' }, name: 'films' });
  const films = await view.bucket(bucket.name);
  // The store's own stream counts as active for a moment after its last write.
  await expect.poll(async () => (await streamed(films)).byWorker, { timeout: 20_000 }).toBeLessThan(PIECE);
  const charged = async () => (await store.stats()).partitions[0].streams.find(({ name }) => name === 'films').bytes;
  const before = await charged();
  expect((await streamed(films)).got.equals(bytes)).toBe(true);
  expect((await charged()) - before).toBeGreaterThanOrEqual(bytes.length);
});

test('such a stream goes through the scheduler while another contends for the disk', async () => {
  const { store, bucket, bytes, streamed } = await largeValue();
  const rival = await (await store.view({ io: { class: 'realtime' } })).bucket('rival');
  let contends = true;
  await rival.put('key', 'value');
  const contending = (async () => {
    while (contends) await rival.put('key', 'value');
  })();
  const { got, byWorker } = await streamed(bucket);
  contends = false;
  await contending;
  expect(got.equals(bytes)).toBe(true);
  expect(byWorker).toBeGreaterThan(8 * MIB);
});

test('such a stream gives holes and unwritten changes, and keeps to its version', async () => {
  const { store, bucket, bytes } = await largeValue();
  const fd = store.fs.openSync(bucket.path('large'), 'r+');
  const expected = Buffer.concat([bytes, Buffer.alloc(3 * MIB)]);
  store.fs.ftruncateSync(fd, expected.length);
  for (const at of [100, 9 * MIB, 22 * MIB]) store.fs.writeSync(fd, expected.fill(7, at, at + 10), at, 10, at);
  const chunks = [];
  for await (const chunk of bucket.createReadStream('large')) {
    if (chunks.push(chunk) > 2) continue;
    store.fs.writeSync(fd, randomBytes(bytes.length), 0, bytes.length, 0);
    await store.checkpoint();
  }
  expect(Buffer.concat(chunks).equals(expected)).toBe(true);
});

test('such a stream reports damage, and gives only the sound bytes before it', async () => {
  const { folder, bucket, bytes } = await largeValue();
  flip(folder, bytes, 11 * MIB);
  const chunks = [];
  const reading = async () => {
    for await (const chunk of bucket.createReadStream('large')) chunks.push(chunk);
  };
  await expect(reading()).rejects.toMatchObject({ code: 'ECORRUPT' });
  const got = Buffer.concat(chunks);
  expect(got.length).toBeLessThanOrEqual(11 * MIB);
  expect(got.equals(bytes.subarray(0, got.length))).toBe(true);
});

test('such a stream ends in ECLOSED if its store is closed', async () => {
  const { store, bucket } = await largeValue();
  const reading = async () => {
    for await (const _ of bucket.createReadStream('large')) await store.close();
  };
  await expect(reading()).rejects.toMatchObject({ code: 'ECLOSED' });
});

test('damage to the map of one part of a value leaves a stream of another part whole', async () => {
  const { store, folder, bytes } = await largeValue();
  await store.close();
  const path = join(folder, 'a.blade');
  const image = readFileSync(path);
  const sum = Buffer.alloc(4);
  sum.writeUInt32LE(crc32(bytes.subarray(6 * MIB, 6 * MIB + BLOCK)));
  for (let at = image.indexOf(sum); at >= 0; at = image.indexOf(sum, at + 1)) image[at] ^= 1;
  writeFileSync(path, image);
  const { store: reopened } = await temporaryStore(OPTIONS, folder);
  const bucket = await reopened.bucket('values');
  const got = Buffer.concat(await bucket.createReadStream('large', { end: 2 * MIB - 1 }).toArray());
  expect(got.equals(bytes.subarray(0, 2 * MIB))).toBe(true);
  await expect(bucket.createReadStream('large').toArray()).rejects.toMatchObject({ code: 'ECORRUPT' });
});
