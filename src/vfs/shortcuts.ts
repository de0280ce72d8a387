/**
 * The commonest reads, answered from the caches without an operation, which would cost more than they do.
 *
 * They take only plain paths to things that exist. For all else, errors included, they give `undefined`, and the caller
 * takes the general way.
 */
import type { ByteString } from '../base/bytes.js';
import { MAX_NAME_BYTES, MAX_PATH_BYTES } from '../base/limits.js';
import { type CacheReader, MISS } from '../partition/cache-reader.js';
import { type Entry, Kind, type NodeRef, ROOT_INO } from '../protocol/nodes.js';
import type { Status } from './attributes.js';
import type { Session } from './session.js';

const isPlain = (name: ByteString): boolean =>
  name.length > 0 && name.length <= MAX_NAME_BYTES && name !== '.' && name !== '..';

/** The file or directory at a path that has no symlink, dots or escapes in it. */
function entryAt({ isOpen, root, transport }: Session, path: ByteString): Entry | undefined {
  if (!isOpen || path.length >= MAX_PATH_BYTES || path.includes('%')) return undefined;
  let dir: NodeRef = root;
  let cache: CacheReader | undefined = transport.cache(dir.partition);
  // In a view the walk must stay on one partition, and within one of its epochs: see confinement.ts.
  const epoch = root.ino === ROOT_INO ? undefined : cache?.epoch();
  for (let at = path[0] === '/' ? 1 : 0; cache !== undefined; ) {
    const end = path.indexOf('/', at);
    const name = end < 0 ? path.slice(at) : path.slice(at, end);
    const entry = isPlain(name) ? cache.lookup(dir.ino, name) : MISS;
    if (entry === MISS || entry === undefined || entry.kind === Kind.symlink) break;
    if (end < 0) return epoch === undefined || epoch === cache.epoch() ? entry : undefined;
    if (entry.kind !== Kind.directory) break;
    if (entry.partition !== dir.partition) cache = epoch === undefined ? transport.cache(entry.partition) : undefined;
    dir = entry;
    at = end + 1;
  }
  return undefined;
}

export function cachedStatus(session: Session, path: ByteString): Status | undefined {
  const entry = entryAt(session, path);
  if (entry === undefined) return undefined;
  const inode = session.transport.cache(entry.partition)?.stat(entry.ino) ?? MISS;
  return inode === MISS ? undefined : { ino: entry.ino, inode };
}

export function cachedContent(session: Session, path: ByteString): Buffer | undefined {
  const entry = entryAt(session, path);
  if (entry?.kind !== Kind.file) return undefined;
  const bytes = session.transport.cache(entry.partition)?.read(entry.ino, 0, Number.POSITIVE_INFINITY);
  return bytes === MISS ? undefined : bytes;
}
