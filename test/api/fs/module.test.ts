/** What programs do with the `fs` module beyond its plain calls, and what Node 22 and 24 added to it. */
import { deepStrictEqual } from 'node:assert';
import { once } from 'node:events';
import { text } from 'node:stream/consumers';
import { promisify } from 'node:util';
import gracefulFs from 'graceful-fs';
import { expect, onTestFinished, test } from 'vitest';
import { codeOf, sharedStore } from './support.js';

const shared = sharedStore();

test('streams are made with new, and by graceful-fs', async () => {
  const view = await shared.store.view();
  for (const fs of [shared.fs, gracefulFs.gracefulify(view.fs) ?? view.fs]) {
    await once(new fs.createWriteStream('/f').end('hello'), 'close');
    expect(await text(new fs.createReadStream('/f', { start: 1 }))).toBe('ello');
    await expect(text(fs.createReadStream('/none'))).rejects.toMatchObject({ code: 'ENOENT' });
  }
  await view.close();
});

test('truncate takes a descriptor', async () => {
  const { fs } = shared;
  const fd = fs.openSync('/f', 'w');
  fs.truncateSync(fd, 7);
  expect(fs.fstatSync(fd).size).toBe(7);
  await promisify(fs.truncate)(fd);
  expect(fs.fstatSync(fd).size).toBe(0);
  fs.closeSync(fd);
});

test('watchFile reports a missing file as Stats of zeros', async () => {
  const { fs } = shared;
  const both = await new Promise((resolve) => fs.watchFile('/none', (...stats) => resolve(stats)));
  fs.unwatchFile('/none');
  for (const stats of both) deepStrictEqual(stats, new fs.Stats(...Array(14).fill(0)));
});

test('a failed watch names its file, unless it is told not to fail', () => {
  const { fs } = shared;
  expect(() => fs.watch('/none')).toThrow(expect.objectContaining({ code: 'ENOENT', filename: '/none' }));
  fs.watch('/none', { throwIfNoEntry: false }).close();
  expect(codeOf(() => fs.watch('/', { ignore: 1 }))).toBe('ERR_INVALID_ARG_TYPE');
});

test('a watcher ignores by pattern, expression and function', async () => {
  const { fs } = shared;
  fs.mkdirSync('/cache');
  const watcher = fs.watch('/', { recursive: true, ignore: ['*.log', /^tmp/g, (name) => name === 'cache'] });
  onTestFinished(() => watcher.close());
  for (const name of ['a.log', 'tmp1', 'tmp2', 'cache/x', 'kept']) fs.mkdirSync(`/${name}`);
  expect(await once(watcher, 'change')).toEqual(['rename', 'kept']);
});

test('promises.watch fails when more than maxQueue events wait', async () => {
  const { fs, fsp } = shared;
  const events = fsp.watch('/', { maxQueue: 2, overflow: 'error' });
  const first = events.next();
  await new Promise(setImmediate);
  for (let i = 0; i < 9; i++) fs.mkdirSync(`/${i}`);
  await expect(first).rejects.toMatchObject({ code: 'ERR_FS_WATCH_QUEUE_OVERFLOW' });
});

test('a disposable directory goes with all it holds, once', async () => {
  const { fs, fsp } = shared;
  {
    await using first = await fsp.mkdtempDisposable('/a-');
    using second = fs.mkdtempDisposableSync('/b-');
    for (const { path } of [first, second]) fs.writeFileSync(`${path}/f`, 'x');
    await first.remove();
    expect(fs.readdirSync('/')).toEqual([second.path.slice(1)]);
  }
  expect(fs.readdirSync('/')).toEqual([]);
});

test("bad modes and lengths get Node's codes, and stat can be quiet", async () => {
  const { fs, fsp } = shared;
  fs.writeFileSync('/f', 'x');
  expect(codeOf(() => fs.cpSync('/f', '/g', { mode: 1.5 }))).toBe('ERR_OUT_OF_RANGE');
  expect(codeOf(() => fs.readdirSync('/', { recursive: 1 }))).toBe('ERR_INVALID_ARG_TYPE');
  expect(codeOf(() => fs.readSync(fs.openSync('/f'), Buffer.alloc(4), 8))).toBe('ERR_INVALID_ARG_TYPE');
  expect(await fsp.stat('/none', { throwIfNoEntry: false })).toBeUndefined();
});

test('a vast path is refused by every kind of call, and is not echoed', async () => {
  const { fs, fsp } = shared;
  fs.writeFileSync('/f', 'x');
  const vast = `/f${'/.'.repeat(25e6)}`;
  for (const path of [vast, Buffer.from(vast), `/${'n'.repeat(5000)}`]) {
    for (const call of [
      fsp.readFile,
      fsp.rm,
      promisify(fs.realpath),
      (to) => fsp.cp('/f', to),
      (to) => fsp.rename('/f', to),
      (at) => fsp.mkdir(at, { recursive: true }),
    ]) {
      const { code, message } = await call(path).catch((error) => error);
      expect([code, message.length < 400]).toEqual(['ENAMETOOLONG', true]);
    }
  }
  expect(fs.readdirSync('/')).toEqual(['f']);
});

test.each([false, true])('Utf8Stream buffers, drops, reopens and ends, with sync %s', async (sync) => {
  const { fs } = shared;
  const log = new fs.Utf8Stream({ dest: '/logs/a', mkdir: true, minLength: 10, maxLength: 20, sync });
  const dropped = [];
  log.on('drop', (data) => dropped.push(data));
  await once(log, 'ready');
  log.write('é1');
  log.write('x'.repeat(30));
  expect([fs.readFileSync('/logs/a', 'utf8'), dropped.length]).toEqual(['', 1]);
  await promisify(log.flush).call(log);
  expect(fs.readFileSync('/logs/a', 'utf8')).toBe('é1');
  log.write('2');
  log.reopen('/logs/b');
  log.write('3');
  log.end();
  await once(log, 'close');
  expect(['a', 'b'].map((name) => fs.readFileSync(`/logs/${name}`, 'utf8'))).toEqual(['é12', '3']);
  expect(codeOf(() => log.write('late'))).toBe('ERR_INVALID_STATE');
});
