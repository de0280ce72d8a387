import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test, vi } from 'vitest';
import { bytesOf, dataBytes, expectContent, expectSound, SAFE, tieredStore, whereIs } from '../../qos/fixtures.js';
import { codeOfRejection, collect, KIB, MIB, smallPartitions, startScript, temporaryStore } from '../../support.js';

const namesOf = async (store): Promise<string[]> => (await store.stats()).partitions.map(({ name }) => name);

test('an added partition takes pins and QoS targets at once, and is remembered', async () => {
  const { store, fsp, folder } = await tieredStore();
  await fsp.mkdir('/d', { qos: { cold: 'high' } });
  await fsp.writeFile('/d/old', bytesOf(1, MIB));
  const view = await store.view({ root: '/d' });
  await store.qos.setTier('archive', { cold: 'high' });
  await Promise.all(
    smallPartitions(['tape', 'other']).map((one, i) => store.addPartition(i ? one : { ...one, tier: 'archive' })),
  );
  await view.fs.promises.writeFile('/new', 'x');
  await fsp.mkdir('/pinned', { partition: 'other' });
  await store.qos.migrate();
  await store.close();

  const { store: again } = await temporaryStore({}, folder);
  const places = await Promise.all(['/d/old', '/d/new', '/pinned'].map((path) => whereIs(again, path)));
  expect(places).toEqual(['tape', 'tape', 'other']);
  await expectSound(again);
});

test('a partition that cannot be added changes nothing, and harms no file', async () => {
  const { store, folder } = await temporaryStore();
  const [precious, copy] = [join(folder, 'precious'), join(folder, 'copy.blade')];
  writeFileSync(precious, 'mine');
  writeFileSync(copy, readFileSync(join(folder, 'a.blade')));
  const refused = [
    [{ name: 'a' }, 'EEXIST'],
    [{ name: 'b', path: 'a.blade' }, 'EINVAL'],
    [{ name: 'b', tier: 'none' }, 'EINVAL'],
    [{ name: 'b', capacty: '1GiB' }, 'EINVAL'],
    [{ name: 'b', path: precious }, 'EEXIST'],
    [{ name: 'b', path: copy }, 'EEXIST'],
    [{ name: 'b', mirror: precious }, 'EEXIST'],
  ];
  for (const [options, code] of refused) expect(await codeOfRejection(store.addPartition(options))).toBe(code);
  expect([readFileSync(precious, 'utf8'), existsSync(copy)]).toEqual(['mine', true]);
  await store.addPartition(smallPartitions(['b'])[0]);
  await store.fs.promises.mkdir('/d', { partition: 'b' });
  expect(await namesOf(store)).toEqual(['a', 'b']);
});

