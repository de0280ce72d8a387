import { randomBytes } from 'node:crypto';
import { PassThrough, Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { runInNewContext } from 'node:vm';
import { open } from 'bladefs';
import { expect, test } from 'vitest';
import { codeOfRejection, collect, KIB, MIB, smallPartitions, temporaryStore } from '../support.ts';

async function temporaryBucket(options = {}, partitions = smallPartitions(['a', 'b'])) {
  const opened = await temporaryStore({ partitions });
  return { ...opened, bucket: await opened.store.bucket('keys', options) };
}

const keysOf = async (bucket, options) => (await collect(bucket.list(options))).map(({ key }) => key);
const usedBytes = async (store) =>
  (await store.stats()).partitions.reduce((sum, { space }) => sum + space.usedBytes, 0);

test('keys that a file system would confuse are distinct', async () => {
  const { bucket } = await temporaryBucket();
  const keys = ['.', '..', 'A', 'a', 'a\0', 'e\u0301', 'foo', 'foo%2Fbar', 'foo/', 'foo/bar', 'é'];
  for (const key of keys) await bucket.put(key, key);
  expect(keys.map((key) => bucket.getSync(key).toString())).toEqual(keys);
  expect(await keysOf(bucket)).toEqual(keys);
});

test("any view of bytes is stored exactly, and stays the caller's", async () => {
  const { bucket } = await temporaryBucket();
  const values = [
    Buffer.from('pooled'),
    randomBytes(9000).subarray(3, 8003),
    runInNewContext('new Uint8Array([9, 1, 2, 3]).subarray(1)'),
    new Uint8Array(new SharedArrayBuffer(300_001), 1).fill(7),
  ];
  for (const value of values) {
    const expected = Buffer.from(value);
    await bucket.put('key', value);
    expect(expected.equals(value)).toBe(true);
    value.fill(0);
    (await bucket.get('key')).fill(1);
    expect((await bucket.get('key')).equals(expected)).toBe(true);
  }
});

test('a source may reuse its buffer, and may cut text in the middle of a character', async () => {
  const { bucket } = await temporaryBucket();
  async function* reusing() {
    const buffer = Buffer.alloc(300 * KIB);
    for (const byte of [1, 2, 3]) yield buffer.fill(byte);
  }
  await bucket.put('bytes', reusing());
  expect(
    (await bucket.get('bytes')).equals(Buffer.concat([1, 2, 3].map((byte) => Buffer.alloc(300 * KIB, byte)))),
  ).toBe(true);
  await bucket.put('text', Readable.from('a😀b'.split('')));
  expect(String(await bucket.get('text'))).toBe('a😀b');
});

test('bad input gets a coded error and changes nothing', async () => {
  const { store, bucket } = await temporaryBucket();
  const { version } = await bucket.put('key', 'old');
  const circular = {};
  circular.self = circular;
  const good = { type: 'put', key: 'key', value: 'new' };
  const refusals = {
    EINVAL: [
      ...['', 7, undefined, Buffer.from('key'), '\ud800'].map((key) => () => bucket.put(key, 'new')),
      ...[7, null, undefined, {}, [1], new Uint16Array(2), Readable.from([{}])].map(
        (value) => () => bucket.put('key', value),
      ),
      ...[
        { ttl: 1 },
        { ttlMs: -1 },
        { ttlMs: Number.NaN },
        { ifVersion: '1' },
        { ifAbsent: 1 },
        { durability: 'fast' },
        { metadata: circular },
        { signal: 1 },
        'x',
        null,
      ].map((options) => () => bucket.put('key', 'new', options)),
      ...[{ start: -1 }, { start: 2, end: 1 }, { end: 0.5 }, { stop: 1 }].map(
        (range) => () => bucket.get('key', range),
      ),
      ...[good, [good, null], [good, { type: 'del', key: 'key' }], [good, { type: 'put', key: 'other' }]].map(
        (batch) => () => bucket.batch(batch),
      ),
      () => bucket.clear({ prefx: 'z' }),
      () => bucket.clear('z'),
      () => collect(bucket.list({ limit: -1 })),
      ...['', '..', 'a/b', 7].map((name) => () => store.bucket(name)),
      ...[{ partition: 'z' }, { spread: 'yes' }, { spread: true, partition: 'a' }, { qos: { read: 'huge' } }].map(
        (options) => () => store.bucket('other', options),
      ),
      () => store.bucket('keys', { spread: true }),
    ],
    ENAMETOOLONG: [
      () => bucket.put('k'.repeat(1025), ''),
      () => bucket.get('é'.repeat(513)),
      () => store.bucket('b'.repeat(256)),
    ],
    E2BIG: [
      () => bucket.put('key', 'new', { metadata: 'm'.repeat(8191) }),
      () => bucket.batch(Array(10_001).fill(good)),
    ],
    ENOENT: [() => store.bucket('other', { create: false }), () => bucket.createReadStream('missing').toArray()],
    ABORT_ERR: [() => bucket.put('key', 'new', { signal: AbortSignal.abort() })],
  };
  for (const [code, calls] of Object.entries(refusals)) {
    expect(await Promise.all(calls.map((call) => codeOfRejection(call())))).toEqual(calls.map(() => code));
  }
  expect(await collect(bucket.list())).toMatchObject([{ key: 'key', version, size: 3 }]);
  expect(store.fs.readdirSync('/')).toEqual(['keys']);
});

test('the largest key, metadata and batch are taken', async () => {
  const { bucket } = await temporaryBucket({ spread: true });
  const metadata = 'm'.repeat(8190);
  await bucket.put('é'.repeat(512), 'value', { metadata });
  expect((await bucket.head('é'.repeat(512))).metadata).toBe(metadata);
  const operations = Array.from({ length: 10_000 }, (_, index) => ({
    type: 'put',
    key: `k${index}`,
    value: Buffer.alloc(300, index),
  }));
  await bucket.batch(operations);
  expect(operations.every(({ key, value }) => bucket.getSync(key).equals(value))).toBe(true);
  expect(await bucket.clear({ prefix: 'k' })).toBe(10_000);
});

test('conditions let one of many racing writers win, and a version never comes back', async () => {
  const { bucket, store, folder } = await temporaryBucket();
  const { version } = await bucket.put('key', 'first', { ifAbsent: true });
  const racing = ['small', randomBytes(MIB), 'other'].map((value) =>
    codeOfRejection(bucket.put('key', value, { ifVersion: version })),
  );
  expect(await Promise.all(racing)).toEqual(['no error', 'ECONFLICT', 'ECONFLICT']);
  expect(await codeOfRejection(bucket.delete('key', { ifVersion: version }))).toBe('ECONFLICT');
  const last = (await bucket.head('key')).version;
  expect(await bucket.delete('key', { ifVersion: last })).toBe(true);
  expect(await codeOfRejection(bucket.put('key', 'again', { ifVersion: last }))).toBe('ECONFLICT');
  await store.close();
  const reopened = (await temporaryStore({}, folder)).store;
  expect((await (await reopened.bucket('keys')).put('key', 'again')).version).toBeGreaterThan(last);
});

test('a batch that fails on one shard changes none', async () => {
  const { bucket, store } = await temporaryBucket({ spread: true });
  const keys = [...'abcdefgh'];
  await bucket.batch(keys.map((key) => ({ type: 'put', key, value: 'old' })));
  const homes = await Promise.all(keys.map(async (key) => (await store.locate(bucket.path(key))).partition));
  expect(new Set(homes).size).toBe(2);
  for (const failing of keys) {
    const batch = keys.map((key) => ({ type: 'put', key, value: 'new', ifAbsent: key === failing }));
    expect(await codeOfRejection(bucket.batch(batch))).toBe('ECONFLICT');
  }
  expect(keys.map((key) => String(bucket.getSync(key)))).toEqual(keys.map(() => 'old'));
});

test('an expired key is gone at once, and its space follows unasked', async () => {
  const { bucket, store } = await temporaryBucket();
  const before = await usedBytes(store);
  await bucket.put('renewed', 'brief', { ttlMs: 300 });
  await bucket.put('renewed', 'lasting');
  await bucket.put('later', 'value', { ttlMs: 3_600_000 });
  await bucket.put('brief', randomBytes(4 * MIB), { ttlMs: 300 });
  await sleep(320);
  expect([await bucket.get('brief'), await bucket.head('brief')]).toEqual([undefined, undefined]);
  expect(await keysOf(bucket)).toEqual(['later', 'renewed']);
  await expect.poll(() => usedBytes(store), { timeout: 10_000 }).toBeLessThan(before + 64 * KIB);
  await bucket.put('brief', 'anew', { ifAbsent: true });
});

test('a put that is aborted, or whose source fails, leaves the old value and no space taken', async () => {
  const { bucket, store } = await temporaryBucket();
  await bucket.put('key', 'old');
  const before = await usedBytes(store);
  const stalled = new PassThrough();
  const aborter = new AbortController();
  const aborted = codeOfRejection(bucket.put('key', stalled, { signal: aborter.signal }));
  await new Promise((resolve) => stalled.write(randomBytes(2 * MIB), resolve));
  aborter.abort();
  expect([await aborted, stalled.destroyed]).toEqual(['ABORT_ERR', true]);
  async function* failing() {
    yield randomBytes(2 * MIB);
    throw new Error('the upload broke');
  }
  await expect(bucket.put('key', failing())).rejects.toThrow('the upload broke');
  expect(String(await bucket.get('key'))).toBe('old');
  await expect.poll(() => usedBytes(store), { timeout: 10_000 }).toBe(before);
});

test('a stream gives the version that it began on, whatever is written meanwhile', async () => {
  const { bucket, store } = await temporaryBucket();
  const value = randomBytes(6 * MIB);
  await bucket.put('key', value);
  const stream = bucket.createReadStream('key', { start: 5, end: 5 * MIB });
  store.fs.writeFileSync(bucket.path('key'), randomBytes(6 * MIB), { flag: 'r+' });
  await bucket.put('key', 'new');
  await bucket.delete('key');
  await store.sync();
  await bucket.put('other', randomBytes(12 * MIB));
  expect(Buffer.concat(await stream.toArray()).equals(value.subarray(5, 5 * MIB + 1))).toBe(true);
});

test.each([100, 256 * KIB, 600 * KIB])('readers see one of two alternating values of %i bytes whole', async (size) => {
  const { bucket } = await temporaryBucket();
  const values = [randomBytes(size), randomBytes(size)];
  await bucket.put('key', values[0]);
  const seen = new Set();
  let writing = true;
  const readers = [0, 1, 2].map(async () => {
    while (writing) {
      const read = await bucket.get('key');
      seen.add(values.findIndex((value) => value.equals(read)));
    }
  });
  for (let round = 0; round < 150; round++) await bucket.put('key', values[round % 2], { durability: 'written' });
  writing = false;
  await Promise.all(readers);
  expect([...seen].sort()).toEqual([0, 1]);
});

test("a cached value is served on the caller's thread", async () => {
  const { bucket, store } = await temporaryBucket({ partition: 'b' });
  await bucket.put('key', randomBytes(64 * KIB));
  const figures = async () => (await store.stats()).partitions[1];
  const before = await figures();
  for (let round = 0; round < 100; round++) await bucket.get('key');
  const after = await figures();
  expect(after.cache.callerHits - before.cache.callerHits).toBe(100);
  expect(after.streams[0].requests).toBe(before.streams[0].requests);
});

test('many callers share a sync, and far more than the rings hold may be started at once', async () => {
  const { bucket, store } = await temporaryBucket({ partition: 'a' });
  const value = randomBytes(4 * KIB);
  await Promise.all(Array.from({ length: 5000 }, (_, index) => bucket.put(`key${index}`, value)));
  expect((await store.stats()).partitions[0].device.syncs).toBeLessThan(2500);
  const reads = await Promise.all(Array.from({ length: 5000 }, (_, index) => bucket.get(`key${index}`)));
  expect(reads.every((read) => read.equals(value))).toBe(true);
});

test('a full partition keeps the old value, and takes writes again after a clear', async () => {
  const { bucket } = await temporaryBucket({}, smallPartitions(['a'], { capacity: '8MiB' }));
  await bucket.put('kept', 'old');
  for (let round = 0; round < 2; round++) {
    let count = 0;
    while (
      (await codeOfRejection(bucket.put(`fill${count}`, randomBytes(20 * KIB), { durability: 'written' }))) ===
      'no error'
    )
      count++;
    expect(count).toBeGreaterThan(300);
    expect(await codeOfRejection(bucket.put('kept', randomBytes(MIB)))).toBe('ENOSPC');
    expect(String(await bucket.get('kept'))).toBe('old');
    expect(await bucket.clear({ prefix: 'fill' })).toBe(count);
  }
});

test('a bucket whose directory has been removed says so', async () => {
  const { bucket, fs } = await temporaryBucket({ spread: true });
  fs.rmSync('/keys', { recursive: true });
  const calls = [bucket.put('key', ''), bucket.get('key'), bucket.head('key'), bucket.delete('key'), keysOf(bucket)];
  expect(await Promise.all(calls.map(codeOfRejection))).toEqual(calls.map(() => 'ENOENT'));
});

test('close lets the calls under way end, gives up a stalled source, and refuses later calls', async () => {
  const { bucket, store, folder } = await temporaryBucket();
  const large = randomBytes(8 * MIB);
  const calls = [bucket.put('small', 'value'), bucket.put('large', large), bucket.put('stalled', new PassThrough())];
  const outcomes = Promise.all(calls.map(codeOfRejection));
  await store.close();
  expect(await outcomes).toEqual(['no error', 'no error', 'ECLOSED']);
  const later = [bucket.get('small'), bucket.put('small', ''), keysOf(bucket), store.bucket('keys'), store.stats()];
  expect(await Promise.all(later.map(codeOfRejection))).toEqual(later.map(() => 'ECLOSED'));
  expect(() => bucket.getSync('small')).toThrow(expect.objectContaining({ code: 'ECLOSED' }));
  const reopened = await open(folder, { readOnly: true });
  expect(await keysOf(await reopened.bucket('keys'))).toEqual(['large', 'small']);
  await reopened.close();
});

test('a rename beside a put keeps the expiry that the put gave the key', async () => {
  const { store, fsp } = await temporaryStore();
  const bucket = await store.bucket('b');
  for (let i = 0; i < 20; i++) {
    await bucket.put(`a${i}`, 'brief', { ttlMs: 60_000 });
    await Promise.all([bucket.put(`a${i}`, 'for good'), fsp.rename(bucket.path(`a${i}`), bucket.path(`b${i}`))]);
  }
  const lasting = (await collect(bucket.list())).filter(({ size }) => size === 'for good'.length);
  expect(lasting.map(({ expiresAtMs }) => expiresAtMs)).toEqual(new Array(20).fill(undefined));
});

test.each([
  ['cached', 0],
  ['cached', 1000],
  ['cached', 300 * KIB],
  ['larger than the cache', 9 * MIB + 5],
])('getInto fills a buffer with part of one version of a value that is %s: %i bytes', async (_, size) => {
  const { bucket } = await temporaryBucket();
  const value = randomBytes(size);
  const { version } = await bucket.put('key', value);
  for (const [start, room] of [
    [0, size + 10],
    [0, size + 10],
    [7, size >> 1],
    [size + 1, 10],
    [0, 0],
  ]) {
    const memory = new Uint8Array(room + 2).fill(0xee);
    const expected = value.subarray(start, start + room);
    const read = await bucket.getInto('key', new DataView(memory.buffer, 1, room), { start });
    expect(read).toEqual({ bytesRead: expected.length, size, version });
    expect(expected.equals(memory.subarray(1, 1 + expected.length))).toBe(true);
    expect([memory[0], memory[1 + expected.length]]).toEqual([0xee, 0xee]);
  }
  expect(await bucket.getInto('absent', Buffer.alloc(1))).toBeUndefined();
  expect(await codeOfRejection(bucket.getInto('key', 'text'))).toBe('EINVAL');
  expect(await codeOfRejection(bucket.getInto('key', Buffer.alloc(1), { start: -1 }))).toBe('EINVAL');
});

test('concurrent puts each get their own version and outcome, in the order of their key', async () => {
  const { bucket } = await temporaryBucket();
  await bucket.put('taken', 'first');
  const values = Array.from({ length: 300 }, (_, index) => randomBytes([10, 1401, 9000][index % 3]));
  const [refused, ...made] = await Promise.allSettled([
    bucket.put('taken', 'second', { ifAbsent: true }),
    ...values.map((value, index) => bucket.put(`key${index % 200}`, value, index % 7 === 0 ? { ttlMs: 1e6 } : {})),
  ]);
  expect(refused.reason.code).toBe('ECONFLICT');
  expect(new Set(made.map(({ value }) => value.version)).size).toBe(300);
  for (let index = 100; index < 300; index++) {
    expect((await bucket.head(`key${index % 200}`)).version).toBe(made[index].value.version);
    expect((await bucket.get(`key${index % 200}`)).equals(values[index])).toBe(true);
  }
});
