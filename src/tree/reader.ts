/**
 * Lookups and scans of a B+tree whose pages are in a cache arena.
 *
 * The worker and callers on other threads run this same code. A caller may see pages in mid-change, so every loop is
 * bounded whatever the bytes say; its results count only if the arena's sequence number held.
 */
import { coded } from '../base/errors.js';
import { type Arena, Header } from '../cache/arena.js';
import { Key } from './key.js';
import { cellOf, childAt, countOf, keyAt, keyLength, levelOf, search, valueAt, valueLength } from './page.js';

export const MAX_DEPTH = 32;
/** Of a cell's index in its page. */
const INDEX_BITS = 10;

export interface PageSource {
  readonly arena: Arena;
  /** The root's offset in the arena. Pages given before this call may leave the cache after it. */
  rootPage(): number;
  /** The offset of a page, which is read and verified first if it has to be. */
  page(block: number, checksum: number): number;
}

/** Sees one record, as offsets into the arena, and says whether to go on. It must not use the tree. */
export type Visitor = (keyAt: number, keyLength: number, valueAt: number, valueLength: number) => boolean;

export class TreeReader {
  readonly bytes: Buffer;
  readonly view: DataView;
  /** The length of the value last found. */
  valueLength = 0;
  /** The last descent: each page from the root down, and the child taken in each inner one. */
  protected readonly pages: number[] = new Array(MAX_DEPTH).fill(0);
  protected readonly indexes: number[] = new Array(MAX_DEPTH).fill(0);
  protected leafDepth = 0;
  readonly #source: PageSource;
  readonly #arena: Arena;
  readonly #cursor = new Key();

  constructor(source: PageSource) {
    this.#source = source;
    this.#arena = source.arena;
    this.bytes = source.arena.bytes;
    this.view = source.arena.view;
  }

  get rootBlock(): number {
    return this.#arena.header[Header.root];
  }

  /** The offset of a key's value, valid until the tree is next used, or -1. */
  find(key: Key): number {
    const { view } = this;
    const { hints } = this.#arena;
    const hash = key.hash();
    const hint = (2 * hash) & (hints.length - 1);
    let cell = hints[hint] === hash ? this.#cellAt(hints[hint + 1], key) : -1;
    if (cell < 0) {
      const leaf = this.descend(key, false);
      const index = search(view, leaf, key, 0);
      if (index < 0) return -1;
      hints[hint] = hash;
      hints[hint + 1] = (this.#arena.slotAt(leaf) << INDEX_BITS) | index;
      cell = cellOf(view, leaf, index);
    }
    this.valueLength = valueLength(view, cell);
    return valueAt(view, cell);
  }

  /**
   * The cell that a hint names, if it has the key. Any thread writes hints and nothing clears them, so none is trusted:
   * but a key is in one leaf only, and a cached leaf that has it is that one.
   */
  #cellAt(place: number, key: Key): number {
    const { view } = this;
    const slot = place >>> INDEX_BITS;
    const index = place & (2 ** INDEX_BITS - 1);
    if (this.#arena.isPage[slot] !== 1) return -1;
    const page = this.#arena.offsetOf(slot);
    if (levelOf(view, page) > 0 || index >= countOf(view, page)) return -1;
    const cell = cellOf(view, page, index);
    if (key.compare(view, keyAt(cell), keyLength(view, cell)) !== 0) return -1;
    this.#arena.touch(slot);
    return cell;
  }

  /** Visits the records at and after `from`, in order. */
  scan(from: Key, visit: Visitor): void {
    const { view } = this;
    for (let key = from; ; key = this.#cursor) {
      const leaf = this.descend(key, false);
      const found = search(view, leaf, key, 0);
      for (let index = found < 0 ? ~found : found; index < countOf(view, leaf); index++) {
        if (!this.#visit(leaf, index, visit)) return;
      }
      let depth = this.leafDepth - 1;
      while (depth >= 0 && this.indexes[depth] + 1 >= countOf(view, this.pages[depth])) depth--;
      if (depth < 0) return;
      this.#advance(key, cellOf(view, this.pages[depth], this.indexes[depth] + 1), -1);
    }
  }

  /** Visits the records before `below`, last first. */
  scanBack(below: Key, visit: Visitor): void {
    const { view } = this;
    for (let key = below; ; key = this.#cursor) {
      const leaf = this.descend(key, true);
      const found = search(view, leaf, key, 0);
      for (let index = (found < 0 ? ~found : found) - 1; index >= 0; index--) {
        if (!this.#visit(leaf, index, visit)) return;
      }
      let depth = this.leafDepth - 1;
      while (depth >= 0 && this.indexes[depth] === 0) depth--;
      if (depth < 0) return;
      this.#advance(key, cellOf(view, this.pages[depth], this.indexes[depth]), 1);
    }
  }

  /** Walks to the leaf for `key`, or for what comes just before it. */
  protected descend(key: Key, before: boolean): number {
    const { view } = this;
    let page = this.#source.rootPage();
    let depth = 0;
    while (levelOf(view, page) > 0) {
      const found = search(view, page, key, 1);
      const index = found < 0 ? ~found - 1 : before ? found - 1 : found;
      this.pages[depth] = page;
      this.indexes[depth] = index;
      if (++depth === MAX_DEPTH) throw coded('ECORRUPT', 'the index has a cycle');
      const child = childAt(view, page, index);
      page = this.#source.page(view.getInt32(child, true), view.getInt32(child + 4, true));
    }
    this.pages[depth] = page;
    this.leafDepth = depth;
    return page;
  }

  #visit(leaf: number, index: number, visit: Visitor): boolean {
    const { view } = this;
    const cell = cellOf(view, leaf, index);
    return visit(keyAt(cell), keyLength(view, cell), valueAt(view, cell), valueLength(view, cell));
  }

  /** Moves the cursor to a separator, which must lie on the expected side of the key just left. */
  #advance(left: Key, separator: number, expectedOrder: number): void {
    const length = keyLength(this.view, separator);
    if (Math.sign(left.compare(this.view, keyAt(separator), length)) !== expectedOrder) {
      throw coded('ECORRUPT', 'the index is out of order');
    }
    this.#cursor.set(this.bytes, keyAt(separator), length);
  }
}
