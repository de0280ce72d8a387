/** Buckets that stay under a size. */
import { Readable } from 'node:stream';
import { open } from 'bladefs';
import { KeyvBladefs } from 'bladefs/keyv';
import bladefsDriver from 'bladefs/unstorage';
import { LRUCache } from 'lru-cache';
import { expect, test } from 'vitest';
import { Random } from '../../simulator/random.js';
import { codeOfRejection, collect, KIB, MIB, smallPartitions, temporaryStore } from '../../support.js';

const WRITTEN = { durability: 'written' };
const bytes = (length) => Buffer.alloc(length, 1);
const keysOf = async (bucket) => (await collect(bucket.list())).map(({ key }) => key);
const sizeOf = async (bucket) => (await collect(bucket.list())).reduce((sum, { size }) => sum + size, 0);

test('it drops just what lru-cache drops, cached reads included', async () => {
  const { store } = await temporaryStore();
  const bucket = await store.bucket('b', { evict: { maxBytes: 6000 } });
  const model = new LRUCache({ maxSize: 6000, sizeCalculation: (value) => value.length });
  const random = new Random(1);
  for (let call = 0; call < 2000; call++) {
    const key = String(random.below(1 + random.below(150)));
    expect((await bucket.get(key))?.length, `call ${call}`).toBe(model.get(key)?.length);
    if (model.has(key) && random.chance(0.9)) continue;
    const value = bytes(50 + random.below(150));
    model.set(key, value);
    await bucket.put(key, value, WRITTEN);
  }
  expect(await keysOf(bucket)).toEqual([...model.keys()].sort());
});

test('no way to write passes the size, and a value that cannot fit evicts nothing', async () => {
  const { store, fsp } = await temporaryStore({ partitions: smallPartitions(['a', 'b']) });
  const bucket = await store.bucket('b', { evict: { maxBytes: '1MiB' } });
  const writes = [
    () => Promise.all(Array.from({ length: 200 }, (_, key) => bucket.put(`small ${key}`, bytes(8 * KIB), WRITTEN))),
    () => bucket.put('large', bytes(700 * KIB)),
    () => bucket.put('stream', Readable.from([bytes(300 * KIB), bytes(300 * KIB)])),
    () => bucket.batch([...'abcde'].map((key) => ({ type: 'put', key, value: bytes(100 * KIB) }))),
    () => fsp.writeFile('/b/file', bytes(600 * KIB)),
    () => store.transaction(async (tx) => (await tx.bucket('b')).put('tx', bytes(200 * KIB))),
  ];
  for (const write of writes) {
    await write();
    expect(await sizeOf(bucket)).toBeLessThanOrEqual(MIB);
  }
  const keys = await keysOf(bucket);
  expect(keys).toEqual(['d', 'e', 'file', 'tx']);
  expect(await codeOfRejection(bucket.put('huge', bytes(MIB + 1)))).toBe('EDQUOT');
  expect(await keysOf(bucket)).toEqual(keys);
  expect((await store.check()).problems).toEqual([]);
});

test('a bucket with keys can be given a size, which is remembered until it is taken away', async () => {
  const { store, folder } = await temporaryStore();
  const plain = await store.bucket('b');
  for (const key of 'edcba') await plain.put(key, bytes(100), WRITTEN);
  await store.bucket('b', { evict: { maxBytes: 400 } });
  expect(await keysOf(plain)).toEqual([...'abcd']);
  await plain.put('f', bytes(100));
  await store.close();

  const reopened = await open(folder);
  const bucket = await reopened.bucket('b');
  await bucket.get('c');
  await bucket.put('g', bytes(100));
  expect(await keysOf(bucket)).toEqual([...'acfg']);
  await reopened.bucket('b', { evict: { maxBytes: 200 } });
  expect(await keysOf(bucket)).toEqual([...'cg']);
  await reopened.bucket('b', { evict: false });
  await bucket.put('h', bytes(1000));
  expect(await keysOf(bucket)).toEqual([...'cgh']);
  for (const evict of [true, {}, { maxBytes: 0 }, { maxBytes: 'big' }, { max: 1 }])
    expect(await codeOfRejection(reopened.bucket('c', { evict }))).toBe('EINVAL');
  await reopened.close();
});

test("a spread bucket evicts inside a tenant's quota, and goes on when a partition is removed", async () => {
  const { store } = await temporaryStore({ partitions: smallPartitions(['a', 'b', 'c']) });
  await store.tenants.set('acme', { quota: { bytes: 30_000 } });
  const bucket = await (await store.tenant('acme')).bucket('b', { spread: true, evict: { maxBytes: 30_000 } });
  for (const round of [0, 1]) {
    for (let key = 0; key < 90; key++) await bucket.put(`${round} ${key}`, bytes(1000), WRITTEN);
    expect([await sizeOf(bucket), (await store.tenants.get('acme')).usage.bytes]).toEqual([30_000, 30_000]);
    if (round === 0) await store.removePartition('c');
  }
  expect((await store.check()).problems).toEqual([]);
});

test('values that a migration has taken away from their names are evicted too', async () => {
  const tiers = { a: { read: 'low' }, b: { read: 'high' } };
  const { store } = await temporaryStore({ partitions: smallPartitions(['a', 'b']), tiers, migration: 'manual' });
  const bucket = await store.bucket('b', { qos: { read: 'low' }, evict: { maxBytes: 15_000 } });
  for (const key of 'abc') await bucket.put(key, bytes(5000));
  await store.qos.set('/b/a', { read: 'high' });
  await store.qos.migrate();
  expect(await store.locate('/b/a')).toEqual({ partition: 'b' });
  for (const key of 'bc') await bucket.get(key);
  await bucket.put('d', bytes(5000));
  expect(await keysOf(bucket)).toEqual([...'bcd']);
  expect((await store.check()).problems).toEqual([]);
});

test('the adapters take evict', async () => {
  const { store } = await temporaryStore();
  const evict = { maxBytes: 250 };
  const [keyv, driver] = [new KeyvBladefs({ store, evict }), bladefsDriver({ store, evict })];
  for (const key of 'abc') await Promise.all([keyv.set(key, key.repeat(100)), driver.setItem(key, key.repeat(100))]);
  expect([await keyv.has('a'), await keyv.has('b'), await driver.getKeys()]).toEqual([false, true, ['b', 'c']]);
  expect(() => new KeyvBladefs({ store, evict: 250 })).toThrow(/options.evict/);
});
