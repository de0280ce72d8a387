/** Accepts the arguments that node:fs accepts, and refuses the others with the same codes. */

import { fileURLToPath } from 'node:url';
import { types } from 'node:util';
import { asBuffer, type ByteString, fromByteString, toByteString } from '../../base/bytes.js';
import { MAX_PATH_BYTES } from '../../base/limits.js';
import { constants } from '../../base/platform/constants.js';
import { dateMs } from '../../base/timers.js';
import { invalidType, invalidValue, outOfRange, QUOTED_BYTES } from './errors.js';

const { O_RDONLY, O_WRONLY, O_RDWR, O_CREAT, O_EXCL, O_TRUNC, O_APPEND, O_SYNC } = constants;

export const MAX_INT32 = 2 ** 31 - 1;
export const MAX_UINT32 = 2 ** 32 - 1;
export const VIEW_TYPES = 'an instance of Buffer, TypedArray, or DataView';
export const DATA_TYPES = `of type string or ${VIEW_TYPES}`;

export type Encoding = BufferEncoding | 'buffer';

export interface Options {
  encoding?: Encoding | null;
  signal?: AbortSignal;
  [name: string]: unknown;
}

const LONGEST_READ = 4 * MAX_PATH_BYTES;
const NO_OPTIONS: Options = Object.freeze({});

function isUrl(value: unknown): value is URL {
  const url = value as { href?: unknown; protocol?: unknown; auth?: unknown; path?: unknown } | null | undefined;
  return Boolean(url?.href && url.protocol && url.auth === undefined && url.path === undefined);
}

/**
 * Stands in for a path that is too long even to read. It fails as that path would, in the call's own form. Its last name
 * is too long by itself, so that no tidying of `.` and `..` can make it the path of some other file.
 */
function overlong(start: ByteString): ByteString {
  return start.replaceAll('\0', '?') + '.'.repeat(MAX_PATH_BYTES);
}

export function pathArgument(value: unknown, name = 'path'): ByteString {
  let bytes: ByteString;
  if (typeof value === 'string') {
    if (value.length > LONGEST_READ) return overlong(toByteString(value.slice(0, QUOTED_BYTES)));
    bytes = toByteString(value);
  } else if (types.isUint8Array(value)) {
    if (value.length > LONGEST_READ) return overlong(asBuffer(value).toString('latin1', 0, QUOTED_BYTES));
    bytes = asBuffer(value).toString('latin1');
  } else if (isUrl(value))
    return pathArgument(value.href.length > 3 * LONGEST_READ ? value.href : fileURLToPath(value), name);
  else throw invalidType(name, 'of type string or an instance of Buffer or URL', value);
  if (bytes.includes('\0')) throw invalidValue(name, value, 'must be a string, Uint8Array, or URL without null bytes');
  return bytes;
}

/** A name or a path in the encoding that the caller asked for. */
export function encodeName(bytes: ByteString, encoding: Options['encoding']): string | Buffer {
  if (!encoding || encoding === 'utf8') return fromByteString(bytes);
  const buffer = Buffer.from(bytes, 'latin1');
  return encoding === 'buffer' ? buffer : buffer.toString(encoding);
}

export function integerArgument(
  value: unknown,
  name: string,
  min = Number.MIN_SAFE_INTEGER,
  max = Number.MAX_SAFE_INTEGER,
): number {
  if (typeof value !== 'number') throw invalidType(name, 'of type number', value);
  if (!Number.isInteger(value)) throw outOfRange(name, 'an integer', value);
  if (value < min || value > max) throw outOfRange(name, `>= ${min} && <= ${max}`, value);
  return value;
}

export function fdArgument(value: unknown): number {
  return integerArgument(value, 'fd', 0, MAX_INT32);
}

export function booleanArgument(value: unknown, name: string, fallback?: boolean): boolean {
  const given = value === undefined ? fallback : value;
  if (typeof given !== 'boolean') throw invalidType(name, 'of type boolean', value);
  return given;
}

export type Callback = (...results: unknown[]) => void;

export function functionArgument(value: unknown, name: string): Callback {
  if (typeof value !== 'function') throw invalidType(name, 'of type function', value);
  return value as Callback;
}

