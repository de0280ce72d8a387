/**
 * `cp`. It calls the user's filter, which an operation must not do, so it is a generator one level up: it yields
 * operations and filter calls, and its two drivers run them at once or await them.
 */
import { posix } from 'node:path';
import { type ByteString, fromByteString } from '../../base/bytes.js';
import type { Op } from '../../base/op.js';
import { Kind } from '../../protocol/nodes.js';
import { changeAt, type Status } from '../../vfs/fs/attributes.js';
import * as names from '../../vfs/fs/posix.js';
import { Listing } from '../../vfs/listing.js';
import { booleanArgument, functionArgument, integerArgument, objectArgument, pathArgument } from './arguments.js';
import type { Context } from './context.js';
import { operationError, systemError, traced, typeError } from './errors.js';
import { copyFile, statusIfAny } from './path-calls.js';

export type Script<T = void> = Generator<Op<unknown> | (() => unknown), T, unknown>;

const REFUSALS = {
  ERR_FS_CP_EINVAL: ['EINVAL', 'Invalid src or dest'],
  ERR_FS_CP_DIR_TO_NON_DIR: ['EISDIR', 'Cannot overwrite non-directory with directory'],
  ERR_FS_CP_NON_DIR_TO_DIR: ['ENOTDIR', 'Cannot overwrite directory with non-directory'],
  ERR_FS_CP_EEXIST: ['EEXIST', 'Target already exists'],
  ERR_FS_CP_SYMLINK_TO_SUBDIRECTORY: ['EINVAL', 'Cannot overwrite symlink in subdirectory of self'],
  ERR_FS_EISDIR: ['EISDIR', 'Path is a directory'],
};

function refuse(code: keyof typeof REFUSALS, message: ByteString, path: ByteString): Error {
  const [posixCode, summary] = REFUSALS[code];
  const info = { code: posixCode, message: fromByteString(message), path: fromByteString(path), syscall: 'cp' };
  return operationError(code, summary, info);
}

function contains(outer: ByteString, inner: ByteString): boolean {
  return posix.join('/', inner, '/').startsWith(posix.join('/', outer, '/'));
}

function copyOptions(given: unknown) {
  const options = objectArgument(given);
  const flag = (name: string, fallback = false) => booleanArgument(options[name], `options.${name}`, fallback);
  const checked = {
    dereference: flag('dereference'),
    errorOnExist: flag('errorOnExist'),
    force: flag('force', true),
    preserveTimestamps: flag('preserveTimestamps'),
    recursive: flag('recursive'),
    verbatimSymlinks: flag('verbatimSymlinks'),
    mode: integerArgument(options.mode ?? 0, 'mode', 0, 7),
    filter: options.filter === undefined ? undefined : functionArgument(options.filter, 'options.filter'),
  };
  if (checked.dereference && checked.verbatimSymlinks) {
    const message = 'Option "dereference" cannot be used in combination with option "verbatimSymlinks"';
    throw typeError('ERR_INCOMPATIBLE_OPTION_PAIR', message);
  }
  return checked;
}

interface Pair {
  from: ByteString;
  to: ByteString;
  source: Status;
  target: Status | undefined;
}

class Copy {
  readonly #context: Context;
  readonly #options: ReturnType<typeof copyOptions>;

  constructor(context: Context, options: unknown) {
    this.#context = context;
    this.#options = copyOptions(options);
  }

  *run(from: ByteString, to: ByteString): Script {
    const pair = yield* this.#examine(from, to);
    if (pair === undefined) return;
    yield* this.#checkAncestors(pair);
    const parent = posix.dirname(to);
    if ((yield* this.#status(parent, 'follow')) === undefined) {
      const mode = this.#context.masked(0o777);
      yield* this.#perform('mkdir', names.makeDirectories(this.#context.session, parent, { mode }), parent);
    }
    yield* this.#copy(pair);
  }

  *#perform<T>(syscall: string, op: Op<T>, path: ByteString, dest?: ByteString): Script<T> {
    return (yield this.#context.as(syscall, op, path, dest)) as T;
  }

  #status(path: ByteString, last: 'follow' | 'link'): Script<Status | undefined> {
    return this.#perform(last === 'link' ? 'lstat' : 'stat', statusIfAny(this.#context, path, last), path);
  }

