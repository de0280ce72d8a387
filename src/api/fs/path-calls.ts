/** The calls that take a path. */
import { constants } from 'node:fs';
import { posix } from 'node:path';
import { type ByteString, fromByteString } from '../../base/bytes.js';
import { coded, codeOf } from '../../base/errors.js';
import type { Op } from '../../base/op.js';
import { Kind } from '../../protocol/nodes.js';
import { type AttributeChange, changeAt, checkAccess, type Status, statusAt } from '../../vfs/fs/attributes.js';
import { copyFile as copyContents } from '../../vfs/fs/contents.js';
import { reach } from '../../vfs/fs/paths.js';
import * as names from '../../vfs/fs/posix.js';
import { removeTree } from '../../vfs/fs/removal.js';
import { cachedStatus } from '../../vfs/fs/shortcuts.js';
import { refusal } from '../../vfs/refusals.js';
import type { Session } from '../../vfs/session.js';
import { checkName, checkQos } from '../options/options.js';
import {
  bitsArgument,
  booleanArgument,
  encodeName,
  integerArgument,
  lengthArgument,
  MAX_INT32,
  MAX_UINT32,
  modeArgument,
  type Options,
  objectArgument,
  optionsArgument,
  ownerArguments,
  pathArgument,
  timeArgument,
} from './arguments.js';
import { type Call, type Context, mapped, withShortcut } from './context.js';
import { brief, operationError, systemError } from './errors.js';
import { statFsOf, statsOf } from './stats.js';

type Last = 'follow' | 'link';

/** What `throwIfNoEntry: false` hides. It follows the Node that runs it, since programs are tested against that. */
const QUIET_CODES = {
  link: ['ENOENT'],
  follow: Number.parseInt(process.versions.node, 10) >= 22 ? ['ENOENT', 'ENOTDIR'] : ['ENOENT'],
};
const TEMPORARY_LETTERS = 'abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789';

export function* statusIfAny(
  context: Context,
  path: ByteString,
  last: Last,
  codes = ['ENOENT'],
): Op<Status | undefined> {
  try {
    return yield* statusAt(context.session, path, last);
  } catch (error) {
    if (codes.includes(codeOf(error) ?? '')) return undefined;
    throw error;
  }
}

function statCall(syscall: string, last: Last, mayBeQuiet: boolean): Call {
  function* status(context: Context, path: ByteString, options: unknown): Op<unknown> {
    const quiet = mayBeQuiet && (options as Options | undefined)?.throwIfNoEntry === false;
    const found = yield* quiet
      ? statusIfAny(context, path, last, QUIET_CODES[last])
      : statusAt(context.session, path, last);
    if (found !== undefined) return statsOf(found, options);
    if (quiet) return undefined;
    throw systemError('ENOENT', syscall, path);
  }
  const call: Call = (context, given, options) => {
    const path = pathArgument(given);
    return context.as(syscall, status(context, path, options), path);
  };
  return withShortcut(call, ({ session }, args) => {
    const found = cachedStatus(session, pathArgument(args[0]));
    return found && statsOf(found, args[1]);
  });
}

export const stat = statCall('stat', 'follow', true);
export const lstat = statCall('lstat', 'link', false);
/** Of the forms of `lstat`, only this one knows `throwIfNoEntry`. */
export const lstatSync = statCall('lstat', 'link', true);

export const statfs: Call = (context, given, options) => {
  const path = pathArgument(given);
  return context.as('statfs', measure(context.session, path, options), path);
};

function* measure(session: Session, path: ByteString, options: unknown): Op<object> {
  yield* reach(session, path);
  return statFsOf(yield* session.space(), options);
}

export const access: Call = (context, given, mode) => {
  const path = pathArgument(given);
  return context.as('access', checkAccess(context.session, path, bitsArgument(mode)), path);
};

export function* exists(context: Context, given: unknown): Op<boolean> {
  try {
    return (yield* context.as('access', statusAt(context.session, pathArgument(given), 'follow'))) !== undefined;
  } catch {
    return false;
  }
}

export function timesChange(atime: unknown, mtime: unknown): AttributeChange {
  return { atimeMs: timeArgument(atime, 'atime'), mtimeMs: timeArgument(mtime, 'mtime') };
}

function changeCall(syscall: string, last: Last, changeOf: (first: unknown, second: unknown) => AttributeChange): Call {
  return (context, given, first, second) => {
    const path = pathArgument(given);
    return context.as(syscall, changeAt(context.session, path, last, changeOf(first, second)), path);
  };
}

export const chmod = changeCall('chmod', 'follow', (mode) => ({ mode: modeArgument(mode) }));
export const chown = changeCall('chown', 'follow', (uid, gid) => ({ owner: ownerArguments(uid, gid) }));
export const lchown = changeCall('lchown', 'link', (uid, gid) => ({ owner: ownerArguments(uid, gid) }));
export const utimes = changeCall('utime', 'follow', timesChange);
export const lutimes = changeCall('lutime', 'link', timesChange);
export const truncate = changeCall('open', 'follow', (length) => ({ size: lengthArgument(length) }));

const mkdirCall =
  (danglingCode: string): Call =>
  (context, given, optionsGiven) => {
    const isMode = typeof optionsGiven === 'number' || typeof optionsGiven === 'string';
    const options = (isMode ? { mode: optionsGiven } : optionsGiven || {}) as Options;
    const path = pathArgument(given);
    const recursive = booleanArgument(options.recursive, 'options.recursive', false);
    const wanted: names.NewDirectory = { mode: context.masked(modeArgument(options.mode, 0o777)) & 0o1777 };
    if (options.partition !== undefined) wanted.partition = checkName(options.partition, 'options.partition');
    if (options.qos !== undefined) wanted.qos = checkQos(options.qos, 'options.qos');
    const { session } = context;
    const making = recursive
      ? mapped(names.makeDirectories(session, path, wanted, danglingCode), (first) => first && fromByteString(first))
      : mapped(names.makeDirectory(session, path, wanted), () => undefined);
    return context.as('mkdir', making, path);
  };

