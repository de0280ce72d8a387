/** The many argument lists of `read` and `write`, reduced to some bytes and a position. */
import { asBuffer } from '../../base/bytes.js';
import type { Position } from '../../vfs/fs/handles.js';
import { dataArgument, integerArgument, type Options, objectArgument, VIEW_TYPES } from './arguments.js';
import { invalidType, invalidValue, outOfRange } from './errors.js';

const DEFAULT_READ_BYTES = 16_384;

export interface Transfer {
  /** The caller's own argument, which results hand back. */
  given: unknown;
  parts: Buffer[];
  position: Position;
}

function span(view: ArrayBufferView, offset: number, length: number): Buffer {
  if (length < 0) throw outOfRange('length', '>= 0', length);
  if (length > view.byteLength - offset) throw outOfRange('length', `<= ${view.byteLength - offset}`, length);
  if (offset === 0 && length === view.byteLength) return asBuffer(view);
  return Buffer.from(view.buffer, view.byteOffset + offset, length);
}

function readPosition(value: unknown): Position {
  if (value === undefined || value === null) return null;
  if (typeof value === 'bigint') {
    if (value < -1n || value >= 2n ** 63n) throw outOfRange('position', `>= -1 && <= ${2n ** 63n - 1n}`, value);
    return value < 0n ? null : Number(value);
  }
  if (typeof value !== 'number') throw invalidType('position', 'of type bigint or integer', value);
  return integerArgument(value, 'position', -1) < 0 ? null : value;
}

/** Writes and vectored calls take anything that is not an offset to mean the handle's position. */
function lenientPosition(value: unknown): Position {
  const position = typeof value === 'bigint' ? Number(value) : value;
  return Number.isSafeInteger(position) && (position as number) >= 0 ? (position as number) : null;
}

function spanOptions(second: unknown, length: unknown, position: unknown): Options {
  return typeof second === 'object' && second !== null ? objectArgument(second) : { offset: second, length, position };
}

/** `(buffer, offset, length, position)`, `(buffer, options)`, or `(options)` where `bufferOptional`. */
export function readTransfer(args: unknown[], bufferOptional: boolean): Transfer {
  let [given] = args;
  let options: Options;
  if (bufferOptional && !ArrayBuffer.isView(given)) {
    options = objectArgument(given ?? undefined);
    given = options.buffer === undefined ? Buffer.alloc(DEFAULT_READ_BYTES) : options.buffer;
  } else if (!bufferOptional && args.length === 2) options = objectArgument(args[1] ?? undefined);
  else options = spanOptions(args[1], args[2], args[3]);
  if (!ArrayBuffer.isView(given)) throw invalidType('buffer', VIEW_TYPES, given);
  const offset = integerArgument(options.offset ?? 0, 'offset', 0);
  const length = Math.trunc(Number(options.length ?? given.byteLength - offset)) || 0;
  if (length === 0) return { given, parts: [], position: null };
  if (given.byteLength === 0) throw invalidValue('buffer', given, 'is empty and cannot be written');
  return { given, parts: [span(given, offset, length)], position: readPosition(options.position) };
}

/** `(buffer, offset, length, position)`, `(buffer, options)` or `(string, position, encoding)`. */
export function writeTransfer(args: unknown[]): Transfer {
  const [given] = args;
  if (!ArrayBuffer.isView(given)) {
    const encoding = typeof args[2] === 'string' && Buffer.isEncoding(args[2]) ? args[2] : 'utf8';
    const bytes = dataArgument(given, encoding, 'buffer');
    if (encoding === 'hex' && (given as string).length % 2 !== 0) {
      throw invalidValue('encoding', encoding, `is invalid for data of length ${(given as string).length}`);
    }
    return { given, parts: [bytes], position: lenientPosition(args[1]) };
  }
  const options = spanOptions(args[1], args[2], args[3]);
  const offset = integerArgument(options.offset ?? 0, 'offset', 0);
  if (offset > given.byteLength) throw outOfRange('offset', `<= ${given.byteLength}`, offset);
  const length = typeof options.length === 'number' ? options.length : given.byteLength - offset;
  const part = span(given, offset, integerArgument(length, 'length'));
  return { given, parts: [part], position: lenientPosition(options.position) };
}

export function vectorTransfer([given, position]: unknown[]): Transfer {
  if (!Array.isArray(given) || !given.every(ArrayBuffer.isView)) {
    throw invalidType('buffers', 'an ArrayBufferView[]', given);
  }
  return { given, parts: given.map(asBuffer), position: lenientPosition(position) };
}
