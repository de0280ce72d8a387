/** Reading a bucket's keys. Whatever is written meanwhile, a read gives one version whole. */
import { constants } from 'node:buffer';
import { asBuffer, type ByteString } from '../../base/bytes.js';
import { coded, codeOf } from '../../base/errors.js';
import { MAX_FILE_BYTES } from '../../base/limits.js';
import { type Op, spawn, waitAll } from '../../base/op.js';
import { type Cached, MISS } from '../../lookup/cache-reader.js';
import type { Detail, Listed } from '../../protocol/messages.js';
import { type Entry, InodeFlag, Kind } from '../../protocol/nodes.js';
import { outageBehind } from '../../protocol/relocate.js';
import type { HeldValue } from '../owned-hold.js';
import { call } from '../router.js';
import type { Session } from '../session.js';
import type { Shard } from './shards.js';

export const TO_THE_END = MAX_FILE_BYTES;
const PAGE_KEYS = 256;

export interface KeyDetail {
  name: ByteString;
  entry: Entry;
  detail: Detail;
}

export function cachedValue(
  session: Session,
  { node }: Shard,
  name: ByteString,
  start: number,
  end: number,
): Cached<Buffer | undefined> {
  const cache = session.transport.cache(node.partition);
  return cache === undefined ? MISS : cache.get(node.ino, name, start, end);
}

/** The bytes from `start` up to `end`. */
export function* readValue(
  session: Session,
  shard: Shard,
  name: ByteString,
  start: number,
  end: number,
): Op<Buffer | undefined> {
  const found = yield* call(session.transport, shard.node, 'get', { dir: shard.node.ino, name, start, end });
  if (found?.entry.kind !== Kind.file) return undefined;
  const { entry, local } = found;
  if (local === undefined) {
    const held = yield* holdValue(session, shard, name);
    return held && (yield* readHeld(session, held, Buffer.alloc(0), start, end));
  }
  const first = asBuffer(local.data);
  if (first.length >= Math.min(end, local.size) - start) return first;
  session.files.noteHold(entry, local.version);
  return yield* readHeld(session, { node: entry, inode: local }, first, start, end);
}

export interface ReadInto {
  bytesRead: number;
  /** Of the whole value. */
  size: number;
  version: number;
}

export function cachedInto(
  session: Session,
  { node }: Shard,
  name: ByteString,
  start: number,
  target: Buffer,
): Cached<ReadInto | undefined> {
  const cache = session.transport.cache(node.partition);
  const read = cache === undefined ? MISS : cache.get(node.ino, name, start, start + target.length, target);
  if (read === MISS || read === undefined) return read;
  return { bytesRead: read.length, size: cache!.size, version: cache!.version };
}

/** Fills `target` with one version's bytes from `start` on, as far as they go. */
export function* readInto(
  session: Session,
  shard: Shard,
  name: ByteString,
  start: number,
  target: Buffer,
): Op<ReadInto | undefined> {
  const request = { dir: shard.node.ino, name, start, end: Math.min(start + target.length, TO_THE_END) };
  const found = yield* call(session.transport, shard.node, 'get', request, target);
  if (found?.entry.kind !== Kind.file) return undefined;
  const { entry, local } = found;
  const held = local === undefined ? yield* holdValue(session, shard, name) : { node: entry, inode: local };
  if (held === undefined) return undefined;
  const { size, version } = held.inode;
  const bytesRead = Math.max(0, Math.min(target.length, size - start));
  const done = local?.data.length ?? 0;
  if (local !== undefined && done === bytesRead) return { bytesRead, size, version };
  if (local !== undefined) session.files.noteHold(entry, version);
  try {
    yield* session.files.read(held.node, start + done, target.subarray(done, bytesRead), { version });
    return { bytesRead, size, version };
  } finally {
    spawn(session.files.release(held.node, version));
  }
}

function* readHeld(
  session: Session,
  { node, inode }: HeldValue,
  first: Buffer,
  start: number,
  end: number,
): Op<Buffer> {
  try {
    const stop = Math.min(end, inode.size);
    if (stop - start > constants.MAX_LENGTH) {
      throw coded(
        'EFBIG',
        `the value has ${inode.size} bytes, more than a Buffer holds; read it as a stream or in ranges`,
      );
    }
    return yield* session.files.readRest(node, first, start, stop, inode.version);
  } finally {
    spawn(session.files.release(node, inode.version));
  }
}

