/**
 * Lookups and scans of a B+tree whose pages are in a cache arena.
 *
 * The worker and callers on other threads run this same code. A caller may see pages in mid-change, so every loop is
 * bounded whatever the bytes say; its results count only if the arena's sequence number held.
 */
import { coded } from '../base/errors.js';
import { type Arena, Header } from '../cache/arena.js';
import { Key } from '../format/key.js';
import { cellOf, childAt, countOf, keyAt, keyLength, levelOf, search, valueAt, valueLength } from '../format/page.js';

export const MAX_DEPTH = 32;
/** Of a cell's index in its page. */
const INDEX_BITS = 10;
const INDEX_MASK = 2 ** INDEX_BITS - 1;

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
  protected hintedIndex = 0;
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
    const hash = key.hash();
    let leaf = this.hintedLeaf(hash);
    let index = this.hintedIndex;
    if (leaf >= 0 && this.compareAt(key, leaf, index) === 0) this.#arena.touch(this.#arena.slotAt(leaf));
    else {
      leaf = this.descend(key, false);
      index = search(view, leaf, key, 0);
      this.#noteHint(hash, leaf, index < 0 ? ~index : index);
      if (index < 0) return -1;
    }
    const cell = cellOf(view, leaf, index);
    this.valueLength = valueLength(view, cell);
    return valueAt(view, cell);
  }

  /**
   * The leaf in which a key of this hash was last looked for, or -1; `hintedIndex` is then one of its cells. Any thread
   * writes hints and nothing clears them, so they only say where to look: but a key belongs in one leaf alone, and a
   * cached leaf that has it, or has keys on both sides of it, is that one.
   */
  protected hintedLeaf(hash: number): number {
    const { hints, isPage } = this.#arena;
    const at = (2 * hash) & (hints.length - 1);
    const place = hints[at + 1];
    if (hints[at] !== hash || isPage[place >>> INDEX_BITS] !== 1) return -1;
    const page = this.#arena.offsetOf(place >>> INDEX_BITS);
    this.hintedIndex = place & INDEX_MASK;
    return levelOf(this.view, page) === 0 && this.hintedIndex < countOf(this.view, page) ? page : -1;
  }

  protected compareAt(key: Key, page: number, index: number): number {
    const cell = cellOf(this.view, page, index);
    return key.compare(this.view, keyAt(cell), keyLength(this.view, cell));
  }

  #noteHint(hash: number, leaf: number, index: number): void {
    const { hints } = this.#arena;
    const at = (2 * hash) & (hints.length - 1);
    hints[at] = hash;
    hints[at + 1] = (this.#arena.slotAt(leaf) << INDEX_BITS) | (index & INDEX_MASK);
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
