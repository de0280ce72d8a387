/** What needs no node:vfs. on-node-vfs.js has the rest. */
import { expect, test } from 'vitest';
import { OpenFile } from '../../../dist/adapters/node-vfs/handle.js';
import { scriptResult, temporaryFolder, temporaryStore } from '../../support.ts';

test('the provider says what it needs, unless the process has node:vfs', async () => {
  const entry = new URL('../../../dist/joined/vfs.js', import.meta.url).href;
  const script = `
    process.getBuiltinModule = ((get) => (name) => (name === 'node:vfs' ? undefined : get(name)))(process.getBuiltinModule);
    const { BladeProvider } = await import('${entry}');
    const store = await open(folder, { partitions: 1 });
    try { new BladeProvider(store); } catch ({ code, message }) { console.log(JSON.stringify({ code, message })); }
    await store.close();`;
  expect(await scriptResult(temporaryFolder(), script)).toEqual({
    code: 'ENOTSUP',
    message: expect.stringMatching(/node:vfs.*26\.4.*--experimental-vfs/),
  });
});

test("a closed file never reaches the file that has its descriptor's number next", async () => {
  const { fs } = await temporaryStore();
  const first = new OpenFile(fs, fs.openSync('/first', 'w'), '/first');
  await first.close();
  const second = new OpenFile(fs, fs.openSync('/second', 'w+'), '/second');
  first.closeSync();
  await expect(first.write('lost')).rejects.toMatchObject({ code: 'EBADF' });
  await second.write('kept');
  expect(second.readFileSync('utf8')).toBe('kept');
});
