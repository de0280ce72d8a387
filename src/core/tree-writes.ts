/**
 * Changes to the copy-on-write B+tree. The key is the one in the scratch area.
 *
 * A page first changed after a checkpoint moves to a new block, so the checkpoint's tree stays whole on disk. So does
 * one that a snapshot has frozen, even if it is dirty. The ancestors of a dirty page are dirty, and a parent learns a
 * child's checksum when the child is written back.
 */
import {
  CLEAN_PAGE_CHANGED,
  FOR_WRITE,
  GENERATION,
  KEY,
  KEY_ROOM,
  MERGES,
  PAGE_COUNT,
  ROOT_BLOCK,
  ROOT_CHECKSUM,
  SEALED_SLOTS,
  SEPARATORS,
  SPLIT_MADE_NO_ROOM,
  SPLITS,
} from '../cache/arena-layout';
import {
  CELL_HEADER,
  CELL_OVERHEAD,
  CHILD_BYTES,
  NEXT_INSERT,
  PAGE_GENERATION,
  PAGE_ROOM,
} from '../format/page-layout';
import { beginChange, claim, drop, isDirty, markDirty, publish, rename } from './cache';
import { allocatePage, broken, checksumOfSlot, releasePage } from './host';
import { add, blocks, copy, hashOf, isPage, item, scratch, setItem, u16At } from './memory';
import {
  appendCells,
  cellBytes,
  cellOf,
  childOf,
  clearPage,
  compareWithCell,
  countOf,
  insertCell,
  join,
  keyLengthOf,
  levelOf,
  removeCell,
  repack,
  search,
  usedBytes,
  valueAt,
  valueLengthOf,
} from './page';
import { offsetOf, slotAt, slotOf } from './slots';
import { descend, hintedIndex, hintedLeaf, leafDepth, pageOf, pathIndex, pathPage, rootPage } from './tree-reads';

/** The rightmost leaf while it is known to be dirty and not empty, or 0. */
let lastLeaf = 0;
let sealedCount = 0;
/** The last checkpoint reaches the pages up to the first generation, and it or a snapshot those up to the second. */
let checkpointedUpTo: f64 = 0;
let frozenUpTo: f64 = 0;
/** Counts the pages that took a new block though they were dirty already. */
export let movedDirtyPages = 0;

export function freezeTree(checkpointed: f64, frozen: f64): void {
  checkpointedUpTo = checkpointed;
  frozenUpTo = frozen;
  lastLeaf = 0;
}

/** A root of block 0 asks for a new, empty tree. */
export function openTree(rootBlock: i32): void {
  lastLeaf = 0;
  store<i32>(ROOT_BLOCK, rootBlock === 0 ? blockOf(newPage(0)) : rootBlock);
}

/** Makes or resizes the key's record, and gives the offset at which the caller writes its value. */
export function place(keyLength: i32, valueLength: i32): i32 {
  const at = placeDirectly(keyLength, valueLength);
  return at !== 0 ? at : placeByDescent(keyLength, valueLength);
}

export function remove(keyLength: i32): bool {
  const leaf = descend(keyLength, false);
  const found = search(leaf, scratch + KEY, keyLength, 0);
  if (found < 0) return false;
  dirtyPath();
  lastLeaf = 0;
  removeCell(leaf, found);
  let depth = leafDepth();
  while (depth > 0 && shrink(depth)) depth--;
  if (depth === 0) lowerRoot();
  return true;
}

/** Fixes the checksums of up to `limit` dirty pages, children first. Gives how many it has put in `SEALED_SLOTS`. */
export function seal(limit: i32): i32 {
  sealedCount = lastLeaf = 0;
  const slot = slotOf(load<i32>(ROOT_BLOCK));
  if (slot >= 0 && isDirty(slot)) sealBelow(slot, ROOT_CHECKSUM, limit);
  return sealedCount;
}

/** False if it reached the limit first. */
function sealBelow(slot: i32, checksumAt: i32, limit: i32): bool {
  const page = offsetOf(slot);
  const children = levelOf(page) > 0 ? countOf(page) : 0;
  for (let index = 0; index < children; index++) {
    const at = childOf(page, index);
    const child = slotOf(load<i32>(at));
    if (child >= 0 && isDirty(child) && !sealBelow(child, at + 4, limit)) return false;
  }
  if (sealedCount >= limit) return false;
  setItem(SEALED_SLOTS, sealedCount++, slot);
  store<i32>(checksumAt, checksumOfSlot(slot));
  return true;
}

