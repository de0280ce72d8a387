/**
 * Many keys in one reply. They travel as a few packed fields, since an object for each would cost more than finding it.
 *
 * `names`, `metadata` and `values` hold those of the rows one after another. A row is:
 *
 *   u16 state, u16 length of the name, u32 length of the metadata, then f64 inode, expiry, size, version and mtime
 */
import { MAX_KEY_BYTES } from '../base/limits.js';
import { byteString, type Decoded, data, flag, list, optional, struct, u8, u32, whole } from './codec.js';
import { name } from './steps.js';

export const ROW_BYTES = 48;
export const RowField = {
  state: 0,
  name: 2,
  metadata: 4,
  ino: 8,
  expiry: 16,
  size: 24,
  version: 32,
  mtime: 40,
} as const;

export const RowState = {
  /** There is no such key. */
  missing: 0,
  /** The name is what some keys have in common, up to a delimiter. */
  group: 1,
  /** Only the name, the inode's number and the expiry: no more was wanted, or the inode is on another partition. */
  name: 2,
  /** All but the value, which was not wanted or is longer than a piece. */
  head: 3,
  whole: 4,
} as const;
export type RowState = (typeof RowState)[keyof typeof RowState];

/** The least name after a key is that key and a NUL. */
const bound = byteString(MAX_KEY_BYTES + 1);
const ANY_LENGTH = Number.POSITIVE_INFINITY;

/** The keys from `from` on and before `below`. A page ends with the row that takes it past `maxBytes`. */
export const rangeRequest = struct({
  dir: whole,
  from: bound,
  below: optional(bound),
  reverse: flag,
  /** Empty for none. It is looked for after the first `prefixLength` bytes. */
  delimiter: name,
  prefixLength: u32,
  /** The fullest `RowState` that is of use. */
  wants: u8,
  maxRows: u32,
  maxBytes: u32,
});

/** A row without a name for each of the first keys, as many as `maxBytes` allows. */
export const keysRequest = struct({ keys: list(struct({ dir: whole, name })), maxBytes: u32 });

export const keyPage = struct({
  rows: data(ANY_LENGTH),
  names: byteString(ANY_LENGTH),
  metadata: byteString(ANY_LENGTH),
  values: data(ANY_LENGTH),
  /** The next request's `from`, or its `below` in reverse. Absent at the end of the range. */
  next: optional(bound),
});

export type KeyPage = Decoded<typeof keyPage>;
export type RangeRequest = Decoded<typeof rangeRequest>;
export type KeysRequest = Decoded<typeof keysRequest>;

/** The least name that sorts after all that start with `prefix`, whose last byte, being UTF-8, is not 0xff. */
export const successorOf = (prefix: string): string =>
  prefix.slice(0, -1) + String.fromCharCode(prefix.charCodeAt(prefix.length - 1) + 1);
