/**
 * The copy-on-write B+tree.
 *
 * A page first changed after a checkpoint moves to a new block, so the checkpoint's tree stays whole on disk. The
 * ancestors of a dirty page are dirty, and a parent learns a child's checksum when the child is written back.
 */
import { copyBytes } from '../base/bytes.js';
import { checksum } from '../base/checksum.js';
import { assert } from '../base/errors.js';
import { BLOCK_BYTES } from '../base/limits.js';
import { type Arena, Header } from '../cache/arena.js';
import type { BlockCache } from '../cache/cache.js';
import { Key } from '../format/key.js';
import {
  CELL_OVERHEAD,
  CHILD_BYTES,
  cellOf,
  childAt,
  countOf,
  generationOf,
  insertCell,
  keyAt,
  keyLength,
  levelOf,
  MAX_KEY_AND_VALUE_BYTES,
  nextInsertOf,
  PAGE_ROOM,
  PageBuilder,
  removeCell,
  search,
  setGeneration,
  usedBytes,
  valueAt,
  valueLength,
} from '../format/page.js';
import { MAX_DEPTH, type PageSource, TreeReader } from './reader.js';

/** Where the tree gets and returns blocks. */
export interface PageStore {
  readonly cache: BlockCache;
  /** Reads and verifies a page into the cache, and gives its slot. */
  loadPage(block: number, checksum: number): number;
  allocatePage(): number;
  /** `checkpointed`: the last checkpoint still reaches the block. */
  releasePage(block: number, checkpointed: boolean): void;
}

/** What a checkpoint records of the tree. A root of block 0 asks for a new, empty tree. */
export interface TreeRoot {
  block: number;
  checksum: number;
  pages: number;
}

class PinnedPages implements PageSource {
  readonly arena: Arena;

  constructor(
    readonly store: PageStore,
    public rootChecksum: number,
  ) {
    this.arena = store.cache.arena;
  }

  rootPage(): number {
    this.store.cache.unpinAll();
    return this.page(this.arena.header[Header.root], this.rootChecksum);
  }

  page(block: number, checksum: number): number {
    let slot = this.arena.slotOf(block);
    if (slot < 0) {
      slot = this.store.loadPage(block, checksum);
      this.arena.isPage[slot] = 1;
    } else this.arena.touch(slot);
    this.store.cache.pin(slot);
    return this.arena.offsetOf(slot);
  }
}

const NO_KEY = new Key();

export class Tree extends TreeReader {
  /** Pages of this generation are in blocks that no checkpoint reaches, and change in place. */
  generation: number;
  pageCount: number;
  splits = 0;
  merges = 0;
  readonly #store: PageStore;
  readonly #cache: BlockCache;
  readonly #arena: Arena;
  readonly #source: PinnedPages;
  readonly #builder = new PageBuilder();
  /** One for each depth, since a split carries its separator up while the one below is still in use. */
  readonly #separators: Key[] = new Array(MAX_DEPTH);
  /** The rightmost leaf while it is known to be dirty and not empty, or -1. */
  #lastLeaf = -1;

  constructor(store: PageStore, root: TreeRoot, generation: number) {
    const source = new PinnedPages(store, root.checksum);
    super(source);
    this.#source = source;
    this.#store = store;
    this.#cache = store.cache;
    this.#arena = store.cache.arena;
    this.generation = generation;
    this.pageCount = root.pages;
    this.#arena.header[Header.root] = root.block === 0 ? this.#blockOf(this.#newPage(0)) : root.block;
  }

