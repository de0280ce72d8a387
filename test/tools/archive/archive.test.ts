import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import * as host from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { gzipSync } from 'node:zlib';
import { open, type Store } from 'bladefs';
import { pack } from 'tar-stream';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { readBucket } from '#dist/tools/archive/bucket-reader.js';
import { writeBucket } from '#dist/tools/archive/bucket-writer.js';
import { Tally } from '#dist/tools/archive/entries.js';
import { readFolder } from '#dist/tools/archive/folder-reader.js';
import { writeFolder } from '#dist/tools/archive/folder-writer.js';
import { readTar } from '#dist/tools/archive/tar-reader.js';
import { writeTar } from '#dist/tools/archive/tar-writer.js';
import { diskUsage } from '#dist/tools/du.js';

const scratch = host.mkdtempSync(join(tmpdir(), 'bladefs-archive-'));
const tree = join(scratch, 'tree');
const LONG = `${'d'.repeat(120)}/${'n'.repeat(200)}`;
const big = Buffer.concat([randomBytes(700_000), Buffer.alloc(2 ** 21)]);
let store: Store;
let serial = 0;

beforeAll(async () => {
  store = await open(join(scratch, 'store'), { partitions: 2 });
  for (const folder of ['d'.repeat(120), 'é日本/empty', 'shut'])
    host.mkdirSync(join(tree, folder), { recursive: true });
  const files = { [LONG]: 'long', 'é日本/ü\n%41': 'odd', 'shut/none': '', 'shut/run': '#!', big };
  for (const [path, content] of Object.entries(files)) host.writeFileSync(join(tree, path), content);
  host.linkSync(join(tree, LONG), join(tree, 'é日本/hard'));
  host.symlinkSync(`../${LONG}`, join(tree, 'shut/up'));
  host.symlinkSync('/nowhere/é', join(tree, 'é日本/dangling'));
  host.chmodSync(join(tree, 'shut/run'), 0o4775);
  host.chmodSync(join(tree, 'shut'), 0o700);
  for (const [index, path] of Object.keys(snapshot(host, tree)).entries()) {
    host.lutimesSync(join(tree, path), 1, 1_600_000_000.25 + index);
  }
});
afterAll(async () => {
  await store.close();
  host.rmSync(scratch, { recursive: true });
});

/** All that must survive, by path. */
function snapshot(fs, root, timeUnitMs = 1, path = '', found = {}) {
  const stats = fs.lstatSync(join(root, path));
  found[path] = { mode: stats.mode, uid: stats.uid, time: Math.floor(stats.mtimeMs / timeUnitMs) };
  if (stats.isSymbolicLink()) found[path].target = fs.readlinkSync(join(root, path));
  if (stats.isFile())
    Object.assign(found[path], { nlink: stats.nlink, data: fs.readFileSync(join(root, path), 'hex') });
  if (!stats.isDirectory()) return found;
  for (const name of fs.readdirSync(join(root, path))) snapshot(fs, root, timeUnitMs, join(path, name), found);
  return found;
}

const gnuTar = (args, input?) => execFileSync('tar', args, { input, maxBuffer: 2 ** 26 });
const bytesOf = async (chunks) => Buffer.concat(await Readable.from(chunks).toArray());

function tarOf(...entries) {
  const archive = pack();
  for (const { content = '', ...header } of entries) archive.entry(header, content);
  archive.finalize();
  return bytesOf(archive);
}

async function importTar(bytes, root = `/import-${serial++}`) {
  const problems = [];
  const tally = new Tally({ onProblem: (problem) => problems.push(problem) });
  const chunks = Array.from({ length: Math.ceil(bytes.length / 65_000) }, (_, i) =>
    bytes.subarray(i * 65_000, (i + 1) * 65_000),
  );
  await writeFolder(store.fs.promises, root, readTar(Readable.from(chunks), 'a.tar', tally), tally, { owners: true });
  return { root, problems, totals: tally.totals };
}

