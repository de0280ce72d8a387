/** Named snapshots: their life, their space, and what the rest of the store makes of them. */
import * as host from 'node:fs';
import { join } from 'node:path';
import { connect } from 'bladefs';
import { expect, test, vi } from 'vitest';
import { bladefs } from '../../cli/run.js';
import {
  codeOfRejection,
  KIB,
  MIB,
  smallPartitions,
  startScript,
  temporaryFolder,
  temporaryStore,
} from '../../support.js';
import { expectSound, filesOf, fill, snapshotBytesOf } from './support.js';

const WRITTEN = { durability: 'written' };
const namesIn = async (store) => (await store.snapshots.list()).map(({ name }) => name);

async function filledStore(more = {}) {
  const opened = await temporaryStore({ partitions: smallPartitions(['a', 'b']), ...more });
  const bucket = await opened.store.bucket('keys', { spread: 2 });
  await Promise.all(Array.from({ length: 200 }, (_, i) => bucket.put(`key ${i}`, `value ${i}`)));
  await bucket.put('large', Buffer.alloc(4 * MIB, 'large'));
  return { ...opened, bucket, files: await filesOf(opened.store) };
}

test('one lasts through reopening, says what it holds, and gives that back when it is deleted', async () => {
  const { store: first, folder, bucket, files } = await filledStore();
  const startMs = Date.now();
  const { timeMs } = await first.snapshots.create('monday');
  expect(timeMs).toBeGreaterThanOrEqual(startMs);
  expect((await first.snapshots.list())[0].heldBytes).toBeLessThan(64 * KIB);
  await bucket.clear();
  await first.snapshots.create('tuesday');
  await first.close();

  const { store } = await temporaryStore({}, folder);
  await (await store.bucket('keys')).put('other', Buffer.alloc(8 * MIB, 'other'));
  const [monday, tuesday] = await store.snapshots.list();
  expect(monday).toEqual({ name: 'monday', timeMs, heldBytes: expect.any(Number) });
  expect(monday.heldBytes / MIB).toBeCloseTo(4.1, 0);
  expect(tuesday.heldBytes).toBeLessThan(64 * KIB);
  expect((await snapshotBytesOf(store)) / MIB).toBeCloseTo(4.1, 0);
  const snapshot = await store.snapshots.open('monday');
  expect(await filesOf(snapshot)).toEqual(files);
  await expectSound(store);

  await store.snapshots.delete('monday');
  expect(await codeOfRejection(snapshot.fs.promises.readdir('/'))).toBe('EIDRM');
  expect(await namesIn(store)).toEqual(['tuesday']);
  await store.snapshots.delete('tuesday');
  expect(await snapshotBytesOf(store)).toBe(0);
  await expectSound(store);
});

test('bad names, unknown ones and read-only stores get their errors', async () => {
  const { store, folder } = await temporaryStore();
  const { snapshots } = store;
  const twice = await Promise.all([snapshots.create('ü/..'), snapshots.create('ü/..')].map(codeOfRejection));
  expect(twice).toEqual(['no error', 'EEXIST']);
  for (const name of ['', 'a\nb', 5, undefined]) {
    expect(await codeOfRejection(snapshots.create(name))).toBe('EINVAL');
  }
  expect(await codeOfRejection(snapshots.create('x'.repeat(129)))).toBe('ENAMETOOLONG');
  for (const call of ['open', 'rollback', 'delete'])
    expect(await codeOfRejection(snapshots[call]('none'))).toBe('ENOENT');
  expect((await store.view()).snapshots).toBeUndefined();
  await store.close();
  expect(await codeOfRejection(snapshots.list())).toBe('ECLOSED');

  const { store: readOnly } = await temporaryStore({ readOnly: true }, folder);
  expect(await namesIn(readOnly)).toEqual(['ü/..']);
  for (const call of ['create', 'rollback', 'delete']) {
    expect(await codeOfRejection(readOnly.snapshots[call]('ü/..'))).toBe('EROFS');
  }
});

