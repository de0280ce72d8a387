/** The optional FUSE binding: loads it, and mends the places where it falls short. */
import { createRequire } from 'node:module';
import { constants } from 'node:os';
import { coded, codeOf, messageOf } from '../../base/errors.js';

const PACKAGE = '@cocalc/fuse-native';
const HOW_TO_INSTALL =
  'On Debian or Ubuntu, run "sudo apt-get install fuse3 libfuse-dev pkg-config build-essential python3", ' +
  `then "npm install ${PACKAGE}", with -g if bladefs was installed so`;

/** Answers the kernel. A negative status is an errno; any other is 0 or a count of bytes. */
export type Reply = (status: number, value?: unknown) => void;

/** Each call takes the kernel's arguments and then a `Reply`. `getxattr` and `listxattr` reply with a Buffer. */
export type Calls = Record<string, (...args: never[]) => void>;

type NativeHandler = (request: Buffer, ...args: unknown[]) => void;

interface Fuse {
  mount(done: (error: Error | null) => void): void;
  _makeHandlerArray(): NativeHandler[];
}

type FuseClass = new (mountpoint: string, calls: Calls, options: { timeout: false }) => Fuse;

function load(): FuseClass {
  try {
    return createRequire(import.meta.url)(PACKAGE);
  } catch (error) {
    const why = codeOf(error) === 'MODULE_NOT_FOUND' ? 'is not installed' : `does not load: ${messageOf(error).trim()}`;
    throw coded('ENOSYS', `mounting needs the package ${PACKAGE}, which ${why}. ${HOW_TO_INSTALL}`, error);
  }
}

/** Throws, saying what to install, unless the binding loads. */
export function requireBinding(): void {
  load();
}

const UTIMENS_HANDLER = 12;
/** Where the binding's native record of a request holds the two times, on 64-bit hosts. */
const ATIME_AT = 104;
const MTIME_AT = 112;

/** The binding passes the access time twice. The modification time is still in its record of the request. */
function withBothTimes(handler: NativeHandler): NativeHandler {
  return (request, opcode, path, ...halves) => {
    const recognised = request.readUInt32LE(ATIME_AT) === halves[0] && request.readUInt32LE(ATIME_AT + 4) === halves[1];
    if (!recognised) return handler(request, opcode, path, ...halves);
    const timeMs = (at: number) => Number(request.readBigInt64LE(at));
    handler(request, opcode, path, timeMs(ATIME_AT), 0, timeMs(MTIME_AT), 0);
  };
}

/** The binding overruns a buffer that is too short for an attribute. An empty one asks for the length alone. */
function intoBuffer(signal: Reply, target: Buffer): Reply {
  return (status, value) => {
    const bytes = value as Buffer | undefined;
    if (status < 0) signal(status, target.buffer);
    else if (bytes === undefined) signal(-constants.errno.ENODATA, target.buffer);
    else if (target.length > 0 && bytes.copy(target) < bytes.length) signal(-constants.errno.ERANGE, target.buffer);
    else signal(bytes.length, target.buffer);
  };
}

/** Mounts, and resolves once the kernel has made contact. The binding then holds the process until it exits. */
export function attach(mountpoint: string, calls: Calls, mountOptions: string[]): Promise<void> {
  const { getxattr, listxattr } = calls as Record<string, (...args: unknown[]) => void>;

  class Mended extends load() {
    /** The binding's own list lacks `big_writes`, without which every write is cut to 4 KiB. */
    _fuseOptions(): string {
      return `-o${mountOptions.join(',')}`;
    }

    override _makeHandlerArray(): NativeHandler[] {
      const handlers = super._makeHandlerArray();
      handlers[UTIMENS_HANDLER] = withBothTimes(handlers[UTIMENS_HANDLER]);
      return handlers;
    }

    _op_getxattr(signal: Reply, path: string, name: string, target: Buffer): void {
      getxattr(path, name, intoBuffer(signal, target));
    }

    _op_listxattr(signal: Reply, path: string, target: Buffer): void {
      listxattr(path, intoBuffer(signal, target));
    }
  }

  // With a timeout the binding would take back a buffer that a slow read is still going to fill.
  const fuse = new Mended(mountpoint, calls, { timeout: false });
  return new Promise((resolve, reject) => fuse.mount((error) => (error ? reject(error) : resolve())));
}
