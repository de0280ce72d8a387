/**
 * Lookups in the B+tree, the same on the worker and on a caller's thread. The key is the one in the scratch area.
 *
 * A caller may see pages in mid-change, so every loop is bounded whatever the bytes say. Its results count only if the
 * arena's sequence number held.
 */
import {
  INDEX_HAS_CYCLE,
  KEY,
  LEAF_DEPTH,
  MAX_DEPTH,
  PATH_INDEXES,
  PATH_PAGES,
  ROOT_BLOCK,
  ROOT_CHECKSUM,
  VALUE_LENGTH,
} from '../cache/arena-layout';
import { pin, unpinAll } from './cache';
import { broken, loadPage } from './host';
import { hashOf, hintMask, hints, isPage, isWriter, item, scratch, setItem } from './memory';
import { cellOf, childOf, compareWithCell, countOf, levelOf, search, valueAt, valueLengthOf } from './page';
import { offsetOf, slotAt, slotOf, touch } from './slots';

/** Of a cell's index in its page. */
const INDEX_BITS = 10;
const INDEX_MASK = (1 << INDEX_BITS) - 1;

/** Set by `hintedLeaf`. */
export let hintedIndex = 0;

/** A page, which is read and verified first if it has to be. On the worker it stays cached until the next `rootPage`. */
export function pageOf(block: i32, checksum: i32): i32 {
  let slot = slotOf(block);
  if (slot >= 0) touch(slot);
  else {
    slot = loadPage(block, checksum);
    store<u8>(isPage + slot, 1);
  }
  if (isWriter) pin(slot);
  return offsetOf(slot);
}

export function rootPage(): i32 {
  unpinAll();
  return pageOf(load<i32>(ROOT_BLOCK), isWriter ? load<i32>(ROOT_CHECKSUM) : 0);
}

export function pathPage(depth: i32): i32 {
  return item(scratch + PATH_PAGES, depth);
}

export function pathIndex(depth: i32): i32 {
  return item(scratch + PATH_INDEXES, depth);
}

export function leafDepth(): i32 {
  return load<i32>(scratch + LEAF_DEPTH);
}

/** Walks to the leaf for the key, or for what comes just before it, and notes the path. */
export function descend(keyLength: i32, before: bool): i32 {
  let page = rootPage();
  let depth = 0;
  while (levelOf(page) > 0) {
    const found = search(page, scratch + KEY, keyLength, 1);
    const index = found < 0 ? ~found - 1 : before ? found - 1 : found;
    setItem(scratch + PATH_PAGES, depth, page);
    setItem(scratch + PATH_INDEXES, depth, index);
    if (++depth === MAX_DEPTH) broken(INDEX_HAS_CYCLE);
    const child = childOf(page, index);
    page = pageOf(load<i32>(child), load<i32>(child + 4));
  }
  setItem(scratch + PATH_PAGES, depth, page);
  store<i32>(scratch + LEAF_DEPTH, depth);
  return page;
}

/** The index of the key in a leaf, or of the first cell after it. */
export function indexInLeaf(leaf: i32, keyLength: i32): i32 {
  const found = search(leaf, scratch + KEY, keyLength, 0);
  return found < 0 ? ~found : found;
}

/**
 * The leaf in which a key of this hash was last looked for, or 0; `hintedIndex` is then one of its cells. Any thread
 * writes hints and nothing clears them, so they only say where to look: but a key belongs in one leaf alone, and a
 * cached leaf that has it, or has keys on both sides of it, is that one.
 */
export function hintedLeaf(hash: i32): i32 {
  const hint = 2 * (hash & hintMask);
  const place = item(hints, hint + 1);
  if (item(hints, hint) !== hash || load<u8>(isPage + (place >>> INDEX_BITS)) !== 1) return 0;
  const page = offsetOf(place >>> INDEX_BITS);
  hintedIndex = place & INDEX_MASK;
  return levelOf(page) === 0 && hintedIndex < countOf(page) ? page : 0;
}

/** The offset of the key's value, valid until the tree is next used, or 0. Its length is put in the scratch area. */
export function find(keyLength: i32): i32 {
  const key = scratch + KEY;
  const hash = hashOf(key, keyLength);
  let leaf = hintedLeaf(hash);
  let index = hintedIndex;
  if (leaf !== 0 && compareWithCell(key, keyLength, leaf, index) === 0) touch(slotAt(leaf));
  else {
    leaf = descend(keyLength, false);
    index = search(leaf, key, keyLength, 0);
    const hint = 2 * (hash & hintMask);
    setItem(hints, hint, hash);
    setItem(hints, hint + 1, (slotAt(leaf) << INDEX_BITS) | ((index < 0 ? ~index : index) & INDEX_MASK));
    if (index < 0) return 0;
  }
  const cell = cellOf(leaf, index);
  store<i32>(scratch + VALUE_LENGTH, valueLengthOf(cell));
  return valueAt(cell);
}

export function foundLength(): i32 {
  return load<i32>(scratch + VALUE_LENGTH);
}
