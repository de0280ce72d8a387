/** `snapshot()`: what it shows, what it refuses, and when it gives its space back. */
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { connect, open } from 'bladefs';
import { expect, test, vi } from 'vitest';
import { Random } from '../../simulator/random.js';
import {
  codeOfRejection,
  collect,
  KIB,
  MIB,
  scriptResult,
  smallPartitions,
  startScript,
  temporaryFolder,
  temporaryStore,
} from '../../support.js';
import { digest, expectSound, filesOf, fill, snapshotBytesOf } from './support.js';

const WRITTEN = { durability: 'written' };
const twoPartitions = (more = {}) => temporaryStore({ partitions: smallPartitions(['a', 'b']), ...more });

test('it shows the instant through buckets, fs and walk, and changes nothing', async () => {
  const { store, fs, fsp } = await twoPartitions();
  const large = Buffer.alloc(MIB + 5, 'large');
  const bucket = await store.bucket('keys', { spread: 2 });
  const { version } = await bucket.put('small', 'old', { metadata: { n: 1 } });
  await bucket.put('large', large);
  await fsp.mkdir('/docs', { partition: 'b' });
  // The later ones are posted.
  for (let i = 0; i < 40; i++) fs.appendFileSync('/docs/log', 'x'.repeat(100));
  const before = await filesOf(store);

  const snapshot = await store.snapshot();
  await bucket.put('small', 'new');
  await bucket.delete('large');
  await bucket.put('later', 'new');
  fs.writeFileSync('/docs/log', 'y', { flag: 'r+' });
  await fsp.rename('/docs', '/moved');
  await store.bucket('later');

  const old = await snapshot.bucket('keys');
  expect(String(await old.get('small'))).toBe('old');
  expect(String(old.getSync('small'))).toBe('old');
  expect(await old.head('small')).toMatchObject({ version, metadata: { n: 1 } });
  expect(digest(await old.get('large'))).toBe(digest(large));
  expect(digest(await text(old.createReadStream('large')))).toBe(digest(large));
  expect((await collect(old.list({ reverse: true }))).map(({ key }) => key)).toEqual(['small', 'large']);
  expect(snapshot.fs.readFileSync('/docs/log', 'utf8')).toBe('x'.repeat(4000));
  expect(await text(snapshot.fs.createReadStream('/docs/log'))).toBe('x'.repeat(4000));
  expect(await snapshot.fs.promises.readdir('/')).toEqual(['docs', 'keys']);
  expect(await filesOf(snapshot)).toEqual(before);
  expect(await codeOfRejection(snapshot.bucket('later'))).toBe('ENOENT');

  const { promises } = snapshot.fs;
  const changes = [
    old.put('small', 'x'),
    old.delete('small'),
    old.clear(),
    promises.writeFile('/new', 'x'),
    promises.open('/docs/log', 'r+'),
    promises.mkdir('/new'),
    promises.rename('/docs', '/other'),
    promises.chmod('/docs', 0o700),
    promises.rm('/docs', { recursive: true }),
  ];
  expect(new Set(await Promise.all(changes.map(codeOfRejection)))).toEqual(new Set(['EROFS']));

  expect(await snapshotBytesOf(store)).toBeGreaterThan(MIB);
  await snapshot.close();
  expect(await codeOfRejection(old.get('small'))).toBe('ECLOSED');
  await vi.waitFor(async () => expect(await snapshotBytesOf(store)).toBe(0));
  await expectSound(store);
});

