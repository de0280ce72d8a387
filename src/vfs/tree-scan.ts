/** Reads the names and inodes of a tree, depth first in name order, holding one page for each open directory. */
import type { ByteString } from '../base/bytes.js';
import { codeOf } from '../base/errors.js';
import { type Op, spawn, waitAll } from '../base/op.js';
import type { Listed } from '../protocol/messages.js';
import { type Entry, type Inode, Kind, type NodeRef } from '../protocol/nodes.js';
import { escapeName } from './fs/escape.js';
import { edgesTo, type Found, pathOf, readTarget } from './fs/paths.js';
import type { Session } from './session.js';

const PAGE_ENTRIES = 256;

/** One name, and its inode as it was when the scan met it. */
export interface Scanned {
  path: ByteString;
  dir: NodeRef;
  name: ByteString;
  node: Entry;
  inode: Inode;
  /** Where its data starts on its partition's device, or 0. */
  firstBlock: number;
  target: ByteString | undefined;
}

interface OpenDirectory {
  dir: Scanned;
  /** What is left of its latest page, last first. */
  rest: Scanned[];
  after: ByteString | undefined;
}

/** Gives `undefined` where an inode has gone meanwhile. */
export function* unlessGone<T>(op: Op<T>): Op<T | undefined> {
  try {
    return yield* op;
  } catch (error) {
    if (codeOf(error) === 'ESTALE') return undefined;
    throw error;
  }
}

function* describe(session: Session, path: ByteString, dir: NodeRef, { name, entry, detail }: Listed): Op<Scanned> {
  const { inode, firstBlock } = detail ?? (yield* session.files.describe(entry));
  const target = entry.kind === Kind.symlink ? yield* readTarget(session, entry) : undefined;
  return { path, dir, name, node: entry, inode, firstBlock, target };
}

/** What the same name points to now. */
export function* rescan(
  session: Session,
  { path, dir, name }: Pick<Scanned, 'path' | 'dir' | 'name'>,
): Op<Scanned | undefined> {
  for (;;) {
    const entry = yield* unlessGone(session.names.lookup(dir, name));
    if (entry === undefined) return undefined;
    const scanned = yield* unlessGone(describe(session, path, dir, { name, entry, detail: undefined }));
    if (scanned !== undefined || (yield* unlessGone(session.names.lookup(dir, name)))?.ino === entry.ino)
      return scanned;
  }
}

export class TreeScan {
  readonly #session: Session;
  readonly #open: OpenDirectory[] = [];
  #top: Found | undefined;

  constructor(session: Session, top: Found) {
    this.#session = session;
    this.#top = top;
  }

  /** The next few names, each directory before what it holds; none only at the end. */
  *next(): Op<Scanned[]> {
    const met: Scanned[] = [];
    const top = this.#top;
    this.#top = undefined;
    if (top !== undefined) {
      const listed = { name: top.name, entry: top.entry, detail: undefined };
      this.#meet(yield* unlessGone(describe(this.#session, pathOf(edgesTo(top)), top.dir, listed)), met);
    }
    while (met.length < PAGE_ENTRIES && this.#open.length > 0) {
      const current = this.#open[this.#open.length - 1];
      if (current.rest.length > 0) this.#meet(current.rest.pop(), met);
      else if (!(yield* this.#nextPage(current))) this.#open.pop();
    }
    return met;
  }

  #meet(scanned: Scanned | undefined, met: Scanned[]): void {
    if (scanned === undefined) return;
    met.push(scanned);
    // Renames during the scan can bring a directory below itself.
    if (scanned.node.kind === Kind.directory && !this.#open.some(({ dir }) => dir.node.ino === scanned.node.ino))
      this.#open.push({ dir: scanned, rest: [], after: undefined });
  }

  /** False at the end of the directory. */
  *#nextPage(current: OpenDirectory): Op<boolean> {
    const session = this.#session;
    const { node, path } = current.dir;
    yield* session.pause();
    const options = { after: current.after, limit: PAGE_ENTRIES, details: true };
    const page = yield* unlessGone(session.names.page(node, options));
    if (page === undefined || page.length === 0) return false;
    current.after = page[page.length - 1].name;
    const prefix = path === '/' ? path : `${path}/`;
    const complete = function* (listed: Listed): Op<Scanned | undefined> {
      const place = { path: prefix + escapeName(listed.name), dir: node, name: listed.name };
      return (yield* unlessGone(describe(session, place.path, node, listed))) ?? (yield* rescan(session, place));
    };
    const described = yield* waitAll(page.map((listed) => spawn(complete(listed))));
    current.rest = described.filter((scanned) => scanned !== undefined).reverse();
    return true;
  }
}
