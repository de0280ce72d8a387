/** `watch` and `watchFile`, which hear every client of a store. */
import { once } from 'node:events';
import { expect, onTestFinished, test } from 'vitest';
import { temporaryStore } from '../../support.js';
import { codeOf, sharedStore } from './support.js';

const shared = sharedStore();

function record(fs, path, options = {}) {
  const heard = [];
  const watcher = fs.watch(path, options, (type, name) => heard.push(`${type} ${name}`));
  onTestFinished(() => watcher.close());
  return heard;
}

test('a directory reports its own entries, a recursive watcher the whole tree, and a file itself', async () => {
  const { fs } = shared;
  fs.mkdirSync('/dir/sub', { recursive: true });
  fs.writeFileSync('/dir/old', '');
  const [flat, deep, file] = [record(fs, '/dir'), record(fs, '/dir', { recursive: true }), record(fs, '/dir/old')];
  fs.writeFileSync('/elsewhere', 'x');
  fs.writeFileSync('/dir/sub/new', 'x');
  fs.writeSync(fs.openSync('/dir/old', 'a'), 'x');
  fs.renameSync('/dir/sub/new', '/dir/moved');
  fs.unlinkSync('/dir/old');
  expect(deep).toEqual([]);
  await expect
    .poll(() => deep)
    .toEqual(['rename sub/new', 'change sub/new', 'change old', 'rename sub/new', 'rename moved', 'rename old']);
  expect(flat).toEqual(['change old', 'rename moved', 'rename old']);
  expect(file).toEqual(['change old', 'rename old']);
  expect(codeOf(() => fs.watch('/none'))).toBe('ENOENT');
});

test('a watcher hears the keys of a bucket', async () => {
  const { store, fs } = shared;
  const bucket = await store.bucket('photos');
  const heard = record(fs, '/photos');
  await bucket.put('2026/cat', 'x');
  await expect.poll(() => heard.map((event) => `/photos/${event.split(' ')[1]}`)).toContain(bucket.path('2026/cat'));
});

test('watchers end on close, on their signal, and with the store', async () => {
  const { store, fs } = await temporaryStore();
  const controller = new AbortController();
  const heard = [];
  const watchers = [{}, { signal: controller.signal }].map((options) =>
    fs.watch('/', options, (type) => heard.push(type)),
  );
  watchers[0].close();
  controller.abort();
  await Promise.all(watchers.map((watcher) => once(watcher, 'close')));
  const last = fs.watch('/');
  fs.mkdirSync('/dir');
  await once(last, 'change');
  await Promise.all([once(last, 'close'), store.close()]);
  expect(heard).toEqual([]);
});

test('promises.watch yields events until it is aborted', async () => {
  const { fs, fsp } = shared;
  const controller = new AbortController();
  const events = fsp.watch('/', { signal: controller.signal });
  const first = events.next();
  const timer = setInterval(() => fs.chmodSync('/', 0o755), 5);
  expect((await first).value).toEqual({ eventType: 'change', filename: '' });
  clearInterval(timer);
  controller.abort();
  const drain = async () => {
    while (!(await events.next()).done);
  };
  await expect(drain()).rejects.toMatchObject({ name: 'AbortError' });
});

test('watchFile reports a file missing, made, changed and removed', async () => {
  const { fs } = shared;
  const sizes = [];
  const watcher = fs.watchFile('/file', { interval: 2 }, (now, before) => sizes.push([before.size, now.size]));
  for (const change of [
    () => {},
    () => fs.writeFileSync('/file', 'a'),
    () => fs.appendFileSync('/file', 'b'),
    () => fs.rmSync('/file'),
  ]) {
    change();
    await once(watcher, 'change');
  }
  fs.unwatchFile('/file');
  await once(watcher, 'stop');
  expect(sizes).toEqual([
    [0, 0],
    [0, 1],
    [1, 2],
    [2, 0],
  ]);
});
