/** The layout of a tar's header block and of its extended records: V7, ustar, GNU and POSIX (pax). */
import type { ByteString } from '../../base/bytes.js';

export const TAR_BLOCK_BYTES = 512;

const CHECKSUM_AT = 148;
const CHECKSUM_BYTES = 8;
const SPACE = 0x20;

export interface TarHeader {
  /** The type flag, as its character. */
  type: string;
  path: ByteString;
  target: ByteString;
  mode: number;
  uid: number;
  gid: number;
  /** How many bytes follow the header. */
  size: number;
  /** In seconds. */
  mtime: number;
}

/** A key may come more than once, and the order counts. */
export type PaxRecords = Array<[key: string, value: ByteString]>;

export function textAt(bytes: Buffer, at = 0, length = bytes.length): ByteString {
  const end = bytes.indexOf(0, at);
  return bytes.toString('latin1', at, end < 0 ? at + length : Math.min(end, at + length));
}

/** Octal text, or two's complement in base 256 after a set top bit. A blank field is 0, and anything else NaN. */
export function numberAt(block: Buffer, at: number, length: number): number {
  if (block[at] & 0x80) {
    return Number(BigInt.asIntN(8 * length - 1, BigInt(`0x${block.toString('hex', at, at + length)}`)));
  }
  const digits = textAt(block, at, length).trim();
  return /^[0-7]*$/.test(digits) ? Number.parseInt(digits || '0', 8) : Number.NaN;
}

/** Some old programs added the bytes up as signed. */
function hasChecksum(block: Buffer): boolean {
  let sum = 0;
  let highBytes = 0;
  for (let at = 0; at < TAR_BLOCK_BYTES; at++) {
    const byte = at >= CHECKSUM_AT && at < CHECKSUM_AT + CHECKSUM_BYTES ? SPACE : block[at];
    sum += byte;
    highBytes += byte >> 7;
  }
  const stated = numberAt(block, CHECKSUM_AT, CHECKSUM_BYTES);
  return stated === sum || stated === sum - 256 * highBytes;
}

/** Gives `undefined` for a block that is no header. */
export function decodeHeader(block: Buffer): TarHeader | undefined {
  if (block.length < TAR_BLOCK_BYTES || !hasChecksum(block)) return undefined;
  // GNU's own format keeps times and a sparse map where ustar has the start of a long path.
  const prefix = block.toString('latin1', 257, 263) === 'ustar\0' ? textAt(block, 345, 155) : '';
  return {
    type: block[156] === 0 ? '0' : String.fromCharCode(block[156]),
    path: (prefix && `${prefix}/`) + textAt(block, 0, 100),
    target: textAt(block, 157, 100),
    mode: numberAt(block, 100, 8) & 0o7777,
    uid: numberAt(block, 108, 8),
    gid: numberAt(block, 116, 8),
    size: numberAt(block, 124, 12),
    mtime: numberAt(block, 136, 12),
  };
}

/** Each record is "length key=value\n", and its length counts all of that. Gives `undefined` where one is not. */
export function decodePax(bytes: Buffer): PaxRecords | undefined {
  const text = bytes.toString('latin1');
  const start = /(\d+) ([^=]*)=/y;
  const records: PaxRecords = [];
  for (let at = 0; at < text.length && text[at] !== '\0'; ) {
    start.lastIndex = at;
    const [, length, key] = start.exec(text) ?? [];
    at += Number(length);
    if (!(at > start.lastIndex) || text[at - 1] !== '\n') return undefined;
    records.push([key, text.slice(start.lastIndex, at - 1)]);
  }
  return records;
}

/** The header with what its records say in place of its own fields. An empty record says nothing. */
export function withPax(header: TarHeader, pax: Map<string, ByteString>): TarHeader {
  const number = (key: 'uid' | 'gid' | 'size' | 'mtime') => (pax.get(key) ? Number(pax.get(key)) : header[key]);
  return {
    ...header,
    path: pax.get('GNU.sparse.name') || pax.get('path') || header.path,
    target: pax.get('linkpath') || header.target,
    uid: number('uid'),
    gid: number('gid'),
    size: number('size'),
    mtime: number('mtime'),
  };
}
