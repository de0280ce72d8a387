/** Named pipes. They are not files, so the store's folder holds the name of its pipe, which is random. */
import { randomUUID } from 'node:crypto';
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { coded } from '../errors.js';
import { type Call, library, nativeError } from './native.js';
import type { Address, BlockingSocket, Sockets } from './system.js';

const TRANSFER = '(intptr_t file, void *bytes, uint32_t length, void *count, void *overlapped)';
const PROTOTYPES = {
  GetLastError: 'uint32_t __stdcall GetLastError()',
  CreateFileW:
    'intptr_t __stdcall CreateFileW(str16 path, uint32_t access, uint32_t sharing, void *security, ' +
    'uint32_t disposition, uint32_t flags, void *model)',
  WaitNamedPipeW: 'int __stdcall WaitNamedPipeW(str16 path, uint32_t timeoutMs)',
  CreateEventW: 'intptr_t __stdcall CreateEventW(void *security, int isManual, int isSet, void *name)',
  ReadFile: `int __stdcall ReadFile${TRANSFER}`,
  WriteFile: `int __stdcall WriteFile${TRANSFER}`,
  WaitForMultipleObjects:
    'uint32_t __stdcall WaitForMultipleObjects(uint32_t count, void *all, int isAnd, uint32_t ms)',
  WaitForSingleObject: 'uint32_t __stdcall WaitForSingleObject(intptr_t handle, uint32_t timeoutMs)',
  CancelIoEx: 'int __stdcall CancelIoEx(intptr_t file, void *overlapped)',
  GetOverlappedResult: 'int __stdcall GetOverlappedResult(intptr_t file, void *overlapped, void *count, int waits)',
  CloseHandle: 'int __stdcall CloseHandle(intptr_t handle)',
};
type Kernel = Record<keyof typeof PROTOTYPES, Call>;
const kernel = library('kernel32.dll', PROTOTYPES);
const node = library(null, { uv_open_osfhandle: 'int uv_open_osfhandle(intptr_t handle)' });

const NAME_FILE = 'pipe';
const PIPE_PREFIX = String.raw`\\.\pipe\bladefs-`;
const READ_AND_WRITE = 0xc000_0000;
const OPEN_EXISTING = 3;
/** Overlapped, and the pipe's server may learn who its client is but not act as it. */
const OPEN_FLAGS = 0x4011_0000;
const ERROR = { notFound: 2, accessDenied: 5, pipeBusy: 231, aborted: 995, pending: 997 };
const BUSY_PATIENCE_MS = 1000;
const FOREVER = 0xffff_ffff;
const OUTBOX_BYTES = 256 * 1024;

const claimAddress: Sockets['claimAddress'] = (folder) => {
  const [file, id] = [join(folder, NAME_FILE), randomUUID()];
  const release = () => rmSync(file, { force: true });
  release();
  return { path: PIPE_PREFIX + id, publish: () => writeFileSync(file, id), release };
};

function findAddress(folder: string): Address {
  const id = readFileSync(join(folder, NAME_FILE), 'latin1');
  if (!/^[\da-f-]{36}$/.test(id)) throw coded('ECONNREFUSED', 'the name of the pipe is not written yet');
  return { path: PIPE_PREFIX + id, release() {} };
}

/** An OVERLAPPED, in memory that never moves. The low bit of its event keeps the result from Node's event loop. */
function overlappedWith(event: number): BigUint64Array {
  const overlapped = new BigUint64Array(new ArrayBuffer(32));
  overlapped[3] = BigInt(event) | 1n;
  return overlapped;
}

class Pipe implements BlockingSocket {
  readonly fd: number;
  readonly #calls: Kernel;
  readonly #handle: number;
  /** Set while no read is under way, and while no write is. */
  readonly #events: [read: number, write: number];
  readonly #eventList: BigUint64Array;
  readonly #reading: BigUint64Array;
  readonly #writing: BigUint64Array;
  /** The kernel reads this after `send` has returned. */
  readonly #outbox = Buffer.allocUnsafeSlow(OUTBOX_BYTES);
  readonly #count = new Uint32Array(1);
  #isBroken = false;

  constructor(calls: Kernel, handle: number) {
    this.fd = node('uv_open_osfhandle')!(handle);
    this.#calls = calls;
    this.#handle = handle;
    this.#events = [calls.CreateEventW(null, 1, 1, null), calls.CreateEventW(null, 1, 1, null)];
    this.#eventList = BigUint64Array.from(this.#events, BigInt);
    [this.#reading, this.#writing] = this.#events.map(overlappedWith);
  }

  send(bytes: Uint8Array): number | undefined {
    const { WaitForSingleObject, WriteFile, GetLastError } = this.#calls;
    if (this.#isBroken) return undefined;
    if (WaitForSingleObject(this.#events[1], 0) !== 0) return 0;
    const length = Math.min(bytes.length, OUTBOX_BYTES);
    this.#outbox.set(bytes.subarray(0, length));
    const isDone = WriteFile(this.#handle, this.#outbox, length, null, this.#writing) !== 0;
    this.#isBroken = !isDone && GetLastError() !== ERROR.pending;
    return this.#isBroken ? undefined : length;
  }

  receive(target: Uint8Array, timeoutMs: number, hasUnsent: boolean): number | undefined {
    const { ReadFile, WaitForMultipleObjects, CancelIoEx, GetOverlappedResult, GetLastError } = this.#calls;
    if (ReadFile(this.#handle, target, target.length, null, this.#reading) === 0) {
      if (GetLastError() !== ERROR.pending) return undefined;
      const waitMs = Math.min(Math.max(0, Math.ceil(timeoutMs)), FOREVER);
      if (WaitForMultipleObjects(hasUnsent ? 2 : 1, this.#eventList, 0, waitMs) !== 0)
        CancelIoEx(this.#handle, this.#reading);
    }
    // A read may have ended well just before it was cancelled.
    if (GetOverlappedResult(this.#handle, this.#reading, this.#count, 1) !== 0) return this.#count[0];
    return GetLastError() === ERROR.aborted ? 0 : undefined;
  }

  /** Closing the pipe has cancelled any write, whose memory must last until the kernel has said so. */
  release(): void {
    if (!this.#isBroken) this.#calls.WaitForSingleObject(this.#events[1], BUSY_PATIENCE_MS);
    for (const event of this.#events) this.#calls.CloseHandle(event);
  }
}

function connectNow(path: string): BlockingSocket {
  const bound = Object.keys(PROTOTYPES).map((name) => [name, kernel(name as keyof Kernel)]);
  if (bound.some(([, call]) => call === undefined)) throw nativeError('ENOSYS', 'cannot connect', 'there are no pipes');
  const calls = Object.fromEntries(bound) as Kernel;
  for (;;) {
    const handle = calls.CreateFileW(path, READ_AND_WRITE, 0, null, OPEN_EXISTING, OPEN_FLAGS, null);
    if (handle !== -1) return new Pipe(calls, handle);
    const error = calls.GetLastError();
    if (error === ERROR.pipeBusy && calls.WaitNamedPipeW(path, BUSY_PATIENCE_MS) !== 0) continue;
    const code = { [ERROR.notFound]: 'ENOENT', [ERROR.accessDenied]: 'EACCES', [ERROR.pipeBusy]: 'EAGAIN' }[error];
    throw coded(code ?? 'EIO', `opening the pipe failed with error ${error}`);
  }
}

export const windowsSockets: Sockets = { claimAddress, findAddress, connectNow };