  /** Valid once every dirty page is written back. */
  get root(): TreeRoot {
    return { block: this.rootBlock, checksum: this.#source.rootChecksum, pages: this.pageCount };
  }

  /** As of the last lookup. */
  get depth(): number {
    return this.leafDepth + 1;
  }

  put(key: Key, value: Uint8Array, from: number, length: number): void {
    copyBytes(this.bytes, this.place(key, length), value, from, length);
  }

  /** Makes or resizes a record, and gives the offset at which the caller writes its value. */
  place(key: Key, length: number): number {
    assert(key.length + length <= MAX_KEY_AND_VALUE_BYTES, 'a record fits half a page');
    const at = this.#placeDirectly(key, length);
    return at >= 0 ? at : this.#placeByDescent(key, length);
  }

  /** Most records go after the last of all, or where their key has just been looked for. A dirty leaf needs no path. */
  #placeDirectly(key: Key, length: number): number {
    const { view, bytes } = this;
    const last = this.#lastLeaf;
    this.#cache.beginChange();
    if (last >= 0 && this.compareAt(key, last, countOf(view, last) - 1) > 0) {
      return insertCell(bytes, view, last, countOf(view, last), key, length);
    }
    const leaf = this.hintedLeaf(key.hash());
    const index = this.hintedIndex;
    if (leaf < 0 || !this.#cache.isDirty(this.#arena.slotAt(leaf))) return -1;
    const order = this.compareAt(key, leaf, index);
    if (order === 0) {
      const cell = cellOf(view, leaf, index);
      return valueLength(view, cell) === length ? valueAt(view, cell) : -1;
    }
    const isBetween = order < 0 && index > 0 && this.compareAt(key, leaf, index - 1) > 0;
    return isBetween ? insertCell(bytes, view, leaf, index, key, length) : -1;
  }

  #placeByDescent(key: Key, length: number): number {
    const { view, bytes } = this;
    const leaf = this.descend(key, false);
    const found = search(view, leaf, key, 0);
    this.#dirtyPath();
    if (~found === countOf(view, leaf) && this.#isOnRightEdge()) this.#lastLeaf = leaf;
    if (found >= 0) {
      const cell = cellOf(view, leaf, found);
      if (valueLength(view, cell) === length) return valueAt(view, cell);
      removeCell(bytes, view, leaf, found);
    }
    return this.#insert(this.leafDepth, found < 0 ? ~found : found, key, length);
  }

  delete(key: Key): boolean {
    const leaf = this.descend(key, false);
    const found = search(this.view, leaf, key, 0);
    if (found < 0) return false;
    this.#dirtyPath();
    this.#lastLeaf = -1;
    removeCell(this.bytes, this.view, leaf, found);
    let depth = this.leafDepth;
    while (depth > 0 && this.#shrink(depth)) depth--;
    if (depth === 0) this.#lowerRoot();
    return true;
  }

  /** Fixes the checksums of up to `limit` dirty pages, children first, and gives their slots to be written at once. */
  seal(limit: number): number[] {
    const sealed: number[] = [];
    this.#lastLeaf = -1;
    const slot = this.#arena.slotOf(this.rootBlock);
    if (slot >= 0 && this.#cache.isDirty(slot)) {
      this.#source.rootChecksum = this.#seal(slot, limit, sealed) ?? this.#source.rootChecksum;
    }
    return sealed;
  }

  #seal(slot: number, limit: number, sealed: number[]): number | undefined {
    const { view } = this;
    const page = this.#arena.offsetOf(slot);
    const children = levelOf(view, page) > 0 ? countOf(view, page) : 0;
    for (let index = 0; index < children; index++) {
      const at = childAt(view, page, index);
      const child = this.#arena.slotOf(view.getInt32(at, true));
      if (child < 0 || !this.#cache.isDirty(child)) continue;
      const sum = this.#seal(child, limit, sealed);
      if (sum === undefined) return undefined;
      view.setInt32(at + 4, sum, true);
    }
    if (sealed.length >= limit) return undefined;
    sealed.push(slot);
    return checksum(this.#arena.part(page, BLOCK_BYTES)) | 0;
  }

  #isOnRightEdge(): boolean {
    for (let depth = 0; depth < this.leafDepth; depth++) {
      if (this.indexes[depth] !== countOf(this.view, this.pages[depth]) - 1) return false;
    }
    return true;
  }

  #blockOf(page: number): number {
    return this.#arena.blocks[this.#arena.slotAt(page)];
  }

  #dirtyPath(): void {
    const { view } = this;
    this.#cache.beginChange();
    if (this.#cache.isDirty(this.#arena.slotAt(this.pages[this.leafDepth]))) return;
    for (let depth = 0; depth <= this.leafDepth; depth++) {
      const page = this.pages[depth];
      const slot = this.#arena.slotAt(page);
      if (this.#cache.isDirty(slot)) continue;
      this.#cache.markDirty(slot);
      if (generationOf(view, page) === this.generation) continue;
      const block = this.#store.allocatePage();
      this.#store.releasePage(this.#arena.blocks[slot], true);
      this.#cache.rename(slot, block);
      setGeneration(view, page, this.generation);
      if (depth === 0) this.#arena.header[Header.root] = block;
      else view.setInt32(childAt(view, this.pages[depth - 1], this.indexes[depth - 1]), block, true);
    }
  }

  #newPage(level: number): number {
    const block = this.#store.allocatePage();
    const slot = this.#cache.claim();
    const page = this.#arena.offsetOf(slot);
    this.#builder.start(level, this.generation).finish(this.bytes, page);
    this.#cache.publish(slot, block, 'dirty');
    this.#arena.isPage[slot] = 1;
    this.pageCount++;
    return page;
  }

  #freePage(page: number): void {
    this.#store.releasePage(this.#blockOf(page), generationOf(this.view, page) !== this.generation);
    this.#cache.drop(this.#arena.slotAt(page));
    this.pageCount--;
  }

