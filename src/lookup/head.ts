/** Reads names together with their inodes from a partition's cache, all as they were at one instant. */
import { type ByteString, ownedCopy } from '../base/bytes.js';
import { type KeyPage, type RangeRequest, RowState } from '../protocol/key-page.js';
import type { Detail, Reply } from '../protocol/messages.js';
import { type Entry, Kind } from '../protocol/nodes.js';
import { type Cached, type CacheReader, MISS } from './cache-reader.js';
import { type PageSource, pageOfRange } from './key-pages.js';

export function cachedHead(cache: CacheReader, dir: number, name: ByteString): Cached<Reply<'head'>> {
  return cache.consistently(() => {
    const entry = cache.lookup(dir, name);
    if (entry === undefined || entry === MISS) return entry;
    const detail = entry.partition === cache.queries.partition ? cache.describe(entry.ino) : undefined;
    return detail === MISS ? MISS : { entry, detail };
  }, 0);
}

/** The same with a file's bytes. A file on another partition is a `MISS`. */
export function cachedEntry(
  cache: CacheReader,
  dir: number,
  name: ByteString,
): Cached<{ entry: Entry; detail: Detail; value: Buffer } | undefined> {
  return cache.consistently(() => {
    const found = cachedHead(cache, dir, name);
    if (found === MISS) return MISS;
    if (found?.entry.kind !== Kind.file) return undefined;
    const { entry, detail } = found;
    const value = detail === undefined ? MISS : cache.read(entry.ino, 0, detail.inode.size);
    return value === MISS ? MISS : { entry, detail: detail!, value };
  }, 0);
}

export function cachedRange(cache: CacheReader, request: RangeRequest): Cached<KeyPage> {
  // The worker charges a page's values to a ceiling on bytes.
  if (cache.meter !== undefined && request.wants === RowState.whole) return MISS;
  const source: PageSource = {
    queries: cache.queries,
    // The cache's own queries refuse what is locked.
    checkName() {},
    checkInode() {},
    readBlocks(ino, size) {
      const value = cache.read(ino, 0, size);
      if (value === MISS) throw MISS;
      return value;
    },
  };
  const nothing = { dir: request.dir, prefix: '', limit: 0, reverse: false, details: true };
  return cache.consistently(() => {
    // An empty listing misses if a name in the directory is locked, or a posted write is still to be applied.
    if (cache.list(nothing) === MISS) return MISS;
    const page = pageOfRange(source, request);
    return { ...page, rows: ownedCopy(page.rows), values: ownedCopy(page.values) };
  }, 0);
}
