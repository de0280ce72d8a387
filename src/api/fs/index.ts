/** Assembles the node:fs face of a session. Every member is a closure, so it works when taken off the object. */

import { Dirent, Stats } from 'node:fs';
import { coded } from '../../base/errors.js';
import { constants } from '../../base/platform/constants.js';
import { nextTick } from '../../base/timers.js';
import { abortError } from '../../vfs/refusals.js';
import type { Session } from '../../vfs/session.js';
import { functionArgument, objectArgument, optionsArgument, timeArgument } from './arguments.js';
import { type Call, Context } from './context.js';
import { cpScript, play, playSync } from './cp.js';
import { Dir, opendir, readdir } from './dir.js';
import { invalidType } from './errors.js';
import * as files from './file-calls.js';
import { handlePromises, type Streams } from './file-handle.js';
import {
  callbackForm,
  deliver,
  type Method,
  named,
  promiseForm,
  syncForm,
  takeCallback,
  withPromisified,
} from './forms.js';
import { allOf, globMatches, globSync } from './glob.js';
import * as paths from './path-calls.js';
import { withoutSignal } from './signals.js';
import { streamsOn } from './streams.js';
import { mkdtempDisposable, mkdtempDisposableSync } from './temporary.js';
import type { FileSystem } from './types.js';
import { utf8StreamOn } from './utf8-stream.js';
import { watch, watchEvents } from './watch.js';
import { fileWatching } from './watch-file.js';

export type { FileHandle, FileSystem, MakeDirectoryOptions } from './types.js';

type Members = Record<string, unknown>;

function pick<T extends object, K extends keyof T & string>(from: T, names: K[]): Array<[K, T[K]]> {
  return names.map((name) => [name, from[name]]);
}

/** In all three forms. */
const PATH_CALLS: Array<[string, Call]> = [
  ...pick(paths, ['access', 'chmod', 'chown', 'copyFile', 'lchown', 'link', 'lstat', 'lutimes', 'mkdir', 'mkdtemp']),
  ...pick(paths, ['readlink', 'realpath', 'rename', 'rm', 'rmdir', 'stat', 'statfs', 'symlink', 'truncate']),
  ...pick(paths, ['unlink', 'utimes']),
  ['opendir', opendir],
  ['readdir', readdir],
];

/** As callbacks and sync calls. Their promise forms deal in `FileHandle`s. */
const FILE_CALLS: Array<[string, Call]> = [
  ...pick(files, ['open', 'close', 'fstat', 'fsync', 'fdatasync']),
  ...pick(files, ['fchmod', 'fchown', 'futimes', 'ftruncate']),
];

/** These call back with two values, which `util.promisify` gives under the two names. */
const TRANSFERS = [
  ['read', files.read, 'bytesRead', 'buffer'],
  ['readv', files.readv, 'bytesRead', 'buffers'],
  ['write', files.write, 'bytesWritten', 'buffer'],
  ['writev', files.writev, 'bytesWritten', 'buffer'],
] as const;

function addTransfers(fs: Members, context: Context): void {
  for (const [name, call, countName, givenName] of TRANSFERS) {
    fs[name] = withPromisified(
      callbackForm(context, name, call, ({ count, given }) => [count, given]),
      async (...args) => {
        const { count, given } = await context.promise(call, args);
        return { [countName]: count, [givenName]: given };
      },
    );
    const syncCall = name === 'read' ? files.readSync : call;
    fs[`${name}Sync`] = named(`${name}Sync`, (...args) => context.callSync(syncCall, args).count);
  }
}