test('it survives the death of its process, with the keys that had not expired then', async () => {
  const folder = temporaryFolder();
  const source = `
    const store = await open(folder, { partitions: 2 });
    const bucket = await store.bucket('keys');
    await bucket.put('key', 'old', { durability: 'written', ttlMs: 1500 });
    await store.snapshots.create('monday');
    await bucket.put('key', 'new');
    process.kill(process.pid, 'SIGKILL');`;
  await startScript(folder, source).ended;
  const { store } = await temporaryStore({}, folder);
  const old = await (await store.snapshots.open('monday')).bucket('keys');
  const { expiresAtMs } = await old.head('key');
  await vi.waitFor(() => expect(Date.now()).toBeGreaterThan(expiresAtMs), 5000);
  expect(String(await old.get('key'))).toBe('old');
  await store.snapshots.rollback('monday');
  expect(await (await store.bucket('keys')).get('key')).toBeUndefined();
  await expectSound(store);
});

test('a rollback puts everything back, keeps later snapshots, and lets versions rise', async () => {
  const { store, fsp, bucket, files } = await filledStore();
  await store.snapshots.create('monday');
  const { version } = await bucket.put('key 1', 'changed');
  await bucket.delete('large');
  await store.addPartition(smallPartitions(['c'])[0]);
  await fsp.mkdir('/later', { partition: 'c' });
  await fsp.writeFile('/later/file', Buffer.alloc(MIB));
  const laterFiles = await filesOf(store);
  await store.snapshots.create('tuesday');
  await bucket.put('key 2', 'lost');

  await store.snapshots.rollback('monday');
  expect(await filesOf(store)).toEqual(files);
  expect(await codeOfRejection(bucket.put('key 1', 'x', { ifVersion: version }))).toBe('ECONFLICT');
  expect((await bucket.put('key 1', 'again')).version).toBeGreaterThan(version);
  expect(await namesIn(store)).toEqual(['monday', 'tuesday']);
  await expectSound(store);

  await store.snapshots.rollback('tuesday');
  expect(await filesOf(store)).toEqual(laterFiles);
  for (const name of ['monday', 'tuesday']) await store.snapshots.delete(name);
  expect(await snapshotBytesOf(store)).toBe(0);
  await expectSound(store);
});

test('handles, buckets, views and snapshots that are open across a rollback', async () => {
  const { store, fsp, bucket } = await filledStore();
  await fsp.mkdir('/old');
  await fsp.writeFile('/old/file', 'before');
  await store.snapshots.create('monday');
  await fsp.writeFile('/old/file', 'after');
  await fsp.mkdir('/new');
  await fsp.writeFile('/new/file', 'after');
  const [oldHandle, newHandle] = await Promise.all(['/old/file', '/new/file'].map((path) => fsp.open(path, 'r+')));
  const [oldView, newView] = await Promise.all(['/old', '/new'].map((root) => store.view({ root })));
  const newBucket = await store.bucket('later');
  const [unnamed, named] = [await store.snapshot(), await store.snapshots.open('monday')];

  await store.snapshots.rollback('monday');
  expect(await oldHandle.readFile('utf8')).toBe('before');
  expect(await codeOfRejection(newHandle.readFile())).toBe('ESTALE');
  expect(await oldView.fs.promises.readFile('/file', 'utf8')).toBe('before');
  expect(await codeOfRejection(newView.fs.promises.writeFile('/file', 'x'))).toBe('ESTALE');
  expect(String(await bucket.get('key 1'))).toBe('value 1');
  expect(await codeOfRejection(newBucket.put('key', 'x'))).toBe('ENOENT');
  expect(await codeOfRejection(unnamed.fs.promises.readdir('/'))).toBe('EIDRM');
  expect(await named.fs.promises.readFile('/old/file', 'utf8')).toBe('before');
  await Promise.all([oldHandle, newHandle, unnamed].map((one) => one.close()));
  await expectSound(store);
});

