/** A store without one of its devices serves the rest, and top-level names outlive the root's partition. */
import { appendFileSync, copyFileSync, existsSync, renameSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { connect, open } from 'bladefs';
import { expect, test } from 'vitest';
import { overwrite } from '../device/damage.ts';
import { Random } from '../simulator/random.js';
import { codeOfRejection, collect, smallPartitions, startScript, temporaryFolder, temporaryStore } from '../support.ts';

const THREE = { partitions: smallPartitions(['root', 'b', 'c']) };

function takeAway(folder, name) {
  const [path, away] = [join(folder, `${name}.blade`), join(folder, 'away')];
  renameSync(path, away);
  return () => renameSync(away, path);
}

async function filled() {
  const { store, folder, fs } = await temporaryStore(THREE);
  for (const name of ['root', 'b', 'c']) await (await store.bucket(`on ${name}`, { partition: name })).put('key', name);
  fs.mkdirSync('/tree', { partition: 'b' });
  return { store, folder, fs };
}

test('without a device, a degraded store serves the others, and is whole again when it is back', async () => {
  const { store, folder } = await filled();
  await store.close();
  const putBack = takeAway(folder, 'c');
  expect(await codeOfRejection(open(folder))).toBe('ENOENT');
  const degraded = (await temporaryStore({ degraded: true }, folder)).store;
  expect(await codeOfRejection(degraded.bucket('on c'))).toBe('EIO');
  for (let index = 0; index < 6; index++) await (await degraded.bucket(`new ${index}`)).put('key', 'new');
  expect((await degraded.stats()).partitions[2]).toMatchObject({
    state: 'failed',
    error: expect.stringContaining('c.blade'),
  });
  expect((await degraded.check()).problems).toMatchObject([{ partition: 'c' }]);
  await degraded.close();
  expect(existsSync(join(folder, 'c.blade'))).toBe(false);
  putBack();
  const whole = (await temporaryStore({}, folder)).store;
  expect(String(await (await whole.bucket('on c')).get('key'))).toBe('c');
  expect((await whole.check()).problems).toEqual([]);
});

test('degraded does not excuse a store that has no device at all', async () => {
  const { store, folder } = await temporaryStore();
  await store.close();
  takeAway(folder, 'a');
  expect(await codeOfRejection(open(folder, { degraded: true }))).toBe('ENOENT');
});

test("without the root's partition, buckets, views and paths on the others open and take writes", async () => {
  const { store, folder } = await filled();
  await store.close();
  const putBack = takeAway(folder, 'root');
  const { store: degraded, fs, fsp } = await temporaryStore({ degraded: true, serve: true }, folder);
  const bucket = await degraded.bucket('on b');
  await bucket.put('more', 'value');
  expect((await collect(bucket.list())).map(({ key }) => key)).toEqual(['key', 'more']);
  fs.mkdirSync('/tree/a/b', { recursive: true });
  fs.writeFileSync('/tree/a/b/file', 'text');
  await fsp.rename('/tree/a/b/file', '/tree/file');
  expect((await degraded.view({ root: '/tree' })).fs.readFileSync('/file', 'utf8')).toBe('text');
  const served = await connect(folder);
  expect(String(await (await served.bucket('on c')).get('key'))).toBe('c');
  await served.close();
  const refused = [
    degraded.bucket('on root'),
    degraded.bucket('new'),
    fsp.readdir('/'),
    fsp.stat('/absent'),
    fsp.rename('/tree', '/moved'),
  ];
  expect(await Promise.all(refused.map(codeOfRejection))).toEqual(refused.map(() => 'EIO'));
  await degraded.close();
  putBack();
  expect((await (await temporaryStore({}, folder)).store.check()).problems).toEqual([]);
});

test("they also open when the root's index is damaged, without the option", async () => {
  const { store, folder } = await filled();
  await store.close();
  const path = join(folder, 'root.blade');
  overwrite(path, 32 * 1024, Buffer.alloc(statSync(path).size - 32 * 1024));
  const damaged = (await temporaryStore({}, folder)).store;
  expect(String(await (await damaged.bucket('on b')).get('key'))).toBe('b');
  expect(await codeOfRejection(damaged.bucket('on root'))).toBe('ECORRUPT');
});

test('a name is there after a kill straight after it was made', async () => {
  const folder = temporaryFolder();
  const source = `const store = await open(folder, ${JSON.stringify(THREE)});
    store.fs.mkdirSync('/made', { partition: 'b' }); process.kill(process.pid, 'SIGKILL');`;
  await startScript(folder, source).ended;
  takeAway(folder, 'root');
  expect((await temporaryStore({ degraded: true }, folder)).fs.readdirSync('/made')).toEqual([]);
});

test('names are noted at open where their file is lost, and when a second partition comes', async () => {
  const { store, folder, fs } = await temporaryStore({ partitions: smallPartitions(['root']) });
  fs.mkdirSync('/early');
  fs.mkdirSync('/early/inner');
  await store.addPartition(smallPartitions(['b'])[0]);
  await store.qos.setTier('b', { read: 'high' });
  await store.qos.set('/early', { read: 'high' }, { recursive: true });
  await store.qos.migrate('/early');
  await store.close();
  for (const isLost of [false, true]) {
    if (isLost) {
      rmSync(join(folder, 'bladefs.names'));
      await (await open(folder)).close();
    }
    const putBack = takeAway(folder, 'root');
    const degraded = await temporaryStore({ degraded: true }, folder);
    expect(degraded.fs.readdirSync('/early')).toEqual(['inner']);
    await degraded.store.close();
    putBack();
  }
});

test.each([1, 2, 3])(
  'whatever happened to the names, an old or damaged note never misleads (seed %i)',
  async (seed) => {
    const random = new Random(seed);
    const { store, folder, fs } = await temporaryStore(THREE);
    const [notes, early] = [join(folder, 'bladefs.names'), join(folder, 'early')];
    const names = ['/n0', '/n1', '/n2', '/n3', '/ü\n4', '/n5'];
    fs.mkdirSync('/below', { partition: 'c' });
    for (let step = 0; step < 60; step++) {
      const [name, other] = [random.pick(names), random.pick(names)];
      const change = random.pick([
        () => fs.mkdirSync(name, { partition: random.pick(['b', 'c']) }),
        () => fs.mkdirSync(name, { partition: 'b' }),
        () => fs.renameSync(name, other),
        () => fs.renameSync(name, `/below${other}`),
        () => fs.renameSync(`/below${name}`, other),
        () => fs.rmdirSync(name),
      ]);
      try {
        change();
      } catch (error) {
        expect(['ENOENT', 'EEXIST']).toContain(error.code);
      }
      if (step === 30) copyFileSync(notes, early);
      if (step === 40) appendFileSync(notes, '\n1234 ["torn');
    }
    const inoOf = (on, name) =>
      on.promises.stat(name).then(
        ({ ino }) => ino,
        ({ code }) => (code === 'EIO' || on === fs ? 'none' : code),
      );
    const truth = await Promise.all(names.map((name) => inoOf(fs, name)));
    await store.close();
    takeAway(folder, 'root');
    const degraded = (await temporaryStore({ degraded: true }, folder)).fs;
    const found = () => Promise.all(names.map((name) => inoOf(degraded, name)));
    expect(await found()).toEqual(truth);
    copyFileSync(early, notes);
    expect((await found()).filter((ino, index) => ino !== 'none' && ino !== truth[index])).toEqual([]);
    writeFileSync(notes, 'damage');
    expect(await found()).toEqual(names.map(() => 'none'));
  },
);

test('a directory that was renamed beside the root, and then moved, is not found by its old name', async () => {
  const { store, folder, fs } = await temporaryStore({ ...THREE, tiers: { b: { read: 'high' } } });
  fs.mkdirSync('/old');
  expect(await store.locate('/old')).toEqual({ partition: 'root' });
  fs.renameSync('/old', '/new');
  await store.qos.set('/new', { read: 'high' });
  await store.qos.migrate('/new');
  await store.close();
  takeAway(folder, 'root');
  const { fsp } = await temporaryStore({ degraded: true }, folder);
  expect(await Promise.all(['/old', '/new'].map((path) => codeOfRejection(fsp.stat(path))))).toEqual([
    'EIO',
    'no error',
  ]);
});
