/** Level's three iterators, over one cursor that reads ahead. */
import { AbstractIterator, AbstractKeyIterator, AbstractValueIterator } from 'abstract-level';
import { checkBound } from '../../api/options/key-arguments.js';
import { type ByteString, fromByteString } from '../../base/bytes.js';
import { coded } from '../../base/errors.js';
import type { Database } from './database.js';
import type { Instant } from './instants.js';
import { type Data, keyOf } from './keys.js';
import { isSamePlace, type Page, type Place, Range, type RangeOptions } from './range.js';

export interface CursorOptions extends RangeOptions {
  keyEncoding: string;
  valueEncoding: string;
  limit: number;
  keys?: boolean;
  values?: boolean;
  highWaterMarkBytes?: number;
  signal?: AbortSignal;
}

/** Many iterators want one entry, so a page starts small and grows as the last is used up. */
const FIRST_PAGE = 4;
const MAX_PAGE = 1000;
/** A caller who comes back for a page of this many is taken to want the next one too. */
const SCAN_PAGE = 200;
const PAGE_BYTES = 128 * 1024;
const NO_PAGE: Page = { keys: [], value: () => undefined, next: undefined };

/** Makes what an iterator gives for one entry. */
type Shape<Item> = (key: Data | undefined, value: Data | undefined) => Item;

class Cursor<Item> {
  readonly #database: Database;
  readonly #instant: Instant;
  readonly #range: Range;
  readonly #shape: Shape<Item>;
  readonly #decodeKey: (key: ByteString) => Data | undefined;
  readonly #options: CursorOptions;
  readonly #asText: boolean;
  #place: Place | undefined;
  #page = NO_PAGE;
  /** A page that the worker fills meanwhile, and how many keys before it are this thread's to read. */
  #coming: { place: Place; page: Promise<Page>; keysBefore: number } | undefined;
  #at = 0;
  /** How many entries the limit still allows. */
  #left: number;
  #readAhead = FIRST_PAGE;

  constructor(database: Database, instant: Instant | undefined, options: CursorOptions, shape: Shape<Item>) {
    this.#range = new Range(options, options.values !== false);
    this.#place = this.#range.first;
    this.#options = options;
    this.#asText = options.valueEncoding === 'utf8';
    this.#left = options.limit < 0 ? Number.POSITIVE_INFINITY : options.limit;
    this.#shape = shape;
    this.#decodeKey = options.keys === false ? noKey : options.keyEncoding === 'utf8' ? fromByteString : bufferOf;
    this.#database = database;
    this.#instant = database.instants.hold(instant);
  }

  next(): Item | undefined | Promise<Item | undefined> {
    if (this.#at < this.#page.keys.length) return this.#take();
    const count = this.#readAhead;
    this.#readAhead = Math.min(MAX_PAGE, 4 * count);
    return this.#fill(count).then(() => (this.#at < this.#page.keys.length ? this.#take() : undefined));
  }

  async nextv(size: number): Promise<Item[]> {
    if (this.#at === this.#page.keys.length) await this.#fill(size);
    const items: Item[] = [];
    for (let left = Math.min(size, this.#page.keys.length - this.#at); left > 0; left--) items.push(this.#take());
    return items;
  }

  seek(target: Data): void {
    this.#place = this.#range.seek(keyOf(target));
    this.#coming = undefined;
    this.#page = NO_PAGE;
    this.#at = 0;
    this.#readAhead = FIRST_PAGE;
  }

  close(): void {
    this.#page = NO_PAGE;
    this.#database.instants.release(this.#instant);
  }

  #take(): Item {
    const at = this.#at++;
    this.#left--;
    return this.#shape(this.#decodeKey(this.#page.keys[at]), this.#page.value(at, this.#asText));
  }

  async #fill(count: number): Promise<void> {
    while (this.#place !== undefined && this.#at === this.#page.keys.length) {
      const isScan = this.#page !== NO_PAGE && count >= SCAN_PAGE;
      const page = await this.#pageAt(this.#place, count);
      this.#page = page;
      this.#at = 0;
      this.#place = page.next;
      if (this.#options.signal?.aborted) throw aborted();
      if (isScan && this.#coming === undefined) this.#askAhead(page);
    }
  }

  async #pageAt(place: Place, count: number): Promise<Page> {
    const coming = this.#coming;
    const hasArrived = coming !== undefined && isSamePlace(place, coming.place);
    if (coming === undefined || hasArrived || coming.keysBefore <= 0) {
      this.#coming = undefined;
      return hasArrived ? coming.page : this.#read(place, count, true);
    }
    const page = await this.#read(place, coming.keysBefore, true);
    coming.keysBefore -= page.keys.length;
    return page;
  }

  /** Finding the values takes most of a scan's time, so this thread and the worker take alternate pages where they can. */
  #askAhead({ keys, next }: Page): void {
    if (next === undefined || keys.length === 0 || keys.length >= this.#left) return;
    const later = 2 * keys.length < this.#left ? this.#range.skip(this.#instant.source, next, keys.length) : undefined;
    const place = later ?? next;
    const page = this.#read(place, MAX_PAGE, false);
    // Nobody waits for it after a seek or a close.
    page.catch(() => undefined);
    this.#coming = { place, page, keysBefore: later === undefined ? 0 : keys.length };
  }

  #read(place: Place, count: number, triesCache: boolean): Promise<Page> {
    const bytes = checkBound(this.#options.highWaterMarkBytes ?? PAGE_BYTES, 'highWaterMarkBytes');
    const size = { count: Math.min(count, this.#left), bytes, triesCache };
    return this.#database.run(this.#instant.read((source) => this.#range.page(source, place, size)));
  }
}

const aborted = (): Error =>
  Object.assign(coded('LEVEL_ABORTED', 'Operation has been aborted'), { name: 'AbortError' });
const noKey = (): undefined => undefined;
const bufferOf = (key: ByteString): Buffer => Buffer.from(key, 'latin1');

type Base = new (db: object, options: object) => object;

function iteratorOf<Item>(Base: Base, shape: Shape<Item>, leftOut: Partial<CursorOptions>) {
  return class Iterator extends Base {
    readonly #cursor: Cursor<Item>;

    constructor(db: object, database: Database, instant: Instant | undefined, options: CursorOptions) {
      super(db, options);
      this.#cursor = new Cursor(database, instant, { ...options, ...leftOut }, shape);
    }

    _next(): unknown {
      return this.#cursor.next();
    }

    _nextv(size: number): Promise<unknown[]> {
      return this.#cursor.nextv(size);
    }

    _seek(target: Data): void {
      this.#cursor.seek(target);
    }

    async _close(): Promise<void> {
      this.#cursor.close();
    }
  } as new (
    db: object,
    database: Database,
    instant: Instant | undefined,
    options: CursorOptions,
  ) => object;
}

export const EntryIterator = iteratorOf(AbstractIterator, (key, value) => [key, value], {});
export const KeyIterator = iteratorOf(AbstractKeyIterator, (key) => key, { keys: true, values: false });
export const ValueIterator = iteratorOf(AbstractValueIterator, (_, value) => value, { keys: false, values: true });
