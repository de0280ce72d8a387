/** Fills pages of keys from a partition's tree, the same on the worker and on a caller's thread. */
import { type ByteString, copyBytes, copyShort, dataViewOf, readByteString, SHORT_BYTES } from '../base/bytes.js';
import { MAX_KEY_BYTES, PIECE_BYTES } from '../base/limits.js';
import * as At from '../format/record-layout.js';
import { bodyOfInode, INLINE_BYTES, PREFIX_BYTES, RecordKey, RecordType } from '../format/records.js';
import {
  type KeyPage,
  type KeysRequest,
  type RangeRequest,
  ROW_BYTES,
  RowField,
  RowState,
  successorOf,
} from '../protocol/key-page.js';
import { InodeFlag, Kind } from '../protocol/nodes.js';
import type { Visitor } from '../tree/reader.js';
import type { Queries } from './queries.js';

/** What differs between the two threads. Each may throw, if a lock is in the way or a block is not cached. */
export interface PageSource {
  queries: Queries;
  checkName(dir: number, name: ByteString): void;
  checkInode(ino: number): void;
  /** A whole value that is not inline, valid until the next call. */
  readBlocks(ino: number, size: number): Uint8Array;
}

const MAX_RANGE_ROWS = 1024;
const MAX_NAMES_BYTES = 64 * 1024;
const MAX_PAGE_BYTES = 4 * 1024 * 1024;
/** More memory than this is not kept from one page to the next. */
const KEPT_BYTES = 2 * PIECE_BYTES;

/** Bytes that are appended to, in memory that the next page uses again. */
class Section {
  bytes = Buffer.allocUnsafeSlow(0);
  view = dataViewOf(this.bytes);
  length = 0;

  reset(): void {
    this.length = 0;
    if (this.bytes.length > KEPT_BYTES) this.#resize(0);
  }

  /** Gives the offset of `count` more bytes. */
  extend(count: number): number {
    const at = this.length;
    if (at + count > this.bytes.length) this.#resize(Math.max(at + count, 2 * this.bytes.length));
    this.length += count;
    return at;
  }

  append(source: Uint8Array, view: DataView, from: number, count: number): void {
    const at = this.extend(count);
    if (count <= SHORT_BYTES) copyShort(this.view, at, view, from, count);
    else copyBytes(this.bytes, at, source, from, count);
  }

  #resize(capacity: number): void {
    const bytes = Buffer.allocUnsafeSlow(capacity);
    this.bytes.copy(bytes, 0, 0, this.length);
    this.bytes = bytes;
    this.view = dataViewOf(bytes);
  }
}

const rows = new Section();
const names = new Section();
const values = new Section();
let metadata = '';
const start = new RecordKey();
const limit = new RecordKey();

function begin(): void {
  for (const section of [rows, names, values]) section.reset();
  metadata = '';
}

/** Its bytes are valid until the next page is made. */
const finish = (next: ByteString | undefined): KeyPage => ({
  rows: rows.bytes.subarray(0, rows.length),
  names: readByteString(names.bytes, 0, names.length),
  metadata,
  values: values.bytes.subarray(0, values.length),
  next,
});

const isFull = (maxBytes: number): boolean => values.length + metadata.length > Math.min(maxBytes, MAX_PAGE_BYTES);

function addRow(state: RowState, nameLength: number, ino: number, expiresAtMs: number): number {
  const row = rows.extend(ROW_BYTES);
  const { view } = rows;
  view.setUint16(row + RowField.state, state, true);
  view.setUint16(row + RowField.name, nameLength, true);
  view.setUint32(row + RowField.metadata, 0, true);
  view.setFloat64(row + RowField.ino, ino, true);
  view.setFloat64(row + RowField.expiry, expiresAtMs, true);
  // The memory has held other clients' pages.
  for (let at = RowField.size; at < ROW_BYTES; at += 8) view.setFloat64(row + at, 0, true);
  return row;
}

