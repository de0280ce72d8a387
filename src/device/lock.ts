/** Takes the kernel's lock on a store's folder or on a device, and makes sure that it keeps others out. */
import { closeSync, constants, fstatSync, openSync } from 'node:fs';
import { coded } from '../base/errors.js';
import { tryLock } from '../base/platform/index.js';
import { performance } from '../base/timers.js';

/** udev locks a block device while it probes it, which it does whenever a writer has closed the device. */
const BLOCK_DEVICE_PATIENCE_MS = 3000;
const RETRY_MS = 10;

export function sleep(ms: number): void {
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);
}

/** On some shared folders every lock is granted. */
function requireExclusion(path: string): void {
  const rival = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK);
  try {
    if (!tryLock(rival, 'shared')) return;
  } finally {
    closeSync(rival);
  }
  throw coded('ENOLCK', `a lock on ${path} keeps nobody out; use a local file system that has locks`);
}

/** False if another holder is in the way. The lock lasts until `fd` is closed, however the process ends. */
export function lock(fd: number, path: string, mode: 'shared' | 'exclusive'): boolean {
  const deadlineMs = performance.now() + BLOCK_DEVICE_PATIENCE_MS;
  while (!tryLock(fd, mode)) {
    if (!fstatSync(fd).isBlockDevice() || performance.now() > deadlineMs) return false;
    sleep(RETRY_MS);
  }
  if (mode === 'exclusive') requireExclusion(path);
  return true;
}
