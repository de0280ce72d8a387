/** Reading a tree page from JavaScript. A page is named by its offset in the memory that holds it. */
import { BLOCK_BYTES } from '../base/limits.js';
import {
  CELL_HEADER,
  CELL_OFFSETS,
  CELL_OVERHEAD,
  CHILD_BYTES,
  COUNT,
  DEAD,
  HEAP,
  LEVEL,
  PAGE_ROOM,
} from './page-layout.js';

/** With cells of at most half a page, any overflow splits into two pages. */
export const MAX_KEY_AND_VALUE_BYTES = PAGE_ROOM / 2 - CELL_OVERHEAD;

export const levelOf = (view: DataView, page: number): number => view.getUint8(page + LEVEL);
export const countOf = (view: DataView, page: number): number => view.getUint16(page + COUNT, true);
export const cellOf = (view: DataView, page: number, index: number): number =>
  page + view.getUint16(page + CELL_OFFSETS + 2 * index, true);
export const keyAt = (cell: number): number => cell + CELL_HEADER;
export const keyLength = (view: DataView, cell: number): number => view.getUint16(cell, true);
export const valueAt = (view: DataView, cell: number): number => cell + CELL_HEADER + view.getUint16(cell, true);
export const valueLength = (view: DataView, cell: number): number => view.getUint16(cell + 2, true);

/** Makes a block of memory a leaf without cells. */
export function writeEmptyLeaf(page: Buffer): void {
  page.fill(0).writeUInt16LE(BLOCK_BYTES, HEAP);
}

/** Whether every offset and length stays inside the page. */
export function isWellFormed(view: DataView, page: number): boolean {
  const count = countOf(view, page);
  const heap = view.getUint16(page + HEAP, true);
  const inner = levelOf(view, page) > 0;
  if (CELL_OFFSETS + 2 * count > heap || heap > BLOCK_BYTES || (inner && count === 0)) return false;
  let liveBytes = 0;
  for (let index = 0; index < count; index++) {
    const cell = cellOf(view, page, index);
    if (cell < page + heap || cell + CELL_HEADER > page + BLOCK_BYTES) return false;
    const bytes = CELL_HEADER + keyLength(view, cell) + valueLength(view, cell);
    if (cell + bytes > page + BLOCK_BYTES || (inner && valueLength(view, cell) !== CHILD_BYTES)) return false;
    liveBytes += bytes;
  }
  return liveBytes === BLOCK_BYTES - heap - view.getUint16(page + DEAD, true);
}
