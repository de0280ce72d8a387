/** Quotas through the public calls. The simulator has them under crashes, and the history checker under races. */
import { Readable } from 'node:stream';
import { expect, test } from 'vitest';
import { codeOfRejection, collect, KIB, MIB, smallPartitions, temporaryStore } from '../../support.js';

async function tenantWith(quota, partitions = ['a'], more = {}) {
  const { store } = await temporaryStore({ partitions: smallPartitions(partitions), migration: 'manual' });
  await store.tenants.set('acme', { quota, ...more });
  const view = await store.tenant('acme');
  const usage = async () => (await store.tenants.get('acme')).usage;
  const expectSound = async () => expect((await store.check()).problems).toEqual([]);
  return { store, view, fs: view.fs, fsp: view.fs.promises, usage, expectSound };
}

const bytes = (length) => Buffer.alloc(length, 1);
const tally = (codes) =>
  Object.fromEntries([...new Set(codes)].map((code) => [code, codes.filter((other) => other === code).length]));

test('every way to grow stops at the quota of bytes, and changes nothing', async () => {
  const { view, fsp, usage, expectSound } = await tenantWith({ bytes: MIB });
  const bucket = await view.bucket('b');
  await bucket.put('k', bytes(100));
  await fsp.writeFile('/f', bytes(600 * KIB));
  await fsp.writeFile('/rest', bytes(424 * KIB - 100));
  const handle = await fsp.open('/f', 'r+');
  const attempts = {
    put: () => bucket.put('new', 'x'),
    overwrite: () => bucket.put('k', bytes(101)),
    large: () => bucket.put('k', bytes(MIB)),
    stream: () => bucket.put('k', Readable.from([bytes(300 * KIB), bytes(300 * KIB)])),
    batch: () =>
      bucket.batch([
        { type: 'delete', key: 'k' },
        { type: 'put', key: 'new', value: bytes(101) },
      ]),
    transaction: () => view.transaction(async (tx) => (await tx.bucket('b')).put('new', 'x')),
    create: () => fsp.writeFile('/new', 'x'),
    createLarge: () => fsp.writeFile('/new', bytes(MIB)),
    replaceLarge: () => fsp.writeFile('/f', Buffer.alloc(601 * KIB)),
    writeLarge: () => handle.write(Buffer.alloc(601 * KIB), 0, 601 * KIB, 0),
    append: () => fsp.appendFile('/f', 'x'),
    hole: () => handle.write('x', 2 ** 40),
    truncate: () => fsp.truncate('/f', 2 ** 40),
    copy: () => fsp.copyFile('/f', '/new'),
    symlink: () => fsp.symlink('/f', '/new'),
  };
  for (const [name, attempt] of Object.entries(attempts)) {
    expect(await codeOfRejection(attempt()), name).toBe('EDQUOT');
    expect(await usage(), name).toEqual({ bytes: MIB, files: 4 });
  }
  expect((await fsp.readFile('/f')).equals(bytes(600 * KIB))).toBe(true);
  await expect(fsp.appendFile('/f', 'x')).rejects.toMatchObject({ errno: -122, path: '/f' });

  await bucket.put('k', bytes(100));
  await bucket.batch([
    { type: 'put', key: 'new', value: bytes(100) },
    { type: 'delete', key: 'k' },
  ]);
  await fsp.writeFile('/f', bytes(600 * KIB));
  await fsp.rename('/rest', '/b/rest');
  await fsp.unlink('/f');
  expect(await codeOfRejection(bucket.put('k', 'x'))).toBe('EDQUOT');
  await handle.close();
  await bucket.put('k', bytes(600 * KIB));
  await expectSound();
});

test('each name counts as a file, and a linked file has its bytes once', async () => {
  const { store, fsp, usage, expectSound } = await tenantWith({ files: 3 });
  await fsp.mkdir('/d');
  await fsp.writeFile('/f', 'four');
  await fsp.link('/f', '/d/g');
  expect(await usage()).toEqual({ bytes: 4, files: 3 });
  for (const attempt of [
    fsp.link('/f', '/h'),
    fsp.mkdir('/e'),
    fsp.writeFile('/h', ''),
    store.fs.promises.writeFile('/.tenants/acme/h', ''),
  ].map(codeOfRejection))
    expect(await attempt).toBe('EDQUOT');
  await store.fs.promises.writeFile('/outside', 'x');
  expect(await codeOfRejection(store.fs.promises.rename('/outside', '/.tenants/acme/f'))).toBe('EXDEV');
  expect(await codeOfRejection(store.fs.promises.link('/.tenants/acme/f', '/g'))).toBe('EXDEV');
  await fsp.rm('/d', { recursive: true });
  expect(await usage()).toEqual({ bytes: 4, files: 1 });
  await expectSound();
});

test('a large file that is deleted makes room at once', async () => {
  const { fsp, usage } = await tenantWith({ bytes: 2 ** 32 });
  for (const name of ['/a', '/b']) {
    await fsp.writeFile(name, '');
    await fsp.truncate(name, 2 ** 32);
    await fsp.unlink(name);
  }
  expect(await usage()).toEqual({ bytes: 0, files: 0 });
});