describe('links, modes, times and long or non-ASCII names survive', () => {
  test('from a folder, and out again through GNU tar', async () => {
    const tally = new Tally();
    const entries = readFolder(host.promises, tree, tally, { hardLinks: true });
    await writeFolder(store.fs.promises, '/tree', entries, tally, { owners: true });
    expect(tally.totals).toEqual({ files: 5, directories: 5, links: 3, bytes: big.length + 9, skipped: 0, failed: 0 });
    expect(snapshot(store.fs, '/tree')).toEqual(snapshot(host, tree));
    expect(store.fs.statSync('/tree/big').blocks * 512).toBeLessThan(big.length / 2);

    const archive = await bytesOf(writeTar(store.walk('/tree', { order: 'disk' }), new Tally()));
    const out = host.mkdtempSync(join(scratch, 'out-'));
    gnuTar(['-xp', '-C', out], archive);
    expect(snapshot(host, out)).toEqual(snapshot(host, tree));
    expect(snapshot(store.fs, (await importTar(archive)).root)).toEqual(snapshot(host, tree));
  });

  test.each([
    ['--format=gnu', 1000],
    ['--format=posix', 1],
    ['--gzip', 1000],
  ])('from tar %s, imported twice over', async (flag, timeUnitMs) => {
    const archive = gnuTar(['-c', flag, '-C', tree, '.']);
    const { root } = await importTar(archive);
    expect((await importTar(archive, root)).problems).toEqual([]);
    expect(snapshot(store.fs, root, timeUnitMs)).toEqual(snapshot(host, tree, timeUnitMs));
  });

  test('as do mode 0, large owners and times before 1970', async () => {
    store.fs.mkdirSync('/rare');
    store.fs.writeFileSync('/rare/file', 'x', { mode: 0 });
    store.fs.chownSync('/rare/file', 4_000_000, 300_000);
    store.fs.utimesSync('/rare/file', 0, new Date(-86_400_500));
    const { root } = await importTar(await bytesOf(writeTar(store.walk('/rare/file'), new Tally())));
    const expected = { mode: 0o100000, uid: 4_000_000, gid: 300_000, mtimeMs: -86_400_500 };
    expect(store.fs.statSync(`${root}/file`)).toMatchObject(expected);
  });
});

test('no entry leaves the target, and the rest are still imported', async () => {
  store.fs.mkdirSync('/guarded/target', { recursive: true });
  store.fs.writeFileSync('/guarded/outside', 'kept');
  store.fs.symlinkSync('/guarded', '/guarded/target/earlier');
  const archive = await tarOf(
    { name: '../outside', content: 'changed' },
    { name: 'a/../../outside', content: 'changed' },
    { name: 'earlier/outside', content: 'changed' },
    { name: 'up', type: 'symlink', linkname: '..' },
    { name: 'up/outside', content: 'changed' },
    { name: 'up', type: 'directory', mode: 0o700 },
    { name: 'hard', type: 'link', linkname: '../outside' },
    { name: 'hard', type: 'link', linkname: 'up/outside' },
    { name: 'over', type: 'symlink', linkname: '/guarded/outside' },
    { name: 'over', content: 'replaces the link' },
    { name: '/absolute', content: 'below the target' },
  );
  const before = snapshot(store.fs, '/guarded');
  const { totals } = await importTar(archive, '/guarded/target');
  expect(totals).toMatchObject({ files: 2, failed: 7 });
  expect(snapshot(store.fs, '/guarded')).toMatchObject({ '': before[''], outside: before.outside });
  expect(store.fs.readdirSync('/guarded/target')).toEqual(['absolute', 'earlier', 'over', 'up']);
  expect(store.fs.readFileSync('/guarded/target/over', 'utf8')).toBe('replaces the link');
});

test('a later entry replaces an earlier one without changing its other names', async () => {
  const versions = Array.from({ length: 20 }, (_, version) => ({ name: 'f', content: `v${version}` }));
  const { root } = await importTar(
    await tarOf(...versions.toSpliced(5, 0, { name: 'g', type: 'link', linkname: 'f' })),
  );
  expect(store.fs.readdirSync(root).map((name) => store.fs.readFileSync(`${root}/${name}`, 'utf8'))).toEqual([
    'v19',
    'v4',
  ]);
});

test('a truncated archive fails, leaving the old file and no part of a new one', async () => {
  const { root } = await importTar(await tarOf({ name: 'big', content: 'old' }));
  for (const name of ['big', 'new']) {
    const whole = await tarOf({ name: 'small', content: 'x' }, { name, content: big });
    for (const cut of [whole.subarray(0, 600_000), whole.subarray(0, 1024), gzipSync(whole).subarray(0, 600_000)]) {
      await expect(importTar(cut, root)).rejects.toMatchObject({
        code: 'EBADMSG',
        message: expect.stringMatching(/cut short/),
      });
    }
  }
  expect(store.fs.readdirSync(root)).toEqual(['big', 'small']);
  expect(store.fs.readFileSync(`${root}/big`, 'utf8')).toBe('old');
});

test.each([
  ['', /is empty/],
  ['some text', /not a tar/],
  ['some text'.repeat(100), /not a tar/],
  ['\xfd7zXZ\0\0\x04', /xz -dc/],
  ['PK\x03\x04', /zip/],
])('input %# that is no tar is named for what it is', async (text, message) => {
  await expect(importTar(Buffer.from(text, 'latin1'))).rejects.toThrow(message);
});

