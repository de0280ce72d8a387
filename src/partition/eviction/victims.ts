/**
 * The keys of one bucket that were used least recently, oldest first.
 *
 * One pass over the names finds the oldest eighth, so an eviction costs a look at eight names. A key that is used or
 * written afterwards is newer than all that are left, so passing over it keeps the order exact.
 */
import type { ByteString } from '../../base/bytes.js';
import { versionOfInode } from '../../format/records.js';
import { type Entry, Kind } from '../../protocol/nodes.js';
import type { State } from '../state.js';

const SHARE = 8;
const MIN_KEPT = 16;
const MAX_KEPT = 32_768;
const PAGE_ENTRIES = 1024;
/** Keys that have not been used since the worker started rank by their versions, which are all below this. */
const USED = 2 ** 52;

interface Candidate {
  name: ByteString;
  ino: number;
  rank: number;
}

const newestFirst = (a: Candidate, b: Candidate): number => b.rank - a.rank;

export class Victims {
  readonly #dir: number;
  #queue: Candidate[] = [];
  /** The first after a pass goes even if it has been used since, or readers could hold eviction up for ever. */
  #isFresh = false;

  constructor(dir: number) {
    this.#dir = dir;
  }

  /** Makes a pass, and yields between its pages. */
  *refill({ queries, quotas, storage }: State): Generator<void> {
    const dir = this.#dir;
    const kept = Math.min(MAX_KEPT, Math.max(MIN_KEPT, Math.ceil(quotas.account(dir).used.files / SHARE)));
    const listing = { dir, prefix: '', limit: PAGE_ENTRIES, reverse: false, details: false, expired: true };
    let found: Candidate[] = [];
    let below = Number.POSITIVE_INFINITY;
    for (let page = queries.list(listing); page.length > 0; ) {
      for (const { name, entry } of page) {
        if (entry.kind === Kind.directory) continue;
        const use = storage.cache.arena.lastUse(entry.ino);
        const at = use === 0 ? queries.findInode(entry.ino) : -1;
        const rank = use !== 0 ? USED + use : at < 0 ? 0 : versionOfInode(queries.tree.view, at);
        if (rank < below) found.push({ name, ino: entry.ino, rank });
      }
      if (found.length >= 2 * kept) {
        found = found.sort(newestFirst).slice(-kept);
        below = found[0].rank;
      }
      if (page.length === PAGE_ENTRIES) yield;
      page = queries.list({ ...listing, after: page[page.length - 1].name });
    }
    this.#queue = found.sort(newestFirst).slice(-kept);
    this.#isFresh = true;
  }

  /** The next to go, which stays so until `drop`. */
  peek({ queries, storage }: State): { name: ByteString; entry: Entry } | undefined {
    for (let oldest = this.#queue.at(-1); oldest !== undefined; oldest = this.#queue.at(-1)) {
      const { name, ino, rank } = oldest;
      const isUnused = this.#isFresh || storage.cache.arena.lastUse(ino) === Math.max(0, rank - USED);
      const entry = isUnused ? queries.entry(this.#dir, name) : undefined;
      if (entry?.ino === ino) return { name, entry };
      this.#queue.pop();
    }
    return undefined;
  }

  drop(): void {
    this.#queue.pop();
    this.#isFresh = false;
  }
}
