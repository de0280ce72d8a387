/** Scenes that random calls do not reach, each played on the host's node:fs and on a store, with the same outcome. */
import { once } from 'node:events';
import hostFs, { constants } from 'node:fs';
import { Readable } from 'node:stream';
import { buffer, text } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import { pathToFileURL } from 'node:url';
import { inspect, promisify } from 'node:util';
import { runInNewContext } from 'node:vm';
import { expect, test } from 'vitest';
import { MIB, temporaryFolder } from '../../support.js';
import { sharedStore, snapshot } from './support.js';

const shared = sharedStore();

async function outcome(action) {
  try {
    return await action();
  } catch ({ name, code, syscall, path }) {
    return { name, code, syscall, path };
  }
}

async function outcomes(...actions) {
  const all = [];
  for (const action of actions) all.push(await outcome(action));
  return all;
}

/** The scene gets an empty directory that has the same path on both sides. */
function scene(title, play) {
  test(title, async () => {
    const { fs } = shared;
    const dir = hostFs.realpathSync(temporaryFolder());
    fs.mkdirSync(dir, { recursive: true });
    const expected = await play(hostFs, dir);
    expect(await play(fs, dir)).toEqual(expected);
    expect(snapshot(fs, dir)).toEqual(snapshot(hostFs, dir));
  });
}

function plant(fs, dir) {
  fs.mkdirSync(`${dir}/src/sub/deep`, { recursive: true });
  fs.writeFileSync(`${dir}/src/one.txt`, 'one', { mode: 0o600 });
  fs.writeFileSync(`${dir}/src/sub/two.log`, 'two');
  fs.writeFileSync(`${dir}/src/sub/deep/three.txt`, 'three');
  fs.symlinkSync('sub/two.log', `${dir}/src/link`);
}

test('has every function of node:fs and node:fs/promises but glob', async () => {
  const { fs } = shared;
  const missing = (ours, theirs) =>
    Object.keys(theirs).filter(
      (name) => typeof ours[name] !== typeof theirs[name] && !/^_|^glob|Disposable|Utf8/.test(name),
    );
  expect(missing(fs, hostFs)).toEqual([]);
  expect(missing(fs.promises, hostFs.promises)).toEqual([]);
});

scene('refuses bad arguments with the same codes', async (fs, dir) => {
  const file = `${dir}/file`;
  const fd = fs.openSync(file, 'w+');
  const bytes = Buffer.alloc(4);
  const calls = [
    ...[undefined, null, {}, true, 'a\0b', Buffer.from('a\0'), new URL('https://example.invalid/'), ''].flatMap(
      (path) => [
        ['stat', path],
        ['mkdir', path],
        ['rename', file, path],
        ['readFile', path],
        ['symlink', path, `${dir}/link`],
      ],
    ),
    ...[-1, 1.5, '1', 2 ** 31, Number.NaN, undefined].flatMap((bad) => [
      ['fstat', bad],
      ['read', bad, bytes, 0, 1, 0],
    ]),
    ...['rw', 1.5, {}].map((flags) => ['open', file, flags]),
    ...['9', -1, 1.5, {}, null].map((mode) => ['chmod', file, mode]),
    ...[8, -1, 'r'].map((mode) => ['access', file, mode]),
    ...[5, null, {}, undefined].map((data) => ['writeFile', file, data]),
    ...[5, 'utf9', { encoding: 'x' }, { signal: 1 }].map((options) => ['readFile', file, options]),
    ...[{ recursive: 1 }, { force: 1 }, { maxRetries: -1 }, 5].map((options) => ['rm', `${dir}/none`, options]),
    ...[{ filter: 1 }, { dereference: true, verbatimSymlinks: true }, { mode: 9 }].map((options) => [
      'cp',
      file,
      `${dir}/to`,
      options,
    ]),
    ['writeFile', file, '', { flush: 1 }],
    ['mkdir', `${dir}/d`, { recursive: 'yes' }],
    ['chown', file, -2, 0],
    ['chown', file, 0, '0'],
    ['utimes', file, 'soon', 1],
    ['utimes', file, 1, Number.POSITIVE_INFINITY],
    ['ftruncate', fd, 1.5],
    ['ftruncate', fd, '1'],
    ['read', fd, 'text', 0, 1, 0],
    ['read', fd, bytes, -1, 1, 0],
    ['read', fd, bytes, 0, 5, 0],
    ['read', fd, bytes, 0, 1, -2],
    ['read', fd, bytes, 0, 1, '0'],
    ['read', fd, Buffer.alloc(0), 0, 1, 0],
    ['write', fd, 5],
    ['write', fd, bytes, 5],
    ['write', fd, bytes, 2, 3],
    ['write', fd, 'abc', 0, 'hex'],
    ['writev', fd, ['text']],
    ['readv', fd, bytes],
    ['symlink', 'a', `${dir}/link`, 'pipe'],
    ['opendir', dir, { bufferSize: 0 }],
    ['stat', `${dir}/${'a/'.repeat(2100)}`],
  ];
  const results = {};
  for (const [name, ...args] of calls) {
    const label = `${name} ${inspect(args.map((value) => (value === fd ? 'fd' : value)))}`;
    results[label] = await outcome(() => fs[`${name}Sync`](...args));
  }
  results.callback = await outcomes(
    () => fs.readFile(file),
    () => fs.unlink(5, () => {}),
    () => fs.mkdir(dir, {}, 'x'),
  );
  results.promise = await fs.promises.readFile().catch((error) => error.code);
  fs.closeSync(fd);
  return results;
});