export function objectArgument(value: unknown, name = 'options'): Options {
  if (value === undefined) return NO_OPTIONS;
  if (typeof value !== 'object' || value === null || Array.isArray(value)) {
    throw invalidType(name, 'of type object', value);
  }
  return value as Options;
}

/** Options that may also be given as the name of an encoding. */
export function optionsArgument(value: unknown): Options {
  if (value === undefined || value === null || typeof value === 'function') return NO_OPTIONS;
  if (typeof value !== 'string' && typeof value !== 'object') {
    throw invalidType('options', 'one of type string or object', value);
  }
  const options = (typeof value === 'string' ? { encoding: value } : value) as Options;
  const { encoding, signal } = options;
  if (encoding && encoding !== 'buffer' && !Buffer.isEncoding(encoding)) {
    throw invalidValue('encoding', encoding, 'is invalid encoding');
  }
  if (signal !== undefined && (signal === null || typeof signal !== 'object' || !('aborted' in signal))) {
    throw invalidType('options.signal', 'an instance of AbortSignal', signal);
  }
  return options;
}

export function modeArgument(value: unknown, fallback?: number): number {
  const mode = value ?? fallback;
  if (typeof mode !== 'string') return integerArgument(mode, 'mode', 0, MAX_UINT32) & 0o7777;
  if (!/^[0-7]+$/.test(mode)) throw invalidValue('mode', mode, 'must be a 32-bit unsigned integer or an octal string');
  return modeArgument(Number.parseInt(mode, 8));
}

/** The mode of `access` or `copyFile`: three flag bits. */
export function bitsArgument(value: unknown): number {
  if (value === undefined || value === null) return 0;
  if (typeof value !== 'number') throw invalidType('mode', 'of type number', value);
  return integerArgument(Math.trunc(value), 'mode', 0, 7);
}

/** -1 leaves an id as it is. */
export function ownerArguments(uid: unknown, gid: unknown): { uid?: number; gid?: number } {
  const id = (value: unknown, name: string) => {
    const given = integerArgument(value, name, -1, MAX_UINT32);
    return given === -1 || given === MAX_UINT32 ? undefined : given;
  };
  return { uid: id(uid, 'uid'), gid: id(gid, 'gid') };
}

/** Seconds or a Date, as milliseconds. Node takes a negative number to mean now. */
export function timeArgument(value: unknown, name = 'time'): number {
  if (types.isDate(value)) return value.getTime();
  if (typeof value === 'string' && !Number.isNaN(Number(value))) return Number(value) * 1000;
  if (typeof value !== 'number' || !Number.isFinite(value)) {
    throw invalidType(name, 'an instance of Date or a time in seconds', value);
  }
  return value < 0 ? dateMs() : value * 1000;
}

export function lengthArgument(value: unknown): number {
  return value === undefined ? 0 : Math.max(0, integerArgument(value, 'len'));
}

const FLAGS = new Map<unknown, number>([
  ['r', O_RDONLY],
  ['r+', O_RDWR],
]);
for (const [plus, access] of [['', O_WRONLY] as const, ['+', O_RDWR] as const]) {
  const write = access | O_CREAT | O_TRUNC;
  const append = access | O_CREAT | O_APPEND;
  FLAGS.set(`w${plus}`, write).set(`a${plus}`, append);
  const modified = {
    wx: write | O_EXCL,
    ax: append | O_EXCL,
    as: append | O_SYNC,
    rs: FLAGS.get(`r${plus}`)! | O_SYNC,
  };
  for (const [letters, flags] of Object.entries(modified)) {
    FLAGS.set(letters + plus, flags).set(letters[1] + letters[0] + plus, flags);
  }
}

export function flagsArgument(value: unknown): number {
  if (typeof value === 'number') return integerArgument(value, 'flags', -MAX_INT32 - 1, MAX_INT32);
  const flags = FLAGS.get(value ?? 'r');
  if (flags === undefined) throw invalidValue('flags', value);
  return flags;
}

export function dataArgument(value: unknown, encoding: unknown, name = 'data'): Buffer {
  if (ArrayBuffer.isView(value)) return asBuffer(value);
  if (typeof value !== 'string') throw invalidType(name, DATA_TYPES, value);
  return Buffer.from(value, (encoding || 'utf8') as BufferEncoding);
}
