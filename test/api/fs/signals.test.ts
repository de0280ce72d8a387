/** Calls that are aborted right after they are made. */
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { sharedStore } from './support.js';

const shared = sharedStore();

const CALLS = {
  'promises.readFile': (fs, options) => fs.promises.readFile('/f', options),
  'promises.writeFile': (fs, options) => fs.promises.writeFile('/f', 'new', options),
  'promises.writeFile of chunks': (fs, options) => fs.promises.writeFile('/f', ['new'], options),
  'promises.appendFile': (fs, options) => fs.promises.appendFile('/f', 'new', options),
  readFile: (fs, options) => promisify(fs.readFile)('/f', options),
  writeFile: (fs, options) => promisify(fs.writeFile)('/f', 'new', options),
  appendFile: (fs, options) => promisify(fs.appendFile)('/f', 'new', options),
  'handle.readFile': (_, options, handle) => handle.readFile(options),
  'handle.writeFile of chunks': (_, options, handle) => handle.writeFile(['new'], options),
};

test.each(Object.keys(CALLS))('%s is stopped by an abort in the same turn, and changes nothing', async (name) => {
  const { fs } = shared;
  fs.writeFileSync('/f', 'old');
  for (const when of [(abort) => abort(), queueMicrotask, process.nextTick, setImmediate]) {
    const handle = await fs.promises.open('/f', 'r+');
    const controller = new AbortController();
    const call = CALLS[name](fs, { signal: controller.signal }, handle);
    when(() => controller.abort('enough'));
    await expect(call).rejects.toMatchObject({ name: 'AbortError', code: 'ABORT_ERR', cause: 'enough' });
    expect(await handle.readFile('utf8')).toBe('old');
    await handle.close();
  }
});

test('a call whose signal stays quiet keeps its place on a handle, and a closing view waits for it', async () => {
  const view = await shared.store.view();
  const { signal } = new AbortController();
  view.fs.writeFileSync('/f', 'old');
  const handle = await view.fs.promises.open('/f', 'r+');
  const [read] = await Promise.all([
    handle.readFile({ signal, encoding: 'utf8' }),
    handle.write('new', 0),
    handle.close(),
  ]);
  await Promise.all([view.fs.promises.appendFile('/f', '!', { signal }), view.close()]);
  expect([read, shared.fs.readFileSync('/f', 'utf8')]).toEqual(['old', 'new!']);
});

test('the sync forms take no notice of a signal, and stat with a callback does', async () => {
  const { fs } = shared;
  const signal = AbortSignal.abort();
  fs.writeFileSync('/f', '6869', { signal, encoding: 'hex' });
  expect(fs.readFileSync('/f', { signal, encoding: 'utf8' })).toBe('hi');
  await expect(promisify(fs.stat)('/f', { signal })).rejects.toMatchObject({ code: 'ABORT_ERR' });
});