export const mkdir = mkdirCall('ENOTDIR');
export const mkdirSync = mkdirCall('ENOENT');

export const mkdtemp: Call = (context, given, optionsGiven) => {
  const { encoding } = optionsArgument(optionsGiven);
  const prefix = pathArgument(given, 'prefix');
  return context.as('mkdtemp', makeTemporary(context, prefix, encoding), `${prefix}XXXXXX`);
};

function* makeTemporary(context: Context, prefix: ByteString, encoding: Options['encoding']): Op<string | Buffer> {
  for (;;) {
    let path = prefix;
    while (path.length < prefix.length + 6)
      path += TEMPORARY_LETTERS[Math.floor(Math.random() * TEMPORARY_LETTERS.length)];
    try {
      yield* names.makeDirectory(context.session, path, { mode: context.masked(0o700) });
      return encodeName(path, encoding);
    } catch (error) {
      if (codeOf(error) !== 'EEXIST') throw error;
    }
  }
}

/** Retries are for file systems that report a busy file. This one never does, so they are only checked. */
function removalOptions(given: unknown): { recursive: boolean; force: unknown } {
  const { recursive, force, retryDelay = 0, maxRetries = 0 } = objectArgument(given);
  integerArgument(retryDelay, 'options.retryDelay', 0, MAX_INT32);
  integerArgument(maxRetries, 'options.maxRetries', 0, MAX_UINT32);
  return { recursive: booleanArgument(recursive, 'options.recursive', false), force };
}

export const rmdir: Call = (context, given, options) => {
  const path = pathArgument(given);
  const { recursive } = removalOptions(options);
  return context.as('rmdir', removeDirectory(context, path, recursive), path);
};

function* removeDirectory(context: Context, path: ByteString, recursive: boolean): Op {
  const isTree = recursive && (yield* statusAt(context.session, path, 'link'))?.inode.kind === Kind.directory;
  yield* (isTree ? removeTree : names.removeDirectory)(context.session, path);
}

export const rm: Call = (context, given, optionsGiven) => {
  const path = pathArgument(given);
  const options = removalOptions(optionsGiven);
  const force = booleanArgument(options.force, 'options.force', false);
  return remove(context, path, options.recursive, force);
};

function* remove(context: Context, path: ByteString, recursive: boolean, force: boolean): Op {
  const status = yield* context.as('lstat', statusIfAny(context, path, 'link'), path);
  if (status === undefined) {
    if (force) return;
    throw systemError('ENOENT', 'lstat', path);
  }
  const isDirectory = status.inode.kind === Kind.directory;
  if (isDirectory && !recursive) {
    const info = { code: 'EISDIR', message: 'is a directory', path: fromByteString(path), syscall: 'rm' };
    throw operationError('ERR_FS_EISDIR', 'Path is a directory', info);
  }
  yield* context.as(isDirectory ? 'rmdir' : 'unlink', removeTree(context.session, path), path);
}

export const unlink: Call = (context, given) => {
  const path = pathArgument(given);
  return context.as('unlink', names.unlink(context.session, path), path);
};

export const rename: Call = (context, fromGiven, toGiven) => {
  const from = pathArgument(fromGiven, 'oldPath');
  const to = pathArgument(toGiven, 'newPath');
  return context.as('rename', names.rename(context.session, from, to), from, to);
};

export const link: Call = (context, fromGiven, toGiven) => {
  const from = pathArgument(fromGiven, 'existingPath');
  const to = pathArgument(toGiven, 'newPath');
  return context.as('link', names.link(context.session, from, to), from, to);
};

export const symlink: Call = (context, targetGiven, given, type) => {
  const target = pathArgument(targetGiven, 'target');
  const path = pathArgument(given);
  if (typeof type === 'string' && !['dir', 'file', 'junction'].includes(type)) {
    const message = `Symlink type must be one of "dir", "file", or "junction". Received ${brief(type)}`;
    throw coded('ERR_FS_INVALID_SYMLINK_TYPE', message);
  }
  return context.as('symlink', names.symlink(context.session, target, path), target, path);
};

function pathQuery(syscall: string, query: typeof names.readLink): Call {
  return (context, given, options) => {
    const { encoding } = optionsArgument(options);
    const path = pathArgument(given);
    return mapped(context.as(syscall, query(context.session, path), path), (answer) => encodeName(answer, encoding));
  };
}

export const readlink = pathQuery('readlink', names.readLink);
export const realpathNative = pathQuery('realpath', names.realPath);
/** Node's own `realpath` drops `..` from the text before it looks at any link. */
export const realpath = pathQuery('lstat', (session, path) => names.realPath(session, posix.resolve('/', path)));

export const copyFile: Call = (context, fromGiven, toGiven, modeGiven) => {
  const from = pathArgument(fromGiven, 'src');
  const to = pathArgument(toGiven, 'dest');
  const mode = bitsArgument(modeGiven);
  return context.as('copyfile', copy(context.session, from, to, mode), from, to);
};

function* copy(session: Session, from: ByteString, to: ByteString, mode: number): Op {
  if (mode & constants.COPYFILE_FICLONE_FORCE) throw refusal('ENOTSUP');
  yield* copyContents(session, from, to, (mode & constants.COPYFILE_EXCL) !== 0);
}
