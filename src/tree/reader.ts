/**
 * Lookups and scans of a B+tree whose pages are in a cache arena. core/tree-reads.ts does the searching.
 *
 * The worker and callers on other threads run this same code. A caller may see pages in mid-change, so every loop is
 * bounded whatever the bytes say; its results count only if the arena's sequence number held.
 */
import { coded } from '../base/errors.js';
import type { Arena } from '../cache/arena.js';
import { KEY, LEAF_DEPTH, PATH_INDEXES, PATH_PAGES, VALUE_LENGTH } from '../cache/arena-layout.js';
import type { Core, CoreHosts } from '../cache/core.js';
import { Key } from '../format/key.js';
import { cellOf, countOf, keyAt, keyLength, valueAt, valueLength } from '../format/page.js';

/** Sees one record, as offsets into the arena, and says whether to go on. It must not use the tree. */
export type Visitor = (keyAt: number, keyLength: number, valueAt: number, valueLength: number) => boolean;

/** What queries need of a tree. */
export type Records = Pick<TreeReader, 'bytes' | 'view' | 'valueLength' | 'find' | 'scan' | 'scanBack'>;

export class TreeReader {
  readonly bytes: Buffer;
  readonly view: DataView;
  /** The length of the value last found. */
  valueLength = 0;
  protected readonly core: Core;
  /** The thread's scratch area, in words. */
  protected readonly scratch: Int32Array;
  readonly #cursor = new Key();

  constructor(arena: Arena, pages: CoreHosts['pages']) {
    arena.hosts.pages = pages;
    this.bytes = arena.bytes;
    this.view = arena.view;
    this.core = arena.core;
    this.scratch = arena.header.subarray(arena.scratch / 4);
  }

  /** The offset of a key's value, valid until the tree is next used, or -1. */
  find(key: Key): number {
    const at = this.core.find(this.pass(key));
    if (at === 0) return -1;
    this.valueLength = this.scratch[VALUE_LENGTH >> 2];
    return at >>> 0;
  }

  /** Visits the records at and after `from`, in order. */
  scan(from: Key, visit: Visitor): void {
    const { view, core } = this;
    for (let key = from; ; key = this.#cursor) {
      const leaf = core.descend(this.pass(key), false) >>> 0;
      for (let index = core.indexInLeaf(leaf, key.length); index < countOf(view, leaf); index++) {
        if (!this.#visit(leaf, index, visit)) return;
      }
      let depth = this.scratch[LEAF_DEPTH >> 2] - 1;
      while (depth >= 0 && this.#pathIndex(depth) + 1 >= countOf(view, this.#pathPage(depth))) depth--;
      if (depth < 0) return;
      this.#advance(key, cellOf(view, this.#pathPage(depth), this.#pathIndex(depth) + 1), -1);
    }
  }

  /** Visits the records before `below`, last first. */
  scanBack(below: Key, visit: Visitor): void {
    const { view, core } = this;
    for (let key = below; ; key = this.#cursor) {
      const leaf = core.descend(this.pass(key), true) >>> 0;
      for (let index = core.indexInLeaf(leaf, key.length) - 1; index >= 0; index--) {
        if (!this.#visit(leaf, index, visit)) return;
      }
      let depth = this.scratch[LEAF_DEPTH >> 2] - 1;
      while (depth >= 0 && this.#pathIndex(depth) === 0) depth--;
      if (depth < 0) return;
      this.#advance(key, cellOf(view, this.#pathPage(depth), this.#pathIndex(depth)), 1);
    }
  }

  /** Puts a key where the core looks for it, and gives its length. */
  protected pass({ words, length }: Key): number {
    const { scratch } = this;
    for (let i = 0; 4 * i < length; i++) scratch[(KEY >> 2) + i] = words[i];
    return length;
  }

  #pathPage(depth: number): number {
    return this.scratch[(PATH_PAGES >> 2) + depth] >>> 0;
  }

  #pathIndex(depth: number): number {
    return this.scratch[(PATH_INDEXES >> 2) + depth];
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