/** Most records go after the last of all, or where their key has just been looked for. A dirty leaf needs no path. */
function placeDirectly(keyLength: i32, valueLength: i32): i32 {
  const key = scratch + KEY;
  beginChange();
  if (lastLeaf !== 0 && compareWithCell(key, keyLength, lastLeaf, countOf(lastLeaf) - 1) > 0) {
    return insertCell(lastLeaf, countOf(lastLeaf), key, keyLength, valueLength);
  }
  const leaf = hintedLeaf(hashOf(key, keyLength));
  const index = hintedIndex;
  if (leaf === 0 || !changesInPlace(leaf)) return 0;
  const order = compareWithCell(key, keyLength, leaf, index);
  if (order === 0) return valueLengthOf(cellOf(leaf, index)) === valueLength ? valueAt(cellOf(leaf, index)) : 0;
  const isBetween = order < 0 && index > 0 && compareWithCell(key, keyLength, leaf, index - 1) > 0;
  return isBetween ? insertCell(leaf, index, key, keyLength, valueLength) : 0;
}

function placeByDescent(keyLength: i32, valueLength: i32): i32 {
  const leaf = descend(keyLength, false);
  const found = search(leaf, scratch + KEY, keyLength, 0);
  dirtyPath();
  if (~found === countOf(leaf) && isOnRightEdge()) lastLeaf = leaf;
  if (found >= 0) {
    if (valueLengthOf(cellOf(leaf, found)) === valueLength) return valueAt(cellOf(leaf, found));
    removeCell(leaf, found);
  }
  return insert(leafDepth(), found < 0 ? ~found : found, scratch + KEY, keyLength, valueLength);
}

function isOnRightEdge(): bool {
  for (let depth = 0; depth < leafDepth(); depth++) if (pathIndex(depth) !== countOf(pathPage(depth)) - 1) return false;
  return true;
}

function blockOf(page: i32): i32 {
  return item(blocks, slotAt(page));
}

function isFrozen(page: i32): bool {
  return load<f64>(page + PAGE_GENERATION) <= frozenUpTo;
}

/** If it holds for a page, it holds for the page's ancestors. */
function changesInPlace(page: i32): bool {
  return isDirty(slotAt(page)) && !isFrozen(page);
}

function release(page: i32): void {
  releasePage(blockOf(page), load<f64>(page + PAGE_GENERATION) <= checkpointedUpTo);
}

function dirtyPath(): void {
  beginChange();
  if (changesInPlace(pathPage(leafDepth()))) return;
  for (let depth = 0; depth <= leafDepth(); depth++) {
    const page = pathPage(depth);
    const slot = slotAt(page);
    if (isFrozen(page)) {
      const block = allocatePage();
      release(page);
      rename(slot, block);
      store<f64>(page + PAGE_GENERATION, load<f64>(GENERATION));
      store<i32>(depth === 0 ? ROOT_BLOCK : childOf(pathPage(depth - 1), pathIndex(depth - 1)), block);
      movedDirtyPages += i32(isDirty(slot));
    }
    if (!isDirty(slot)) markDirty(slot);
  }
}

function newPage(level: i32): i32 {
  const block = allocatePage();
  const slot = claim();
  clearPage(offsetOf(slot), level, load<f64>(GENERATION));
  publish(slot, block, FOR_WRITE);
  store<u8>(isPage + slot, 1);
  add(PAGE_COUNT, 1);
  return offsetOf(slot);
}

function freePage(page: i32): void {
  release(page);
  drop(slotAt(page));
  add(PAGE_COUNT, -1);
}

/** Adds a cell to the path's page at `depth`, splitting it if need be, and gives the offset for the value. */
function insert(depth: i32, index: i32, key: i32, keyLength: i32, valueLength: i32): i32 {
  const page = pathPage(depth);
  if (!changesInPlace(page)) broken(CLEAN_PAGE_CHANGED);
  const at = insertCell(page, index, key, keyLength, valueLength);
  if (at !== 0) return at;
  if (usedBytes(page) + CELL_OVERHEAD + keyLength + valueLength > PAGE_ROOM) {
    return split(depth, index, key, keyLength, valueLength);
  }
  repack(page, countOf(page), load<f64>(GENERATION));
  return insertCell(page, index, key, keyLength, valueLength);
}