scene('takes Buffer and URL paths, and names that are not UTF-8', async (fs, dir) => {
  const odd = Buffer.concat([Buffer.from(`${dir}/`), Buffer.from([0xff, 0xfe])]);
  fs.writeFileSync(odd, 'odd');
  const names = ['a b', '50%', '%2F', '%2e', '%00', '%25', '%252F', '日本語', '\n'];
  for (const name of names) fs.writeFileSync(pathToFileURL(`${dir}/${name}`), name);
  const result = [
    fs.readFileSync(odd, 'utf8'),
    fs.readdirSync(dir, 'latin1').sort(),
    names.map((name) => fs.readFileSync(new Uint8Array(Buffer.from(`${dir}/${name}`)), 'utf8')),
    fs.realpathSync.native(odd, 'buffer'),
  ];
  fs.unlinkSync(odd);
  return result;
});

scene('writes exactly the bytes of any view or encoding', async (fs, dir) => {
  const whole = Uint8Array.from({ length: 64 }, (_, index) => index);
  const values = [
    [whole.subarray(3, 9)],
    [new DataView(whole.buffer, 8, 4)],
    [new Uint16Array(whole.buffer, 2, 3)],
    [runInNewContext('new Uint8Array([1, 2, 3])')],
    ['cafe', 'hex'],
    ['é', 'latin1'],
    ['é', { encoding: 'utf16le', flush: true }],
  ];
  for (const [index, args] of values.entries()) await fs.promises.writeFile(`${dir}/${index}`, ...args);
  await fs.promises.writeFile(`${dir}/iterable`, ['a', Buffer.from('b'), 'c']);
  await fs.promises.appendFile(`${dir}/iterable`, Readable.from(['d', 'e']));
  return fs.readFileSync(`${dir}/0`, 'base64');
});

scene('reads and writes by every overload', async (fs, dir) => {
  const fd = fs.openSync(`${dir}/file`, 'w+');
  const { read, write, readv, writev, exists } = fs;
  const results = [
    fs.writeSync(fd, 'héllo '),
    fs.writeSync(fd, '776f', null, 'hex'),
    fs.writeSync(fd, Buffer.from('xrldx'), 1, 3),
    fs.writeSync(fd, Buffer.from('..!'), { offset: 2 }),
    await promisify(write)(fd, 'H', 0),
    await promisify(writev)(fd, [Buffer.from('1'), new Uint16Array([0x3332])]),
    await promisify(read)(fd, Buffer.alloc(4), 1, 2, 3n),
    await promisify(read)(fd, { buffer: Buffer.alloc(4), position: 0 }),
    await promisify(read)(fd, Buffer.alloc(4), { position: 13 }),
    await promisify(readv)(fd, [Buffer.alloc(2), Buffer.alloc(40)], 1),
    (await promisify(read)(fd)).bytesRead,
    fs.readSync(fd, Buffer.alloc(4), 0, 4, 2 ** 50),
    await promisify(exists)(`${dir}/file`),
    await new Promise((resolve) => fs.fsync(fd, (...args) => resolve(args))),
  ];
  fs.appendFileSync(fd, 'end');
  await promisify(fs.close)(fd);
  return [results, await outcome(() => fs.closeSync(fd))];
});

