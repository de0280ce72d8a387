/** The calls that open a file, take a descriptor, or move a whole file's content. */
import type { ByteString } from '../../base/bytes.js';
import { codeOf } from '../../base/errors.js';
import type { Op } from '../../base/op.js';
import { constants } from '../../base/platform/constants.js';
import type { AttributeChange } from '../../vfs/fs/attributes.js';
import { readRest, readWhole, type WholeFile, writeTo, writeWhole } from '../../vfs/fs/contents.js';
import { OpenFile } from '../../vfs/fs/handles.js';
import { cachedContent, postNewFile } from '../../vfs/fs/shortcuts.js';
import { checkNotAborted } from '../../vfs/refusals.js';
import {
  booleanArgument,
  dataArgument,
  fdArgument,
  flagsArgument,
  lengthArgument,
  modeArgument,
  type Options,
  optionsArgument,
  ownerArguments,
  pathArgument,
} from './arguments.js';
import { type Call, type Context, DONE, mapped, withShortcut } from './context.js';
import { restated, systemError } from './errors.js';
import { timesChange } from './path-calls.js';
import { abortableRead, abortableWrite } from './signals.js';
import { statsOf } from './stats.js';
import { readTransfer, type Transfer, vectorTransfer, writeTransfer } from './transfers.js';

export interface Moved {
  count: number;
  given: unknown;
}

function onFile<T>(context: Context, syscall: string, fd: number, action: (file: OpenFile) => Op<T>): Op<T> {
  return context.as(syscall, withDescriptor(context, fd, action));
}

function* withDescriptor<T>(context: Context, fd: number, action: (file: OpenFile) => Op<T>): Op<T> {
  return yield* action(context.handles.get(fd));
}

export const open: Call<number> = (context, given, flags, mode) => {
  const path = pathArgument(given);
  const opening = OpenFile.open(context.session, path, flagsArgument(flags), context.masked(modeArgument(mode, 0o666)));
  return mapped(context.as('open', opening, path), (file) => context.handles.add(file));
};

export const close: Call<void> = (context, fd) => context.as('close', context.handles.close(fdArgument(fd)));

export function setReadahead(context: Context, fd: unknown, enabled: unknown): void {
  try {
    context.handles.get(fdArgument(fd)).readahead = booleanArgument(enabled, 'enabled');
  } catch (error) {
    throw restated(error, 'fadvise');
  }
}

function* move(
  context: Context,
  syscall: 'read' | 'write',
  fd: number,
  { given, parts, position }: Transfer,
): Op<Moved> {
  return { count: parts.length === 0 ? 0 : yield* context.handles.get(fd)[syscall](parts, position), given };
}

function transferCall(syscall: 'read' | 'write', parse: (args: unknown[]) => Transfer): Call<Moved> {
  return (context, fd, ...args) => context.as(syscall, move(context, syscall, fdArgument(fd), parse(args)));
}

function readCall(bufferOptional: boolean): Call<Moved> {
  const call = transferCall('read', (args) => readTransfer(args, bufferOptional));
  return withShortcut(call, (context, args) => {
    const file = context.handles.find(fdArgument(args[0]));
    const { given, parts, position } = readTransfer(args.slice(1), bufferOptional);
    const count = parts.length === 0 ? undefined : file?.readCached(parts[0], position);
    return count === undefined ? undefined : { count, given };
  });
}

export const read = readCall(true);
export const readSync = readCall(false);
export const readv = transferCall('read', vectorTransfer);
export const write = withShortcut(transferCall('write', writeTransfer), (context, args) => {
  const file = context.handles.find(fdArgument(args[0]));
  if (file === undefined || !file.mayPost) return undefined;
  const { given, parts, position } = writeTransfer(args.slice(1));
  try {
    return file.post(parts[0], position) ? { count: parts[0].length, given } : undefined;
  } catch (error) {
    throw restated(error, 'write');
  }
});
export const writev = transferCall('write', vectorTransfer);

export const fstat: Call = (context, fd, options) =>
  onFile(context, 'fstat', fdArgument(fd), (file) => mapped(file.status(), (status) => statsOf(status, options)));

export const fsync: Call = (context, fd) => onFile(context, 'fsync', fdArgument(fd), (file) => file.sync());
export const fdatasync: Call = (context, fd) => onFile(context, 'fdatasync', fdArgument(fd), (file) => file.sync());

