/**
 * The commonest calls, answered from the caches or posted without an operation, which would cost more than they do.
 *
 * They take only plain paths. For all else, errors included, they give `undefined` or false, and the caller takes the
 * general way.
 */
import type { ByteString } from '../../base/bytes.js';
import { MAX_NAME_BYTES, MAX_PATH_BYTES } from '../../base/limits.js';
import { type CacheReader, MISS } from '../../lookup/cache-reader.js';
import { type Entry, Kind, type NodeRef, ROOT_INO } from '../../protocol/nodes.js';
import { staysBeside } from '../placement/placing.js';
import type { Session } from '../session.js';
import type { Status } from './attributes.js';

/** Each directory on a path, and the name that the path takes in it. */
interface Trail {
  directories: number[];
  names: ByteString[];
}

const isPlain = (name: ByteString): boolean =>
  name.length > 0 && name.length <= MAX_NAME_BYTES && name !== '.' && name !== '..';

const isWalkable = ({ isOpen }: Session, path: ByteString): boolean =>
  isOpen && path.length < MAX_PATH_BYTES && !path.includes('%');

/** The file or directory that the path names up to `end`, if it has no symlink or dots in it. `trail` gets the way to it. */
function entryAt({ root, transport }: Session, path: ByteString, end: number, trail?: Trail): Entry | undefined {
  let dir: NodeRef = root;
  let cache: CacheReader | undefined = transport.cache(dir.partition);
  // In a view the walk must stay on one partition, and within one of its epochs: see confinement.ts.
  const epoch = root.ino === ROOT_INO ? undefined : cache?.epoch();
  for (let at = path[0] === '/' ? 1 : 0; cache !== undefined; ) {
    const slash = path.indexOf('/', at);
    const name = path.slice(at, slash < 0 ? end : slash);
    const entry = isPlain(name) ? cache.lookup(dir.ino, name) : MISS;
    if (entry === MISS || entry === undefined || entry.kind === Kind.symlink) break;
    trail?.directories.push(dir.ino);
    trail?.names.push(name);
    if (slash < 0 || slash === end) return epoch === undefined || epoch === cache.epoch() ? entry : undefined;
    if (entry.kind !== Kind.directory) break;
    if (entry.partition !== dir.partition) cache = epoch === undefined ? transport.cache(entry.partition) : undefined;
    dir = entry;
    at = slash + 1;
  }
  return undefined;
}

export function cachedStatus(session: Session, path: ByteString): Status | undefined {
  const entry = isWalkable(session, path) ? entryAt(session, path, path.length) : undefined;
  if (entry === undefined) return undefined;
  const inode = session.transport.cache(entry.partition)?.stat(entry.ino) ?? MISS;
  return inode === MISS ? undefined : { ino: entry.ino, inode };
}

export function cachedContent(session: Session, path: ByteString): Buffer | undefined {
  const entry = isWalkable(session, path) ? entryAt(session, path, path.length) : undefined;
  if (entry?.kind !== Kind.file) return undefined;
  const bytes = session.transport.cache(entry.partition)?.read(entry.ino, 0, Number.POSITIVE_INFINITY);
  return bytes === MISS ? undefined : bytes;
}

/** Creates a file with this content, if its name is free and the write can be posted at once. */
export function postNewFile(session: Session, path: ByteString, mode: number, data: Uint8Array): boolean {
  const { transport } = session;
  const slash = path.lastIndexOf('/');
  const name = path.slice(slash + 1);
  if (!isWalkable(session, path) || !isPlain(name)) return false;
  const trail: Trail | undefined = session.watched ? { directories: [], names: [] } : undefined;
  const dir = slash <= 0 ? session.root : entryAt(session, path, slash, trail);
  const intakeWriter = dir && session.files.posting.intakeWriter(dir.partition);
  if (dir === undefined || intakeWriter === undefined) return false;
  const policy = transport.cache(dir.partition)?.policyOf(dir.ino) ?? MISS;
  if (policy === MISS || !staysBeside(transport, policy, dir.partition, data.length)) return false;
  const ino = intakeWriter.create(dir.ino, name, mode, data);
  if (ino > 0 && trail !== undefined) {
    const { directories, names } = trail;
    directories.push(dir.ino);
    names.push(name);
    session.announce({ type: 'rename', directories, names, ino });
    if (data.length > 0) session.announce({ type: 'change', directories, names, ino });
  }
  return ino > 0;
}
