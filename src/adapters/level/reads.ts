/** Reads of the bucket that holds a Level database. */
import type { ByteString } from '../../base/bytes.js';
import { type Op, spawn, waitAll } from '../../base/op.js';
import { MISS } from '../../lookup/cache-reader.js';
import { cachedRange } from '../../lookup/head.js';
import { type KeyPage, type RangeRequest, RowState } from '../../protocol/key-page.js';
import { PageRows } from '../../vfs/bucket/key-info.js';
import { readRange } from '../../vfs/bucket/key-listing.js';
import type { KeyRange } from '../../vfs/bucket/key-range.js';
import { cachedValue, readValue, TO_THE_END } from '../../vfs/bucket/key-reads.js';
import { readValues } from '../../vfs/bucket/many-keys.js';
import type { Source } from './instants.js';
import { nameOf, valueIn } from './keys.js';

export interface PageSize {
  count: number;
  /** A page ends with the value that takes it past this. */
  bytes: number;
  /** Whether this thread fills the page if it can. Otherwise the worker does, and this thread is free meanwhile. */
  triesCache: boolean;
}

const LOOKUPS_AT_ONCE = 256;
const MAX_PAGE: PageSize = { count: 1024, bytes: 4 * 1024 * 1024, triesCache: true };

export function* readStored({ session, shard }: Source, name: ByteString): Op<Buffer | undefined> {
  const cached = cachedValue(session, shard, name, 0, TO_THE_END);
  return cached === MISS ? yield* readValue(session, shard, name, 0, TO_THE_END) : cached;
}

export function* readKey(source: Source, key: ByteString): Op<Buffer | undefined> {
  const stored = yield* readStored(source, nameOf(key));
  return stored && valueIn(key, stored);
}

export const readAll = ({ session, shard }: Source, names: ByteString[]): Op<(Buffer | undefined)[]> =>
  readValues(session, [shard], names);

export function* hasAll({ session, shard }: Source, names: ByteString[]): Op<boolean[]> {
  const found: boolean[] = [];
  for (let at = 0; at < names.length; at += LOOKUPS_AT_ONCE) {
    yield* session.pause();
    const lookups = names.slice(at, at + LOOKUPS_AT_ONCE).map((name) => spawn(session.names.lookup(shard.node, name)));
    for (const entry of yield* waitAll(lookups)) found.push(entry !== undefined);
  }
  return found;
}

function requestOf(
  { shard }: Source,
  range: KeyRange,
  reverse: boolean,
  wants: RowState,
  size: PageSize,
): RangeRequest {
  const { from, below } = range;
  const maxRows = Math.min(size.count, MAX_PAGE.count);
  const maxBytes = Math.min(size.bytes, MAX_PAGE.bytes);
  return { dir: shard.node.ino, from, below, reverse, delimiter: '', prefixLength: 0, wants, maxRows, maxBytes };
}

export function* readPage(
  source: Source,
  range: KeyRange,
  reverse: boolean,
  wants: RowState,
  size: PageSize,
): Op<KeyPage> {
  const { session, shard } = source;
  if (size.triesCache) yield* session.pause();
  return yield* readRange(session, shard, requestOf(source, range, reverse, wants, size), size.triesCache);
}

/** Where the range goes on after `count` names, if it does and the cache has them. */
export function cachedNext(source: Source, range: KeyRange, reverse: boolean, count: number): ByteString | undefined {
  const cache = source.session.transport.cache(source.shard.node.partition);
  const page = cache && cachedRange(cache, requestOf(source, range, reverse, RowState.name, { ...MAX_PAGE, count }));
  return page === MISS ? undefined : page?.next;
}

export function* visitRange(source: Source, range: KeyRange, wants: RowState, visit: (row: PageRows) => void): Op {
  for (let from: ByteString | undefined = range.from; from !== undefined; ) {
    const page: KeyPage = yield* readPage(source, { from, below: range.below }, false, wants, MAX_PAGE);
    for (const rows = new PageRows(page); rows.advance(); ) visit(rows);
    from = page.next;
  }
}

export function* sizeOfRange(source: Source, range: KeyRange): Op<number> {
  let bytes = 0;
  yield* visitRange(source, range, RowState.head, ({ name, size }) => {
    bytes += name.length + size;
  });
  return bytes;
}