  /** Adds a cell to the path's page at `depth`, splitting it if need be, and gives the offset for the value. */
  #insert(depth: number, index: number, key: Key, length: number): number {
    const { view, bytes } = this;
    const page = this.pages[depth];
    const at = insertCell(bytes, view, page, index, key, length);
    if (at >= 0) return at;
    const newBytes = CELL_OVERHEAD + key.length + length;
    if (usedBytes(view, page) + newBytes > PAGE_ROOM) return this.#split(depth, index, key, length);
    const builder = this.#builder.source(bytes, page).start(levelOf(view, page), this.generation);
    builder.addCells(0, countOf(view, page)).finish(bytes, page);
    return insertCell(bytes, view, page, index, key, length);
  }

  #split(depth: number, index: number, key: Key, length: number): number {
    const { view, bytes } = this;
    const left = this.pages[depth];
    if (left === this.#lastLeaf) this.#lastLeaf = -1;
    const level = levelOf(view, left);
    const count = countOf(view, left);
    const cut = this.#cutFor(left, index, CELL_OVERHEAD + key.length + length);
    const kept = index < cut ? cut - 1 : cut;
    const right = this.#newPage(level);
    if (kept < count || index < cut) {
      const builder = this.#builder.source(bytes, left);
      builder.start(level, this.generation).addCells(kept, count).finish(bytes, right);
      builder.start(level, this.generation).addCells(0, kept).finish(bytes, left);
    }
    const at =
      index < cut
        ? insertCell(bytes, view, left, index, key, length)
        : insertCell(bytes, view, right, index - cut, key, length);
    assert(at >= 0, 'a split makes room');
    this.splits++;

    const separator = this.#separatorBetween(depth, left, right);
    let child: number;
    if (depth > 0) child = this.#insert(depth - 1, this.indexes[depth - 1] + 1, separator, CHILD_BYTES);
    else {
      const root = this.#newPage(level + 1);
      view.setInt32(insertCell(bytes, view, root, 0, NO_KEY, CHILD_BYTES), this.#blockOf(left), true);
      child = insertCell(bytes, view, root, 1, separator, CHILD_BYTES);
      this.#arena.header[Header.root] = this.#blockOf(root);
    }
    view.setInt32(child, this.#blockOf(right), true);
    return at;
  }

  /** How many cells stay on the left, counting the new one. Ascending inserts leave full pages behind them. */
  #cutFor(page: number, index: number, newBytes: number): number {
    const { view } = this;
    const count = countOf(view, page);
    const ascending = index > 0 && index === nextInsertOf(view, page);
    if (index === count) return count;
    const totalBytes = usedBytes(view, page) + newBytes;
    let leftBytes = 0;
    for (let cut = 0; cut < count; cut++) {
      let bytes = newBytes;
      if (cut !== index) {
        const cell = cellOf(view, page, cut < index ? cut : cut - 1);
        bytes = CELL_OVERHEAD + keyLength(view, cell) + valueLength(view, cell);
      }
      if (leftBytes + bytes > PAGE_ROOM) return cut;
      const enough = leftBytes * 2 >= totalBytes && (!ascending || cut > index);
      if (enough) return cut;
      leftBytes += bytes;
    }
    return count;
  }

  /** The right page's first key; between leaves, only as much of it as tells the two apart. */
  #separatorBetween(depth: number, left: number, right: number): Key {
    const { view, bytes } = this;
    const first = cellOf(view, right, 0);
    let length = keyLength(view, first);
    if (levelOf(view, left) === 0) {
      const last = cellOf(view, left, countOf(view, left) - 1);
      let common = 0;
      while (common < keyLength(view, last) && bytes[keyAt(last) + common] === bytes[keyAt(first) + common]) common++;
      length = common + 1;
    }
    return this.#separator(depth).set(bytes, keyAt(first), length);
  }

  #separator(depth: number): Key {
    this.#separators[depth] ??= new Key();
    return this.#separators[depth];
  }

  /** Removes an empty page, or lets a thin one take in a sibling. True if the parent lost a cell. */
  #shrink(depth: number): boolean {
    const { view, bytes } = this;
    const page = this.pages[depth];
    const parent = this.pages[depth - 1];
    const index = this.indexes[depth - 1];
    if (countOf(view, page) === 0) {
      this.#freePage(page);
      removeCell(bytes, view, parent, index);
      return true;
    }
    if (usedBytes(view, page) * 4 > PAGE_ROOM || countOf(view, parent) === 1) return false;

    const other = index > 0 ? index - 1 : 1;
    const siblingAt = childAt(view, parent, other);
    const sibling = this.#source.page(view.getInt32(siblingAt, true), view.getInt32(siblingAt + 4, true));
    const rightIndex = Math.max(index, other);
    const fence = cellOf(view, parent, rightIndex);
    const level = levelOf(view, page);
    const mergedBytes = usedBytes(view, page) + usedBytes(view, sibling) + (level > 0 ? keyLength(view, fence) : 0);
    // Levels differ only in salvage, where an empty leaf stands in for a lost page.
    if (mergedBytes > PAGE_ROOM || levelOf(view, sibling) !== level) return false;

    // The result goes to the page that is dirty already, so that deleting needs no new block.
    const left = index > 0 ? sibling : page;
    const right = index > 0 ? page : sibling;
    const builder = this.#builder.start(level, this.generation);
    builder.source(bytes, left).addCells(0, countOf(view, left)).source(bytes, right);
    if (level > 0) builder.addFirstChildAs(this.#separator(depth).set(bytes, keyAt(fence), keyLength(view, fence)));
    builder.addCells(level > 0 ? 1 : 0, countOf(view, right)).finish(bytes, page);
    this.#freePage(sibling);
    view.setInt32(childAt(view, parent, rightIndex - 1), this.#blockOf(page), true);
    removeCell(bytes, view, parent, rightIndex);
    this.merges++;
    return true;
  }

  #lowerRoot(): void {
    const { view } = this;
    for (let root = this.pages[0]; levelOf(view, root) > 0 && countOf(view, root) === 1; ) {
      const child = childAt(view, root, 0);
      this.#arena.header[Header.root] = view.getInt32(child, true);
      this.#source.rootChecksum = view.getInt32(child + 4, true);
      this.#freePage(root);
      root = this.#source.rootPage();
    }
  }
}