test('entries that would be misread are reported, and pipes skipped', async () => {
  const archive = await tarOf(
    { name: 'sparse', pax: { 'GNU.sparse.major': '1' }, content: 'map and data' },
    { name: 'pipe', type: 'fifo' },
    { name: 'n'.repeat(300), content: big },
    { name: 'fine', content: 'x' },
  );
  const { root, problems } = await importTar(archive);
  expect(problems.map(({ failed }) => failed)).toEqual([true, false, true]);
  expect(store.fs.readdirSync(root)).toEqual(['fine']);
});

describe('what tar writes imports', () => {
  const holes = join(scratch, 'holes');
  const names = ['many', 'small', `none${'e'.repeat(150)}`];
  const archiveOf = (...flags) => gnuTar(['-cS', '--hole-detection=raw', ...flags, '-C', holes, '.']);
  beforeAll(() => {
    host.mkdirSync(holes);
    for (const [index, [size, runs]] of [
      [3_000_000, 60],
      [300_000, 1],
      [1_000_000, 0],
    ].entries()) {
      const fd = host.openSync(join(holes, names[index]), 'w');
      for (let run = 0; run < runs; run++) host.writeSync(fd, big, run, 1000, 8192 + run * 40_960);
      host.ftruncateSync(fd, size);
      host.closeSync(fd);
    }
  });

  async function expectSparseCopy(archive) {
    const { root, problems, totals } = await importTar(archive);
    expect([problems, totals.bytes, store.fs.readdirSync(root)]).toEqual([[], 4_300_000, names.toSorted()]);
    for (const name of names) {
      expect(store.fs.readFileSync(`${root}/${name}`).equals(host.readFileSync(join(holes, name)))).toBe(true);
      const { blocks, size } = store.fs.statSync(`${root}/${name}`);
      expect(blocks * 512).toBeLessThan(size / 4);
    }
  }

  test.each([
    ['--format=gnu --label=weekly'],
    ['--format=oldgnu'],
    ['--format=posix --sparse-version=0.0'],
    ['--format=posix --sparse-version=0.1 --label=weekly'],
    ['--format=posix --sparse-version=1.0'],
    [`--format=gnu --listed-incremental=${scratch}/gnu.snar`],
    [`--format=posix --listed-incremental=${scratch}/posix.snar`],
  ])('sparse files stay sparse, case %#', (flags) => expectSparseCopy(archiveOf(...flags.split(' '))));

  test('with bytes after the end, also of gzip, and in several gzip members', async () => {
    const archive = archiveOf();
    const junk = Buffer.alloc(700, 'junk');
    await expectSparseCopy(Buffer.concat([archive, junk]));
    await expectSparseCopy(Buffer.concat([gzipSync(archive.subarray(0, 999)), gzipSync(archive.subarray(999)), junk]));
  });

  test('however its gzip is cut into chunks, but not with a wrong checksum', async () => {
    const packed = gzipSync(await tarOf({ name: 'a', content: 'x' }));
    const read = () =>
      Readable.from(readTar(Readable.from([...packed].map((byte) => Buffer.of(byte))), 'a.tgz', new Tally())).toArray();
    expect(await read()).toMatchObject([{ path: 'a', size: 1 }]);
    packed[packed.length - 6] ^= 1;
    await expect(read()).rejects.toMatchObject({ code: 'EBADMSG', message: expect.stringMatching(/damaged/) });
  });

  test('into a bucket, where holes are zeros', async () => {
    const bucket = await store.bucket('holes');
    const tally = new Tally();
    await writeBucket(bucket, readTar(Readable.from([archiveOf()]), 'a.tar', tally), tally);
    for (const name of names) expect((await bucket.get(name)).equals(host.readFileSync(join(holes, name)))).toBe(true);
  });

  test('at the cost of its data, not of its holes', async () => {
    const pax = { 'GNU.sparse.size': String(2 ** 44), 'GNU.sparse.map': `${2 ** 43},1` };
    const { root } = await importTar(await tarOf({ name: 'vast', pax, content: 'x' }));
    expect(store.fs.statSync(`${root}/vast`).size).toBe(2 ** 44);
  });

  test('with numbers in base 256, and with a global header', async () => {
    const first = gnuTar(['-c', '--format=gnu', '--owner=:4000000', '--mtime=@-86400', '-C', tree, 'shut/run']);
    const second = gnuTar(['-c', '--format=posix', '--pax-option=uid=77', '-C', tree, 'shut/none']);
    const { root } = await importTar(Buffer.concat([first, second]));
    expect(store.fs.statSync(`${root}/shut/run`)).toMatchObject({ uid: 4_000_000, mtimeMs: -86_400_000 });
    expect(store.fs.statSync(`${root}/shut/none`).uid).toBe(77);
  });

  test.each([0, 1])('but a header that is overwritten with %i is damage, not the end', async (byte) => {
    const archive = await tarOf({ name: 'a', content: 'x' }, { name: 'b', content: 'y' });
    await expect(importTar(archive.fill(byte, 1024, 1536))).rejects.toThrow(/damaged/);
  });
});

