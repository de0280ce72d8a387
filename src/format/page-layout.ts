/**
 * The layout of a tree page. The WebAssembly core imports this file too, so it holds plain numbers only.
 *
 * A cell is u16 key length, u16 value length, key, value. An inner page's values are i32 child block and i32 child
 * checksum, and its first key is ignored: it stands for everything below the second.
 */

export const PAGE_BYTES = 4096;
/** u8, 0 for a leaf. */
export const LEVEL = 0;
/** u16 each: the count of cells, the start of the cell heap, and the dead bytes in it. */
export const COUNT = 2;
export const HEAP = 4;
export const DEAD = 6;
/** f64: the checkpoint that the page was written for. */
export const PAGE_GENERATION = 8;
/** u16: the index after the latest insert. */
export const NEXT_INSERT = 16;
/** A u16 offset for each cell, in key order. */
export const CELL_OFFSETS = 20;

export const CELL_HEADER = 4;
export const CHILD_BYTES = 8;
/** What a cell costs beside its key and value. */
export const CELL_OVERHEAD = CELL_HEADER + 2;
export const PAGE_ROOM = PAGE_BYTES - CELL_OFFSETS;
