/**
 * The core's view of its arena. Offsets are i32 and wrap above 2 GiB, so they are added but never compared by size.
 *
 * Variables belong to one instance, and so to one thread. The core keeps nothing in the arena but what arena-layout.ts lists.
 */
import {
  BLOCKS_START,
  BUCKET_COUNT,
  BUCKETS_START,
  HINT_COUNT,
  HINTS_START,
  IS_PAGE_START,
  LINKS_START,
  SLOT_COUNT,
  SLOTS_START,
  STAMPS_START,
} from '../cache/arena-layout';

export let scratch = 0;
export let isWriter = false;
export let slotCount = 0;
export let slotsStart = 0;
export let bucketShift = 0;
export let hintMask = 0;
export let buckets = 0;
export let links = 0;
export let blocks = 0;
export let stamps = 0;
export let hints = 0;
export let isPage = 0;

export function attach(scratchArea: i32, writes: bool): void {
  scratch = scratchArea;
  isWriter = writes;
  slotCount = load<i32>(SLOT_COUNT);
  slotsStart = load<i32>(SLOTS_START);
  bucketShift = clz<i32>(load<i32>(BUCKET_COUNT)) + 1;
  hintMask = load<i32>(HINT_COUNT) - 1;
  buckets = load<i32>(BUCKETS_START);
  links = load<i32>(LINKS_START);
  blocks = load<i32>(BLOCKS_START);
  stamps = load<i32>(STAMPS_START);
  hints = load<i32>(HINTS_START);
  isPage = load<i32>(IS_PAGE_START);
}

/** An item of a column of i32. */
export function item(column: i32, index: i32): i32 {
  return load<i32>(column + (index << 2));
}

export function setItem(column: i32, index: i32, value: i32): void {
  store<i32>(column + (index << 2), value);
}

/** Adds to the i32 at an offset. */
export function add(at: i32, amount: i32): void {
  store<i32>(at, load<i32>(at) + amount);
}

export function u16At(at: i32): i32 {
  return i32(load<u16>(at));
}

/** For ranges that do not overlap. `memory.copy` calls out of WebAssembly, which costs more than most copies here. */
export function copy(to: i32, from: i32, length: i32): void {
  if (length > 512) memory.copy(to, from, length);
  else if (length < 8) for (let i = 0; i < length; i++) store<u8>(to + i, load<u8>(from + i));
  else {
    for (let i = 0; i < length - 8; i += 8) store<u64>(to + i, load<u64>(from + i));
    store<u64>(to + length - 8, load<u64>(from + length - 8));
  }
}

/** Negative if the first bytes sort before the second, positive if after. It may read up to 7 bytes past either. */
export function compare(a: i32, aLength: i32, b: i32, bLength: i32): i32 {
  const common = min(aLength, bLength);
  for (let i = 0; i < common; i += 8) {
    const difference = load<u64>(a + i) ^ load<u64>(b + i);
    if (difference === 0) continue;
    const at = i + (i32(ctz<u64>(difference)) >> 3);
    if (at < common) return i32(load<u8>(a + at)) - i32(load<u8>(b + at));
  }
  return aLength - bLength;
}

const MIXER: u64 = (u64(0x9e3779b9) << 32) | 0x7f4a7c15;

export function hashOf(at: i32, length: i32): i32 {
  let hash = u64(length);
  for (let i = 0; i < length; i += 8) {
    const unused = u64(8 * max(0, i + 8 - length));
    hash = (hash ^ (hash >> 29) ^ (load<u64>(at + i) << unused)) * MIXER;
  }
  return i32(((hash ^ (hash >> 32)) * MIXER) >> 32);
}