test("the root's partition is removed while in use, with pins, shards, links, views and open files", async () => {
  const options = { partitions: smallPartitions(['a', 'b', 'c']) };
  const { store, fsp, folder } = await temporaryStore(options);
  await fsp.mkdir('/pinned', { partition: 'a' });
  await fsp.mkdir('/apart', { partition: 'b' });
  for (const name of ['linked', 'deleted', 'deleted-later']) await fsp.writeFile(`/pinned/${name}`, bytesOf(1, MIB));
  await fsp.link('/pinned/linked', '/apart/link');
  const handles = [await fsp.open('/pinned/deleted'), await fsp.open('/pinned/deleted-later')];
  await fsp.unlink('/pinned/deleted');
  const view = await store.view({ root: '/pinned' });
  const bucket = await store.bucket('keys', { spread: true });
  const put = (index: number) => bucket.put(`k${index}`, bytesOf(index, 3000), { durability: 'written' });
  let count = 300;
  await Promise.all(Array.from({ length: count }, (_, index) => put(index)));
  const halfway = deferred();
  async function* slowly() {
    yield bytesOf(1, MIB);
    await halfway.promise;
    yield bytesOf(2, MIB);
  }
  const streaming = (await store.bucket('pinned')).put('streamed', slowly());

  let isRemoved = false;
  const removing = store.removePartition('a').finally(() => {
    isRemoved = true;
  });
  for (; !isRemoved; count++) await Promise.all([put(count), view.fs.promises.writeFile(`/f${count}`, 'x')]);
  expect((await removing).files).toBeGreaterThan(50);
  halfway.resolve();
  await streaming;
  expect([await namesOf(store), existsSync(join(folder, 'a.blade'))]).toEqual([['b', 'c'], false]);

  await view.fs.promises.unlink('/deleted-later');
  await store.sync();
  for (const handle of handles) expect((await handle.readFile()).equals(bytesOf(1, MIB))).toBe(true);
  await Promise.all([...handles.map((handle) => handle.close()), view.close()]);
  await vi.waitFor(() => expect([...store.owner.hosts.keys()]).toEqual([1, 2]), 10_000);
  expect(Object.values(await dataBytes(store)).reduce((a, b) => a + b)).toBe(3 * MIB + count * 4 * KIB);
  await expectSound(store);
  await store.close();

  const { store: again } = await temporaryStore(options, folder);
  const keys = await again.bucket('keys');
  expect((await collect(keys.list())).length).toBe(count);
  for (let index = 0; index < count; index++)
    expect((await keys.get(`k${index}`)).equals(bytesOf(index, 3000))).toBe(true);
  await expectContent(again, '/apart/link', bytesOf(1, MIB));
  await expectContent(again, '/pinned/streamed', Buffer.concat([bytesOf(1, MIB), bytesOf(2, MIB)]));
  await again.addPartition(options.partitions[0]);
  await expectSound(again);
});

function deferred() {
  let resolve: () => void;
  const promise = new Promise<void>((settle) => {
    resolve = settle;
  });
  return { promise, resolve };
}

test('a removal that is refused or given up leaves the partition in service', async () => {
  const { store, fsp } = await tieredStore({ balanced: '4MiB', fast: '4MiB' });
  await fsp.mkdir('/d', { partition: 'safe' });
  await fsp.writeFile('/d/f', bytesOf(1, 9 * MIB));
  expect(await codeOfRejection(store.removePartition('saef'))).toBe('ENOENT');
  expect(await codeOfRejection(store.removePartition('safe'))).toBe('ENOSPC');
  await fsp.truncate('/d/f', 5 * MIB);
  expect(await codeOfRejection(store.removePartition('safe')), 'room in all, but not in one place').toBe('ENOSPC');
  await fsp.truncate('/d/f', 3 * MIB);
  const controller = new AbortController();
  const givenUp = store.removePartition('safe', { signal: controller.signal, onProgress: () => controller.abort() });
  expect(await codeOfRejection(givenUp)).toBe('ABORT_ERR');

  await fsp.writeFile('/d/new', 'x');
  await store.qos.migrate();
  for (const path of ['/d', '/d/f', '/d/new']) expect(await whereIs(store, path)).toBe('safe');
  await expectContent(store, '/d/f', bytesOf(1, 3 * MIB));
  await store.removePartition('fast');
  await store.removePartition('balanced');
  expect(await codeOfRejection(store.removePartition('safe'))).toBe('EINVAL');
  await expectSound(store);
});

test('a removal that a crash has cut is finished by the next', async () => {
  const { store, fsp, folder } = await tieredStore();
  await fsp.mkdir('/d', { partition: 'balanced', qos: SAFE });
  for (let i = 0; i < 80; i++) await fsp.writeFile(`/d/${i}`, bytesOf(i, 20 * KIB));
  await store.close();
  await startScript(
    folder,
    `await (await open(folder)).removePartition('balanced', { onProgress: ({ files }) => files > 0 && process.kill(process.pid, 9) });`,
  ).ended;

  const { store: again } = await temporaryStore({}, folder);
  expect((await again.removePartition('balanced')).files).toBeGreaterThan(0);
  for (let i = 0; i < 80; i++) await expectContent(again, `/d/${i}`, bytesOf(i, 20 * KIB));
  expect(await dataBytes(again)).toEqual({ fast: 0, safe: 80 * 20 * KIB });
  await expectSound(again);
});