test.each([
  ['metadata', '1MiB'],
  ['none', '16MiB'],
  ['data', '2MiB'],
])('overlapping ones keep their states, with journal %s and a cache of %s', async (journal, cache) => {
  const random = new Random(7);
  const { store } = await temporaryStore({ partitions: [{ name: 'a', journal, cache, journalSize: '8MiB' }] });
  const bucket = await store.bucket('keys');
  const model = new Map();
  const held = [];
  async function compare([{ snapshot, state }]) {
    const files = await filesOf(snapshot);
    expect(files).toEqual(Object.fromEntries([...state].map(([key, value]) => [`/keys/${key}`, digest(value)])));
    await snapshot.close();
  }
  for (let round = 0; round < 30; round++) {
    const writes = Array.from({ length: round % 10 === 0 ? 3000 : 60 }, () => {
      const key = `key ${random.below(3000)}`;
      if (random.chance(round < 20 ? 0.1 : 0.8)) return model.delete(key) && bucket.delete(key, WRITTEN);
      model.set(key, Buffer.alloc(random.pick([10, 1300, 1300, 5000]), `${key} ${round}`));
      return bucket.put(key, model.get(key), WRITTEN);
    });
    await Promise.all(writes);
    if (random.chance(0.4)) held.push({ snapshot: await store.snapshot(), state: new Map(model) });
    if (random.chance(0.1)) await store.checkpoint();
    if (held.length > 3) await compare(held.splice(random.below(held.length), 1));
  }
  while (held.length > 0) await compare(held.splice(0, 1));
  expect(await snapshotBytesOf(store)).toBe(0);
  await expectSound(store);
});

test('it is one instant of all partitions, with no half of a change across them', async () => {
  const { store, fs, fsp } = await twoPartitions();
  for (const name of ['a', 'b']) {
    await fsp.mkdir(`/${name}`, { partition: name });
    await fsp.writeFile(`/${name}/count`, '0');
  }
  await fsp.writeFile('/a/token', '');
  let counted = 0;
  let stopped = false;
  async function count() {
    for (; !stopped; counted++) {
      for (const name of ['a', 'b']) fs.writeFileSync(`/${name}/count`, String(counted + 1));
      await fsp.stat('/').then(() => new Promise(setImmediate));
    }
  }
  async function pass() {
    let passes = 0;
    for (; !stopped; passes += 2) {
      await fsp.rename('/a/token', '/b/token');
      await fsp.rename('/b/token', '/a/token');
    }
    return passes;
  }
  async function look() {
    for (let i = 0; i < 40; i++) {
      const acknowledged = counted;
      const snapshot = await store.snapshot();
      const [a, b] = ['a', 'b'].map((name) => Number(snapshot.fs.readFileSync(`/${name}/count`)));
      expect([b, b + 1]).toContain(a);
      expect(b).toBeGreaterThanOrEqual(acknowledged);
      expect(snapshot.fs.existsSync('/a/token')).toBe(!snapshot.fs.existsSync('/b/token'));
      await snapshot.close();
    }
  }
  const writers = Promise.all([pass(), count()]);
  await Promise.all([look(), look(), look()]).finally(() => {
    stopped = true;
  });
  expect((await writers)[0]).toBeGreaterThan(2);
});

test('taking one neither syncs nor writes', async () => {
  const { store } = await twoPartitions();
  await (await store.bucket('keys')).put('key', 'value');
  const deviceCalls = async () => (await store.stats()).partitions.map(({ device }) => device.writes + device.syncs);
  await store.checkpoint();
  const before = await deviceCalls();
  for (let i = 0; i < 20; i++) await (await store.snapshot()).close();
  expect(await deviceCalls()).toEqual(before);
});

test('keys expire as of the instant', async () => {
  const { store } = await temporaryStore();
  const bucket = await store.bucket('keys');
  await bucket.put('gone', 'x', { ttlMs: 1 });
  await sleep(5);
  await bucket.put('kept', 'x', { ttlMs: 700 });
  const old = await (await store.snapshot()).bucket('keys');
  await vi.waitFor(async () => expect(await bucket.get('kept')).toBeUndefined(), 5000);
  expect((await collect(old.list())).map(({ key }) => key)).toEqual(['kept']);
  expect(String(await old.get('kept'))).toBe('x');
});