/** Adds what the inode knows to a key's row, if that inode is here. */
function completeRow(source: PageSource, row: number, wantsValue: boolean): void {
  const { queries } = source;
  const { bytes, view } = queries.tree;
  const ino = rows.view.getFloat64(row + RowField.ino, true);
  source.checkInode(ino);
  const at = queries.findInode(ino);
  if (at < 0) return;
  const size = view.getFloat64(at + At.INODE_SIZE, true);
  const hasMetadata = (view.getUint8(at + At.INODE_FLAGS) & InodeFlag.metadata) !== 0;
  const isWhole = wantsValue && size <= PIECE_BYTES;
  rows.view.setUint16(row + RowField.state, isWhole ? RowState.whole : RowState.head, true);
  rows.view.setFloat64(row + RowField.size, size, true);
  rows.view.setFloat64(row + RowField.version, view.getFloat64(at + At.INODE_VERSION, true), true);
  rows.view.setFloat64(row + RowField.mtime, view.getFloat64(at + At.INODE_MTIME, true), true);
  if (isWhole && size <= INLINE_BYTES) values.append(bytes, view, bodyOfInode(view, at), size);
  else if (isWhole) {
    const value = source.readBlocks(ino, size);
    values.append(value, dataViewOf(value), 0, size);
  }
  if (!hasMetadata) return;
  const json = queries.chunks(start.start(ino, RecordType.metadata));
  rows.view.setUint32(row + RowField.metadata, json.length, true);
  metadata += json;
}

/** Adds a row for each name in the range, as far as the page goes. Gives whether it got to the end. */
function addNames({ tree, nowMs }: Queries, request: RangeRequest): boolean {
  const { bytes, view } = tree;
  const { dir, from, below, reverse, delimiter, prefixLength } = request;
  const maxLength = Math.min(request.maxRows, MAX_RANGE_ROWS) * ROW_BYTES;
  const dateMs = nowMs();
  const boundary = (key: RecordKey, name: ByteString | undefined): RecordKey =>
    name === undefined ? key.start(dir, RecordType.entry).successor() : key.start(dir, RecordType.entry).name(name);
  let isAtEnd = true;
  let group: ByteString | undefined;
  const visit: Visitor = (key, keyLength, value, valueLength) => {
    if (limit.compare(view, key, keyLength) > 0 === reverse) return false;
    const expiresAtMs = valueLength > At.ENTRY_EXPIRY ? view.getFloat64(value + At.ENTRY_EXPIRY, true) : 0;
    if (view.getUint8(value + At.ENTRY_KIND) !== Kind.file || (expiresAtMs !== 0 && expiresAtMs <= dateMs)) return true;
    isAtEnd = rows.length < maxLength && names.length < MAX_NAMES_BYTES;
    if (!isAtEnd) return false;
    let length = Math.min(keyLength - PREFIX_BYTES, MAX_KEY_BYTES);
    if (delimiter !== '') {
      const name = readByteString(bytes, key + PREFIX_BYTES, length);
      const cut = name.indexOf(delimiter, prefixLength);
      if (cut >= 0) group = name.slice(0, cut + delimiter.length);
      length = group?.length ?? length;
    }
    const state = group === undefined ? RowState.name : RowState.group;
    addRow(state, length, view.getFloat64(value + At.ENTRY_INODE, true), expiresAtMs);
    names.append(bytes, view, key + PREFIX_BYTES, length);
    return group === undefined;
  };

  boundary(limit, reverse ? from : below);
  boundary(start, reverse ? below : from);
  for (;;) {
    if (reverse) tree.scanBack(start, visit);
    else tree.scan(start, visit);
    if (group === undefined) return isAtEnd;
    // One seek steps over a group, however many keys it has.
    boundary(start, reverse ? group : successorOf(group));
    group = undefined;
  }
}

export function pageOfRange(source: PageSource, request: RangeRequest): KeyPage {
  const { wants, reverse } = request;
  begin();
  source.queries.requireInode(request.dir);
  const isAtEnd = addNames(source.queries, request);
  let namesLength = 0;
  for (let row = 0; row < rows.length; row += ROW_BYTES) {
    const isGroup = rows.view.getUint16(row + RowField.state, true) === RowState.group;
    const nameLength = rows.view.getUint16(row + RowField.name, true);
    namesLength += nameLength;
    if (!isGroup && wants > RowState.name) completeRow(source, row, wants === RowState.whole);
    if (row + ROW_BYTES === rows.length ? isAtEnd : !isFull(request.maxBytes)) continue;
    rows.length = row + ROW_BYTES;
    names.length = namesLength;
    const last = readByteString(names.bytes, namesLength - nameLength, nameLength);
    return finish(reverse ? last : isGroup ? successorOf(last) : `${last}\0`);
  }
  return finish(undefined);
}

export function pageOfKeys(source: PageSource, { keys, maxBytes }: KeysRequest): KeyPage {
  begin();
  for (const { dir, name } of keys) {
    if (isFull(maxBytes)) break;
    source.checkName(dir, name);
    const entry = source.queries.lookup(dir, name);
    if (entry?.kind !== Kind.file) addRow(RowState.missing, 0, 0, 0);
    else completeRow(source, addRow(RowState.name, 0, entry.ino, entry.expiresAtMs), true);
  }
  return finish(undefined);
}
