/**
 * The layout of a tree page, and edits within one. A page is named by its offset in the memory that holds it.
 *
 *   0  u8   level, 0 for a leaf        8  f64  generation: the checkpoint that it was written for
 *   2  u16  count of cells            16  u16  index after the latest insert
 *   4  u16  start of the cell heap    20  u16  offset of each cell, in key order
 *   6  u16  dead bytes in the heap
 *
 * A cell is u16 key length, u16 value length, key, value. An inner page's values are i32 child block and i32 child
 * checksum, and its first key is ignored: it stands for everything below the second.
 */
import { copyBytes, copyShort, dataViewOf } from '../base/bytes.js';
import { BLOCK_BYTES } from '../base/limits.js';
import type { Key } from './key.js';

const COUNT = 2;
const HEAP = 4;
const DEAD = 6;
const GENERATION = 8;
const NEXT_INSERT = 16;
const SLOTS = 20;
const CELL_HEADER = 4;

export const CHILD_BYTES = 8;
/** What a cell costs beside its key and value. */
export const CELL_OVERHEAD = CELL_HEADER + 2;
export const PAGE_ROOM = BLOCK_BYTES - SLOTS;
/** With cells of at most half a page, any overflow splits into two pages. */
export const MAX_KEY_AND_VALUE_BYTES = PAGE_ROOM / 2 - CELL_OVERHEAD;

export const levelOf = (view: DataView, page: number): number => view.getUint8(page);
export const countOf = (view: DataView, page: number): number => view.getUint16(page + COUNT, true);
export const generationOf = (view: DataView, page: number): number => view.getFloat64(page + GENERATION, true);
export const nextInsertOf = (view: DataView, page: number): number => view.getUint16(page + NEXT_INSERT, true);
export const cellOf = (view: DataView, page: number, index: number): number =>
  page + view.getUint16(page + SLOTS + 2 * index, true);
export const keyAt = (cell: number): number => cell + CELL_HEADER;
export const keyLength = (view: DataView, cell: number): number => view.getUint16(cell, true);
export const valueAt = (view: DataView, cell: number): number => cell + CELL_HEADER + view.getUint16(cell, true);
export const valueLength = (view: DataView, cell: number): number => view.getUint16(cell + 2, true);
const cellBytes = (view: DataView, cell: number): number =>
  CELL_HEADER + keyLength(view, cell) + valueLength(view, cell);

/** Where an inner page keeps a child's block; its checksum follows. */
export const childAt = (view: DataView, page: number, index: number): number =>
  valueAt(view, cellOf(view, page, index));

export function setGeneration(view: DataView, page: number, generation: number): void {
  view.setFloat64(page + GENERATION, generation, true);
}

/** Bytes taken by live cells and their offsets. */
export function usedBytes(view: DataView, page: number): number {
  const heapBytes = BLOCK_BYTES - view.getUint16(page + HEAP, true) - view.getUint16(page + DEAD, true);
  return heapBytes + 2 * countOf(view, page);
}

/** The index of the key among the cells from `low` on, or the complement (~) of where it would go. */
export function search(view: DataView, page: number, key: Key, low: number): number {
  let high = countOf(view, page) - 1;
  while (low <= high) {
    const middle = (low + high) >> 1;
    const cell = cellOf(view, page, middle);
    const order = key.compare(view, cell + CELL_HEADER, view.getUint16(cell, true));
    if (order === 0) return middle;
    if (order > 0) low = middle + 1;
    else high = middle - 1;
  }
  return ~low;
}

/** Whether every offset and length stays inside the page. */
export function isWellFormed(view: DataView, page: number): boolean {
  const count = countOf(view, page);
  const heap = view.getUint16(page + HEAP, true);
  const inner = levelOf(view, page) > 0;
  if (SLOTS + 2 * count > heap || heap > BLOCK_BYTES || (inner && count === 0)) return false;
  let liveBytes = 0;
  for (let index = 0; index < count; index++) {
    const cell = cellOf(view, page, index);
    if (cell < page + heap || cell + CELL_HEADER > page + BLOCK_BYTES) return false;
    const bytes = cellBytes(view, cell);
    if (cell + bytes > page + BLOCK_BYTES || (inner && valueLength(view, cell) !== CHILD_BYTES)) return false;
    liveBytes += bytes + 2;
  }
  return liveBytes === usedBytes(view, page);
}