test("a view's is confined to its root, and closes with it", async () => {
  const { store, fsp } = await twoPartitions();
  await fsp.mkdir('/tenant', { partition: 'b' });
  await fsp.writeFile('/secret', 'secret');
  await fsp.writeFile('/tenant/own', 'own');
  await fsp.symlink('/secret', '/tenant/link');
  const view = await store.view({ root: '/tenant' });
  const snapshot = await view.snapshot();
  await fsp.rm('/tenant/own');
  expect(await filesOf(snapshot)).toEqual({ '/own': digest('own') });
  for (const path of ['/secret', '/../secret', '/link']) {
    expect(await codeOfRejection(snapshot.fs.promises.readFile(path))).toBe('ENOENT');
  }
  await view.close();
  expect(await codeOfRejection(snapshot.fs.promises.readFile('/own'))).toBe('ECLOSED');
  await vi.waitFor(async () => expect(await snapshotBytesOf(store)).toBe(0));
});

test('a connection takes them, and one whose process dies gives its space back', async () => {
  const { store, folder } = await twoPartitions({ serve: true });
  const bucket = await store.bucket('keys', { partition: 'b' });
  await bucket.put('key', Buffer.alloc(MIB, 1));
  const client = await connect(folder);
  const snapshot = await client.snapshot();
  const { child, output } = startScript(
    folder,
    "globalThis.kept = await (await connect(folder)).snapshot(); console.log('taken'); setInterval(() => {}, 1000);",
  );
  await vi.waitFor(() => expect(output.stdout).toBe('taken\n'), 10_000);
  await bucket.delete('key');
  expect(digest(await (await snapshot.bucket('keys')).get('key'))).toBe(digest(Buffer.alloc(MIB, 1)));
  await client.close();
  expect(await snapshotBytesOf(store)).toBeGreaterThan(MIB);
  child.kill('SIGKILL');
  await vi.waitFor(async () => expect(await snapshotBytesOf(store)).toBe(0), 5000);
});

test('one that nothing refers to is freed, and a bucket of it counts as a reference', async () => {
  const source = `
    const store = await open(folder);
    const held = async () => (await store.stats()).partitions.some(({ space }) => space.snapshotBytes > 0);
    const collect = async () => { for (let i = 0; i < 5; i++) { gc(); await new Promise((go) => setTimeout(go, 20)); } };
    await (await store.bucket('keys')).put('key', 'old');
    globalThis.old = await store.snapshot().then((snapshot) => snapshot.bucket('keys'));
    await (await store.bucket('keys')).put('key', 'new');
    await collect();
    const seen = [String(await old.get('key')), await held()];
    globalThis.old = undefined;
    await collect();
    console.log(JSON.stringify([...seen, await held()]));`;
  expect(await scriptResult(temporaryFolder(), source, { flags: ['--expose-gc'] })).toEqual(['old', true, false]);
});

test('on a full partition the error names them, and they give way to deletes', async () => {
  const { store } = await temporaryStore({ partitions: smallPartitions(['a'], { capacity: '8MiB' }) });
  const bucket = await store.bucket('keys');
  const { count } = await fill(bucket, 'key', Buffer.alloc(KIB));
  const snapshot = await store.snapshot();
  const old = await snapshot.bucket('keys');
  await bucket.delete('key0');
  const { error } = await fill(bucket, 'key', Buffer.alloc(KIB));
  expect(error).toMatchObject({ code: 'ENOSPC', message: expect.stringMatching(/is full; snapshots hold \d/) });
  expect(await old.get('key0')).toHaveLength(KIB);
  for (let i = 0; i < count; i += 3) await bucket.delete(`key${i}`, WRITTEN);
  expect(await codeOfRejection(old.get('key0'))).toBe('EIDRM');
  await expectSound(store);
});

test('it outlasts a migration and the removal of a partition, and works on a read-only store', async () => {
  const { store, folder, fsp } = await twoPartitions();
  await fsp.writeFile('/file', Buffer.alloc(MIB, 1));
  await fsp.mkdir('/dir');
  await fsp.writeFile('/dir/file', 'old');
  const before = await filesOf(store);
  const snapshot = await store.snapshot();
  await store.removePartition('a');
  await fsp.writeFile('/dir/file', 'new');
  expect(await filesOf(snapshot)).toEqual(before);
  const after = await filesOf(store);
  await store.close();
  const readOnly = await open(folder, { readOnly: true });
  expect(await filesOf(await readOnly.snapshot())).toEqual(after);
  await readOnly.close();
});
