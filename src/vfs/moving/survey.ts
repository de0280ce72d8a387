/** Visits every inode under a path, a page of names at a time and each directory before what is in it. */
import { type ByteString, fromByteString } from '../../base/bytes.js';
import { coded, codeOf, messageOf } from '../../base/errors.js';
import { type Op, spawn, waitAll } from '../../base/op.js';
import type { Detail, Listed } from '../../protocol/messages.js';
import { type Entry, Kind } from '../../protocol/nodes.js';
import { following } from '../../protocol/relocate.js';
import type { Run } from '../../qos/runs.js';
import { escapeName } from '../fs/escape.js';
import { edgesTo, find } from '../fs/paths.js';
import type { Session } from '../session.js';
import { layoutOf } from './copy.js';

const PAGE_ENTRIES = 256;

/** A name on a path. The root has neither a parent nor a name. */
export interface Named {
  parent: Named | undefined;
  name: ByteString;
  /** Its `partition` is where the inode was found. */
  entry: Entry;
}

export interface Seen extends Named, Detail {
  /** The name points to a partition that the inode has left. */
  isStale: boolean;
  parent: (Named & Partial<Detail>) | undefined;
}

export interface Survey {
  visit(page: Seen[]): Op;
  /** Whether to list a directory. Default: all of them. */
  enters?(dir: Seen): boolean;
  /** Lets the survey go on past what cannot be read. By default that ends it. */
  onError?(error: Error): void;
}

export function pathTo(named: Named): string {
  let path = '';
  for (let at = named; at.parent !== undefined; at = at.parent) path = `/${escapeName(at.name)}${path}`;
  return fromByteString(path) || '/';
}

export function errorAt(named: Named, error: unknown): Error {
  const path = pathTo(named);
  return Object.assign(coded(codeOf(error) ?? 'EINTERNAL', `${messageOf(error)}: '${path}'`, error), { path });
}

/** What a user's path names. */
export function lookAt(session: Session, path: string): Op<Seen> {
  return session.retrying(function* () {
    const entry = { ...session.root, kind: Kind.directory, expiresAtMs: 0 };
    let named: Named = { parent: undefined, name: '', entry };
    for (const { name, entry } of edgesTo(yield* find(session, path))) named = { parent: named, name, entry };
    return yield* describe(session, named);
  });
}

function* describe(session: Session, named: Named): Op<Seen> {
  const { partition } = named.entry;
  const detail = yield* session.files.describe(named.entry);
  return { ...named, ...detail, isStale: named.entry.partition !== partition };
}

/** Undefined if the inode has been deleted, or if `onError` has been told. */
function* tolerating<T>(named: Named, op: Op<T>, onError: Survey['onError']): Op<T | undefined> {
  try {
    return yield* op;
  } catch (error) {
    if (codeOf(error) === 'ESTALE') return undefined;
    if (onError === undefined || codeOf(error) === 'ECLOSED') throw errorAt(named, error);
    onError(errorAt(named, error));
    return undefined;
  }
}

export function* currentLayout({ transport }: Session, seen: Seen, onError?: Survey['onError']): Op<Run[]> {
  if (seen.inode.blocks === 0) return [];
  const reading = following(transport, seen.entry, () => layoutOf(transport, seen.entry));
  return (yield* tolerating(seen, reading, onError)) ?? [];
}

/** A name that is made, removed or renamed meanwhile may be missed, or seen twice. */
export function* survey(session: Session, top: Seen, { visit, enters, onError }: Survey): Op {
  const isEntered = (seen: Seen): boolean => seen.entry.kind === Kind.directory && (enters?.(seen) ?? true);

  function* see(parent: Named, { name, entry, detail }: Listed): Op<Seen | undefined> {
    const named = { parent, name, entry };
    if (detail === undefined) return yield* tolerating(named, describe(session, named), onError);
    return { ...named, ...detail, isStale: false };
  }

  yield* visit([top]);
  const pending: { dir: Named; after?: ByteString }[] = isEntered(top) ? [{ dir: top }] : [];
  for (let next = pending.pop(); next !== undefined; next = pending.pop()) {
    const { dir, after } = next;
    const listed = yield* tolerating(
      dir,
      session.names.page(dir.entry, { after, limit: PAGE_ENTRIES, details: true }),
      onError,
    );
    if (listed === undefined || listed.length === 0) continue;
    const page = (yield* waitAll(listed.map((one) => spawn(see(dir, one))))).filter((seen) => seen !== undefined);
    yield* visit(page);
    pending.push({ dir, after: listed[listed.length - 1].name });
    for (const seen of page.toReversed()) if (isEntered(seen)) pending.push({ dir: seen });
    yield* session.pause();
  }
}

/** Gives a test that passes each inode once, however many names it has. */
export function oncePerInode(): (seen: Seen) => boolean {
  const linked = new Set<number>();
  return ({ inode, entry }) => inode.nlink <= 1 || (!linked.has(entry.ino) && linked.add(entry.ino).size > 0);
}
