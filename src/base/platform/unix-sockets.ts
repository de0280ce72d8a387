/** Unix domain sockets. Node has neither a `connect` that returns at once nor a wait for a descriptor, so those are libc's. */
import * as fs from 'node:fs';
import { join } from 'node:path';
import { coded, codeOf, messageOf } from '../errors.js';
import { lastError, library, nativeError } from './native.js';
import type { Address, BlockingSocket, Sockets } from './system.js';

const libc = library(null, {
  socket: 'int socket(int domain, int type, int protocol)',
  connect: 'int connect(int fd, const void *address, unsigned int length)',
  poll: 'int poll(void *entries, unsigned long count, int timeoutMs)',
  close: 'int close(int fd)',
});

const IS_LINUX = process.platform === 'linux';
const SOCKET_NAME = 'socket';
/** The least that any Unix allows. Node cuts a longer path without a word. */
const MAX_ADDRESS_BYTES = 103;
const UNIX = 1;
const STREAM = 1;
const NONBLOCKING_AND_CLOSED_ON_EXEC = IS_LINUX ? 0x80800 : 0;
const READABLE = 1;
const WRITABLE = 4;

/** A struct pollfd. */
const pollEntry = new Int32Array(2);
const pollEvents = new Int16Array(pollEntry.buffer, 4);

function hasProc(path: string): boolean {
  try {
    return IS_LINUX && fs.existsSync(path);
  } catch {
    // The permission model hides it.
    return false;
  }
}

/** A short name for an open folder: its descriptor's in /proc, or else a link in a private folder under /tmp. */
function shortNameOf(folder: string, fd: number): Address {
  const alias = `/proc/self/fd/${fd}`;
  if (hasProc(alias)) return { path: alias, release() {} };
  if (Buffer.byteLength(join(folder, SOCKET_NAME)) <= MAX_ADDRESS_BYTES) return { path: folder, release() {} };
  let holder: string | undefined;
  const release = () => holder && fs.rmSync(holder, { recursive: true, force: true });
  try {
    holder = fs.mkdtempSync('/tmp/bladefs-');
    fs.symlinkSync(folder, join(holder, 'store'));
    return { path: join(holder, 'store'), release };
  } catch (error) {
    release();
    const limit = `a socket's path may have at most ${MAX_ADDRESS_BYTES} bytes`;
    throw coded('ENAMETOOLONG', `${limit}, and no link to it could be made in /tmp: ${messageOf(error)}`, error);
  }
}

function openFolder(folder: string, prepare?: (fd: number) => void): Address {
  const fd = fs.openSync(folder, fs.constants.O_RDONLY | fs.constants.O_DIRECTORY | fs.constants.O_NOFOLLOW);
  try {
    prepare?.(fd);
    const name = shortNameOf(folder, fd);
    return {
      path: join(name.path, SOCKET_NAME),
      release() {
        fs.closeSync(fd);
        name.release();
      },
    };
  } catch (error) {
    fs.closeSync(fd);
    throw error;
  }
}

/** The folder shuts others out from the start; a socket's own mode can be set only after it is listening. */
const claimAddress: Sockets['claimAddress'] = (folder) => {
  const address = openFolder(folder, (fd) => {
    if (fs.fstatSync(fd).uid !== process.geteuid!()) fs.fchownSync(fd, process.geteuid!(), -1);
    fs.fchmodSync(fd, 0o700);
  });
  try {
    if (fs.lstatSync(address.path, { throwIfNoEntry: false })?.isSocket()) fs.rmSync(address.path);
  } catch (error) {
    address.release();
    throw error;
  }
  return { ...address, publish: () => fs.chmodSync(address.path, 0o600) };
};

const mustWait = (error: unknown): boolean => codeOf(error) === 'EAGAIN' || codeOf(error) === 'EINTR';

function connectNow(path: string): BlockingSocket {
  const [socket, connect, poll, close] = [libc('socket'), libc('connect'), libc('poll'), libc('close')];
  if (!socket || !connect || !poll || !close) throw nativeError('ENOSYS', 'cannot connect', 'libc has no sockets');
  const address = Buffer.alloc(2 + Buffer.byteLength(path) + 1);
  address.set(IS_LINUX ? new Uint8Array(Uint16Array.of(UNIX).buffer) : [address.length, UNIX]);
  address.write(path, 2);
  const fd = socket(UNIX, STREAM | NONBLOCKING_AND_CLOSED_ON_EXEC, 0);
  if (fd < 0 || connect(fd, address, address.length) !== 0) {
    const code = lastError();
    // On a worker thread, `closeSync` would warn of a descriptor that Node has not opened.
    if (fd >= 0) close(fd);
    throw coded(code, `connect failed with ${code}`);
  }
  return {
    fd,
    send(bytes) {
      try {
        return fs.writeSync(fd, bytes);
      } catch (error) {
        return mustWait(error) ? 0 : undefined;
      }
    },
    receive(target, timeoutMs, hasUnsent) {
      pollEntry[0] = fd;
      pollEvents[0] = hasUnsent ? READABLE | WRITABLE : READABLE;
      if (poll(pollEntry, 1, Math.ceil(timeoutMs)) <= 0 || pollEvents[1] === WRITABLE) return 0;
      try {
        return fs.readSync(fd, target) || undefined;
      } catch (error) {
        return mustWait(error) ? 0 : undefined;
      }
    },
    release() {},
  };
}

export const unixSockets: Sockets = { claimAddress, findAddress: (folder) => openFolder(folder), connectNow };