function split(depth: i32, index: i32, key: i32, keyLength: i32, valueLength: i32): i32 {
  const left = pathPage(depth);
  if (left === lastLeaf) lastLeaf = 0;
  const count = countOf(left);
  const cut = cutFor(left, index, CELL_OVERHEAD + keyLength + valueLength);
  const kept = index < cut ? cut - 1 : cut;
  const right = newPage(levelOf(left));
  if (kept < count || index < cut) {
    appendCells(right, left, kept, count);
    repack(left, kept, load<f64>(GENERATION));
  }
  const at = insertCell(index < cut ? left : right, index < cut ? index : index - cut, key, keyLength, valueLength);
  if (at === 0) broken(SPLIT_MADE_NO_ROOM);
  add(SPLITS, 1);

  // Each depth has its own room, since the parent may split while this separator is still in use.
  const separator = SEPARATORS + depth * KEY_ROOM;
  const separatorLength = separatorLengthBetween(left, right);
  copy(separator, cellOf(right, 0) + CELL_HEADER, separatorLength);
  let child: i32;
  if (depth > 0) child = insert(depth - 1, pathIndex(depth - 1) + 1, separator, separatorLength, CHILD_BYTES);
  else {
    const root = newPage(levelOf(left) + 1);
    store<i32>(insertCell(root, 0, separator, 0, CHILD_BYTES), blockOf(left));
    child = insertCell(root, 1, separator, separatorLength, CHILD_BYTES);
    store<i32>(ROOT_BLOCK, blockOf(root));
  }
  store<i32>(child, blockOf(right));
  return at;
}

/** How many cells stay on the left, counting the new one. Ascending inserts leave full pages behind them. */
function cutFor(page: i32, index: i32, newBytes: i32): i32 {
  const count = countOf(page);
  if (index === count) return count;
  const isAscending = index > 0 && index === u16At(page + NEXT_INSERT);
  const totalBytes = usedBytes(page) + newBytes;
  let leftBytes = 0;
  for (let cut = 0; cut < count; cut++) {
    const bytes = cut === index ? newBytes : cellBytes(cellOf(page, cut < index ? cut : cut - 1)) + 2;
    if (leftBytes + bytes > PAGE_ROOM) return cut;
    if (leftBytes * 2 >= totalBytes && (!isAscending || cut > index)) return cut;
    leftBytes += bytes;
  }
  return count;
}

/** The separator is the right page's first key; between leaves, only as much of it as tells the two apart. */
function separatorLengthBetween(left: i32, right: i32): i32 {
  const first = cellOf(right, 0);
  if (levelOf(left) > 0) return keyLengthOf(first);
  const last = cellOf(left, countOf(left) - 1);
  let common = 0;
  while (
    common < keyLengthOf(last) &&
    load<u8>(last + CELL_HEADER + common) === load<u8>(first + CELL_HEADER + common)
  ) {
    common++;
  }
  return common + 1;
}

/** Removes an empty page, or lets a thin one take in a sibling. True if the parent lost a cell. */
function shrink(depth: i32): bool {
  const page = pathPage(depth);
  const parent = pathPage(depth - 1);
  const index = pathIndex(depth - 1);
  if (countOf(page) === 0) {
    freePage(page);
    removeCell(parent, index);
    return true;
  }
  if (usedBytes(page) * 4 > PAGE_ROOM || countOf(parent) === 1) return false;

  const other = index > 0 ? index - 1 : 1;
  const sibling = pageOf(load<i32>(childOf(parent, other)), load<i32>(childOf(parent, other) + 4));
  const rightIndex = max(index, other);
  const fence = cellOf(parent, rightIndex);
  const mergedBytes = usedBytes(page) + usedBytes(sibling) + (levelOf(page) > 0 ? keyLengthOf(fence) : 0);
  // Levels differ only in salvage, where an empty leaf stands in for a lost page.
  if (mergedBytes > PAGE_ROOM || levelOf(sibling) !== levelOf(page)) return false;

  // The result goes to the page that is dirty already, so that deleting needs no new block.
  join(page, index > 0 ? sibling : page, index > 0 ? page : sibling, fence, load<f64>(GENERATION));
  freePage(sibling);
  store<i32>(childOf(parent, rightIndex - 1), blockOf(page));
  removeCell(parent, rightIndex);
  add(MERGES, 1);
  return true;
}

function lowerRoot(): void {
  for (let root = pathPage(0); levelOf(root) > 0 && countOf(root) === 1; root = rootPage()) {
    store<i32>(ROOT_BLOCK, load<i32>(childOf(root, 0)));
    store<i32>(ROOT_CHECKSUM, load<i32>(childOf(root, 0) + 4));
    freePage(root);
  }
}
