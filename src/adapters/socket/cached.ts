/** Answers a remote client's reads from a partition's cache, as a client in the owner's process would for itself. */
import { PIECE_BYTES } from '../../base/limits.js';
import { type Cached, type CacheReader, MISS } from '../../lookup/cache-reader.js';
import { cachedHead } from '../../lookup/head.js';
import type { Call } from '../../protocol/frames.js';
import type { Reply, Request } from '../../protocol/messages.js';
import { Kind } from '../../protocol/nodes.js';

/** The bytes are of that version, since it was the file's both before and after they were copied. */
function content(cache: CacheReader, ino: number, start: number, end: number) {
  const inode = cache.stat(ino);
  if (inode === MISS || inode.kind !== Kind.file || Math.min(end, inode.size) - start > PIECE_BYTES) return MISS;
  const data = cache.read(ino, start, Math.min(end, inode.size));
  const after = cache.stat(ino);
  if (data === MISS || after === MISS || after.version !== inode.version) return MISS;
  return { size: inode.size, version: inode.version, data };
}

function get(cache: CacheReader, partition: number, { dir, name, start, end }: Request<'get'>): Cached<Reply<'get'>> {
  const entry = cache.lookup(dir, name);
  if (entry === undefined || entry === MISS) return entry;
  const local = entry.partition === partition ? content(cache, entry.ino, start, end) : MISS;
  return local === MISS ? MISS : { entry, local };
}

export function cachedReply(cache: CacheReader | undefined, partition: number, { type, request }: Call): unknown {
  if (cache === undefined) return MISS;
  switch (type) {
    case 'lookup':
      return cache.lookup(request.dir, request.name);
    case 'stat':
      return cache.stat(request.ino);
    case 'describe':
      return cache.describe(request.ino);
    case 'get':
      return cache.consistently(() => get(cache, partition, request), 0);
    case 'head':
      return cachedHead(cache, request.dir, request.name);
    case 'read':
      return request.version === 0
        ? content(cache, request.ino, request.position, request.position + request.length)
        : MISS;
    default:
      return MISS;
  }
}
