/** Reading a bucket's keys. Whatever is written meanwhile, a read gives one version whole. */
import { constants } from 'node:buffer';
import { asBuffer, type ByteString, fromByteString } from '../../base/bytes.js';
import { coded, codeOf } from '../../base/errors.js';
import { MAX_FILE_BYTES } from '../../base/limits.js';
import { type Op, spawn } from '../../base/op.js';
import { type Cached, MISS } from '../../lookup/cache-reader.js';
import { cachedEntry } from '../../lookup/head.js';
import { RowState } from '../../protocol/key-page.js';
import { type Entry, InodeFlag, Kind } from '../../protocol/nodes.js';
import { outageBehind } from '../../protocol/relocate.js';
import type { HeldValue } from '../owned-hold.js';
import { call } from '../router.js';
import type { Session } from '../session.js';
import { entryOf, type KeyDetail, type KeyEntry, PageRows } from './key-info.js';
import type { Shard } from './shards.js';

export const TO_THE_END = MAX_FILE_BYTES;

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
    const held = yield* holdKey(session, shard, name);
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
  const held = local === undefined ? yield* holdKey(session, shard, name) : { node: entry, inode: local };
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

/** Holds the version that the key has now, and describes it. */
export function holdKey(session: Session, shard: Shard, name: ByteString): Op<(HeldValue & KeyDetail) | undefined> {
  return session.retrying(() => holdOnce(session, shard, name));
}

function* holdOnce(session: Session, shard: Shard, name: ByteString): Op<(HeldValue & KeyDetail) | undefined> {
  const found = yield* call(session.transport, shard.node, 'holdKey', { dir: shard.node.ino, name });
  if (found?.entry.kind !== Kind.file) return undefined;
  const { entry } = found;
  if (found.detail !== undefined) {
    session.files.noteHold(entry, found.detail.inode.version);
    return { name, entry, detail: found.detail, node: entry, inode: found.detail.inode };
  }
  const inode = yield* session.files.hold(entry, true);
  try {
    // No put reuses an inode that is held, so its metadata is still that of the held version.
    const metadata = inode.flags & InodeFlag.metadata ? (yield* session.files.describe(entry)).metadata : '';
    // A file that has been renamed away may hold bytes that the key never had.
    if (inode.flags & (InodeFlag.renamed | InodeFlag.metadata)) yield* confirmEntry(session, shard, name, entry);
    return { name, entry, detail: { inode, metadata, firstBlock: 0 }, node: entry, inode };
  } catch (error) {
    spawn(session.files.release(entry, inode.version));
    throw error;
  }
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

export function* readEntry(session: Session, shard: Shard, name: ByteString): Op<KeyEntry | undefined> {
  const { node } = shard;
  const cache = session.transport.cache(node.partition);
  const cached = cache === undefined ? MISS : cachedEntry(cache, node.ino, name);
  if (cached !== MISS) return cached && entryOf({ name, ...cached }, cached.value);
  const rows = new PageRows(
    yield* call(session.transport, node, 'getKeys', { keys: [{ dir: node.ino, name }], maxBytes: 0 }),
  );
  rows.advance();
  if (rows.state === RowState.missing) return undefined;
  if (rows.state === RowState.whole) return Object.assign(rows.info() as KeyEntry, { key: fromByteString(name) });
  const held = yield* holdKey(session, shard, name);
  return held && entryOf(held, yield* readHeld(session, held, Buffer.alloc(0), 0, TO_THE_END));
}

/** By the time that ESTALE gets this far, it is the bucket's own directory that is gone. */
export function asBucketError(error: unknown): unknown {
  if (codeOf(error) !== 'ESTALE') return error;
  return outageBehind(error) ?? coded('ENOENT', 'the bucket or the value has been removed', error);
}
