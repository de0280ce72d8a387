/** What files do beyond the shape of the calls: holes, large offsets, open handles, order, and space. */
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import hostFs from 'node:fs';
import { open } from 'bladefs';
import { expect, test } from 'vitest';
import { MIB, smallPartitions, startScript, temporaryFolder, temporaryStore } from '../../support.js';
import { codeOf, sharedStore } from './support.js';

const BOUNDED = { partitions: smallPartitions(['a'], { capacity: '64MiB' }) };
const WAIT = { timeout: 10_000 };

const shared = sharedStore();

function freeBytes(fs) {
  const { bavail, bsize } = fs.statfsSync('/');
  return bavail * bsize;
}

test('renaming a directory into itself is EINVAL and changes nothing', async () => {
  const { fs } = shared;
  fs.mkdirSync('/a/b', { recursive: true });
  expect(codeOf(() => fs.renameSync('/a', '/a/b/c'))).toBe('EINVAL');
  expect(fs.readdirSync('/', { recursive: true })).toEqual(['a', 'a/b']);
});

test('a path through a file is ENOTDIR, and lstat sees a file below a linked directory', async () => {
  const { fs, fsp } = shared;
  fs.mkdirSync('/dir');
  fs.writeFileSync('/dir/file', 'x');
  fs.symlinkSync('/dir', '/link');
  await expect(fsp.readFile('/dir/file/x')).rejects.toMatchObject({
    code: 'ENOTDIR',
    errno: -20,
    message: "ENOTDIR: not a directory, open '/dir/file/x'",
  });
  expect(fs.lstatSync('/link/file').isFile()).toBe(true);
});

test('a write at position 0 of an appending handle goes to the end', async () => {
  const { fs, fsp } = shared;
  fs.writeFileSync('/file', 'AAAA');
  const handle = await fsp.open('/file', 'a');
  await handle.write('X', 0);
  await handle.close();
  expect(fs.readFileSync('/file', 'utf8')).toBe('AAAAX');
});

test('the root can be neither removed nor renamed, and relative paths start there', async () => {
  const { fs } = shared;
  fs.writeFileSync('file', 'x');
  expect(codeOf(() => fs.rmSync('/', { recursive: true }))).toBe('EBUSY');
  expect(codeOf(() => fs.renameSync('/', '/other'))).toBe('EBUSY');
  expect(codeOf(() => fs.mkdirSync('/'))).toBe('EEXIST');
  expect(fs.mkdirSync('/', { recursive: true })).toBeUndefined();
  expect(fs.readFileSync('/../file', 'utf8')).toBe('x');
});

test('writes across 2^31 and 2^32 keep their bytes, and the holes between cost nothing', async () => {
  const { store, fs, folder } = await temporaryStore(BOUNDED);
  const bytes = randomBytes(600_000);
  const offsets = [2 ** 31 - 300_001, 2 ** 32 - 299_999, 2 ** 40];
  const fd = fs.openSync('/sparse', 'w');
  for (const offset of offsets) fs.writeSync(fd, bytes, 0, bytes.length, offset);
  expect(codeOf(() => fs.writeSync(fd, 'x', 2 ** 48))).toBe('EFBIG');
  await store.close();

  const { fsp } = await temporaryStore(BOUNDED, folder);
  const handle = await fsp.open('/sparse', 'r+');
  const { size, blocks } = await handle.stat();
  expect(size).toBe(2 ** 40 + bytes.length);
  expect(blocks * 512).toBeLessThan(4 * MIB);
  for (const offset of offsets) {
    const { buffer } = await handle.read(Buffer.alloc(bytes.length + 5000, 1), { position: offset - 5000 });
    expect(buffer.equals(Buffer.concat([Buffer.alloc(5000), bytes]))).toBe(true);
  }
  await expect(fsp.readFile('/sparse')).rejects.toMatchObject({ code: 'ERR_FS_FILE_TOO_LARGE' });
  await handle.truncate(2 ** 32 + 1);
  await handle.truncate(2 ** 32 + 3);
  const tail = await handle.read(Buffer.alloc(8, 1), { position: 2 ** 32 });
  expect([...tail.buffer.subarray(0, tail.bytesRead)]).toEqual([bytes[299_999], 0, 0]);
  await handle.close();
});

test('a copy of a sparse file is sparse', async () => {
  const { fs } = await temporaryStore(BOUNDED);
  const fd = fs.openSync('/sparse', 'w');
  fs.writeSync(fd, 'middle', 50 * MIB);
  fs.ftruncateSync(fd, 100 * MIB);
  fs.copyFileSync('/sparse', '/copy');
  const { size, blocks } = fs.statSync('/copy');
  expect(size).toBe(100 * MIB);
  expect(blocks * 512).toBeLessThan(MIB);
  const middle = Buffer.alloc(6);
  fs.readSync(fs.openSync('/copy'), middle, { position: 50 * MIB });
  expect(middle.toString()).toBe('middle');
});

