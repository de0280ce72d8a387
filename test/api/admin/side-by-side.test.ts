/** Admin calls that overlap, and what they make of the host's folders. */
import { existsSync, mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { scriptResult, smallPartitions, temporaryFolder, temporaryStore } from '../../support.ts';

async function filled() {
  const { store, folder } = await temporaryStore({ partitions: smallPartitions(['a', 'b', 'c']) });
  const bucket = await store.bucket('keys', { spread: true });
  await Promise.all(Array.from({ length: 30 }, (_, index) => bucket.put(`key ${index}`, Buffer.alloc(50_000, index))));
  return { store, folder };
}

test('a backup that began before a partition was removed has all of it', async () => {
  const { store, folder } = await filled();
  const large = await store.bucket('large', { partition: 'c' });
  await large.put('value', Buffer.alloc(8 << 20));
  const target = temporaryFolder();
  const removals = [];
  await store.backup(target, { onProgress: () => (removals[0] ??= store.removePartition('b')) });
  await removals[0];
  expect(existsSync(join(folder, 'b.blade'))).toBe(false);
  const copy = (await temporaryStore({}, target)).store;
  expect((await copy.check()).problems).toEqual([]);
  expect((await (await copy.bucket('keys')).get('key 7')).equals(Buffer.alloc(50_000, 7))).toBe(true);
});

test('whatever runs while partitions come and go succeeds', async () => {
  const { store } = await filled();
  const calls = [
    () => store.backup(temporaryFolder()),
    async () => expect((await store.check()).problems).toEqual([]),
    async () => expect((await store.stats()).partitions.filter(({ state }) => state !== 'ready')).toEqual([]),
    async () => (await store.trace()).stop(),
    () => store.checkpoint(),
    () => store.sync(),
  ];
  let done = false;
  const changing = (async () => {
    await store.removePartition('b');
    await Promise.all([store.addPartition(smallPartitions(['d'])[0]), store.removePartition('a')]);
  })().finally(() => {
    done = true;
  });
  const loops = calls.map(async (call) => {
    while (!done) await call();
  });
  await Promise.all([changing, ...loops]);
  expect((await store.stats()).partitions.map(({ name }) => name)).toEqual(['c', 'd']);
});

test('paths are resolved at the call, and a new volume counts as empty', async () => {
  const folder = temporaryFolder();
  for (const made of ['elsewhere', 'copy/lost+found', 'store/lost+found'])
    mkdirSync(join(folder, made), { recursive: true });
  const source = `
    const thenLeave = (call) => { process.chdir(folder); const result = call(); process.chdir('elsewhere'); return result; };
    const store = await thenLeave(() => open('store', { partitions: 1, serve: true }));
    await thenLeave(() => store.addPartition({ name: 'more', path: 'more.device' }));
    await thenLeave(() => store.backup('copy'));
    const served = await thenLeave(() => connect('store'));
    await thenLeave(() => served.backup('served'));
    await served.close();
    await store.close();
    console.log(JSON.stringify((await import('node:fs')).readdirSync('.')));`;
  expect(await scriptResult(folder, source)).toEqual([]);
  const made = ['store/more.device', 'copy/more.blade', 'served/bladefs.json'];
  expect(made.filter((path) => existsSync(join(folder, path)))).toEqual(made);
});

test('a file system that cannot sync a directory is no obstacle', async () => {
  const source = `
    const { default: fs } = await import('node:fs');
    const { fsyncSync } = fs;
    let refused = 0;
    fs.fsyncSync = (fd) => {
      if (!fs.fstatSync(fd).isDirectory()) return fsyncSync(fd);
      refused++;
      throw Object.assign(new Error('invalid argument'), { code: 'EINVAL' });
    };
    (await import('node:module')).syncBuiltinESMExports();
    const store = await open(folder + '/new/store', { partitions: 1 });
    await store.qos.setTier('fast', { read: 'high' });
    await store.close();
    console.log(refused);`;
  expect(await scriptResult(temporaryFolder(), source)).toBeGreaterThan(2);
});
