/** `bladefs snapshot`, and the `--snapshot` of the other commands. */
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { MIB, smallPartitions, temporaryFolder, temporaryStore } from '../../support.js';
import { bladefs, json, output, run } from '../run.js';

test.each([
  ['closed', false],
  ['served', true],
])('a snapshot of a %s store is taken, read, rolled back to and deleted', async (_, serve) => {
  const { store, folder: dir, fsp } = await temporaryStore({ partitions: smallPartitions(['a', 'b']), serve });
  await fsp.writeFile('/large', Buffer.alloc(MIB));
  await (await store.bucket('notes')).put('greeting', 'hello');
  if (!serve) await store.close();
  const scratch = temporaryFolder();
  const old = ['--snapshot', 'monday'];

  const { timeMs } = await json(['snapshot', 'create', dir, 'monday']);
  await output(['rm', '-r', dir, '/large', '/notes']);
  const [listed] = await json(['snapshot', 'list', dir]);
  expect(listed).toMatchObject({ name: 'monday', timeMs });
  expect(listed.heldBytes).toBeGreaterThan(MIB);
  expect(await output(['df', dir])).toMatch(/ snapshots .*\ntotal .* 1\.\d+ MiB /s);

  if (serve) {
    expect(await output(['ls', dir, ...old])).toBe('large\nnotes\n');
    expect(await output(['get', dir, 'notes', 'greeting', ...old])).toBe('hello');
    expect(await output(['keys', dir, 'notes', ...old])).toBe('greeting\n');
    await output(['cp', dir, ':/notes/greeting', ':/greeting', ...old]);
    expect(await fsp.readFile('/greeting', 'utf8')).toBe('hello');
    expect((await json(['du', '-s', dir, ...old]))[0].files).toBe(2);
    await output(['backup', dir, join(scratch, 'copy'), ...old]);
    expect(await output(['ls', join(scratch, 'copy')])).toBe('large\nnotes\n');
  } else {
    expect(await output(['cat', dir, '/notes/greeting', ...old])).toBe('hello');
    await output(['export', dir, '-o', join(scratch, 'old.tar'), ...old]);
    await run('tar', ['-xf', 'old.tar'], { cwd: scratch });
    expect(readFileSync(join(scratch, 'notes/greeting'), 'utf8')).toBe('hello');
  }

  await output(['snapshot', 'rollback', dir, 'monday']);
  expect(await output(['ls', dir])).toBe('large\nnotes\n');
  const { code, stderr } = await bladefs(['snapshot', 'delete', dir, 'sunday', 'monday']);
  expect([code, stderr]).toEqual([1, "bladefs: the store has no snapshot 'sunday' (ENOENT)\n"]);
  expect(await json(['snapshot', 'list', dir])).toEqual([]);
});