test('a file unlinked while open stays usable, and its space comes back on close', async () => {
  const { store, fs, fsp } = await temporaryStore(BOUNDED);
  const before = freeBytes(fs);
  const bytes = randomBytes(16 * MIB);
  const handle = await fsp.open('/file', 'w+');
  await handle.write(bytes);
  await fsp.unlink('/file');
  await handle.write('more');
  await store.sync();
  expect(await handle.stat()).toMatchObject({ nlink: 0, size: bytes.length + 4 });
  expect((await handle.read(Buffer.alloc(bytes.length), { position: 0 })).buffer.equals(bytes)).toBe(true);
  expect(freeBytes(fs)).toBeLessThan(before - 15 * MIB);
  await handle.close();
  await expect.poll(() => freeBytes(fs), WAIT).toBeGreaterThan(before - MIB);
});

test('the space of a file unlinked while open comes back after SIGKILL', async () => {
  const folder = temporaryFolder();
  const { child, ended } = startScript(
    folder,
    `const { fs } = await open(folder, ${JSON.stringify(BOUNDED)});
    const { bavail, bsize } = fs.statfsSync('/');
    const fd = fs.openSync('/file', 'w');
    fs.writeSync(fd, Buffer.alloc(${16 * MIB}, 1));
    fs.unlinkSync('/file');
    fs.fsyncSync(fd);
    console.log(String(bavail * bsize));
    setInterval(() => {}, 1000);`,
  );
  const [before] = await once(child.stdout, 'data');
  child.kill('SIGKILL');
  await ended;
  const { store, fs } = await temporaryStore(BOUNDED, folder);
  expect(fs.readdirSync('/')).toEqual([]);
  await expect.poll(() => freeBytes(fs), WAIT).toBeGreaterThan(Number(before) - MIB);
  expect(await store.check()).toMatchObject({ ok: true });
});

test('a full store refuses a write with ENOSPC, and takes it after a removal', async () => {
  const { fs, fsp } = await temporaryStore(BOUNDED);
  const bytes = randomBytes(40 * MIB);
  await fsp.writeFile('/first', bytes);
  await expect(fsp.writeFile('/second', bytes)).rejects.toMatchObject({ code: 'ENOSPC', syscall: 'write', errno: -28 });
  fs.unlinkSync('/first');
  await fsp.writeFile('/second', bytes);
  expect((await fsp.readFile('/second')).equals(bytes)).toBe(true);
});

test('calls started on one handle apply in the order of the calls', async () => {
  const { fs, fsp } = shared;
  const handle = await fsp.open('/file', 'w+');
  const chunks = Array.from({ length: 40 }, (_, index) => Buffer.alloc(index % 8 === 0 ? 700_000 : 10, index));
  const calls = [handle.write('dropped', 5_000_000), handle.truncate(0), ...chunks.map((chunk) => handle.write(chunk))];
  fs.writeSync(handle.fd, 'last');
  const [{ size }] = await Promise.all([handle.stat(), handle.close(), ...calls]);
  const expected = Buffer.concat([...chunks, Buffer.from('last')]);
  expect(size).toBe(expected.length);
  expect(fs.readFileSync('/file').equals(expected)).toBe(true);
});

test('interleaved appenders to one file lose and tear nothing', async () => {
  const { fs, fsp } = shared;
  const line = (writer, index) => `${writer} ${index} ${'x'.repeat(index * 37)}`;
  const writers = [0, 1, 2, 3, 4, 5];
  await Promise.all(
    writers.map(async (writer) => {
      const handle = await fsp.open('/log', 'a');
      for (let index = 0; index < 100; index++) {
        if (writer % 2) await fsp.appendFile('/log', `${line(writer, index)}\n`);
        else await handle.writev([Buffer.from(line(writer, index)), Buffer.from('\n')]);
      }
      await handle.close();
    }),
  );
  const lines = fs.readFileSync('/log', 'utf8').split('\n');
  for (const writer of writers) {
    const expected = Array.from({ length: 100 }, (_, index) => line(writer, index));
    expect(lines.filter((text) => text.startsWith(`${writer} `))).toEqual(expected);
  }
});

test('of many racing exclusive creators exactly one wins, and plain ones all do', async () => {
  const { fsp } = shared;
  const race = (start) =>
    Promise.all(
      Array.from({ length: 20 }, () =>
        start().then(
          () => 'won',
          (error) => error.code,
        ),
      ),
    );
  expect((await race(() => fsp.writeFile('/lock', 'x', { flag: 'wx' }))).sort()).toEqual([
    ...Array(19).fill('EEXIST'),
    'won',
  ]);
  expect(await race(() => fsp.appendFile('/plain', 'x'))).toEqual(Array(20).fill('won'));
  expect(await fsp.readFile('/plain', 'utf8')).toBe('x'.repeat(20));
  expect(await race(() => fsp.mkdir('/x/y/z', { recursive: true }))).toEqual(Array(20).fill('won'));
  expect(await race(() => fsp.rm('/x', { recursive: true, force: true }))).toEqual(Array(20).fill('won'));
});

