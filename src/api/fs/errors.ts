/** Errors in the shapes that node:fs gives them. */
import { constants } from 'node:os';
import { inspect } from 'node:util';
import { type ByteString, fromByteString } from '../../base/bytes.js';
import { type CodedError, coded, codeOf, messageOf } from '../../base/errors.js';
import { MAX_PATH_BYTES } from '../../base/limits.js';
import { describeCode, withoutStack } from '../../vfs/refusals.js';

const ERRNO: Record<string, number | undefined> = {
  ...constants.errno,
  ECORRUPT: constants.errno.EIO,
  EINTERNAL: constants.errno.EIO,
  ECLOSED: constants.errno.EBADF,
};

/** For these the code says everything; the store's own words follow the others. */
const SELF_EXPLANATORY = new Set(['ENOENT', 'EEXIST', 'ENOTEMPTY', 'ENOTDIR', 'EISDIR']);

/** How much a message gives of a path that is too long. */
export const QUOTED_BYTES = 128;

function quoted(path: ByteString): string {
  return fromByteString(path.length < MAX_PATH_BYTES ? path : `${path.slice(0, QUOTED_BYTES)}...`);
}

export function systemError(code: string, syscall: string, path?: ByteString, dest?: ByteString, why?: string): Error {
  const fields: Record<string, unknown> = { errno: -(ERRNO[code] ?? constants.errno.EIO), code, syscall };
  const description = describeCode(code);
  let message = `${code}: ${description ?? why ?? 'unknown error'}, ${syscall}`;
  if (path !== undefined) {
    fields.path = fromByteString(path);
    message += ` '${quoted(path)}'`;
  }
  if (dest !== undefined) {
    fields.dest = fromByteString(dest);
    message += ` -> '${quoted(dest)}'`;
  }
  if (why !== undefined && description !== undefined && why !== description && !SELF_EXPLANATORY.has(code)) {
    message += ` (${why})`;
  }
  return Object.assign(
    withoutStack(() => new Error(message)),
    fields,
  );
}

/** A system call's error is made where the reply arrives. This gives it the stack of its caller. */
export function traced(error: unknown): unknown {
  if (error instanceof Error && 'syscall' in error) Error.captureStackTrace(error, traced);
  return error;
}

/** Restates a failure of the store as the failure of a system call. Node's own kinds of error pass unchanged. */
export function restated(error: unknown, syscall: string, path?: ByteString, dest?: ByteString): unknown {
  const code = codeOf(error);
  if (code === undefined || code.includes('_') || 'syscall' in (error as object)) return error;
  return systemError(code, syscall, path, dest, messageOf(error));
}

/** What `rm` and `cp` throw for their own refusals: Node's code, with the POSIX one in `info`. */
export function operationError(
  code: string,
  summary: string,
  info: { code: string; message: string; path: string; syscall: string },
): CodedError {
  const { path, syscall } = info;
  const errno = ERRNO[info.code];
  const error = coded(code, `${summary}: ${syscall} returned ${info.code} (${info.message}) ${path}`);
  return Object.assign(error, { name: 'SystemError', info: { ...info, errno }, errno, syscall, path });
}

export function brief(value: unknown): string {
  const text = inspect(value, { depth: 0, maxStringLength: QUOTED_BYTES });
  return text.length > 128 ? `${text.slice(0, 128)}...` : text;
}

function received(value: unknown): string {
  if (value === null || value === undefined) return String(value);
  if (typeof value === 'function') return `function ${value.name}`;
  if (typeof value !== 'object') return `type ${typeof value} (${brief(value)})`;
  return value.constructor?.name ? `an instance of ${value.constructor.name}` : brief(value);
}

function roleOf(name: string): string {
  return name.includes('.') ? 'property' : 'argument';
}

export function typeError(code: string, message: string): CodedError {
  return Object.assign(new TypeError(message), { code });
}

export function invalidType(name: string, expected: string, value: unknown): CodedError {
  const message = `The "${name}" ${roleOf(name)} must be ${expected}. Received ${received(value)}`;
  return typeError('ERR_INVALID_ARG_TYPE', message);
}

export function invalidValue(name: string, value: unknown, reason = 'is invalid'): CodedError {
  return typeError('ERR_INVALID_ARG_VALUE', `The ${roleOf(name)} '${name}' ${reason}. Received ${brief(value)}`);
}

export function outOfRange(name: string, range: string, value: unknown): CodedError {
  const message = `The value of "${name}" is out of range. It must be ${range}. Received ${brief(value)}`;
  return Object.assign(new RangeError(message), { code: 'ERR_OUT_OF_RANGE' });
}
