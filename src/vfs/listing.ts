/** Reads a directory, or a whole tree, a page at a time. */
import type { ByteString } from '../base/bytes.js';
import { codeOf } from '../base/errors.js';
import type { Op } from '../base/op.js';
import { type Entry, Kind, type NodeRef } from '../protocol/nodes.js';
import { escapeName } from './fs/escape.js';
import { type Edge, edgesTo, pathOf, persistently, reach, walk } from './fs/paths.js';
import { refusal } from './refusals.js';
import type { Session } from './session.js';

const PAGE_ENTRIES = 256;

export interface ListingPage {
  /** The path of these entries' directory below the one being listed; empty for that directory itself. */
  below: ByteString;
  entries: Array<{ name: ByteString; kind: Kind }>;
}

export interface ListingOptions {
  recursive?: boolean;
  /** Also descend through symlinks to directories, unless that would enter a directory from inside itself. */
  followLinks?: boolean;
}

interface Pending {
  below: ByteString;
  node: NodeRef;
  parent?: Pending;
  after?: ByteString;
}

/** A page of raw names. A directory that has been removed is empty. */
export function* listPage(
  session: Session,
  dir: NodeRef,
  after: ByteString | undefined,
  limit: number,
): Op<Array<Entry & { name: ByteString }>> {
  try {
    return yield* session.names.list(dir, { after, limit });
  } catch (error) {
    if (codeOf(error) === 'ESTALE') return [];
    throw error;
  }
}

const UNREACHABLE = new Set(['ENOENT', 'ENOTDIR', 'ELOOP']);

export class Listing {
  readonly #session: Session;
  readonly #edges: Edge[];
  readonly #options: ListingOptions;
  #current: Pending | undefined;
  /** Subdirectories are found again by path when they are listed, in case they have left the session's root. */
  readonly #waiting: Array<{ below: ByteString; parent: Pending }> = [];

  private constructor(session: Session, edges: Edge[], node: NodeRef, options: ListingOptions) {
    this.#session = session;
    this.#edges = edges;
    this.#options = options;
    this.#current = { below: '', node };
  }

  static *open(session: Session, path: ByteString, options: ListingOptions): Op<Listing> {
    const found = yield* reach(session, path);
    if (found.entry.kind !== Kind.directory) throw refusal('ENOTDIR');
    return new Listing(session, edgesTo(found), found.entry, options);
  }

  /** The next entries, with their names escaped, or `undefined` at the end. */
  *next(): Op<ListingPage | undefined> {
    for (;;) {
      this.#current ??= yield* this.#enterNext();
      const current = this.#current;
      if (current === undefined) return undefined;
      const page = yield* listPage(this.#session, current.node, current.after, PAGE_ENTRIES);
      if (page.length > 0) {
        current.after = page[page.length - 1].name;
        const entries = page.map(({ name, kind }) => ({ name: escapeName(name), kind }));
        if (this.#options.recursive) this.#remember(current, entries);
        return { below: current.below, entries };
      }
      this.#current = undefined;
    }
  }

  #remember(parent: Pending, entries: ListingPage['entries']): void {
    for (const { name, kind } of entries) {
      if (kind === Kind.directory || (kind === Kind.symlink && this.#options.followLinks)) {
        this.#waiting.push({ below: parent.below === '' ? name : `${parent.below}/${name}`, parent });
      }
    }
  }

  *#enterNext(): Op<Pending | undefined> {
    const session = this.#session;
    for (let next = this.#waiting.pop(); next !== undefined; next = this.#waiting.pop()) {
      yield* session.pause();
      const path = `${pathOf(this.#edges)}/${next.below}`;
      try {
        const { entry } = yield* persistently(session, () => walk(session, path, 'follow'));
        if (entry?.kind === Kind.directory && !isWithin(next.parent, entry)) return { ...next, node: entry };
      } catch (error) {
        if (!UNREACHABLE.has(codeOf(error) ?? '')) throw error;
      }
    }
    return undefined;
  }
}

function isWithin(pending: Pending, dir: NodeRef): boolean {
  for (let at: Pending | undefined = pending; at !== undefined; at = at.parent)
    if (at.node.ino === dir.ino) return true;
  return false;
}
