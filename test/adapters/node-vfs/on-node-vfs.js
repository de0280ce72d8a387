/** The provider under a real node:vfs. `npm run test:vfs` runs this, on Node 26.10 or later. */
import assert from 'node:assert/strict';
import { once } from 'node:events';
import fs from 'node:fs';
import fsp from 'node:fs/promises';
import { createRequire } from 'node:module';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import { test } from 'node:test';
import { pathToFileURL } from 'node:url';
import vfs from 'node:vfs';
import { open } from 'bladefs';
import { BladeProvider } from 'bladefs/vfs';

async function provided(t) {
  const folder = fs.mkdtempSync(join(tmpdir(), 'bladefs-'));
  const store = await open(folder, { partitions: 2 });
  t.after(() => store.close().then(() => fs.rmSync(folder, { recursive: true })));
  return { store, files: create(store) };
}

const create = (source) => vfs.create(new BladeProvider(source), { emitExperimentalWarning: false });

function mount(t, files) {
  t.after(() => files.unmount());
  // Node 26.5 takes the path, and 26.10 picks its own.
  files.mount(join(tmpdir(), `bladefs-mount-${process.pid}`));
  return files.mountPoint;
}

function outcomeOf(call) {
  try {
    return call();
  } catch (error) {
    return error.code;
  }
}

