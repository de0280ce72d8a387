/**
 * Path resolution, with Linux's rules and its order of errors.
 *
 * A walk starts at the session's root and only ever follows names downwards. `..` steps back along the walk's own
 * trail and an absolute symlink starts it again, so no path leads above that root. For renames that
 * overtake a walk, see confinement.ts.
 */
import { type ByteString, toByteString } from '../../base/bytes.js';
import { coded, codeOf, messageOf } from '../../base/errors.js';
import { MAX_KEY_BYTES, MAX_NAME_BYTES, MAX_PATH_BYTES } from '../../base/limits.js';
import type { Op } from '../../base/op.js';
import { MISS } from '../../lookup/cache-reader.js';
import type { NodeError } from '../../protocol/frames.js';
import { type Entry, InodeFlag, Kind, type NodeRef, ROOT_INO } from '../../protocol/nodes.js';
import { outageBehind } from '../../protocol/relocate.js';
import { refusal } from '../refusals.js';
import type { Session } from '../session.js';
import { confirm, isUndisturbed, type Witness, witnessFor } from './confinement.js';
import { escapeName, unescapeName } from './escape.js';

const MAX_SYMLINKS = 40;
const SLASH = 0x2f;
/** How much an error quotes of a path that is too long. */
const QUOTED_CHARACTERS = 100;

/** One step down: `name` in `dir` pointed to `entry`. The name is raw, as the directory stores it. */
export interface Edge {
  dir: NodeRef;
  name: ByteString;
  entry: Entry;
  witness?: Witness;
}

/** Where a path leads. The root has no edge: it is its own `dir`, with an empty name. */
export interface Place {
  /** The edges from the root down to `dir`. */
  trail: Edge[];
  dir: NodeRef;
  name: ByteString;
  entry: Entry | undefined;
  /** How the path ended. Only a `name` can be created, removed or renamed. */
  ending: 'name' | 'dot' | 'dotdot' | 'root';
  /** A trailing slash: the path can only mean a directory. */
  slash: boolean;
}

export interface Found extends Place {
  entry: Entry;
}

/**
 * What a walk does with the last name.
 *
 * | mode | a symlink is followed | as in |
 * | --- | --- | --- |
 * | `follow` | always | stat |
 * | `link` | only before a trailing slash | lstat |
 * | `create` | unless a trailing slash comes after it, and then nothing is looked up | open with O_CREAT |
 * | `name` | never | mkdir, unlink |
 * | `parent` | never, and nothing is looked up | rename |
 */
export type LastName = 'follow' | 'link' | 'create' | 'name' | 'parent';

export function* walk(session: Session, wholePath: ByteString, last: LastName): Op<Place> {
  if (wholePath.length === 0) throw refusal('ENOENT');
  if (wholePath.length >= MAX_PATH_BYTES) throw refusal('ENAMETOOLONG');
  const trail: Edge[] = [];
  let path = wholePath;
  let dir = session.root;
  const isConfined = dir.ino !== ROOT_INO;
  let ending: Place['ending'] = 'root';
  let symlinks = 0;
  let at = skipSlashes(path, 0);
  while (at < path.length) {
    let end = path.indexOf('/', at);
    if (end < 0) end = path.length;
    const shown = path.slice(at, end);
    at = skipSlashes(path, end);
    if (shown === '.' || shown === '..') {
      ending = shown === '.' ? 'dot' : 'dotdot';
      if (shown === '..') dir = trail.pop()?.dir ?? dir;
      continue;
    }
    const name = unescapeName(shown);
    const isLast = at === path.length;
    const slash = end < path.length;
    if (isLast && (last === 'parent' || (last === 'create' && slash))) {
      return { trail, dir, name, entry: undefined, ending: 'name', slash };
    }
    if (shown.length > MAX_NAME_BYTES) yield* checkLongName(session, dir, name);
    const witness = isConfined && !isLast ? witnessFor(session, dir) : undefined;
    const cached = session.names.cached(dir, name);
    const entry = cached === MISS ? yield* session.names.ask(dir, name) : cached;
    if (entry?.kind === Kind.symlink && !(isLast && (last === 'name' || (last === 'link' && !slash)))) {
      if (++symlinks > MAX_SYMLINKS) throw refusal('ELOOP');
      path = (yield* readTarget(session, entry)) + path.slice(end);
      at = skipSlashes(path, 0);
      if (at > 0) {
        trail.length = 0;
        dir = session.root;
        ending = 'root';
      }
      continue;
    }
    if (isLast) {
      const place: Place = { trail, dir, name, entry, ending: 'name', slash };
      if (isConfined && !isUndisturbed(session, trail)) yield* confirm(session, trail, place);
      return place;
    }
    if (entry === undefined) throw refusal('ENOENT');
    if (entry.kind !== Kind.directory) throw refusal('ENOTDIR');
    trail.push({ dir, name, entry, witness });
    dir = entry;
  }
  const edge = trail.pop() ?? {
    dir,
    name: '',
    entry: { partition: dir.partition, ino: dir.ino, kind: Kind.directory, expiresAtMs: 0 },
  };
  if (isConfined && !isUndisturbed(session, trail)) yield* confirm(session, trail, edge);
  return { trail, dir: edge.dir, name: edge.name, entry: edge.entry, ending, slash: false };
}

