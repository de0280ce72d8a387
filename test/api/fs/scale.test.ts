/** Large directories, growing files and long reads: what they cost the device, and the caller's event loop. */
import { randomBytes } from 'node:crypto';
import { constants } from 'node:fs';
import { expect, test } from 'vitest';
import { KIB, MIB, smallPartitions, temporaryStore } from '../../support.js';

const ENTRIES = 12_000;

/** How often the event loop turns during some work. */
async function turnsDuring(work) {
  let turns = 0;
  let immediate = setImmediate(function turn() {
    turns++;
    immediate = setImmediate(turn);
  });
  await work().finally(() => clearImmediate(immediate));
  return turns;
}

test('a directory larger than the cache is listed in order, and removed beside a large put', async () => {
  const options = { partitions: smallPartitions(['a'], { cache: '2MiB' }) };
  const first = await temporaryStore(options);
  const names = Array.from({ length: ENTRIES }, (_, index) => `${Math.imul(index, 0x9e3779b1)}`.padEnd(60, '.'));
  const left = [...names];
  const fill = async () => {
    for (let name = left.pop(); name !== undefined; name = left.pop()) await first.fsp.writeFile(`/dir/${name}`, name);
  };
  first.fs.mkdirSync('/dir');
  await Promise.all(Array.from({ length: 64 }, fill));
  await first.store.close();

  const { store, fs, fsp } = await temporaryStore(options, first.folder);
  expect((await store.stats()).partitions[0].space.indexBytes).toBeGreaterThan(2 * MIB);
  expect(await fsp.readdir('/dir')).toEqual(names.toSorted());
  expect(fs.readFileSync(`/dir/${names[ENTRIES / 2]}`, 'utf8')).toBe(names[ENTRIES / 2]);

  // Names that go during a listing must not make it skip or repeat the others.
  const listed = [];
  for await (const { name } of await fsp.opendir('/dir')) {
    if (listed.push(name) % 100 === 0) fs.unlinkSync(`/dir/${name}`);
  }
  expect(listed).toEqual(names.toSorted());

  const bucket = await store.bucket('values');
  const work = () => Promise.all([fsp.rm('/dir', { recursive: true }), bucket.put('large', Buffer.alloc(32 * MIB))]);
  expect(await turnsDuring(work)).toBeGreaterThan(ENTRIES / 256);
  expect(fs.readdirSync('/')).toEqual(['values']);
  expect(await store.check()).toMatchObject({ ok: true });
});

test('one directory holds a million entries, across a reopening', async () => {
  const count = 1_000_000;
  const nameOf = (index) => `${index}`.padStart(7, '0');
  const options = { partitions: [{ name: 'a', cache: '32MiB' }] };
  const first = await temporaryStore(options);
  first.fs.mkdirSync('/dir');
  for (let index = 0; index < count; index++) first.fs.writeFileSync(`/dir/${nameOf(index)}`, `${index}`);
  await first.store.close();

  const { fs, fsp } = await temporaryStore(options, first.folder);
  const names = await fsp.readdir('/dir');
  expect(names.length).toBe(count);
  expect(names.findIndex((name, index) => name !== nameOf(index))).toBe(-1);
  for (let index = 0; index < count; index += 9973) {
    expect(fs.readFileSync(`/dir/${nameOf(index)}`, 'utf8')).toBe(`${index}`);
  }
  expect(() => fs.rmdirSync('/dir')).toThrow(expect.objectContaining({ code: 'ENOTEMPTY' }));
  fs.renameSync('/dir', '/moved');
  expect(fs.statSync(`/moved/${nameOf(count - 1)}`).size).toBe(6);
});

test('files that grow side by side stay in long runs, which readahead uses unless it is turned off', async () => {
  const first = await temporaryStore();
  const content = randomBytes(MIB);
  const paths = ['/ahead', '/off', '/direct'];
  const fds = paths.map((path) => first.fs.openSync(path, 'a'));
  for (let at = 0; at < MIB; at += 4 * KIB) for (const fd of fds) first.fs.writeSync(fd, content, at, 4 * KIB);
  await first.store.close();

  const { store, fs } = await temporaryStore({}, first.folder);
  const deviceReads = async () => (await store.stats()).partitions[0].device.reads;
  async function readsFor(fd) {
    const before = await deviceReads();
    const read = Buffer.alloc(MIB);
    for (let at = 0; at < MIB; at += 4 * KIB) fs.readSync(fd, read, at, 4 * KIB);
    expect(read.equals(content)).toBe(true);
    return (await deviceReads()) - before;
  }
  // Units of 4, 4, 8, 16 blocks and so on, up to four extents of 64.
  expect(await readsFor(fs.openSync('/ahead'))).toBeLessThan(16);
  const off = fs.openSync('/off');
  fs.setReadahead(off, false);
  expect(await readsFor(off)).toBeGreaterThanOrEqual(256);
  expect(await readsFor(fs.openSync('/direct', constants.O_DIRECT))).toBeGreaterThanOrEqual(256);
});

test('O_SYNC, flush and fsync each sync the device before they return', async () => {
  const { store, fs } = await temporaryStore();
  const syncs = async () => (await store.stats()).partitions[0].device.syncs;
  const [plain, synced] = ['w', 'as'].map((flags) => fs.openSync(`/${flags}`, flags));
  const writes = [
    () => fs.writeSync(synced, 'x'),
    () => fs.writeSync(synced, Buffer.alloc(MIB)),
    () => fs.writeFileSync('/small', 'x', { flush: true }),
    () => fs.writeFileSync('/large', Buffer.alloc(MIB), { flush: true }),
    () => fs.writeSync(plain, 'x') && fs.fsyncSync(plain),
    () => fs.writeSync(plain, 'x') && fs.fdatasyncSync(plain),
  ];
  for (const write of writes) {
    const before = await syncs();
    write();
    expect(await syncs(), String(write)).toBeGreaterThan(before);
  }
});