scene('a FileHandle keeps a position, waits for its calls, and closes once', async (fs, dir) => {
  const { open, readFile, writeFile } = fs.promises;
  const handle = await open(`${dir}/file`, 'w+');
  await handle.writeFile('first\n');
  await writeFile(handle, 'second\r\n');
  await handle.appendFile(['third', '\n']);
  await handle.truncate(19);
  await handle.chmod(0o640);
  await handle.utimes(1000, new Date(2_000_500));
  await handle.sync();
  await handle.datasync();
  const { size, atimeMs, mtime } = await handle.stat();
  const { mtimeNs, mtimeMs } = await handle.stat({ bigint: true });
  const pending = handle.read(Buffer.alloc(5), 0, 5, 0);
  await handle[Symbol.asyncDispose]();
  const reader = await open(`${dir}/file`);
  await reader.read(Buffer.alloc(6));
  const rest = await readFile(reader, 'utf8');
  const lines = [];
  for await (const line of reader.readLines({ start: 0 })) lines.push(line);
  await reader.close();
  const web = await open(`${dir}/file`);
  const streamed = await text(web.readableWebStream({ type: 'bytes' }));
  await web.close();
  const afterClose = await outcomes(
    () => handle.stat(),
    () => handle.write('x'),
    () => handle.close(),
  );
  return [size, atimeMs, mtime, mtimeNs, mtimeMs, { ...(await pending) }, rest, lines, streamed, handle.fd, afterClose];
});

scene('streams copy, append, read ranges and report a missing file', async (fs, dir) => {
  const bytes = Buffer.alloc(MIB + 17, 'stream ');
  const writer = fs.createWriteStream(`${dir}/one`, { flush: true });
  await pipeline(Readable.from([bytes.subarray(0, 10), bytes.subarray(10, 20), bytes.subarray(20)]), writer);
  await pipeline(fs.createReadStream(`${dir}/one`), fs.createWriteStream(`${dir}/two`));
  await pipeline(Readable.from(['tail']), new fs.WriteStream(`${dir}/two`, { flags: 'a' }));
  const handle = await fs.promises.open(`${dir}/two`, 'r+');
  await pipeline(Readable.from(['head']), handle.createWriteStream({ start: 2 }));
  const range = fs.createReadStream(`${dir}/two`, { start: 1, end: 8, encoding: 'utf8' });
  return [
    writer.bytesWritten,
    handle.fd,
    range instanceof fs.ReadStream && range instanceof hostFs.ReadStream,
    await text(range),
    await outcome(() => buffer(fs.createReadStream(`${dir}/none`))),
    await outcome(() => once(fs.createWriteStream(`${dir}/one`, { flags: 'wx' }), 'open')),
    await (await fs.openAsBlob(`${dir}/two`)).slice(0, 8).text(),
  ];
});

scene('a signal that has fired changes nothing', async (fs, dir) => {
  const signal = AbortSignal.abort();
  fs.writeFileSync(`${dir}/file`, 'kept');
  return outcomes(
    () => fs.promises.writeFile(`${dir}/file`, 'lost', { signal }),
    () => fs.promises.writeFile(`${dir}/file`, ['lost'], { signal }),
    () => promisify(fs.writeFile)(`${dir}/new`, 'lost', { signal }),
    () => fs.promises.readFile(`${dir}/file`, { signal }),
    () => buffer(fs.createReadStream(`${dir}/file`, { signal })),
  );
});