  /** Gives nothing for a pair that the filter leaves out. */
  *#examine(from: ByteString, to: ByteString): Script<Pair | undefined> {
    const { filter, dereference } = this.#options;
    if (filter !== undefined && !(yield () => filter(fromByteString(from), fromByteString(to)))) return undefined;
    const last = dereference ? 'follow' : 'link';
    const source = yield* this.#status(from, last);
    if (source === undefined) throw traced(systemError('ENOENT', dereference ? 'stat' : 'lstat', from));
    const target = yield* this.#status(to, last);
    const isDirectory = source.inode.kind === Kind.directory;
    if (target?.ino === source.ino) throw refuse('ERR_FS_CP_EINVAL', 'src and dest cannot be the same', to);
    if (target !== undefined && isDirectory !== (target.inode.kind === Kind.directory)) {
      throw isDirectory
        ? refuse('ERR_FS_CP_DIR_TO_NON_DIR', `cannot overwrite non-directory ${to} with directory ${from}`, to)
        : refuse('ERR_FS_CP_NON_DIR_TO_DIR', `cannot overwrite directory ${to} with non-directory ${from}`, to);
    }
    if (isDirectory && contains(from, to)) throw intoItself(from, to, to);
    return { from, to, source, target };
  }

  /** Catches a destination that is inside the source by way of a symlink. */
  *#checkAncestors({ from, to, source }: Pair): Script {
    const sourceParent = posix.resolve('/', from, '..');
    for (let at = posix.resolve('/', to, '..'); at !== '/' && at !== sourceParent; at = posix.dirname(at)) {
      if ((yield* this.#status(at, 'follow')) === undefined) continue;
      const real = yield* this.#perform('stat', names.realPath(this.#context.session, at), at);
      for (let above = real; above !== '/'; above = posix.dirname(above)) {
        if ((yield* this.#status(above, 'follow'))?.ino === source.ino) throw intoItself(from, to, to);
      }
      return;
    }
  }

  #copy(pair: Pair): Script {
    const { kind } = pair.source.inode;
    if (kind === Kind.directory) return this.#copyDirectory(pair);
    return kind === Kind.symlink ? this.#copySymlink(pair) : this.#copyFile(pair);
  }

  *#copyDirectory({ from, to, source, target }: Pair): Script {
    const { session } = this.#context;
    if (!this.#options.recursive) throw refuse('ERR_FS_EISDIR', `${from} is a directory (not copied)`, from);
    if (target === undefined)
      yield* this.#perform('mkdir', names.makeDirectory(session, to, { mode: source.inode.mode }), to);
    const listing = yield* this.#perform('opendir', Listing.open(session, from, {}), from);
    for (;;) {
      const page = yield* this.#perform('readdir', listing.next(), from);
      if (page === undefined) return;
      for (const { name } of page.entries) {
        const pair = yield* this.#examine(posix.join(from, name), posix.join(to, name));
        if (pair !== undefined) yield* this.#copy(pair);
      }
    }
  }

  *#copyFile({ from, to, source, target }: Pair): Script {
    const { session } = this.#context;
    const { force, errorOnExist, mode, preserveTimestamps } = this.#options;
    if (target !== undefined) {
      if (!force && errorOnExist) throw refuse('ERR_FS_CP_EEXIST', `${to} already exists`, to);
      if (!force) return;
      yield* this.#perform('unlink', names.unlink(session, to), to);
    }
    yield copyFile(this.#context, Buffer.from(from, 'latin1'), Buffer.from(to, 'latin1'), mode);
    if (preserveTimestamps) {
      const { atimeMs, mtimeMs } = source.inode;
      yield* this.#perform('utime', changeAt(session, to, 'follow', { atimeMs, mtimeMs }), to);
    }
  }

  *#copySymlink({ from, to, target }: Pair): Script {
    const { session } = this.#context;
    const anchored = (link: ByteString, text: ByteString) =>
      text.startsWith('/') ? text : posix.resolve('/', posix.dirname(link), text);
    const text = yield* this.#perform('readlink', names.readLink(session, from), from);
    const wanted = this.#options.verbatimSymlinks ? text : anchored(from, text);
    if (target?.inode.kind === Kind.symlink) {
      const present = anchored(to, yield* this.#perform('readlink', names.readLink(session, to), to));
      if (contains(wanted, present)) throw intoItself(wanted, present, to);
      const pointee = yield* this.#status(from, 'follow');
      if (pointee?.inode.kind === Kind.directory && contains(present, wanted)) {
        throw refuse('ERR_FS_CP_SYMLINK_TO_SUBDIRECTORY', `cannot overwrite ${present} with ${wanted}`, to);
      }
      yield* this.#perform('unlink', names.unlink(session, to), to);
    }
    yield* this.#perform('symlink', names.symlink(session, wanted, to), wanted, to);
  }
}

function intoItself(from: ByteString, to: ByteString, path: ByteString): Error {
  return refuse('ERR_FS_CP_EINVAL', `cannot copy ${from} to a subdirectory of self ${to}`, path);
}

export function cpScript(context: Context, from: unknown, to: unknown, options?: unknown): Script {
  return new Copy(context, options).run(pathArgument(from, 'src'), pathArgument(to, 'dest'));
}

export async function play(context: Context, script: Script): Promise<void> {
  try {
    let step = script.next();
    while (!step.done) {
      step = script.next(await (typeof step.value === 'function' ? step.value() : context.session.run(step.value)));
    }
  } catch (error) {
    throw traced(error);
  }
}

export function playSync(context: Context, script: Script): void {
  let step = script.next();
  while (!step.done) {
    const answer = typeof step.value === 'function' ? step.value() : context.runSync(step.value);
    if (answer instanceof Promise) {
      const message = 'Expected boolean to be returned from the "filter" function but got an instance of Promise.';
      throw typeError('ERR_INVALID_RETURN_VALUE', message);
    }
    step = script.next(answer);
  }
}
