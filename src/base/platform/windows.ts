/** Windows, where a folder cannot be locked, a lock bars reads and writes too, and a file has holes only if it asks. */
import { closeSync, constants, openSync, statSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { coded, codeOf } from '../errors.js';
import { IS_CONFINED, inBackground, library, nativeError } from './native.js';
import { type Failure, featuresBeyond, type LockMode, NO_EXTRAS, type System } from './system.js';

export const LOCK_FILE_NAME = 'bladefs.lock';

/** Node's descriptors belong to its own copy of the C library, so only it can give their handles. */
const node = library(null, { uv_get_osfhandle: 'intptr_t uv_get_osfhandle(int fd)' });
const kernel = library('kernel32.dll', {
  GetLastError: 'uint32_t __stdcall GetLastError()',
  LockFileEx:
    'int __stdcall LockFileEx(intptr_t file, uint32_t flags, uint32_t reserved, uint32_t low, uint32_t high, void *at)',
  FlushFileBuffers: 'int __stdcall FlushFileBuffers(intptr_t file)',
  DeviceIoControl:
    'int __stdcall DeviceIoControl(intptr_t file, uint32_t code, void *input, uint32_t inputBytes, ' +
    'void *output, uint32_t outputBytes, void *returnedBytes, void *overlapped)',
  GetCurrentThreadId: 'uint32_t __stdcall GetCurrentThreadId()',
  OpenThread: 'intptr_t __stdcall OpenThread(uint32_t access, int inherit, uint32_t thread)',
  WaitForSingleObject: 'uint32_t __stdcall WaitForSingleObject(intptr_t handle, uint32_t timeoutMs)',
  CloseHandle: 'int __stdcall CloseHandle(intptr_t handle)',
  SwitchToThread: 'int __stdcall SwitchToThread()',
});

const LOCK = { shared: 0, exclusive: 2 };
const LOCK_FAIL_IMMEDIATELY = 1;
/** The upper word of the offset of the one byte that is locked, far beyond any that is read or written. */
const LOCKED_BYTE_HIGH = 0x4000_0000;
const FSCTL_SET_SPARSE = 0x900c4;
const FSCTL_SET_ZERO_DATA = 0x980c8;
const SYNCHRONIZE = 0x100000;
const ERROR = { invalidFunction: 1, accessDenied: 5, lockViolation: 33, notSupported: 50, invalidParameter: 87 };
const ERROR_NAMES: Record<number, string> = {
  [ERROR.invalidFunction]: 'ENOTSUP',
  [ERROR.accessDenied]: 'EPERM',
  [ERROR.lockViolation]: 'EAGAIN',
  [ERROR.notSupported]: 'ENOTSUP',
  [ERROR.invalidParameter]: 'EINVAL',
  39: 'ENOSPC',
  112: 'ENOSPC',
};
/** Only NTFS and ReFS sync a directory, and only for one who may write to it. */
const NO_DIRECTORY_SYNC = ['EPERM', 'EACCES', 'EISDIR', 'EINVAL', 'ENOTSUP'];

/** Calls a function that takes a file's handle first, and gives 0 when it fails. */
function attemptOn(
  name: 'LockFileEx' | 'FlushFileBuffers' | 'DeviceIoControl',
  fd: number,
  ...rest: unknown[]
): Failure {
  // Binding a function would overwrite the last error, so all are bound first.
  const [call, lastError, handleOf] = [kernel(name), kernel('GetLastError'), node('uv_get_osfhandle')];
  if (call === undefined || lastError === undefined || handleOf === undefined) return 'ENOSYS';
  return call(handleOf(fd), ...rest) === 0 ? (ERROR_NAMES[lastError()] ?? 'EIO') : undefined;
}

function tryLock(fd: number, mode: LockMode): boolean {
  // An OVERLAPPED, whose offset follows two pointers.
  const at = new Uint32Array(8);
  at[process.arch === 'ia32' ? 3 : 5] = LOCKED_BYTE_HIGH;
  const failure = attemptOn('LockFileEx', fd, LOCK[mode] | LOCK_FAIL_IMMEDIATELY, 0, 1, 0, at);
  if (failure === undefined) return true;
  if (failure === 'EAGAIN') return false;
  const why = `LockFileEx failed with ${failure}; use a local file system that has locks`;
  throw nativeError('ENOLCK', 'cannot lock the store', why);
}

/** The file is never removed: two openers could then each lock a file of its name. */
function lockPathOf(dir: string): string {
  if (!statSync(dir).isDirectory()) throw coded('ENOTDIR', `${dir} is not a folder`);
  const path = join(dir, LOCK_FILE_NAME);
  closeSync(openSync(path, constants.O_RDONLY | constants.O_CREAT));
  return path;
}

function syncFile(fd: number): void {
  const failure = attemptOn('FlushFileBuffers', fd);
  if (failure !== undefined) throw nativeError(failure, 'cannot sync', `FlushFileBuffers failed with ${failure}`);
}

const syncFileAsync: System['syncFileAsync'] = async (file) => {
  // The permission model turns Node's own syncs off.
  if (!IS_CONFINED) return file.datasync();
  const flush = kernel('FlushFileBuffers');
  if (flush === undefined || (await inBackground(flush, node('uv_get_osfhandle')!(file.fd))) === 0)
    throw nativeError('EIO', 'cannot sync', 'FlushFileBuffers failed');
};

function unlessImpossible(error: unknown): void {
  if (!NO_DIRECTORY_SYNC.includes(codeOf(error) ?? '')) throw error;
}

function syncDirectory(path: string): void {
  let fd: number | undefined;
  try {
    fd = openSync(path, 'r+');
    syncFile(fd);
  } catch (error) {
    unlessImpossible(error);
  } finally {
    if (fd !== undefined) closeSync(fd);
  }
}

function syncDirectoryAsync(path: string): Promise<void> {
  return open(path, 'r+')
    .then((folder) => syncFileAsync(folder).finally(() => folder.close()))
    .catch(unlessImpossible);
}

function control(fd: number, code: number, input: BigInt64Array | null): Failure {
  return attemptOn('DeviceIoControl', fd, code, input, input?.byteLength ?? 0, null, 0, new Uint32Array(1), null);
}

function punchHole(fd: number, positionBytes: number, lengthBytes: number): Failure {
  const range = BigInt64Array.of(BigInt(positionBytes), BigInt(positionBytes + lengthBytes));
  return control(fd, FSCTL_SET_ZERO_DATA, range);
}

function hasEnded(thread: number): boolean {
  const [openThread, lastError] = [kernel('OpenThread'), kernel('GetLastError')];
  if (openThread === undefined || lastError === undefined) return false;
  const handle = openThread(SYNCHRONIZE, 0, thread);
  if (handle === 0) return lastError() === ERROR.invalidParameter;
  const isSignalled = kernel('WaitForSingleObject')!(handle, 0) === 0;
  kernel('CloseHandle')!(handle);
  return isSignalled;
}

export const windows: System = {
  ...NO_EXTRAS,
  tryLock,
  lockPathOf,
  syncFile,
  syncFileAsync,
  syncDirectory,
  syncDirectoryAsync,
  makeSparse: (fd) => void control(fd, FSCTL_SET_SPARSE, null),
  punchHole,
  // NTFS counts the reuses of a file's number in the number itself, and any program may set a creation time.
  identityOf: ({ ino }) => String(ino),
  currentThread: () => kernel('GetCurrentThreadId')?.() ?? 0,
  hasEnded,
  yieldCore: () => void kernel('SwitchToThread')?.(),
  missingFeatures: () =>
    featuresBeyond({ locking: kernel('LockFileEx'), 'returning host space': kernel('DeviceIoControl') }),
};
