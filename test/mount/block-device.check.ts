/** A partition on a raw block device, tried on loop devices. Needs root. */
import { randomBytes } from 'node:crypto';
import { mkdirSync, readFileSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { open } from 'bladefs';
import { expect, onTestFinished, test } from 'vitest';
import { codeOfRejection, MIB, startScript, temporaryStore } from '../support.js';
import { bladefs, inStore, problemsOf, run, scratchFolder } from './mounted.js';

async function loopDevice(content = Buffer.alloc(0)) {
  const scratch = scratchFolder();
  const image = join(scratch, 'image');
  writeFileSync(image, content);
  truncateSync(image, 64 * MIB);
  const path = (await run('losetup', ['--find', '--show', image])).trim();
  onTestFinished(() => run('losetup', ['--detach', path]));
  return { scratch, image, path, dir: join(scratch, 'store') };
}

test.each([false, true])(
  'with direct: %s, it keeps what was synced through a crash, and backs up to a file',
  async (direct) => {
    const { scratch, path, dir } = await loopDevice();
    const options = JSON.stringify({ partitions: [{ name: 'raw', path, direct }] });
    const script = `const bucket = await (await open(folder, ${options})).bucket('keys');
    await bucket.put('key', Buffer.alloc(3_000_001, 'raw'));
    process.kill(process.pid, 'SIGKILL');`;
    expect((await startScript(dir, script).ended).stderr).toBe('');
    await bladefs('backup', dir, join(scratch, 'copy'));
    for (const each of [dir, join(scratch, 'copy')]) {
      const value = await inStore(each, async (store) => (await store.bucket('keys')).get('key'));
      expect(value.equals(Buffer.alloc(3_000_001, 'raw'))).toBe(true);
      expect(await problemsOf(each)).toEqual([]);
    }
  },
);

test("it has the device's size, fills up with ENOSPC, and has more once the device has grown", async () => {
  const { image, path, dir } = await loopDevice();
  const { store, fs, fsp } = await temporaryStore({ partitions: [{ name: 'raw', path, journalSize: '4MiB' }] }, dir);
  const { blocks, bavail, bsize } = fs.statfsSync('/');
  expect(blocks * bsize).toBeLessThanOrEqual(64 * MIB);
  expect(bavail * bsize).toBeGreaterThan(56 * MIB);
  const content = randomBytes(40 * MIB);
  await fsp.writeFile('/first', content);
  expect(await codeOfRejection(fsp.writeFile('/second', content))).toBe('ENOSPC');
  await store.close();

  truncateSync(image, 128 * MIB);
  await run('losetup', ['--set-capacity', path]);
  await inStore(dir, async ({ fs }) => {
    fs.writeFileSync('/second', content);
    expect(fs.readFileSync('/first').equals(content)).toBe(true);
  });
  expect(await problemsOf(dir)).toEqual([]);
});

test('a device that holds other data is refused unless forced, and one in use even then', async () => {
  const content = randomBytes(2 * MIB);
  const { scratch, path, dir } = await loopDevice(content);
  const partitions = (more = {}) => ({ partitions: [{ name: 'raw', path, ...more }] });
  await expect(open(dir, partitions())).rejects.toMatchObject({
    code: 'EEXIST',
    message: expect.stringContaining('force'),
  });
  expect(readFileSync(path).subarray(0, content.length).equals(content)).toBe(true);

  const { store, fs } = await temporaryStore(partitions({ force: true }), dir);
  fs.writeFileSync('/file', 'kept');
  const other = join(scratch, 'other');
  expect(await codeOfRejection(open(other, partitions({ force: true })))).toBe('ELOCKED');
  await store.close();
  expect(await codeOfRejection(open(other, partitions()))).toBe('EEXIST');
  expect((await temporaryStore(partitions({ force: true }), dir)).fs.readFileSync('/file', 'utf8')).toBe('kept');
});

test('a device that is mounted is refused, even if forced', async () => {
  const { scratch, path, dir } = await loopDevice();
  const folder = join(scratch, 'mounted');
  mkdirSync(folder);
  await run('mkfs.ext4', ['-q', path]);
  await run('mount', [path, folder]);
  onTestFinished(() => run('umount', [folder]));
  expect(await codeOfRejection(open(dir, { partitions: [{ name: 'raw', path, force: true }] }))).toBe('EBUSY');
});

test('a device can be the mirror of a file, and has everything when the file is lost', async () => {
  const { path, dir } = await loopDevice();
  const content = randomBytes(MIB);
  const { store, fs } = await temporaryStore({ partitions: [{ name: 'safe', mirror: path }] }, dir);
  fs.writeFileSync('/file', content);
  await store.close();
  rmSync(join(dir, 'safe.blade'));
  expect(await inStore(dir, ({ fs }) => fs.readFileSync('/file').equals(content))).toBe(true);
});
