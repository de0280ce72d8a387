/**
 * Where Level's entries lie in a bucket. A Level key is any bytes, and a bucket's is 1 to 1,024 bytes of UTF-8.
 *
 * Each byte becomes the character of that number, which keeps the order. The empty key, and any that starts with NUL, gains
 * a NUL in front. A long key is named by its head and a hash of its tail, and its value starts with a u32 length and that
 * tail. So long keys with one head are neighbours in the bucket, in no order among themselves. All this is on the disk.
 */
import { createHash } from 'node:crypto';
import { asBuffer, type ByteString, fromByteString, toByteString } from '../../base/bytes.js';
import { coded } from '../../base/errors.js';

/** A key or a value, as abstract-level hands it over. */
export type Data = string | Uint8Array;

/** Twice this, a NUL and a hash fit a bucket's key. */
export const HEAD_BYTES = 480;
const LENGTH_BYTES = 4;
/** Sorts after every byte of UTF-8. */
const ABOVE_ALL = '\xff';

export const keyOf = (data: Data): ByteString =>
  typeof data === 'string' ? toByteString(data) : asBuffer(data).toString('latin1');

export const isLong = (key: ByteString): boolean => key.length > HEAD_BYTES;

export function nameOf(key: ByteString): ByteString {
  if (isLong(key))
    return groupOf(key) + createHash('sha256').update(key.slice(HEAD_BYTES), 'latin1').digest('base64url');
  return toByteString(key === '' || key.charCodeAt(0) === 0 ? `\0${key}` : key);
}

/** What the names of all long keys with this key's head start with. */
const groupOf = (key: ByteString): ByteString => nameOf(key.slice(0, HEAD_BYTES));

/** The key of a name. Of a long key it gives the head, and then the hash. */
export const keyOfName = (name: ByteString): ByteString =>
  fromByteString(name.charCodeAt(0) === 0 ? name.slice(1) : name);

/** The least name of the keys above `key`, or from `key` on. Of long keys it may take in more. */
export const lowerName = (key: ByteString, inclusive: boolean): ByteString =>
  isLong(key) ? `${groupOf(key)}\0` : inclusive ? nameOf(key) : `${nameOf(key)}\0`;

/** What the names of the keys below `key`, or up to `key`, are below. Of long keys it may take in more. */
export const upperName = (key: ByteString, inclusive: boolean): ByteString =>
  isLong(key) ? groupOf(key) + ABOVE_ALL : inclusive ? `${nameOf(key)}\0` : nameOf(key);

/** A copy, since the caller may reuse its buffer as soon as the call returns. */
export function storedValue(key: ByteString, value: Data): Buffer {
  const bytes = Buffer.from(value as Uint8Array);
  if (!isLong(key)) return bytes;
  const tail = Buffer.allocUnsafe(LENGTH_BYTES + key.length - HEAD_BYTES);
  tail.writeUInt32LE(key.length - HEAD_BYTES);
  tail.write(key.slice(HEAD_BYTES), LENGTH_BYTES, 'latin1');
  return Buffer.concat([tail, bytes]);
}

function endOfTail(stored: Buffer): number {
  const end = stored.length < LENGTH_BYTES ? Number.POSITIVE_INFINITY : LENGTH_BYTES + stored.readUInt32LE();
  if (end > stored.length) throw coded('ECORRUPT', 'the bucket has an entry that bladefs/level did not write');
  return end;
}

export const tailIn = (stored: Buffer): ByteString => stored.toString('latin1', LENGTH_BYTES, endOfTail(stored));

export const valueIn = (key: ByteString, stored: Buffer): Buffer =>
  isLong(key) ? stored.subarray(endOfTail(stored)) : stored;