function skipSlashes(path: ByteString, from: number): number {
  let at = from;
  while (at < path.length && path.charCodeAt(at) === SLASH) at++;
  return at;
}

/** Only a bucket holds names longer than a file name. */
function* checkLongName(session: Session, dir: NodeRef, name: ByteString): Op {
  if (name.length > MAX_KEY_BYTES || ((yield* session.files.stat(dir)).flags & InodeFlag.keyed) === 0) {
    throw refusal('ENAMETOOLONG');
  }
}

/** Finishes a walk that stopped at the parent. */
export function* lookUpLast(session: Session, place: Place): Op<Entry | undefined> {
  if (escapeName(place.name).length > MAX_NAME_BYTES) yield* checkLongName(session, place.dir, place.name);
  place.entry = yield* session.names.lookup(place.dir, place.name);
  if (session.root.ino !== ROOT_INO && !isUndisturbed(session, place.trail))
    yield* confirm(session, place.trail, place);
  return place.entry;
}

export function* readTarget(session: Session, symlink: NodeRef): Op<ByteString> {
  return (yield* session.files.readSmall(symlink))!.toString('latin1');
}

/** Refuses a place where nothing is, or where a trailing slash follows a file. */
export function existing(place: Place): Found {
  if (place.entry === undefined) throw refusal('ENOENT');
  if (place.slash && place.entry.kind !== Kind.directory) throw refusal('ENOTDIR');
  return place as Found;
}

/** The edges from the root down to the entry itself. */
export function edgesTo(found: Found): Edge[] {
  return found.name === '' ? [] : [...found.trail, { dir: found.dir, name: found.name, entry: found.entry }];
}

export function pathOf(edges: readonly Edge[]): ByteString {
  return `/${edges.map((edge) => escapeName(edge.name)).join('/')}`;
}

export function lostRace(error: unknown): boolean {
  const code = codeOf(error);
  return code === 'EAGAIN' || code === 'ESTALE';
}

/** Repeats a walk and its action for as long as a name or an inode changes between the two. */
export function* persistently<T>(session: Session, attempt: () => Op<T>): Op<T> {
  try {
    return yield* attempt();
  } catch (error) {
    if (!lostRace(error)) throw error;
  }
  return yield* session.retrying(() => losingAsBusy(session, attempt()));
}

function* losingAsBusy<T>(session: Session, op: Op<T>): Op<T> {
  try {
    return yield* op;
  } catch (error) {
    // No walk leads around a view's own root, which a rollback may have taken away.
    if ((error as NodeError).ino === session.root.ino) throw error;
    throw lostRace(error) && outageBehind(error) === undefined ? refusal('EAGAIN') : error;
  }
}

/** An operation that runs `persistently`. A generator function made anew for each call would cost more than the call. */
export function persistent<A extends unknown[], T>(
  attempt: (session: Session, ...args: A) => Op<T>,
): (session: Session, ...args: A) => Op<T> {
  return (session, ...args) => persistently(session, () => attempt(session, ...args));
}

/** What a path leads to, through any symlinks. */
export const reach = persistent(function* (session: Session, path: ByteString): Op<Found> {
  return existing(yield* walk(session, path, 'follow'));
});

/** Tells the store's watchers, if there are any, that something happened at a place. */
export function announce(session: Session, type: 'rename' | 'change', place: Place, ino: number): void {
  if (!session.watched) return;
  const edges = place.name === '' ? [] : [...place.trail, place];
  session.announce({
    type,
    directories: edges.map((edge) => edge.dir.ino),
    names: edges.map((edge) => edge.name),
    ino,
  });
}

/** Finds what a user's path names. A failure's message quotes the path. */
export function* find(session: Session, path: string, { follow = true } = {}): Op<Found> {
  if (typeof path === 'string' && path.length >= MAX_PATH_BYTES)
    throw failureAt(`${path.slice(0, QUOTED_CHARACTERS)}…`, 'ENAMETOOLONG', refusal('ENAMETOOLONG'));
  if (typeof path !== 'string' || path.includes('\0')) throw coded('EINVAL', 'a path must be a string without NUL');
  const bytes = toByteString(path);
  try {
    return existing(yield* persistently(session, () => walk(session, bytes, follow ? 'follow' : 'link')));
  } catch (error) {
    const code = codeOf(error);
    if (code === undefined) throw error;
    throw failureAt(path, code, error);
  }
}

function failureAt(path: string, code: string, error: unknown): Error {
  return Object.assign(coded(code, `${messageOf(error)}: '${path}'`), { path });
}

export function* resolve(session: Session, path: string, options?: { follow?: boolean }): Op<Entry> {
  return (yield* find(session, path, options)).entry;
}