export function removeCell(bytes: Buffer, view: DataView, page: number, index: number): void {
  const count = countOf(view, page);
  const dead = view.getUint16(page + DEAD, true) + cellBytes(view, cellOf(view, page, index));
  const slot = page + SLOTS + 2 * index;
  if (index + 1 < count) bytes.copyWithin(slot, slot + 2, page + SLOTS + 2 * count);
  view.setUint16(page + DEAD, dead, true);
  view.setUint16(page + COUNT, count - 1, true);
}

/** Adds a cell and gives the offset for its value, or -1 if the gap before the heap is too small. */
export function insertCell(
  bytes: Buffer,
  view: DataView,
  page: number,
  index: number,
  key: Key,
  length: number,
): number {
  const count = countOf(view, page);
  const heap = view.getUint16(page + HEAP, true) - CELL_HEADER - key.length - length;
  if (heap < SLOTS + 2 * count + 2) return -1;
  const slot = page + SLOTS + 2 * index;
  if (index < count) bytes.copyWithin(slot + 2, slot, page + SLOTS + 2 * count);
  view.setUint16(slot, heap, true);
  view.setUint16(page + COUNT, count + 1, true);
  view.setUint16(page + HEAP, heap, true);
  view.setUint16(page + NEXT_INSERT, index + 1, true);
  const cell = page + heap;
  view.setUint16(cell, key.length, true);
  view.setUint16(cell + 2, length, true);
  copyShort(view, cell + CELL_HEADER, key.view, 0, key.length);
  return cell + CELL_HEADER + key.length;
}

/** Builds packed pages from the cells of others, in private memory, where small copies are cheap. */
export class PageBuilder {
  readonly #bytes = Buffer.alloc(2 * BLOCK_BYTES);
  readonly #view = dataViewOf(this.#bytes);
  readonly #built = this.#bytes.subarray(0, BLOCK_BYTES);

  /** Takes a copy of the page whose cells `addCells` will add. */
  source(bytes: Buffer, page: number): this {
    copyBytes(this.#bytes, BLOCK_BYTES, bytes, page, BLOCK_BYTES);
    return this;
  }

  start(level: number, generation: number): this {
    this.#bytes.fill(0, 0, BLOCK_BYTES);
    this.#view.setUint8(0, level);
    this.#view.setUint16(HEAP, BLOCK_BYTES, true);
    setGeneration(this.#view, 0, generation);
    return this;
  }

  addCells(from: number, to: number): this {
    const view = this.#view;
    let count = countOf(view, 0);
    let heap = view.getUint16(HEAP, true);
    for (let index = from; index < to; index++) {
      const cell = cellOf(view, BLOCK_BYTES, index);
      const length = cellBytes(view, cell);
      heap -= length;
      if (length <= 128) copyShort(view, heap, view, cell, length);
      else this.#bytes.copyWithin(heap, cell, cell + length);
      view.setUint16(SLOTS + 2 * count++, heap, true);
    }
    view.setUint16(COUNT, count, true);
    view.setUint16(HEAP, heap, true);
    return this;
  }

  /** Adds the child of the source's first cell under another key. */
  addFirstChildAs(key: Key): this {
    const at = insertCell(this.#bytes, this.#view, 0, countOf(this.#view, 0), key, CHILD_BYTES);
    const child = childAt(this.#view, BLOCK_BYTES, 0);
    this.#bytes.copyWithin(at, child, child + CHILD_BYTES);
    return this;
  }

  finish(bytes: Buffer, page: number): void {
    copyBytes(bytes, page, this.#built, 0, BLOCK_BYTES);
  }
}