test('a reader sees one whole file while others are renamed over it', async () => {
  const { fsp } = shared;
  const versions = [Buffer.alloc(600_000, 1), Buffer.alloc(100_000, 2), Buffer.alloc(10, 3)];
  await fsp.writeFile('/current', versions[0]);
  let writing = true;
  const reader = async () => {
    while (writing) {
      const bytes = await fsp.readFile('/current');
      expect(bytes.equals(versions[bytes[0] - 1])).toBe(true);
    }
  };
  const writer = async () => {
    for (let round = 0; round < 45; round++) {
      await fsp.writeFile('/next', versions[round % 3]);
      await fsp.rename('/next', '/current');
    }
    writing = false;
  };
  await Promise.all([reader(), reader(), writer()]);
});

test('a signal stops a large write part of the way', async () => {
  const { fs, fsp } = shared;
  const controller = new AbortController();
  const writing = fsp.writeFile('/large', Buffer.alloc(64 * MIB), { signal: controller.signal });
  controller.abort('enough');
  await expect(writing).rejects.toMatchObject({ name: 'AbortError', code: 'ABORT_ERR', cause: 'enough' });
  expect(fs.statSync('/large').size).toBeLessThan(64 * MIB);
});

test('a loop of cached calls lets timers fire', async () => {
  const { fs, fsp } = shared;
  setTimeout(() => fs.writeFileSync('/flag', 'set'), 5);
  let found: unknown;
  while (found === undefined) found = await fsp.readFile('/flag', 'utf8').catch(() => undefined);
  expect(found).toBe('set');
});

test('rm removes a wide tree and one deeper than any path', async () => {
  const { store, fs, fsp } = shared;
  fs.mkdirSync('/tree');
  await Promise.all(
    Array.from({ length: 700 }, (_, index) =>
      index % 7 ? fsp.writeFile(`/tree/${index}`, 'x') : fsp.mkdir(`/tree/${index}/sub`, { recursive: true }),
    ),
  );
  const chain = `/${'n'.repeat(200)}`.repeat(15);
  for (let round = 0; round < 3; round++) {
    fs.mkdirSync(`/outer${chain}`, { recursive: true });
    fs.renameSync('/tree', `/outer${chain}/tree`);
    fs.renameSync('/outer', '/tree');
  }
  await fsp.rm('/tree', { recursive: true });
  expect(fs.readdirSync('/')).toEqual([]);
  expect(await store.check()).toMatchObject({ ok: true });
});

test('a recursive listing does not circle through a symlink', async () => {
  const { fs } = shared;
  fs.mkdirSync('/a/b', { recursive: true });
  fs.symlinkSync('..', '/a/b/up');
  expect(fs.readdirSync('/a', { recursive: true })).toEqual(['b', 'b/up']);
});

test('a descriptor means nothing to the host or to another view', async () => {
  const { store, fs } = shared;
  const fd = fs.openSync('/file', 'w');
  const view = await store.view({});
  view.fs.openSync('/other', 'w');
  expect(codeOf(() => hostFs.fstatSync(fd))).toBe('EBADF');
  expect(codeOf(() => view.fs.fstatSync(fd))).toBe('EBADF');
});

test('a read-only store reads, and refuses every change with EROFS', async () => {
  const folder = temporaryFolder();
  const writable = await open(folder, BOUNDED);
  writable.fs.writeFileSync('/file', Buffer.alloc(MIB, 'x'));
  await writable.close();
  const { fs } = await temporaryStore({ readOnly: true }, folder);
  expect(fs.readFileSync('/file').length).toBe(MIB);
  const changes = [
    () => fs.openSync('/file', 'r+'),
    () => fs.writeFileSync('/new', ''),
    () => fs.mkdirSync('/dir'),
    () => fs.unlinkSync('/file'),
    () => fs.renameSync('/file', '/moved'),
    () => fs.chmodSync('/file', 0),
    () => fs.accessSync('/file', fs.constants.W_OK),
  ];
  expect(changes.map(codeOf)).toEqual(changes.map(() => 'EROFS'));
});

test('every form reports a closed store as ECLOSED in its own way', async () => {
  const { store, fs, fsp } = await temporaryStore();
  const handle = await fsp.open('/file', 'w');
  await store.close();
  expect(codeOf(() => fs.statSync('/'))).toBe('ECLOSED');
  await expect(fsp.stat('/')).rejects.toMatchObject({ code: 'ECLOSED' });
  await expect(handle.write('x')).rejects.toMatchObject({ code: 'ECLOSED' });
  expect(await new Promise((resolve) => fs.stat('/', resolve))).toMatchObject({ code: 'ECLOSED' });
});

test('an error has the stack of its caller', async () => {
  const { fs, fsp } = shared;
  async function callerByPromise() {
    await fsp.stat('/none');
  }
  function callerBySyncCall() {
    fs.statSync('/none');
  }
  for (const caller of [callerByPromise, callerBySyncCall]) {
    const { stack } = await Promise.resolve()
      .then(caller)
      .catch((error) => error);
    expect(stack).toContain("ENOENT: no such file or directory, stat '/none'");
    expect(stack).toContain(caller.name);
  }
});
