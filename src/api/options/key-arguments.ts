/** The types and checks of what a bucket's calls are given. */
import { isUint8Array } from 'node:util/types';
import { type ByteString, toByteString } from '../../base/bytes.js';
import { coded, messageOf } from '../../base/errors.js';
import { MAX_KEY_BYTES, MAX_METADATA_BYTES, MAX_NAME_BYTES } from '../../base/limits.js';
import type { Durability } from '../../protocol/nodes.js';
import type { Bounds } from '../../vfs/bucket/key-range.js';
import { TO_THE_END } from '../../vfs/bucket/key-reads.js';
import { mustBe } from './shapes.js';

/** Text is stored as UTF-8. */
export type Value = string | Uint8Array | ValueStream;

/** Stored as it comes, whatever the bucket's encoding. */
export type ValueStream = AsyncIterable<string | Uint8Array>;

export interface WriteOptions {
  /** What the write must survive before it resolves. Default: `'synced'`. */
  durability?: Durability;
  signal?: AbortSignal;
}

export interface DeleteOptions extends WriteOptions {
  /** ECONFLICT unless the key is at this version. */
  ifVersion?: number;
}

export interface UploadOptions extends WriteOptions {
  /** ETIMEDOUT if a value that is a stream gives nothing for this long. Default: a minute. `Infinity` for no limit. */
  stallTimeoutMs?: number;
}

export interface PutOptions extends DeleteOptions, UploadOptions {
  /** Kept as JSON, of at most 8 KiB. */
  metadata?: unknown;
  /** The key goes by itself after this long. */
  ttlMs?: number;
  /** ECONFLICT if the key exists. */
  ifAbsent?: boolean;
}

export interface UpdateOptions extends WriteOptions {
  /** Default: the key keeps what it has. */
  metadata?: unknown;
  /** Default: the key keeps its expiry. `Infinity` ends that. */
  ttlMs?: number;
  /** How often it is tried again before ECONFLICT. Default: until it succeeds. */
  retries?: number;
}

/** A key must meet all that are given. Keys compare by the bytes of their UTF-8. */
export interface KeyBounds {
  prefix?: string;
  gt?: string;
  gte?: string;
  lt?: string;
  lte?: string;
}

export interface ClearOptions extends WriteOptions, KeyBounds {}

export type BatchOperation<V = Value> =
  | ({ type: 'put'; key: string; value: V | ValueStream } & Omit<PutOptions, keyof UploadOptions>)
  | { type: 'delete'; key: string; ifVersion?: number };

/** Byte offsets. `end` is inclusive. */
export interface Range {
  start?: number;
  end?: number;
}

export interface ListOptions extends KeyBounds {
  /** Start with what follows this key or group, in the direction of the listing. */
  after?: string;
  limit?: number;
  reverse?: boolean;
}

/** Some three centuries. */
const MAX_TTL_MS = 1e13;

/** Text as UTF-8 bytes. A lone surrogate has none, and would be stored as some other key. */
export function checkText(text: unknown, what: string, maxBytes = MAX_KEY_BYTES): ByteString {
  if (typeof text !== 'string') throw mustBe(what, 'a string', text);
  const bytes = text.length > maxBytes ? text : toByteString(text);
  if (bytes.length > maxBytes) throw coded('ENAMETOOLONG', `${what} is longer than ${maxBytes} bytes`);
  if (bytes !== text && !text.isWellFormed()) throw coded('EINVAL', `${what} is not well-formed Unicode`);
  return bytes;
}

export function checkKey(key: unknown, what = 'the key'): ByteString {
  if (key === '') throw coded('EINVAL', `${what} is empty`);
  return checkText(key, what);
}

export const BOUND_KEYS = ['prefix', 'gt', 'gte', 'lt', 'lte'] as const;

export const checkOptionalText = (text: unknown, what: string): ByteString | undefined =>
  text === undefined ? undefined : checkText(text, what);

export const checkBounds = (options: KeyBounds | undefined): Bounds =>
  Object.fromEntries(BOUND_KEYS.map((name) => [name, checkOptionalText(options?.[name], name)]));

export function checkBucketName(name: string): ByteString {
  const bytes = checkText(name, "the bucket's name", MAX_NAME_BYTES);
  if (/^\.{0,2}$|[/\0]/.test(name)) throw mustBe("the bucket's name", "a file name, without '/' or NUL", name);
  return bytes;
}

export function checkBytes(value: unknown, what: string, expected = 'a string or a Uint8Array'): Uint8Array {
  if (isUint8Array(value)) return value;
  if (typeof value === 'string') return Buffer.from(value);
  throw mustBe(what, expected, value);
}

export function checkMetadata(metadata: unknown): ByteString {
  if (metadata === undefined) return '';
  let json: string | undefined;
  try {
    json = JSON.stringify(metadata);
  } catch (error) {
    throw coded('EINVAL', `metadata cannot be written as JSON: ${messageOf(error)}`, error);
  }
  if (json === undefined || metadata instanceof Map || metadata instanceof Set)
    throw mustBe('metadata', 'what JSON can hold', metadata);
  const bytes = json.length > MAX_METADATA_BYTES ? json : toByteString(json);
  if (bytes.length > MAX_METADATA_BYTES)
    throw coded('E2BIG', `metadata takes more than ${MAX_METADATA_BYTES} bytes as JSON`);
  return bytes;
}

/** 0 for none. */
export function checkTtl(ttlMs: unknown): number {
  if (ttlMs === undefined || ttlMs === Number.POSITIVE_INFINITY) return 0;
  if (typeof ttlMs !== 'number' || !(ttlMs > 0)) throw mustBe('ttlMs', 'a positive number', ttlMs);
  return Math.min(MAX_TTL_MS, Math.ceil(ttlMs));
}

export function checkStallTimeout(ms: unknown): number | undefined {
  if (ms === undefined || (typeof ms === 'number' && ms > 0)) return ms;
  throw mustBe('stallTimeoutMs', 'a positive number', ms);
}

export function checkCount(count: unknown, what: string): number | undefined {
  if (count === undefined || (Number.isSafeInteger(count) && (count as number) >= 0))
    return count as number | undefined;
  throw mustBe(what, 'a whole number, 0 or more', count);
}

/** As `checkCount`, where Infinity means no bound. */
export const checkBound = (bound: unknown, what: string): number =>
  bound === Number.POSITIVE_INFINITY ? bound : (checkCount(bound, what) ?? Number.POSITIVE_INFINITY);

export function checkFlag(flag: unknown, what: string): boolean {
  if (flag === undefined || typeof flag === 'boolean') return flag === true;
  throw mustBe(what, 'true or false', flag);
}

/** Whether the write must be synced. */
export function checkDurability(durability: unknown): boolean {
  if (durability === undefined || durability === 'synced' || durability === 'written') return durability !== 'written';
  throw mustBe('durability', "'synced' or 'written'", durability);
}

export function checkSignal(signal: unknown): AbortSignal | undefined {
  if (signal === undefined || typeof (signal as AbortSignal | null)?.aborted === 'boolean')
    return signal as AbortSignal | undefined;
  throw mustBe('signal', 'an AbortSignal', signal);
}

/** With the end made exclusive. */
export function checkRange(range: Range | undefined): { start: number; end: number } {
  const start = checkCount(range?.start, 'start') ?? 0;
  const last = checkBound(range?.end, 'end');
  if (last < start) throw coded('EINVAL', `the range ends at ${last}, before its start at ${start}`);
  return { start: Math.min(start, TO_THE_END), end: Math.min(last + 1, TO_THE_END) };
}