/** The members whose forms differ by more than how they are driven. */
function irregulars(fs: Members, context: Context): Members {
  const { close, stat, truncate, ftruncate } = fs as Record<string, Method>;
  const exists = (path: unknown) => context.promise(paths.exists, [path]).catch(() => false);
  Object.assign(fs.realpath as Method, { native: callbackForm(context, 'realpath', paths.realpathNative) });
  Object.assign(fs.realpathSync as Method, { native: syncForm(context, 'realpath', paths.realpathNative) });
  return {
    stat: named('stat', (...args) => {
      const signal = typeof args[1] === 'object' ? optionsArgument(args[1]).signal : undefined;
      if (signal?.aborted) deliver(takeCallback(args), Promise.reject(abortError(signal)));
      else stat(...args);
    }),
    // Node 20 and 22 take a descriptor here.
    truncate: named('truncate', (...args) => (typeof args[0] === 'number' ? ftruncate : truncate)(...args)),
    truncateSync: named('truncateSync', (...args) =>
      context.callSync(typeof args[0] === 'number' ? files.ftruncate : paths.truncate, args),
    ),
    readFile: callbackForm(context, 'readFile', files.abortableReadFile),
    writeFile: callbackForm(context, 'writeFile', files.abortableWriteFile),
    appendFile: callbackForm(context, 'appendFile', files.abortableAppendFile),
    readFileSync: (path: unknown, options?: unknown) =>
      context.callSync(files.readFile, [path, withoutSignal(options)]),
    writeFileSync: (path: unknown, data: unknown, options?: unknown) =>
      context.callSync(files.writeFile, [path, data, withoutSignal(options)]),
    appendFileSync: (path: unknown, data: unknown, options?: unknown) =>
      context.callSync(files.appendFile, [path, data, withoutSignal(options)]),
    glob: (patterns: unknown, ...rest: unknown[]) => {
      const callback = takeCallback(rest);
      deliver(callback, allOf(globMatches(context, patterns, rest[0])));
    },
    globSync: (patterns: unknown, options?: unknown) => globSync(context, patterns, options),
    mkdtempDisposableSync: (prefix: unknown, options?: unknown) => mkdtempDisposableSync(context, prefix, options),
    _toUnixTimestamp: (time: unknown, name?: string) => timeArgument(time, name) / 1000,
    // Node has these two on macOS only, and programs test for them.
    lchmod: undefined,
    lchmodSync: undefined,
    Utf8Stream: utf8StreamOn(fs),
    lstatSync: syncForm(context, 'lstat', paths.lstatSync),
    mkdirSync: syncForm(context, 'mkdir', paths.mkdirSync),
    existsSync: syncForm(context, 'exists', paths.exists),
    exists: withPromisified((path, callback) => {
      const answer = functionArgument(callback, 'cb');
      exists(path).then((found) => nextTick(answer, found));
    }, exists),
    close: (fd: unknown, callback: unknown = throwIfError) => close(fd, callback),
    cp: (from: unknown, to: unknown, ...rest: unknown[]) => {
      const callback = takeCallback(rest);
      deliver(callback, play(context, cpScript(context, from, to, rest[0])));
    },
    cpSync: (from: unknown, to: unknown, options?: unknown) => playSync(context, cpScript(context, from, to, options)),
    openAsBlob: async (path: unknown, options?: unknown) => {
      const type = objectArgument(options).type || '';
      if (typeof type !== 'string') throw invalidType('options.type', 'of type string', type);
      return new Blob([(await context.promise(files.readFile, [path])) as Buffer], { type });
    },
    watch: (path: unknown, options?: unknown, listener?: unknown) => watch(context, path, options, listener),
    setReadahead: (fd: unknown, enabled: unknown) => files.setReadahead(context, fd, enabled),
  };
}

function throwIfError(error: unknown): void {
  if (error) throw error;
}

function promisesOf(context: Context, streams: Streams): Members {
  return {
    ...Object.fromEntries(PATH_CALLS.map(([name, call]) => [name, promiseForm(context, name, call)])),
    ...handlePromises(context, streams),
    realpath: promiseForm(context, 'realpath', paths.realpathNative),
    cp: async (from: unknown, to: unknown, options?: unknown) => play(context, cpScript(context, from, to, options)),
    watch: (path: unknown, options?: unknown) => watchEvents(context, path, options),
    async *glob(patterns: unknown, options?: unknown) {
      yield* globMatches(context, patterns, options);
    },
    mkdtempDisposable: (prefix: unknown, options?: unknown) => mkdtempDisposable(context, prefix, options),
    lchmod: async () => {
      throw coded('ERR_METHOD_NOT_IMPLEMENTED', 'The lchmod() method is not implemented');
    },
    constants,
  };
}

export function createFs(session: Session): FileSystem {
  const context = new Context(session);
  const { F_OK, R_OK, W_OK, X_OK } = constants;
  const fs: Members = { constants, F_OK, R_OK, W_OK, X_OK, Stats, Dirent, Dir };
  for (const [name, call] of [...PATH_CALLS, ...FILE_CALLS]) {
    fs[name] = callbackForm(context, name, call);
    fs[`${name}Sync`] = syncForm(context, name, call);
  }
  addTransfers(fs, context);
  const streams = streamsOn(context, fs);
  Object.assign(fs, irregulars(fs, context), streams, fileWatching(context), {
    promises: promisesOf(context, streams),
  });
  return fs as unknown as FileSystem;
}