export function holdValue(session: Session, shard: Shard, name: ByteString): Op<HeldValue | undefined> {
  return session.retrying(() => holdOnce(session, shard, name));
}

function* holdOnce(session: Session, shard: Shard, name: ByteString): Op<HeldValue | undefined> {
  const entry = yield* session.names.lookup(shard.node, name);
  if (entry?.kind !== Kind.file) return undefined;
  const inode = yield* session.files.hold(entry, true);
  try {
    // A file that had been renamed away by then may hold bytes that the key never had.
    if (inode.flags & InodeFlag.renamed) yield* confirmEntry(session, shard, name, entry);
  } catch (error) {
    spawn(session.files.release(entry, inode.version));
    throw error;
  }
  return { node: entry, inode };
}

function* confirmEntry(session: Session, shard: Shard, name: ByteString, { ino, expiresAtMs }: Entry): Op {
  const present = yield* session.names.lookup(shard.node, name);
  if (present?.ino !== ino || present.expiresAtMs !== expiresAtMs) throw coded('EAGAIN', 'the key changed meanwhile');
}

export function describeKey(session: Session, shard: Shard, name: ByteString): Op<KeyDetail | undefined> {
  return session.retrying(() => describeOnce(session, shard, name));
}

function* describeOnce(session: Session, shard: Shard, name: ByteString): Op<KeyDetail | undefined> {
  const found = yield* session.names.head(shard.node, name);
  if (found?.entry.kind !== Kind.file) return undefined;
  const { entry } = found;
  if (found.detail !== undefined) return { name, entry, detail: found.detail };
  const detail = yield* session.files.describe(entry);
  yield* confirmEntry(session, shard, name, entry);
  return { name, entry, detail };
}

export interface KeyRange {
  prefix: ByteString;
  after: ByteString | undefined;
  reverse: boolean;
  limit: number;
}

interface Cursor {
  shard: Shard;
  after: ByteString | undefined;
  /** What is left of its page, the next name last. */
  rest: Listed[];
}

/** Merges the shards' names in byte order, holding a page of each. */
export class KeyListing {
  readonly #session: Session;
  readonly #range: KeyRange;
  #cursors: Cursor[];
  #left: number;

  constructor(session: Session, shards: Shard[], range: KeyRange) {
    this.#session = session;
    this.#range = range;
    this.#cursors = shards.map((shard) => ({ shard, after: range.after, rest: [] }));
    this.#left = range.limit;
  }

  /** The next keys, perhaps none; undefined at the end. */
  *next(): Op<KeyDetail[] | undefined> {
    if (this.#left === 0) return undefined;
    yield* this.#session.pause();
    yield* waitAll(this.#cursors.filter(({ rest }) => rest.length === 0).map((cursor) => spawn(this.#refill(cursor))));
    const cursors = this.#cursors.filter(({ rest }) => rest.length > 0);
    this.#cursors = cursors;
    if (cursors.length === 0) return undefined;

    const keys: KeyDetail[] = [];
    for (let exhausted = false; !exhausted && this.#left > 0; ) {
      let first = cursors[0];
      for (const other of cursors) if (other !== first && this.#precedes(other, first)) first = other;
      const { name, entry, detail } = first.rest.pop()!;
      exhausted = first.rest.length === 0;
      if (entry.kind !== Kind.file) continue;
      const key = detail === undefined ? yield* describeKey(this.#session, first.shard, name) : { name, entry, detail };
      if (key === undefined) continue;
      keys.push(key);
      this.#left--;
    }
    return keys;
  }

  #precedes(a: Cursor, b: Cursor): boolean {
    return a.rest[a.rest.length - 1].name < b.rest[b.rest.length - 1].name !== this.#range.reverse;
  }

  *#refill(cursor: Cursor): Op {
    const { prefix, reverse } = this.#range;
    const limit = Math.min(PAGE_KEYS, this.#left);
    const page = yield* this.#session.names.page(cursor.shard.node, {
      prefix,
      after: cursor.after,
      limit,
      reverse,
      details: true,
    });
    cursor.after = page.at(-1)?.name;
    cursor.rest = page.reverse();
  }
}

/** By the time that ESTALE gets this far, it is the bucket's own directory that is gone. */
export function asBucketError(error: unknown): unknown {
  if (codeOf(error) !== 'ESTALE') return error;
  return outageBehind(error) ?? coded('ENOENT', 'the bucket or the value has been removed', error);
}