test('a put that is being streamed across a rollback fails, and leaves no part of its value', async () => {
  const { store, bucket, files } = await filledStore();
  async function* value() {
    for (let i = 0; i < 8; i++) yield Buffer.alloc(MIB, 1);
    await store.snapshots.create('midway');
    for (let i = 0; i < 8; i++) yield Buffer.alloc(MIB, 2);
    await store.snapshots.rollback('midway');
  }
  expect(await codeOfRejection(bucket.put('streamed', value()))).toBe('ENOENT');
  expect(await filesOf(store)).toEqual(files);
  await expectSound(store);
});

test('readers never see one partition rolled back and another not', async () => {
  const { store, fs, fsp } = await filledStore();
  const writeBoth = async (text) => {
    for (const name of ['a', 'b']) await fsp.writeFile(`/${name}/file`, text);
  };
  for (const name of ['a', 'b']) await fsp.mkdir(`/${name}`, { partition: name });
  await writeBoth('old');
  await store.snapshots.create('monday');
  for (let round = 0; round < 5; round++) {
    await writeBoth('new');
    const rollingBack = store.snapshots.rollback('monday');
    const seen = [];
    while (seen.filter((text) => text === 'old').length < 4) {
      for (const name of ['a', 'b']) seen.push(fs.readFileSync(`/${name}/file`, 'utf8'));
      await new Promise(setImmediate);
    }
    expect(seen).toEqual(seen.toSorted());
    await rollingBack;
  }
});

test.each(['delete', 'rollback'])('when they fill a partition the error says so, and %s works', async (way) => {
  const { store } = await temporaryStore({ partitions: smallPartitions(['a'], { capacity: '8MiB' }) });
  const bucket = await store.bucket('keys');
  const keys = Array.from({ length: 3000 }, (_, i) => `key${i}`);
  await Promise.all(keys.map((key) => bucket.put(key, Buffer.alloc(1200, 1), WRITTEN)));
  await store.snapshots.create('monday');
  const { error } = await fill(bucket, 'key', Buffer.alloc(1200, 2));
  expect(error).toMatchObject({
    code: 'ENOSPC',
    message: expect.stringMatching(/snapshots hold [\d.]+ MiB.*delete one/),
  });
  // Deletes have a margin of their own, until they have copied that many of the snapshot's pages.
  const codes = [];
  for (let i = keys.length - 1; codes.at(-1) !== 'ENOSPC'; i -= 4)
    codes.push(await codeOfRejection(bucket.delete(keys[i], WRITTEN)));
  expect(codes.length).toBeGreaterThan(10);

  await store.snapshots[way]('monday');
  await bucket.put('key0', 'there is room');
  await expectSound(store);
});

test('a backup of a snapshot is a store as of then, and no backup has snapshots', async () => {
  const { store, bucket, files } = await filledStore();
  const { timeMs } = await store.snapshots.create('monday');
  await bucket.delete('large');
  await store.snapshots.create('tuesday');
  await store.addPartition(smallPartitions(['c'])[0]);
  const { version } = await bucket.put('key 1', 'changed');
  for (const [options, expected] of [
    [{ snapshot: 'monday' }, files],
    [{}, await filesOf(store)],
  ]) {
    const folder = join(temporaryFolder(), 'copy');
    expect((await store.backup(folder, options)).timeMs === timeMs).toBe('snapshot' in options);
    const { store: copy } = await temporaryStore({}, folder);
    expect(await filesOf(copy)).toEqual(expected);
    expect([await namesIn(copy), await snapshotBytesOf(copy)]).toEqual([[], 0]);
    expect((await (await copy.bucket('keys')).put('key 1', 'x')).version).toBeGreaterThan(version);
    await expectSound(copy);
  }
  expect(await codeOfRejection(store.backup(join(temporaryFolder(), 'copy'), { snapshot: 'none' }))).toBe('ENOENT');
});

