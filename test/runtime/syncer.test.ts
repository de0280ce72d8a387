import { execFileSync } from 'node:child_process';
import { closeSync, constants, openSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { CountedDevice } from '#dist/partition/counted-device.js';
import { Doorbell } from '#dist/runtime/doorbell.js';
import { Syncer } from '#dist/runtime/syncer.js';
import { temporaryFolder } from '../support.js';

/** A device whose own syncs succeed, once its thread has ended one on the file that `make` makes. */
async function afterBackgroundSync(make) {
  const path = join(temporaryFolder(), 'device');
  make(path);
  const descriptor = openSync(path, constants.O_RDWR);
  onTestFinished(() => closeSync(descriptor));
  const syncer = new Syncer(path, descriptor, new Doorbell(), () => true);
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
