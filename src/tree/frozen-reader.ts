/**
 * Lookups and scans of a tree that no longer changes.
 *
 * It has a small cache of its own. The shared one must hold no page that has left the live tree, since the core's hints
 * trust any cached leaf that has a key.
 */
import { dataViewOf } from '../base/bytes.js';
import { coded } from '../base/errors.js';
import { BLOCK_BYTES } from '../base/limits.js';
import { Key } from '../format/key.js';
import { cellOf, countOf, keyAt, keyLength, levelOf, valueAt, valueLength } from '../format/page.js';
import type { Records, Visitor } from './reader.js';

const SLOTS = 256;

/** Fills `target` with a page, verified. */
export type PageSource = (block: number, checksum: number, target: Buffer) => void;

export class FrozenReader implements Records {
  readonly bytes: Buffer = Buffer.allocUnsafeSlow(SLOTS * BLOCK_BYTES);
  readonly view: DataView = dataViewOf(this.bytes);
  valueLength = 0;
  /** The tree that is read. Trees that share pages share them here too. */
  root = { block: 0, checksum: 0 };
  readonly #source: PageSource;
  /** Pages by block. When all slots are taken, all are emptied. */
  readonly #pages = new Map<number, number>();
  /** Where the last descent's neighbour begins or ends, if `#hasFence`; and the key that a scan is at. */
  #fence = new Key();
  #cursor = new Key();
  #hasFence = false;

  constructor(source: PageSource) {
    this.#source = source;
  }

  /** Call it when a block that has been read may have other content. */
  forget(): void {
    this.#pages.clear();
  }

  find(key: Key): number {
    const { view } = this;
    const leaf = this.#descend(key, false);
    const index = this.#search(leaf, key, 0, false);
    if (index === countOf(view, leaf)) return -1;
    const cell = cellOf(view, leaf, index);
    if (key.compare(view, keyAt(cell), keyLength(view, cell)) !== 0) return -1;
    this.valueLength = valueLength(view, cell);
    return valueAt(view, cell);
  }

  scan(from: Key, visit: Visitor): void {
    for (let key: Key | undefined = from; key !== undefined; key = this.#takeFence(key, -1)) {
      const leaf = this.#descend(key, false);
      for (let index = this.#search(leaf, key, 0, false); index < countOf(this.view, leaf); index++) {
        if (!this.#visit(leaf, index, visit)) return;
      }
    }
  }

  scanBack(below: Key, visit: Visitor): void {
    for (let key: Key | undefined = below; key !== undefined; key = this.#takeFence(key, 1)) {
      const leaf = this.#descend(key, true);
      for (let index = this.#search(leaf, key, 0, false) - 1; index >= 0; index--) {
        if (!this.#visit(leaf, index, visit)) return;
      }
    }
  }

  /** The leaf for the key, or for what comes just `before` it. */
  #descend(key: Key, before: boolean): number {
    const { view } = this;
    this.#hasFence = false;
    let page = this.#page(this.root.block, this.root.checksum);
    for (let level = levelOf(view, page); level > 0; level--) {
      const index = this.#search(page, key, 1, !before) - 1;
      const fence = before ? index : index + 1;
      if (fence > 0 && fence < countOf(view, page)) {
        const cell = cellOf(view, page, fence);
        this.#fence.set(this.bytes, keyAt(cell), keyLength(view, cell));
        this.#hasFence = true;
      }
      const child = valueAt(view, cellOf(view, page, index));
      page = this.#page(view.getInt32(child, true), view.getInt32(child + 4, true));
      if (levelOf(view, page) !== level - 1)
        throw coded('ECORRUPT', "a page of a snapshot's index is on the wrong level");
    }
    return page;
  }

  /** The first cell from `low` on whose key is at least `key`, or with `skipsEqual` above it. */
  #search(page: number, key: Key, low: number, skipsEqual: boolean): number {
    const { view } = this;
    let first = low;
    for (let end = countOf(view, page); first < end; ) {
      const middle = (first + end) >> 1;
      const cell = cellOf(view, page, middle);
      const order = key.compare(view, keyAt(cell), keyLength(view, cell));
      if (order > 0 || (order === 0 && skipsEqual)) first = middle + 1;
      else end = middle;
    }
    return first;
  }

  #takeFence(left: Key, expectedOrder: number): Key | undefined {
    if (!this.#hasFence) return undefined;
    const fence = this.#fence;
    if (Math.sign(left.compare(fence.view, 0, fence.length)) !== expectedOrder) {
      throw coded('ECORRUPT', "a snapshot's index is out of order");
    }
    this.#fence = this.#cursor;
    this.#cursor = fence;
    return fence;
  }

  #visit(leaf: number, index: number, visit: Visitor): boolean {
    const { view } = this;
    const cell = cellOf(view, leaf, index);
    return visit(keyAt(cell), keyLength(view, cell), valueAt(view, cell), valueLength(view, cell));
  }

  #page(block: number, checksum: number): number {
    const pages = this.#pages;
    let page = pages.get(block);
    if (page !== undefined) return page;
    if (pages.size === SLOTS) pages.clear();
    page = pages.size * BLOCK_BYTES;
    this.#source(block, checksum, this.bytes.subarray(page, page + BLOCK_BYTES));
    pages.set(block, page);
    return page;
  }
}