test.each([1, 3])('racing puts fill the quota exactly, over %i partitions', async (count) => {
  const { view, usage, expectSound } = await tenantWith({ bytes: 100_000 }, ['a', 'b', 'c'].slice(0, count));
  const bucket = await view.bucket('b', { spread: true });
  const codes = await Promise.all(
    Array.from({ length: 160 }, (_, key) => codeOfRejection(bucket.put(String(key), bytes(1000)))),
  );
  expect(tally(codes)).toEqual({ 'no error': 100, EDQUOT: 60 });
  // What a delete frees on one partition is there for the next put on any.
  for (const { key } of await collect(bucket.list({ limit: 6 }))) {
    await bucket.delete(key);
    await bucket.put(`new ${key}`, bytes(1000));
  }
  expect((await usage()).bytes).toBe(100_000);
  await expectSound();
});

test('small writes are posted while the quota is far, and stop exactly at it', async () => {
  const { store, fs, usage, expectSound } = await tenantWith({ bytes: 300_000, files: 1000 });
  let count = 0;
  const write = () => {
    for (; ; count++) (count % 2 ? fs.appendFileSync : fs.writeFileSync)(`/f${count >> 1}`, bytes(1000));
  };
  expect(write).toThrow(/EDQUOT/);
  expect([count, await usage()]).toEqual([300, { bytes: 300_000, files: 150 }]);
  expect((await store.stats()).partitions[0].journal.postedWrites).toBeGreaterThan(20);
  await expectSound();
});

test('a quota that is lowered below the usage lets nothing grow, and everything shrink', async () => {
  const { store, view, usage } = await tenantWith(undefined, ['a', 'b']);
  const bucket = await view.bucket('b', { spread: true });
  for (const key of 'abcdefgh') await bucket.put(key, bytes(100));
  await store.tenants.set('acme', { quota: { bytes: 500 } });
  for (const key of 'ijkl') expect(await codeOfRejection(bucket.put(key, 'x'))).toBe('EDQUOT');
  for (const key of 'abcd') {
    await bucket.put(key, bytes(50));
    await bucket.delete(key);
  }
  await bucket.put('i', bytes(100));
  expect(await codeOfRejection(bucket.put('j', 'x'))).toBe('EDQUOT');
  await store.tenants.set('acme', { quota: null });
  await bucket.put('j', 'x');
  expect((await usage()).bytes).toBe(501);
});

test('a full tenant moves to another partition and off a removed one, with its usage and its room', async () => {
  const { store, view, fsp, usage, expectSound } = await tenantWith({ bytes: MIB }, ['a', 'b', 'c'], {
    partition: 'b',
  });
  const bucket = await view.bucket('b');
  await fsp.writeFile('/large', bytes(MIB - 10_000));
  for (let key = 0; key < 10; key++) await bucket.put(String(key), bytes(1000));
  await store.tenants.set('acme', { partition: 'c' });
  await store.qos.migrate();
  expect([await view.locate('/large'), await usage()]).toEqual([{ partition: 'c' }, { bytes: MIB, files: 12 }]);
  expect(await codeOfRejection(bucket.put('more', 'x'))).toBe('EDQUOT');
  await bucket.delete('0');
  await store.removePartition('c');
  await store.removePartition('b');
  await bucket.put('more', bytes(1000));
  expect(await codeOfRejection(fsp.appendFile('/large', 'x'))).toBe('EDQUOT');
  expect(await usage()).toEqual({ bytes: MIB, files: 12 });
  await expectSound();
});

test('a directory that is there already becomes a tenant with what it has', async () => {
  const { store } = await temporaryStore();
  store.fs.mkdirSync('/.tenants/old/d', { recursive: true });
  store.fs.writeFileSync('/.tenants/old/d/f', 'hello');
  expect(await store.tenants.list()).toEqual([]);
  await store.tenants.set('old', { quota: { bytes: 5 } });
  expect((await store.tenants.get('old')).usage).toEqual({ bytes: 5, files: 2 });
  expect(await codeOfRejection((await store.tenant('old')).fs.promises.appendFile('/d/f', '!'))).toBe('EDQUOT');
});

test('a rollback takes the usage and the quota back with the files', async () => {
  const { store, fsp, usage, expectSound } = await tenantWith({ bytes: 10 }, ['a', 'b']);
  await fsp.writeFile('/f', 'four');
  await store.snapshots.create('before');
  await store.tenants.set('acme', { quota: { bytes: 100 } });
  await fsp.writeFile('/g', bytes(50));
  await store.snapshots.rollback('before');
  expect(await usage()).toEqual({ bytes: 4, files: 1 });
  const view = await store.tenant('acme');
  expect(await codeOfRejection(view.fs.promises.writeFile('/g', bytes(7)))).toBe('EDQUOT');
  await view.fs.promises.writeFile('/g', bytes(6));
  await expectSound();
});