test('files migrate under one, and a partition that has a part of one cannot be removed', async () => {
  const [a, b] = smallPartitions(['a', 'b']);
  const tiers = { slow: { sequentialRead: 'low' }, fast: { sequentialRead: 'high' } };
  const { store, fsp } = await temporaryStore({
    partitions: [
      { ...a, tier: 'slow' },
      { ...b, tier: 'fast' },
    ],
    tiers,
    migration: 'manual',
  });
  await fsp.mkdir('/dir', { qos: { sequentialRead: 'low' } });
  await fsp.writeFile('/dir/file', Buffer.alloc(MIB, 1));
  const files = await filesOf(store);
  await store.snapshots.create('monday');
  await store.qos.set('/dir', { sequentialRead: 'high' }, { recursive: true });
  await store.qos.migrate();
  expect(await store.locate('/dir/file')).toEqual({ partition: 'b' });
  await expect(store.removePartition('a')).rejects.toMatchObject({
    code: 'EBUSY',
    message: expect.stringContaining("'monday'"),
  });
  await store.snapshots.rollback('monday');
  expect(await store.locate('/dir/file')).toEqual({ partition: 'a' });
  await store.snapshots.delete('monday');
  await store.removePartition('a');
  expect(await filesOf(store)).toEqual(files);
  await expectSound(store);
});

test('check finds damage that only a snapshot has, and salvage says that it leaves snapshots behind', async () => {
  const { store: first, folder, fsp } = await temporaryStore();
  const content = Buffer.alloc(64 * KIB, 'only in the snapshot');
  await fsp.writeFile('/file', content);
  await first.snapshots.create('monday');
  await fsp.rm('/file');
  await first.close();
  const device = host.readFileSync(join(folder, 'a.blade'));
  device[device.lastIndexOf(content.subarray(0, 4 * KIB))] ^= 1;
  host.writeFileSync(join(folder, 'a.blade'), device);
  const { stdout, stderr } = await bladefs(['salvage', folder, join(temporaryFolder(), 'saved')]);
  expect(stdout + stderr).toContain("snapshot 'monday' is not copied");

  const { store } = await temporaryStore({}, folder);
  const { problems } = await store.check();
  expect(problems.map(({ message }) => message)).toEqual([
    expect.stringMatching(/^snapshot 'monday': block \d+ fails its checksum$/),
  ]);
  expect(await codeOfRejection((await store.snapshots.open('monday')).fs.promises.readFile('/file'))).toBe('ECORRUPT');
  await store.snapshots.delete('monday');
  await expectSound(store);
});

test("damage to a snapshot's own list of blocks frees none of its data, and refuses a rollback", async () => {
  const { store: first, folder, fsp } = await temporaryStore();
  await fsp.writeFile('/first', Buffer.alloc(1300));
  for (let i = 0; i < 20; i++) await fsp.writeFile(`/small${i}`, Buffer.alloc(1300));
  await fsp.writeFile('/large', Buffer.alloc(MIB, 'large'));
  await first.snapshots.create('monday');
  const device = host.readFileSync(join(folder, 'a.blade'));
  // The superblock gives the root page, and the root's first cell the leaf with the allocator's records.
  const root = device.readDoubleLE(64) * 4096;
  const cell = root + device.readUInt16LE(root + 20);
  const leaf = device.readInt32LE(cell + 4 + device.readUInt16LE(cell));
  await fsp.rm('/large');
  await first.close();
  const file = host.openSync(join(folder, 'a.blade'), 'r+');
  host.writeSync(file, 'damage', leaf * 4096 + 100);
  host.closeSync(file);

  const { store } = await temporaryStore({}, folder);
  expect((await snapshotBytesOf(store)) / MIB).toBeCloseTo(1, 1);
  expect(await codeOfRejection(store.snapshots.rollback('monday'))).toBe('ECORRUPT');
  await store.fs.promises.writeFile('/new', 'it still serves');
  await store.snapshots.delete('monday');
  await expectSound(store);
});

test('a connection has every call', async () => {
  const { folder, bucket, files } = await filledStore({ serve: true });
  const client = await connect(folder);
  await client.snapshots.create('monday');
  await bucket.clear();
  expect(await namesIn(client)).toEqual(['monday']);
  expect(await filesOf(await client.snapshots.open('monday'))).toEqual(files);
  await client.snapshots.rollback('monday');
  expect(await filesOf(client)).toEqual(files);
  await client.snapshots.delete('monday');
  await client.close();
});
