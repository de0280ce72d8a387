/** Listing a range of a bucket's keys: the shards' pages, merged in byte order. */
import { type ByteString, fromByteString } from '../../base/bytes.js';
import { PIECE_BYTES } from '../../base/limits.js';
import { type Future, type Op, spawn, wait } from '../../base/op.js';
import { MISS } from '../../lookup/cache-reader.js';
import { cachedRange } from '../../lookup/head.js';
import { type KeyPage, type RangeRequest, RowState, successorOf } from '../../protocol/key-page.js';
import { call } from '../router.js';
import type { Session } from '../session.js';
import { infoOf, type KeyEntry, type KeyGroup, type KeyInfo, PageRows } from './key-info.js';
import { type Bounds, EVERY_KEY, type KeyRange, narrowed } from './key-range.js';
import { describeKey, readEntry } from './key-reads.js';
import type { Shard } from './shards.js';

/** Many listings are left early, so the first page is short. */
const FIRST_PAGE_ROWS = 256;
/** The shards share these, down to a floor, so that memory hardly grows with their number. */
const PAGE_ROWS = 1024;
const MIN_PAGE_ROWS = 128;
const MIN_PAGE_BYTES = 32 * 1024;
const BATCH_ITEMS = 256;

export interface Listing extends Bounds {
  after?: ByteString;
  delimiter?: ByteString;
  values?: boolean;
  reverse: boolean;
  limit: number;
}

export type Listed = KeyInfo | KeyEntry | KeyGroup;

export function rangeOf(listing: Listing): KeyRange {
  const { prefix = '', after, delimiter, reverse } = listing;
  const range = narrowed(EVERY_KEY, listing);
  if (after === undefined) return range;
  if (reverse) return narrowed(range, { lt: after });
  // A caller who goes on after a group that was listed must not meet it again.
  const cut = delimiter && after.startsWith(prefix) ? after.indexOf(delimiter, prefix.length) : -1;
  const isGroup = cut >= 0 && cut + delimiter!.length === after.length;
  return narrowed(range, isGroup ? { gte: successorOf(after) } : { gt: after });
}

export function* readRange(session: Session, { node }: Shard, request: RangeRequest, triesCache: boolean): Op<KeyPage> {
  const cache = triesCache ? session.transport.cache(node.partition) : undefined;
  const cached = cache === undefined ? MISS : cachedRange(cache, request);
  return cached === MISS ? yield* call(session.transport, node, 'getRange', request) : cached;
}

interface Cursor {
  shard: Shard;
  /** At the next row to give, unless its page is used up. */
  rows: PageRows | undefined;
  /** What is left beyond that page. */
  rest: KeyRange | undefined;
  coming: Future<KeyPage> | undefined;
}

/** It holds nothing in the store, and at most two pages of each shard in memory. */
export class KeyListing {
  readonly #session: Session;
  readonly #listing: Listing;
  readonly #shardCount: number;
  #cursors: Cursor[];
  #left: number;
  #isFirst = true;
  #lastGroup: ByteString | undefined;

  constructor(session: Session, shards: Shard[], listing: Listing) {
    const rest = rangeOf(listing);
    this.#session = session;
    this.#listing = listing;
    this.#shardCount = shards.length;
    this.#cursors = shards.map((shard) => ({ shard, rows: undefined, rest, coming: undefined }));
    this.#left = listing.limit;
  }

  /** The next items, perhaps none; undefined at the end. */
  *next(): Op<Listed[] | undefined> {
    if (this.#left === 0) return undefined;
    yield* this.#session.pause();
    yield* this.#refill();
    if (this.#cursors.length === 0) return undefined;
    const items: Listed[] = [];
    const unread = this.#take(items);
    const item = unread && (yield* this.#readAlone(unread.shard, unread.name));
    if (item !== undefined) items.push(item);
    this.#left -= items.length;
    return items;
  }

  /** Moves rows to `items` until a page is used up. It stops at a key that its page says too little of, and gives that. */
  #take(items: Listed[]): { shard: Shard; name: ByteString } | undefined {
    const cursors = this.#cursors;
    const { reverse, values } = this.#listing;
    const wanted = values ? RowState.whole : RowState.head;
    for (const count = Math.min(BATCH_ITEMS, this.#left); items.length < count; ) {
      let first = cursors[0];
      for (let i = 1; i < cursors.length; i++)
        if (cursors[i].rows!.name < first.rows!.name !== reverse) first = cursors[i];
      const rows = first.rows!;
      const { state, name } = rows;
      if (state === wanted) items.push(rows.info());
      else if (state === RowState.group && name !== this.#lastGroup) {
        // Each shard that has a key of the group lists it.
        this.#lastGroup = name;
        items.push({ prefix: fromByteString(name) });
      }
      if (!rows.advance()) first.rows = undefined;
      if (state !== wanted && state !== RowState.group) return { shard: first.shard, name };
      if (first.rows === undefined) break;
    }
    return undefined;
  }

  *#readAlone(shard: Shard, name: ByteString): Op<Listed | undefined> {
    if (this.#listing.values) return yield* readEntry(this.#session, shard, name);
    const found = yield* describeKey(this.#session, shard, name);
    return found && infoOf(found);
  }

  /** Gives every cursor a row, and drops those that have none left. */
  *#refill(): Op {
    const empty = this.#cursors.filter(({ rows }) => rows === undefined);
    if (empty.length === 0) return;
    for (const cursor of empty) this.#ask(cursor);
    this.#isFirst = false;
    for (const cursor of empty) {
      if (cursor.coming === undefined) continue;
      const page = yield* wait(cursor.coming);
      const rows = new PageRows(page);
      const { next } = page;
      cursor.coming = undefined;
      cursor.rows = rows.advance() ? rows : undefined;
      cursor.rest =
        next === undefined ? undefined : narrowed(cursor.rest!, this.#listing.reverse ? { lt: next } : { gte: next });
      // The worker fills the next page while the caller goes through this one.
      if (rows.count < this.#left) this.#ask(cursor);
    }
    this.#cursors = this.#cursors.filter(({ rows }) => rows !== undefined);
  }

  #ask(cursor: Cursor): void {
    const { shard, rest } = cursor;
    if (rest === undefined || cursor.coming !== undefined) return;
    const { prefix = '', delimiter = '', reverse, values } = this.#listing;
    const rows = Math.max(MIN_PAGE_ROWS, Math.ceil((this.#isFirst ? FIRST_PAGE_ROWS : PAGE_ROWS) / this.#shardCount));
    const request: RangeRequest = {
      ...rest,
      dir: shard.node.ino,
      reverse,
      delimiter,
      prefixLength: prefix.length,
      wants: values ? RowState.whole : RowState.head,
      maxRows: Math.min(rows, this.#left),
      maxBytes: Math.max(MIN_PAGE_BYTES, Math.ceil(PIECE_BYTES / this.#shardCount)),
    };
    cursor.coming = spawn(readRange(this.#session, shard, request, this.#isFirst));
  }
}
