/** What a caller is told of a key, made from a partition's answer about one key or from a page of many. */
import { type ByteString, dataViewOf, fromByteString } from '../../base/bytes.js';
import { type KeyPage, ROW_BYTES, RowField, RowState } from '../../protocol/key-page.js';
import type { Detail } from '../../protocol/messages.js';
import type { Entry } from '../../protocol/nodes.js';

export interface KeyInfo {
  key: string;
  size: number;
  version: number;
  mtimeMs: number;
  // biome-ignore lint/suspicious/noExplicitAny: it is whatever JSON the caller stored.
  metadata: any;
  /** Present on a key that was put with `ttlMs`. */
  expiresAtMs?: number;
}

/** A key's head and value, of one version. */
export interface KeyEntry<V = Buffer> extends KeyInfo {
  value: V;
}

/** Stands in a listing for all the keys that start with `prefix`. */
export interface KeyGroup {
  prefix: string;
}

export interface KeyDetail {
  name: ByteString;
  entry: Entry;
  detail: Detail;
}

export const parsedMetadata = (metadata: ByteString): unknown =>
  metadata === '' ? undefined : JSON.parse(fromByteString(metadata));

export function infoOf({ name, entry, detail: { inode, metadata } }: KeyDetail): KeyInfo {
  const { size, version, mtimeMs } = inode;
  const info: KeyInfo = { key: fromByteString(name), size, version, mtimeMs, metadata: parsedMetadata(metadata) };
  if (entry.expiresAtMs !== 0) info.expiresAtMs = entry.expiresAtMs;
  return info;
}

export const entryOf = (found: KeyDetail, value: Buffer): KeyEntry => Object.assign(infoOf(found), { value });

/** Steps through the rows of a page. */
export class PageRows {
  readonly count: number;
  /** These two are of the present row. */
  state: RowState = RowState.missing;
  name: ByteString = '';
  readonly #page: KeyPage;
  readonly #rows: DataView;
  readonly #values: ArrayBufferLike;
  #row = -ROW_BYTES;
  #nameEnd = 0;
  #metadata: ByteString = '';
  #metadataEnd = 0;
  #valueStart = 0;
  #valueEnd: number;

  constructor(page: KeyPage) {
    this.count = page.rows.length / ROW_BYTES;
    this.#page = page;
    this.#rows = dataViewOf(page.rows);
    this.#values = page.values.buffer;
    this.#valueEnd = page.values.byteOffset;
  }

  /** False after the last row. */
  advance(): boolean {
    const rows = this.#rows;
    const row = this.#row + ROW_BYTES;
    if (row >= this.#page.rows.length) return false;
    this.#row = row;
    this.state = rows.getUint16(row + RowField.state, true) as RowState;
    const nameStart = this.#nameEnd;
    this.#nameEnd += rows.getUint16(row + RowField.name, true);
    this.name = this.#page.names.slice(nameStart, this.#nameEnd);
    const metadataStart = this.#metadataEnd;
    this.#metadataEnd += rows.getUint32(row + RowField.metadata, true);
    this.#metadata =
      metadataStart === this.#metadataEnd ? '' : this.#page.metadata.slice(metadataStart, this.#metadataEnd);
    this.#valueStart = this.#valueEnd;
    if (this.state === RowState.whole) this.#valueEnd += this.#number(RowField.size);
    return true;
  }

  get ino(): number {
    return this.#number(RowField.ino);
  }

  get size(): number {
    return this.#number(RowField.size);
  }

  value(): Buffer {
    return Buffer.from(this.#values, this.#valueStart, this.#valueEnd - this.#valueStart);
  }

  /** With the value, if the row has one. */
  info(): KeyInfo | KeyEntry {
    const key = fromByteString(this.name);
    const size = this.#number(RowField.size);
    const version = this.#number(RowField.version);
    const mtimeMs = this.#number(RowField.mtime);
    const metadata = parsedMetadata(this.#metadata);
    const info: KeyInfo | KeyEntry =
      this.state === RowState.whole
        ? { key, size, version, mtimeMs, metadata, value: this.value() }
        : { key, size, version, mtimeMs, metadata };
    const expiresAtMs = this.#number(RowField.expiry);
    if (expiresAtMs !== 0) info.expiresAtMs = expiresAtMs;
    return info;
  }

  #number(field: number): number {
    return this.#rows.getFloat64(this.#row + field, true);
  }
}
