/** Reads a name and its inode from a partition's cache, both as they were at one instant. */
import type { ByteString } from '../base/bytes.js';
import type { Reply } from '../protocol/messages.js';
import { type Cached, type CacheReader, MISS } from './cache-reader.js';

export function cachedHead(cache: CacheReader, dir: number, name: ByteString): Cached<Reply<'head'>> {
  return cache.consistently(() => {
    const entry = cache.lookup(dir, name);
    if (entry === undefined || entry === MISS) return entry;
    const detail = entry.partition === cache.queries.partition ? cache.describe(entry.ino) : undefined;
    return detail === MISS ? MISS : { entry, detail };
  }, 0);
}
