/** Searches and edits within one tree page. A page is named by its offset in the arena. */
import { BUILT_PAGE, SOURCE_PAGE } from '../cache/arena-layout';
import {
  CELL_HEADER,
  CELL_OFFSETS,
  CHILD_BYTES,
  COUNT,
  DEAD,
  HEAP,
  LEVEL,
  NEXT_INSERT,
  PAGE_BYTES,
  PAGE_GENERATION,
} from '../format/page-layout';
import { compare, copy, u16At } from './memory';

export function levelOf(page: i32): i32 {
  return i32(load<u8>(page + LEVEL));
}

export function countOf(page: i32): i32 {
  return u16At(page + COUNT);
}

export function cellOf(page: i32, index: i32): i32 {
  return page + u16At(page + CELL_OFFSETS + 2 * index);
}

export function keyLengthOf(cell: i32): i32 {
  return u16At(cell);
}

export function valueLengthOf(cell: i32): i32 {
  return u16At(cell + 2);
}

export function valueAt(cell: i32): i32 {
  return cell + CELL_HEADER + keyLengthOf(cell);
}

export function cellBytes(cell: i32): i32 {
  return CELL_HEADER + keyLengthOf(cell) + valueLengthOf(cell);
}

/** Where an inner page keeps a child's block; its checksum follows. */
export function childOf(page: i32, index: i32): i32 {
  return valueAt(cellOf(page, index));
}

/** Bytes taken by live cells and their offsets. */
export function usedBytes(page: i32): i32 {
  return PAGE_BYTES - u16At(page + HEAP) - u16At(page + DEAD) + 2 * countOf(page);
}

export function compareWithCell(key: i32, length: i32, page: i32, index: i32): i32 {
  const cell = cellOf(page, index);
  return compare(key, length, cell + CELL_HEADER, keyLengthOf(cell));
}

/** The index of the key among the cells from `first` on, or the complement (~) of where it would go. */
export function search(page: i32, key: i32, length: i32, first: i32): i32 {
  let low = first;
  let high = countOf(page) - 1;
  while (low <= high) {
    const middle = (low + high) >> 1;
    const order = compareWithCell(key, length, page, middle);
    if (order === 0) return middle;
    if (order > 0) low = middle + 1;
    else high = middle - 1;
  }
  return ~low;
}

export function removeCell(page: i32, index: i32): void {
  const count = countOf(page);
  const offset = page + CELL_OFFSETS + 2 * index;
  store<u16>(page + DEAD, u16At(page + DEAD) + cellBytes(cellOf(page, index)));
  if (index + 1 < count) memory.copy(offset, offset + 2, 2 * (count - index - 1));
  store<u16>(page + COUNT, count - 1);
}

/** Adds a cell and gives the offset for its value, or 0 if the gap before the heap is too small. */
export function insertCell(page: i32, index: i32, key: i32, keyLength: i32, valueLength: i32): i32 {
  const count = countOf(page);
  const heap = u16At(page + HEAP) - CELL_HEADER - keyLength - valueLength;
  if (heap < CELL_OFFSETS + 2 * count + 2) return 0;
  const offset = page + CELL_OFFSETS + 2 * index;
  if (index < count) memory.copy(offset + 2, offset, 2 * (count - index));
  store<u16>(offset, heap);
  store<u16>(page + COUNT, count + 1);
  store<u16>(page + HEAP, heap);
  store<u16>(page + NEXT_INSERT, index + 1);
  const cell = page + heap;
  store<u16>(cell, keyLength);
  store<u16>(cell + 2, valueLength);
  copy(cell + CELL_HEADER, key, keyLength);
  return cell + CELL_HEADER + keyLength;
}

export function clearPage(page: i32, level: i32, generation: f64): void {
  memory.fill(page, 0, PAGE_BYTES);
  store<u8>(page + LEVEL, level);
  store<u16>(page + HEAP, PAGE_BYTES);
  store<f64>(page + PAGE_GENERATION, generation);
}

/** Adds some cells of `source` after those that `page` has, with no gaps between them. */
export function appendCells(page: i32, source: i32, from: i32, to: i32): void {
  let count = countOf(page);
  let heap = u16At(page + HEAP);
  for (let index = from; index < to; index++) {
    const cell = cellOf(source, index);
    heap -= cellBytes(cell);
    copy(page + heap, cell, cellBytes(cell));
    store<u16>(page + CELL_OFFSETS + 2 * count++, heap);
  }
  store<u16>(page + COUNT, count);
  store<u16>(page + HEAP, heap);
}

/** Keeps a page's first `count` cells, and closes the gaps between them. */
export function repack(page: i32, count: i32, generation: f64): void {
  memory.copy(SOURCE_PAGE, page, PAGE_BYTES);
  clearPage(page, levelOf(SOURCE_PAGE), generation);
  appendCells(page, SOURCE_PAGE, 0, count);
}

/** Puts the cells of two neighbours in `target`, which may be either. `fence` is their parent's cell for the right one. */
export function join(target: i32, left: i32, right: i32, fence: i32, generation: f64): void {
  const isInner = levelOf(left) > 0;
  clearPage(BUILT_PAGE, levelOf(left), generation);
  appendCells(BUILT_PAGE, left, 0, countOf(left));
  if (isInner) {
    const child = insertCell(BUILT_PAGE, countOf(left), fence + CELL_HEADER, keyLengthOf(fence), CHILD_BYTES);
    copy(child, childOf(right, 0), CHILD_BYTES);
  }
  appendCells(BUILT_PAGE, right, i32(isInner), countOf(right));
  memory.copy(target, BUILT_PAGE, PAGE_BYTES);
}