function changeCall(syscall: string, changeOf: (first: unknown, second: unknown) => AttributeChange): Call {
  return (context, given, first, second) => {
    const fd = fdArgument(given);
    const change = changeOf(first, second);
    return onFile(context, syscall, fd, (file) => file.change(change));
  };
}

export const fchmod = changeCall('fchmod', (mode) => ({ mode: modeArgument(mode) }));
export const fchown = changeCall('fchown', (uid, gid) => ({ owner: ownerArguments(uid, gid) }));
export const futimes = changeCall('futime', timesChange);
export const ftruncate = changeCall('ftruncate', (length) => ({ size: lengthArgument(length) }));

const SHORT_TEXT = 16 * 1024;
const TRANSFER_FAILURES = new Set(['EBADF', 'EFBIG', 'ENOSPC', 'EIO', 'ECORRUPT']);

/** A whole-file call is an open and then a transfer; the code tells which of them failed. */
function asOpenThen<T>(context: Context, syscall: string, op: Op<T>, path: ByteString): Op<T> {
  return context.restating(op, (error) => {
    const code = codeOf(error) ?? '';
    return restated(error, TRANSFER_FAILURES.has(code) ? syscall : 'open', code === 'EBADF' ? undefined : path);
  });
}

function decoded(bytes: Buffer | undefined, encoding: Options['encoding']): Buffer | string {
  if (bytes === undefined) throw systemError('EISDIR', 'read');
  return encoding && encoding !== 'buffer' ? bytes.toString(encoding) : bytes;
}

function reading(context: Context, target: unknown, { flag, signal }: Options): Op<Buffer | undefined> {
  if (typeof target === 'number') return onFile(context, 'read', fdArgument(target), (file) => readRest(file, signal));
  const path = pathArgument(target);
  const flags = flagsArgument(flag || 'r');
  const mode = flags & constants.O_CREAT ? context.masked(0o666) : 0;
  return asOpenThen(context, 'read', readWhole(context.session, path, { flags, mode, signal }), path);
}

export const readFile = withShortcut<Buffer | string>(
  (context, target, optionsGiven) => {
    const options = optionsArgument(optionsGiven);
    return mapped(reading(context, target, options), (bytes) => decoded(bytes, options.encoding));
  },
  ({ session }, [target, optionsGiven]) => {
    const { encoding, flag, signal } = optionsArgument(optionsGiven);
    if (typeof target === 'number' || (flag && flag !== 'r') || signal?.aborted) return undefined;
    const bytes = cachedContent(session, pathArgument(target));
    return bytes && decoded(bytes, encoding);
  },
);

export function wantsFlush(options: Options): boolean {
  return booleanArgument(options.flush ?? false, 'options.flush');
}

function writeCall(defaultFlag: string): Call {
  return (context, target, dataGiven, optionsGiven) => {
    const options = optionsArgument(optionsGiven);
    const { signal } = options;
    const flush = wantsFlush(options);
    const data = dataArgument(dataGiven, options.encoding);
    if (typeof target === 'number') {
      return onFile(context, 'write', fdArgument(target), (file) => {
        checkNotAborted(signal);
        return writeTo(file, data, flush, signal);
      });
    }
    const path = pathArgument(target);
    const whole: WholeFile = {
      flags: flagsArgument(options.flag || defaultFlag) | (flush ? constants.O_SYNC : 0),
      mode: context.masked(modeArgument(options.mode, 0o666)),
      signal,
    };
    return asOpenThen(context, 'write', writeWhole(context.session, path, data, whole), path);
  };
}

export const writeFile = withShortcut(writeCall('w'), (context, [target, data, optionsGiven]) => {
  const { encoding, flag, flush, mode, signal } = optionsArgument(optionsGiven);
  if (typeof target !== 'string' || flush !== undefined || signal?.aborted) return undefined;
  if (flag !== undefined && flag !== 'w' && flag !== 'wx') return undefined;
  // Long text skips the shortcut: if the shortcut then gave up, the text would be encoded a second time.
  if (typeof data === 'string' && data.length > SHORT_TEXT) return undefined;
  const bytes = dataArgument(data, encoding);
  const path = pathArgument(target);
  const masked = context.masked(modeArgument(mode, 0o666));
  try {
    return postNewFile(context.session, path, masked, bytes) ? DONE : undefined;
  } catch (error) {
    throw restated(error, 'write', path);
  }
});
export const appendFile = writeCall('a');

export const abortableReadFile = abortableRead(readFile);
export const abortableWriteFile = abortableWrite(writeFile);
export const abortableAppendFile = abortableWrite(appendFile);