scene('lists trees by readdir and opendir', async (fs, dir) => {
  plant(fs, dir);
  fs.symlinkSync('src/sub', `${dir}/shortcut`);
  for (let index = 0; index < 300; index++) fs.writeFileSync(`${dir}/${index}`, '');
  const described = (entries) =>
    entries.map((entry) => `${entry.parentPath} ${entry.name} ${entry.isDirectory()}`).sort();
  const iterated = [];
  const opened = await fs.promises.opendir(`${dir}/src`, { recursive: true });
  for await (const entry of opened) iterated.push(entry);
  const stepped = [];
  const flat = fs.opendirSync(dir);
  stepped.push(await flat.read(), await promisify(flat.read).call(flat));
  for (let entry = flat.readSync(); entry !== null; entry = flat.readSync()) stepped.push(entry);
  await flat.close();
  return [
    fs.readdirSync(dir, { recursive: true }).sort(),
    described(await fs.promises.readdir(dir, { recursive: true, withFileTypes: true })),
    described(iterated),
    described(stepped),
    flat.path,
    stepped[0] instanceof fs.Dirent && flat instanceof fs.Dir,
    await outcomes(
      () => opened.close(),
      () => flat.readSync(),
      () => fs.promises.opendir(`${dir}/0`),
    ),
  ];
});

scene('cp filters, merges, keeps times and rewrites links', async (fs, dir) => {
  plant(fs, dir);
  const src = `${dir}/src`;
  fs.utimesSync(`${src}/one.txt`, 1000, 2000);
  fs.symlinkSync('src', `${dir}/alias`);
  await fs.promises.cp(src, `${dir}/x/y`, { recursive: true, filter: async (path) => !path.endsWith('.txt') });
  fs.cpSync(src, `${dir}/times`, { recursive: true, preserveTimestamps: true, dereference: true });
  await promisify(fs.cp)(`${src}/sub`, `${dir}/times`, { recursive: true });
  return [
    fs.statSync(`${dir}/times/one.txt`).mtimeMs,
    await outcomes(
      () => fs.promises.cp(src, `${dir}/flat`),
      () => fs.promises.cp(src, `${src}/sub/inner`, { recursive: true }),
      () => fs.promises.cp(src, `${dir}/alias/inner`, { recursive: true }),
      () => fs.promises.cp(`${src}/one.txt`, `${dir}/times/one.txt`, { force: false, errorOnExist: true }),
      () => fs.cpSync(src, `${dir}/late`, { recursive: true, filter: async () => true }),
    ),
  ];
});

scene('follows forty symlinks and no more', async (fs, dir) => {
  fs.mkdirSync(`${dir}/0`);
  for (let index = 1; index <= 41; index++) fs.symlinkSync(`${index - 1}`, `${dir}/${index}`);
  return outcomes(
    () => fs.realpathSync.native(`${dir}/40`),
    () => fs.statSync(`${dir}/41`),
    () => fs.readlinkSync(`${dir}/41`),
  );
});

scene('stat, mkdtemp, realpath and access answer alike', async (fs, dir) => {
  plant(fs, dir);
  fs.symlinkSync('src/sub/deep', `${dir}/deep`);
  const stats = fs.statSync(`${dir}/src`);
  const temporary = await fs.promises.mkdtemp(`${dir}/tmp-`);
  const { mode } = fs.statSync(temporary);
  fs.rmdirSync(temporary);
  fs.chmodSync(`${dir}/src/one.txt`, 0o6755);
  fs.chownSync(`${dir}/src/one.txt`, -1, -1);
  return [
    stats instanceof fs.Stats,
    ['ino', 'dev', 'blocks', 'birthtimeMs', 'ctime'].map((name) => typeof stats[name]),
    Object.keys(fs.statSync(dir, { bigint: true }))
      .filter((name) => name.endsWith('s'))
      .sort(),
    [temporary.length, mode],
    fs.statSync(`${dir}/none/deeper`, { throwIfNoEntry: false }),
    [fs.existsSync(`${dir}/deep`), fs.existsSync(`${dir}/none`), fs.existsSync({})],
    [fs.realpathSync(`${dir}/deep/..`), await fs.promises.realpath(`${dir}/deep/..`)],
    await outcomes(
      () => fs.accessSync(`${dir}/src/link`, constants.X_OK),
      () => fs.promises.lchmod(dir, 0),
    ),
  ];
});
