import { execFileSync } from 'node:child_process';
import { closeSync, constants, openSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { CountedDevice } from '#dist/partition/storage/counted-device.js';
import { Doorbell } from '#dist/runtime/ipc/doorbell.js';
import { Syncer } from '#dist/runtime/worker/syncer.js';
import { LIBRARY_URL, scriptResult, temporaryFolder } from '../../support.js';

/** A device whose own syncs succeed, once its thread has ended one on the file that `make` makes. */
async function afterBackgroundSync(make) {
  const path = join(temporaryFolder(), 'device');
  make(path);
  const descriptor = openSync(path, constants.O_RDWR);
  onTestFinished(() => closeSync(descriptor));
  const syncer = new Syncer(path, descriptor, new Doorbell());
  const device = new CountedDevice({ sync() {} }, syncer);
  await expect.poll(() => syncer.isReady, { timeout: 30_000 }).toBe(true);
  device.beginSync();
  await expect.poll(() => syncer.isUnderWay, { timeout: 30_000 }).toBe(false);
  return { device, syncer };
}

test('a sync in the background leaves the thread ready for the next', async () => {
  const { device, syncer } = await afterBackgroundSync((path) => writeFileSync(path, 'bytes'));
  device.finishSync();
  device.sync();
  expect([syncer.isReady, device.fence]).toEqual([true, undefined]);
});

test.each(['finishSync', 'sync'])('one that has failed fences the device at the next %s', async (call) => {
  // A pipe cannot be synced.
  const { device, syncer } = await afterBackgroundSync((path) => execFileSync('mkfifo', [path]));
  expect(() => device[call]()).toThrow(expect.objectContaining({ code: 'EIO' }));
  expect([syncer.isReady, device.fence?.code]).toEqual([false, 'EIO']);
});

test('the thread starts without the thread pool, whose opens would leak if it were ended meanwhile', async () => {
  const urlOf = (name) => JSON.stringify(new URL(`../runtime/${name}.js`, LIBRARY_URL).href);
  const folder = temporaryFolder();
  execFileSync('mkfifo', [join(folder, 'pipe')]);
  const source = `
    import * as fs from 'node:fs';
    import { Doorbell } from ${urlOf('ipc/doorbell')};
    import { Syncer } from ${urlOf('worker/syncer')};
    // This holds the pool's only thread until the pipe has a writer.
    fs.open(folder + '/pipe', 'r', () => {});
    const path = folder + '/device';
    const syncer = new Syncer(path, fs.openSync(path, 'w+'), new Doorbell());
    for (let tries = 0; tries < 3000 && !syncer.isReady; tries++) await new Promise((resolve) => setTimeout(resolve, 10));
    console.log(syncer.isReady);
    fs.openSync(folder + '/pipe', 'w');`;
  expect(await scriptResult(folder, source, { wrapper: ['env', 'UV_THREADPOOL_SIZE=1'] })).toBe(true);
});
