/** Reads a range of Level's keys in order, a page at a time. */
import { asBuffer, type ByteString, NO_BYTES } from '../../base/bytes.js';
import type { Op } from '../../base/op.js';
import { RowState } from '../../protocol/key-page.js';
import { PageRows } from '../../vfs/bucket/key-info.js';
import { type KeyRange, narrowed } from '../../vfs/bucket/key-range.js';
import type { Source } from './instants.js';
import { type Data, HEAD_BYTES, isLong, keyOf, keyOfName, lowerName, tailIn, upperName } from './keys.js';
import { cachedNext, type PageSize, readKey, readPage, readStored, visitRange } from './reads.js';

export interface RangeOptions {
  gt?: Data;
  gte?: Data;
  lt?: Data;
  lte?: Data;
  reverse?: boolean;
}

interface Bound {
  key: ByteString;
  inclusive: boolean;
}

/** Where a cursor is. */
export interface Place {
  /** The names that are still to be listed. */
  rest: KeyRange;
  /** Long keys before this are left out, since a listing cannot start among them. */
  start: Bound | undefined;
  /** Keys that are read one by one before those, and how many of them have been given. */
  group: ByteString[];
  given: number;
}

export interface Page {
  keys: ByteString[];
  /** That of the key at an index, if values were asked for. Each is made when it is wanted. */
  value(index: number, asText: boolean): Data | undefined;
  /** Absent at the end of the range. */
  next: Place | undefined;
}

const NO_GROUP: ByteString[] = [];
const noValue = (): undefined => undefined;

const isListing = ({ given, group }: Place): boolean => given === group.length;

export const isSamePlace = (a: Place, b: Place): boolean =>
  a === b || (isListing(a) && isListing(b) && a.rest.from === b.rest.from && a.rest.below === b.rest.below);

function boundOf(inclusive: Data | undefined, exclusive: Data | undefined): Bound | undefined {
  const data = inclusive ?? exclusive;
  return data === undefined ? undefined : { key: keyOf(data), inclusive: inclusive !== undefined };
}

/** It has no state, so a read that must be made again starts from the same place. */
export class Range {
  readonly #reverse: boolean;
  readonly #start: Bound | undefined;
  readonly #end: Bound | undefined;
  readonly #wantsValues: boolean;

  constructor({ gt, gte, lt, lte, reverse = false }: RangeOptions, wantsValues: boolean) {
    this.#reverse = reverse;
    this.#start = reverse ? boundOf(lte, lt) : boundOf(gte, gt);
    this.#end = reverse ? boundOf(gte, gt) : boundOf(lte, lt);
    this.#wantsValues = wantsValues;
  }

  get first(): Place {
    return this.#placeAt(this.#start);
  }

  /** A target outside the range ends the iteration. */
  seek(key: ByteString): Place | undefined {
    return this.#isBefore(key, this.#start) || this.#isPast(key) ? undefined : this.#placeAt({ key, inclusive: true });
  }

  /** The place `count` keys further on, if that is much quicker to find than their page is to read. */
  skip(source: Source, place: Place, count: number): Place | undefined {
    const next =
      this.#wantsValues && isListing(place) ? cachedNext(source, place.rest, this.#reverse, count) : undefined;
    return next === undefined ? undefined : { ...place, rest: this.#from(place, next) };
  }

  /** It may have no keys, and yet not be the last. */
  *page(source: Source, place: Place, size: PageSize): Op<Page> {
    if (!isListing(place)) return yield* this.#pageOfGroup(source, place, size);
    const wantsValues = this.#wantsValues;
    const page = yield* readPage(source, place.rest, this.#reverse, wantsValues ? RowState.whole : RowState.name, size);
    const keys: ByteString[] = [];
    const offsets = [0];
    let { next } = page;
    // The page stops before a key that needs more work, which then gets one to itself.
    for (const rows = new PageRows(page); rows.advance(); ) {
      const key = keyOfName(rows.name);
      if (!isLong(key) && (!wantsValues || rows.state === RowState.whole)) {
        keys.push(key);
        if (wantsValues) offsets.push(offsets[offsets.length - 1] + rows.size);
      } else if (keys.length === 0) return { keys, value: noValue, next: yield* this.#enter(source, place, key) };
      else {
        next = this.#reverse ? `${rows.name}\0` : rows.name;
        break;
      }
    }
    const bytes = asBuffer(page.values);
    const value = (index: number, asText: boolean): Data =>
      asText
        ? bytes.toString('utf8', offsets[index], offsets[index + 1])
        : Buffer.from(bytes.buffer, bytes.byteOffset + offsets[index], offsets[index + 1] - offsets[index]);
    return {
      keys,
      value: wantsValues ? value : noValue,
      next: next === undefined ? undefined : { ...place, rest: this.#from(place, next) },
    };
  }

  /** The place at a key with a large value, or at the long keys that have the head of `first`. */
  *#enter(source: Source, place: Place, first: ByteString): Op<Place> {
    const names = { from: lowerName(first, true), below: upperName(first, true) };
    const group = isLong(first) ? [] : [first];
    const head = first.slice(0, HEAD_BYTES);
    const members: ByteString[] = [];
    if (isLong(first)) yield* visitRange(source, names, RowState.name, ({ name }) => members.push(name));
    for (const name of members) {
      yield* source.session.pause();
      const stored = yield* readStored(source, name);
      const key = stored && head + tailIn(stored);
      if (key !== undefined && !this.#isBefore(key, place.start) && !this.#isPast(key)) group.push(key);
    }
    group.sort();
    if (this.#reverse) group.reverse();
    return { rest: this.#from(place, this.#reverse ? names.from : names.below), start: place.start, group, given: 0 };
  }

  *#pageOfGroup(source: Source, place: Place, size: PageSize): Op<Page> {
    const keys: ByteString[] = [];
    const values: Buffer[] = [];
    let { given } = place;
    for (let bytes = 0; given < place.group.length && keys.length < size.count && bytes <= size.bytes; given++) {
      const value = this.#wantsValues ? yield* readKey(source, place.group[given]) : NO_BYTES;
      if (value === undefined) continue;
      keys.push(place.group[given]);
      values.push(value);
      bytes += value.length;
    }
    const value = (index: number, asText: boolean): Data => (asText ? values[index].toString() : values[index]);
    return { keys, value: this.#wantsValues ? value : noValue, next: { ...place, given } };
  }

  #from({ rest }: Place, name: ByteString): KeyRange {
    return narrowed(rest, this.#reverse ? { lt: name } : { gte: name });
  }

  #placeAt(start: Bound | undefined): Place {
    const [low, high] = this.#reverse ? [this.#end, start] : [start, this.#end];
    const from = low === undefined ? '' : lowerName(low.key, low.inclusive);
    return { rest: { from, below: high && upperName(high.key, high.inclusive) }, start, group: NO_GROUP, given: 0 };
  }

  #isBefore(key: ByteString, bound: Bound | undefined): boolean {
    return bound !== undefined && (key === bound.key ? !bound.inclusive : key < bound.key !== this.#reverse);
  }

  #isPast(key: ByteString): boolean {
    const end = this.#end;
    return end !== undefined && (key === end.key ? !end.inclusive : key > end.key !== this.#reverse);
  }
}