test('a bucket takes each file under its path, and a hard link as a copy', async () => {
  const bucket = await store.bucket('keys');
  const tally = new Tally();
  await writeBucket(bucket, readTar(Readable.from([gnuTar(['-c', '-C', tree, '.'])]), 'a.tar', tally), tally, 'v1/');
  expect(tally.totals).toMatchObject({ files: 6, skipped: 2, failed: 0 });
  for (const path of [LONG, 'é日本/hard', 'big']) {
    expect((await bucket.get(`v1/${path}`)).equals(host.readFileSync(join(tree, path)))).toBe(true);
  }
});

test('keys come out as paths, except those that tar would unpack elsewhere', async () => {
  const bucket = await store.bucket('outgoing', { spread: true });
  for (const key of ['a/b', '../up', '/abs', 'a//b', 'a/.', 'nul\0', '..a']) await bucket.put(key, key);
  await bucket.put('big', big);
  const tally = new Tally();
  const archive = await bytesOf(writeTar(readBucket(bucket, tally), tally, ''));
  expect(String(gnuTar(['-t'], archive))).toBe('..a\na/b\nbig\n');
  expect(gnuTar(['-xO'], archive).equals(Buffer.concat([Buffer.from('..aa/b'), big]))).toBe(true);
  expect(tally.totals).toMatchObject({ files: 3, failed: 5 });
});

test('a name that is not UTF-8 is reported, and never exported as another', async () => {
  store.fs.mkdirSync('/latin');
  for (const name of ['caf\xe9', 'plain']) store.fs.writeFileSync(Buffer.from(`/latin/${name}`, 'latin1'), 'x');
  const tally = new Tally();
  expect(String(gnuTar(['-t'], await bytesOf(writeTar(store.walk('/latin'), tally))))).toBe('plain\n./\n');
  expect(tally.totals.failed).toBe(1);
});

test('a file that shrinks during an export leaves the archive readable, and is reported', async () => {
  store.fs.mkdirSync('/live');
  store.fs.writeFileSync('/live/big', big);
  async function* shrinking() {
    for await (const entry of store.walk('/live')) {
      const chunks = () => Readable.from([big.subarray(0, 10)]);
      yield entry.type === 'file' ? Object.assign(entry, { chunks }) : entry;
    }
  }
  const tally = new Tally();
  expect(gnuTar(['-xO', 'big'], await bytesOf(writeTar(shrinking(), tally))).length).toBe(big.length);
  expect(tally.totals.failed).toBe(1);
});

test.each([10, big.length])('a damaged file of %i bytes ends an export, and is named', async (size) => {
  store.fs.mkdirSync(`/damaged-${size}`);
  store.fs.writeFileSync(`/damaged-${size}/file`, big.subarray(0, size));
  const read = () => Promise.reject(Object.assign(new Error('bad block'), { code: 'ECORRUPT' }));
  async function* damaged() {
    for await (const entry of store.walk(`/damaged-${size}`)) {
      yield Object.assign(entry, { read, chunks: () => ({ [Symbol.asyncIterator]: () => ({ next: read }) }) });
    }
  }
  await expect(bytesOf(writeTar(damaged(), new Tally()))).rejects.toThrow('file: bad block');
});

test('du adds up each directory, and counts a linked file once', async () => {
  const archive = await tarOf(
    { name: 'a/b/one', content: '1' },
    { name: 'a/ten', content: '0123456789' },
    { name: 'a.b/hundred', content: 'x'.repeat(100) },
    { name: 'a.b/again', type: 'link', linkname: 'a/ten' },
  );
  await importTar(archive, '/du');
  const usage = async (path, depth?) =>
    (await Readable.from(diskUsage(store.walk(path), depth)).toArray()).map((u) => `${u.path} ${u.files} ${u.bytes}`);
  expect(await usage('/du')).toEqual(['/du/a/b 1 1', '/du/a 2 11', '/du/a.b 1 100', '/du 3 111']);
  expect(await usage('/du', 0)).toEqual(['/du 3 111']);
  expect(await usage('/du/a/ten')).toEqual(['/du/a/ten 1 10']);
});