/** Calls whose outcomes do not depend on where `root` is. */
function workOn(files, root) {
  const at = (path) => join(root, path);
  const below = (path) => path.slice(root.length).replace(/^\//, '');
  const entries = (options) =>
    files
      .readdirSync(at('a'), { withFileTypes: true, ...options })
      .map((entry) => `${below(entry.parentPath)} ${entry.name} ${entry.isDirectory()}`)
      .sort();
  const buffer = Buffer.alloc(5);
  let fd;
  return [
    () => below(files.mkdirSync(at('a/b/c'), { recursive: true })),
    () => files.mkdirSync(at('a')),
    () => files.writeFileSync(at('a/b/one'), 'héllo'),
    () => files.writeFileSync(at('a/b/one'), 'x', { flag: 'wx' }),
    () => files.appendFileSync(at('a/b/one'), ' world'),
    () => files.readFileSync(at('a/b/one'), 'utf8'),
    () => files.readFileSync(at('a')),
    () => files.readFileSync(at('missing')),
    () => files.copyFileSync(at('a/b/one'), at('a/two')),
    () => files.copyFileSync(at('a/b/one'), at('a/two'), fs.constants.COPYFILE_EXCL),
    () => files.linkSync(at('a/two'), at('a/three')),
    () => files.statSync(at('a/two')).nlink,
    () => files.symlinkSync('b/one', at('a/link')),
    () => [files.readlinkSync(at('a/link')), files.lstatSync(at('a/link')).isSymbolicLink()],
    () => below(files.realpathSync(at('a/link'))),
    () => files.readdirSync(at('a'), { recursive: true }).sort(),
    () => entries(),
    () => entries({ recursive: true }),
    () => files.chmodSync(at('a/two'), 0o600),
    () => files.utimesSync(at('a/two'), 1000, 2000),
    () => [files.statSync(at('a/two')).mode, files.statSync(at('a/two'), { bigint: true }).mtimeMs],
    () => files.truncateSync(at('a/two'), 3),
    () => {
      fd = files.openSync(at('a/two'), 'r+');
    },
    () => files.writeSync(fd, Buffer.from('XYZ'), 0, 3, 2),
    () => [files.readSync(fd, buffer, 0, 2, null), files.readSync(fd, buffer, 2, 3, null), buffer.toString('hex')],
    () => files.ftruncateSync(fd, 10),
    () => files.fstatSync(fd).size,
    () => files.closeSync(fd),
    () => files.renameSync(at('a/b'), at('moved')),
    () => files.rmdirSync(at('moved')),
    () => files.unlinkSync(at('a/three')),
    () => files.rmSync(at('moved'), { recursive: true }),
    () => [files.existsSync(at('moved')), files.existsSync(at('a/link')), files.existsSync(at('a/two'))],
  ].map(outcomeOf);
}

test("calls give what the host's file system gives, directly and through a mount", async (t) => {
  const folder = fs.realpathSync(fs.mkdtempSync(join(tmpdir(), 'bladefs-')));
  t.after(() => fs.rmSync(folder, { recursive: true }));
  const expected = workOn(fs, folder);
  const { store, files } = await provided(t);
  assert.deepEqual(workOn(files, '/'), expected);
  store.fs.rmSync('/a', { recursive: true });
  assert.deepEqual(workOn(fs, mount(t, files)), expected);
  assert.equal(store.fs.statSync('/a/two').size, 10);
});

test('promises, callbacks and file handles', async (t) => {
  const { store, files } = await provided(t);
  const root = mount(t, files);
  const path = join(root, 'd/file');
  await fsp.mkdir(join(root, 'd'));
  await fsp.writeFile(path, 'one');
  await fsp.appendFile(path, ' two');
  assert.equal(await new Promise((resolve) => fs.readFile(path, 'utf8', (_, data) => resolve(data))), 'one two');
  assert.deepEqual(await fsp.readdir(root, { recursive: true }), ['d', 'd/file']);

  const handle = await fsp.open(path, 'w+');
  assert.equal((await handle.write('abc')).bytesWritten, 3);
  assert.equal((await handle.writev([Buffer.from('d'), Buffer.from('e')])).bytesWritten, 2);
  await handle.writeFile(Readable.from(['f', 'g']));
  await handle.appendFile('h');
  const { bytesRead, buffer } = await handle.read({ buffer: Buffer.alloc(4), position: 1 });
  assert.deepEqual([bytesRead, String(buffer)], [4, 'bcde']);
  await handle.truncate(7);
  await handle.chmod(0o640);
  await handle.sync();
  assert.equal((await handle.stat()).mode & 0o777, 0o640);
  await handle.close();
  await assert.rejects(handle.stat(), { code: 'EBADF' });
  assert.equal(store.fs.readFileSync('/d/file', 'utf8'), 'abcdefg');

  await fsp.rm(join(root, 'd'), { recursive: true });
  await assert.rejects(fsp.stat(path), { code: 'ENOENT' });
});

test('streams', async (t) => {
  const { files } = await provided(t);
  const content = 'abcdefghij'.repeat(100_000);
  await pipeline(Readable.from([content.slice(0, 7), content.slice(7)]), files.createWriteStream('/big'));
  await pipeline(Readable.from(['X', 'Y']), files.createWriteStream('/big', { flags: 'r+', start: 2 }));
  // Node 26.5 fails a read that comes before its stream has opened.
  const read = (stream) => once(stream, 'open').then(() => text(stream));
  assert.equal(await read(files.createReadStream('/big')), `abXY${content.slice(4)}`);
  assert.equal(await read(files.createReadStream('/big', { start: 3, end: 5 })), 'Yef');
});

test('modules load from a mount', async (t) => {
  const { store, files } = await provided(t);
  store.fs.writeFileSync('/a.cjs', 'module.exports = 6;');
  store.fs.writeFileSync('/b.mjs', "import a from './a.cjs'; export default a * 7;");
  const root = mount(t, files);
  assert.equal(createRequire(import.meta.url)(join(root, 'a.cjs')), 6);
  assert.equal((await import(pathToFileURL(join(root, 'b.mjs')))).default, 42);
});

test("a watcher hears of the store's own writes", async (t) => {
  const { store, files } = await provided(t);
  const watcher = files.watch('/');
  const heard = once(watcher, 'change');
  await store.fs.promises.writeFile('/new', '');
  assert.deepEqual(await heard, ['rename', 'new']);
  watcher.close();
});

test('a view confines, and a snapshot is read-only', async (t) => {
  const { store } = await provided(t);
  store.fs.mkdirSync('/inner');
  store.fs.writeFileSync('/outer', 'before');
  const view = create(await store.view({ root: '/inner' }));
  assert.throws(() => view.readFileSync('/../outer'), { code: 'ENOENT' });
  const snapshot = create(await store.snapshot());
  store.fs.writeFileSync('/outer', 'after');
  assert.deepEqual(
    [view.readonly, snapshot.readonly, snapshot.readFileSync('/outer', 'utf8')],
    [false, true, 'before'],
  );
  assert.throws(() => snapshot.writeFileSync('/outer', ''), { code: 'EROFS' });
  assert.throws(() => new BladeProvider('./data'), { code: 'EINVAL' });
});
