import { existsSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { open, type Store } from 'bladefs';
import Keyv from 'keyv';
import { createStorage } from 'unstorage';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { KeyvBladefs } from '#dist/adapters/keyv.js';
import bladefsDriver from '#dist/adapters/unstorage.js';

const scratch = mkdtempSync(join(tmpdir(), 'bladefs-adapters-'));
const small = { partitions: [{ name: 'only', journalSize: '1MiB' }] };
let store: Store;
beforeAll(async () => {
  store = await open(join(scratch, 'shared'), small);
});
afterAll(async () => {
  await store.close();
  rmSync(scratch, { recursive: true });
});

async function collect(items) {
  const all = [];
  for await (const item of items) all.push(item);
  return all;
}

describe('Keyv', () => {
  test('namespaces stay apart, whether or not Keyv prefixes the keys', async () => {
    const [prefixed, bare] = [true, false].map(
      (useKeyPrefix) => new Keyv(new KeyvBladefs(store), { namespace: `ns-${useKeyPrefix}`, useKeyPrefix }),
    );
    await prefixed.set('k', { bytes: Buffer.from([0, 255]) });
    await bare.set('k', 'bare');
    expect(await collect(bare.iterator())).toEqual([['k', 'bare']]);
    await bare.clear();
    expect(await bare.has('k')).toBe(false);
    expect(await collect(prefixed.iterator())).toEqual([['k', { bytes: Buffer.from([0, 255]) }]]);
  });

  const keyvsIn = (bucket, ...namespaces) =>
    namespaces.map((namespace) => new Keyv(new KeyvBladefs({ store, bucket }), { namespace }));

  test('a namespace that starts with another shares no entry with it', async () => {
    const [outer, inner] = keyvsIn('nested', 'app', 'app:eu');
    await Promise.all([outer.set('eu:k', 'outer'), outer.set('plain', 1), inner.set('k', 'inner')]);
    expect([await outer.get('eu:k'), await inner.get('k')]).toEqual(['outer', 'inner']);
    expect((await collect(outer.iterator())).sort()).toEqual([
      ['eu:k', 'outer'],
      ['plain', 1],
    ]);
    await Promise.all([outer.store.set('app:before', '{}'), outer.clear(), outer.set('after', 2)]);
    expect(await collect(outer.iterator())).toEqual([['after', 2]]);
    expect(await inner.get('k')).toBe('inner');
    await outer.set('eu:k', 'again');
    await inner.clear();
    expect([await outer.get('eu:k'), await inner.has('k')]).toEqual(['again', false]);
    await outer.clear();
    expect(await collect((await store.bucket('nested')).list())).toEqual([]);
  });

  test('a clear takes nothing that a longer namespace sets meanwhile', async () => {
    const [outer, inner] = keyvsIn('racing', 'app', 'app:eu');
    for (let turns = 0; turns < 12; turns++) {
      await outer.set('k', 1);
      const clearing = outer.clear();
      for (let turn = 0; turn < turns; turn++) await new Promise(setImmediate);
      await Promise.all([inner.set('k', turns), clearing]);
      expect(await inner.get('k')).toBe(turns);
      await inner.delete('k');
    }
  });

  test("release 1's entries are read, replaced and deleted, and outlive another namespace's clear", async () => {
    const bucket = await store.bucket('old');
    for (const key of ['app:plain', 'app:user:1', 'app:user:2', 'app:user:3', 'app:eu:k']) {
      await bucket.put(key, JSON.stringify({ value: key }));
    }
    const [outer, inner] = keyvsIn('old', 'app', 'app:eu');
    expect(await outer.get(['plain', 'user:1'])).toEqual(['app:plain', 'app:user:1']);
    await outer.set('user:1', 'brief', 10);
    expect(await outer.delete('user:2')).toBe(true);
    await sleep(30);
    expect(await outer.get(['user:1', 'user:2', 'user:3'])).toEqual([undefined, undefined, 'app:user:3']);
    await outer.clear();
    expect(await outer.get(['plain', 'user:3', 'eu:k'])).toEqual([undefined, undefined, undefined]);
    expect(await collect(outer.iterator())).toEqual([]);
    await outer.set('eu:k', 'mine');
    expect(await inner.get('k')).toBe('app:eu:k');
    await inner.clear();
    expect(await inner.has('k')).toBe(false);
  });

  test('two Keyvs can share one adapter', async () => {
    const adapter = new KeyvBladefs(store);
    const first = new Keyv(adapter, { namespace: 'first' });
    await first.set('k', 1);
    await new Keyv(adapter, { namespace: 'second' }).clear();
    expect(await first.get('k')).toBe(1);
  });

  test('an expired entry leaves the bucket without being read', async () => {
    const keyv = new Keyv(new KeyvBladefs({ store, bucket: 'expiring' }));
    await keyv.setMany([
      { key: 'brief', value: 1, ttl: 20.5 },
      { key: 'past', value: 2, ttl: -1 },
      { key: 'lasting', value: 3, ttl: Infinity },
    ]);
    await sleep(40);
    const left = await collect((await store.bucket('expiring')).list());
    expect(left.map(({ key }) => key)).toEqual(['keyv:lasting']);
  });

  test('a locked store is reported, and is tried again on the next call', async () => {
    const dir = join(scratch, 'locked');
    const holder = await open(dir, small);
    const keyv = new Keyv(new KeyvBladefs(dir));
    const errors = [];
    keyv.on('error', (error) => errors.push(error.code));
    expect(await keyv.get('k')).toBeUndefined();
    expect(errors).toEqual(['ELOCKED']);
    await holder.close();
    expect(await keyv.set('k', 1)).toBe(true);
    await keyv.disconnect();
  });
});

describe('unstorage', () => {
  test('gives what the memory driver gives', async () => {
    const results = [];
    for (const driver of [undefined, bladefsDriver({ store })]) {
      const storage = createStorage({ driver });
      await storage.setItems([
        { key: 'a', value: 'text é' },
        { key: 'a/b', value: { n: [1] } },
        { key: 'a:b:c', value: 0 },
        { key: 'ab', value: '' },
      ]);
      await storage.setMeta('a', { colour: 'red' });
      await storage.removeItem('never');
      const before = {
        items: await storage.getItems(['a', 'a:b', 'a:b:c', 'ab', 'none']),
        has: [await storage.hasItem('ab'), await storage.hasItem('a:c')],
        keys: [await storage.getKeys(), await storage.getKeys('a'), await storage.getKeys('', { maxDepth: 1 })],
        colour: (await storage.getMeta('a')).colour,
      };
      await storage.clear();
      results.push({ ...before, after: await storage.getKeys() });
    }
    expect(results[1]).toEqual(results[0]);
    expect(results[1].keys[1]).toEqual(['a:b', 'a:b:c']);
  });

  test('a base is whole parts of a key', async () => {
    const driver = bladefsDriver({ store, bucket: 'bases' });
    for (const key of ['app:x', 'apple']) await driver.setItem(key, 'v', {});
    expect(await driver.getKeys('app', {})).toEqual(['app:x']);
    await driver.clear('app', {});
    expect(await driver.getKeys('', {})).toEqual(['apple']);
  });

  test('keeps raw bytes of every kind, and gives their size and time', async () => {
    const storage = createStorage().mount('blobs', bladefsDriver({ store, bucket: 'raw' }));
    const bytes = new Uint8Array([0, 255, 254, 1]);
    for (const value of [bytes, bytes.buffer, new DataView(bytes.buffer), new Blob([bytes])]) {
      await storage.removeItem('blobs:x');
      await storage.setItemRaw('blobs:x', value);
      expect(await storage.getItemRaw('blobs:x')).toEqual(Buffer.from(bytes));
    }
    expect(await storage.getMeta('blobs:x')).toMatchObject({ size: 4, mtime: expect.any(Date) });
    expect(await storage.getItemRaw('blobs:none')).toBeNull();
  });

  test("ttl is in seconds, and an item's own overrides the driver's", async () => {
    const storage = createStorage({ driver: bladefsDriver({ store, bucket: 'ttl', ttl: 0.02 }) });
    await storage.setItem('brief', 1);
    await storage.setItem('lasting', 2, { ttl: 30 });
    await sleep(60);
    expect(await storage.getKeys()).toEqual(['lasting']);
    await expect(storage.setItem('k', 1, { ttl: 'soon' })).rejects.toMatchObject({ code: 'EINVAL' });
  });
});

test('adapters on one folder share a store, opened on first use and closed with the last of them', async () => {
  const dir = join(scratch, 'own');
  const keyv = new Keyv(new KeyvBladefs({ dir, open: small }));
  const storage = createStorage({ driver: bladefsDriver({ dir }) });
  expect(existsSync(dir)).toBe(false);
  await Promise.all([keyv.set('k', 1), storage.setItem('k', 2)]);
  await keyv.disconnect();
  const unawaited = storage.setItem('late', 3);
  await storage.dispose();
  await unawaited;
  const reopened = await open(dir);
  expect(String(await (await reopened.bucket('unstorage')).get('late'))).toBe('3');
  await reopened.close();
});

test.each([[{}], [undefined], [{ dir: 'a', store: {} }], [{ dri: 'a' }], [{ dir: 'a', durability: 'fast' }]])(
  'the options %j are refused',
  (options) => {
    expect(() => new KeyvBladefs(options)).toThrow(expect.objectContaining({ code: 'EINVAL' }));
    expect(() => bladefsDriver(options)).toThrow(expect.objectContaining({ code: 'EINVAL' }));
  },
);
