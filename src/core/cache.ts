/**
 * The worker's side of the block cache: which block gets a slot, and which loses one.
 *
 * A new block waits in a queue on probation, and joins the protected set only if it is used again, so one scan cannot
 * flush the hot set. Protected blocks leave by time stamp, the oldest of a small sample first. Dirty slots, and those
 * pinned since the last `unpinAll`, never leave.
 *
 * Each slot belongs to the user that filled it: a tenant, or all the rest together. Nobody pushes out a protected block of
 * a user that has fewer slots, unless that block has lain unused for half a minute, so churn takes only from the greedy.
 */
import {
  BLOCK_CACHED_TWICE,
  BUCKET_COUNT,
  CACHE_USERS,
  CLOCK,
  DIRTY_SLOTS,
  EVICTIONS,
  FOR_PREFETCH,
  FOR_WRITE,
  FREE_LIST_START,
  FREE_SLOTS,
  GHOSTS_START,
  IS_FULL,
  NEWER_START,
  NO_SLOT_TO_EVICT,
  OLDER_START,
  PINS_START,
  PLACES_START,
  PREFETCHED,
  SEQUENCE,
  SLOT_NOT_INDEXED,
  USED_ONCE,
  USER_SLOTS_START,
  USERS_START,
  VERSIONS_START,
} from '../cache/arena-layout';
import { broken } from './host';
import { add, blocks, buckets, isPage, item, links, setItem, slotCount, stamps, u16At } from './memory';
import { bucketOf, slotOf } from './slots';

const FREE: u8 = 0;
const ON_PROBATION: u8 = 1;
const PROTECTED: u8 = 2;
const DIRTY: u8 = 3;
const SAMPLE = 8;
/** How many protected blocks of others a search passes over, before it turns to those on probation. */
const PATIENCE = 64;
const SHELTER_MS: f64 = 30000;
const CLOCK_MASK = (1 << 30) - 1;

let versions = 0;
let places = 0;
let pins = 0;
/** The probation queue: a circular list through a sentinel at index `slotCount`. */
let older = 0;
let newer = 0;
let freeList = 0;
/** Blocks lately evicted from probation, and when. One that returns soon is part of a new working set. */
let ghosts = 0;

let users = 0;
let userSlots = 0;
let user = 0;
/** The clock between one and two `SHELTER_MS` ago, and at the last such tick. */
let shelteredSince = 0;
let clockAtTick = 0;
let tickMs: f64 = 0;

let pinRound = 1;
let isChanging = true;
let onProbation = 0;
let hand = 0;
/** Slots from this one on have never been used, and are not in the free list. */
let firstUnused = 0;

/** Call it while readers are shut out. They stay so until the first `endChange`. */
export function emptyCache(): void {
  versions = load<i32>(VERSIONS_START);
  places = load<i32>(PLACES_START);
  pins = load<i32>(PINS_START);
  older = load<i32>(OLDER_START);
  newer = load<i32>(NEWER_START);
  freeList = load<i32>(FREE_LIST_START);
  ghosts = load<i32>(GHOSTS_START);
  memory.fill(buckets, 0, load<i32>(BUCKET_COUNT) << 2);
  memory.fill(blocks, 0, slotCount << 2);
  users = load<i32>(USERS_START);
  userSlots = load<i32>(USER_SLOTS_START);
  memory.fill(userSlots, 0, CACHE_USERS << 2);
  memory.fill(isPage, 0, slotCount);
  memory.fill(places, FREE, slotCount);
  setItem(older, slotCount, slotCount);
  setItem(newer, slotCount, slotCount);
  store<i32>(FREE_SLOTS, slotCount);
  store<i32>(DIRTY_SLOTS, 0);
  store<f64>(EVICTIONS, 0);
  isChanging = true;
  onProbation = hand = firstUnused = 0;
}

/**
 * Moves the number of a sequence lock. An atomic add keeps earlier stores before it, but on arm64 a later plain store may
 * become visible first, and a reader would then see new bytes under the old number. An atomic load cannot pass the add,
 * and no later store can pass the load, so the pair is a fence.
 */
function advanceBeforeChange(at: i32, amount: i32): void {
  atomic.add<i32>(at, amount);
  atomic.load<i32>(at);
}

/** Keeps readers on other threads out until `endChange`. */
export function beginChange(): void {
  if (isChanging) return;
  isChanging = true;
  advanceBeforeChange(SEQUENCE, 1);
}

export function endChange(): void {
  if (!isChanging) return;
  isChanging = false;
  atomic.add<i32>(SEQUENCE, 1);
}

/** Says in whose name slots are claimed from now on. */
export function setCacheUser(next: i32, nowMs: f64): void {
  user = next;
  if (nowMs - tickMs < SHELTER_MS) return;
  tickMs = nowMs;
  shelteredSince = clockAtTick;
  clockAtTick = load<i32>(CLOCK);
}

export function pin(slot: i32): void {
  setItem(pins, slot, pinRound);
}

export function unpinAll(): void {
  pinRound++;
}

/** A slot for the caller to fill, and then to `publish` at once. */
export function claim(): i32 {
  const isFull = load<i32>(FREE_SLOTS) === 0;
  if (load<i32>(IS_FULL) !== i32(isFull)) store<i32>(IS_FULL, i32(isFull));
  if (isFull) {
    store<f64>(EVICTIONS, load<f64>(EVICTIONS) + 1);
    drop(victim());
  }
  const listed = load<i32>(FREE_SLOTS) - (slotCount - firstUnused);
  const slot = listed > 0 ? item(freeList, listed - 1) : firstUnused++;
  add(FREE_SLOTS, -1);
  store<u16>(users + (slot << 1), user);
  add(userSlots + (user << 2), 1);
  if (!isChanging) advanceBeforeChange(SEQUENCE, 2);
  rewrite(slot);
  return slot;
}

export function publish(slot: i32, block: i32, purpose: i32): void {
  if (slotOf(block) >= 0) broken(BLOCK_CACHED_TWICE);
  const clock = max((load<i32>(CLOCK) + 1) & CLOCK_MASK, 1);
  store<i32>(CLOCK, clock);
  setItem(stamps, slot, purpose === FOR_PREFETCH ? PREFETCHED : USED_ONCE);
  const ghost = 2 * bucketOf(block);
  if (purpose === FOR_WRITE) markDirty(slot);
  else if (item(ghosts, ghost) === block && ageOf(item(ghosts, ghost + 1)) < slotCount) {
    setItem(stamps, slot, clock);
    store<u8>(places + slot, PROTECTED);
  } else enqueue(slot);
  index(slot, block);
}

/** Spoils the copies that readers are making of a slot. Call it before changing the slot's bytes. */
export function rewrite(slot: i32): void {
  advanceBeforeChange(versions + (slot << 2), 1);
}

/** Gives a slot's content another block number. */
export function rename(slot: i32, block: i32): void {
  unindex(slot);
  index(slot, block);
}

export function drop(slot: i32): void {
  store<u8>(isPage + slot, 0);
  add(userSlots + (u16At(users + (slot << 1)) << 2), -1);
  unindex(slot);
  leave(slot);
  setItem(freeList, load<i32>(FREE_SLOTS) - (slotCount - firstUnused), slot);
  add(FREE_SLOTS, 1);
}

export function isDirty(slot: i32): bool {
  return load<u8>(places + slot) === DIRTY;
}

export function markDirty(slot: i32): void {
  leave(slot);
  store<u8>(places + slot, DIRTY);
  add(DIRTY_SLOTS, 1);
}

export function markClean(slot: i32): void {
  leave(slot);
  enqueue(slot);
}

function ageOf(stamp: i32): i32 {
  return (load<i32>(CLOCK) - stamp) & CLOCK_MASK;
}

function index(slot: i32, block: i32): void {
  const bucket = bucketOf(block);
  setItem(blocks, slot, block);
  setItem(links, slot, item(buckets, bucket));
  atomic.store<i32>(buckets + (bucket << 2), slot + 1);
}

function unindex(slot: i32): void {
  let link = buckets + (bucketOf(item(blocks, slot)) << 2);
  while (load<i32>(link) !== slot + 1) {
    if (load<i32>(link) === 0) broken(SLOT_NOT_INDEXED);
    link = links + ((load<i32>(link) - 1) << 2);
  }
  store<i32>(link, item(links, slot));
  setItem(blocks, slot, -1);
}

function enqueue(slot: i32): void {
  const newest = item(older, slotCount);
  setItem(older, slot, newest);
  setItem(newer, slot, slotCount);
  setItem(newer, newest, slot);
  setItem(older, slotCount, slot);
  store<u8>(places + slot, ON_PROBATION);
  onProbation++;
}

function leave(slot: i32): void {
  const place = load<u8>(places + slot);
  if (place === ON_PROBATION) {
    setItem(newer, item(older, slot), item(newer, slot));
    setItem(older, item(newer, slot), item(older, slot));
    onProbation--;
  } else if (place === DIRTY) add(DIRTY_SLOTS, -1);
  store<u8>(places + slot, FREE);
}

function victim(): i32 {
  let slot = victimOnProbation(slotCount >> 3);
  if (slot < 0) slot = oldestProtected(PATIENCE);
  if (slot < 0) slot = victimOnProbation(0);
  if (slot < 0) slot = oldestProtected(slotCount);
  if (slot < 0) slot = oldestProtected(0);
  if (slot < 0) broken(NO_SLOT_TO_EVICT);
  return slot;
}

/** Promotes reused blocks from the queue's head until it meets one that was not, or only `keep` are left. */
function victimOnProbation(keep: i32): i32 {
  while (onProbation > keep) {
    const slot = item(newer, slotCount);
    if (item(stamps, slot) <= USED_ONCE && item(pins, slot) !== pinRound) {
      const ghost = 2 * bucketOf(item(blocks, slot));
      setItem(ghosts, ghost, item(blocks, slot));
      setItem(ghosts, ghost + 1, load<i32>(CLOCK));
      return slot;
    }
    leave(slot);
    store<u8>(places + slot, PROTECTED);
  }
  return -1;
}

function isSheltered(slot: i32): bool {
  const owner = u16At(users + (slot << 1));
  if (owner === user || item(userSlots, owner) > item(userSlots, user)) return false;
  return ageOf(item(stamps, slot)) <= ageOf(shelteredSince);
}

/** It gives up after passing over `patience` sheltered blocks. With 0 it shelters none. */
function oldestProtected(patience: i32): i32 {
  let passed = 0;
  let oldest = -1;
  let oldestAge = -1;
  for (let steps = 0, sampled = 0; steps < slotCount && sampled < SAMPLE; steps++) {
    const slot = hand;
    hand = slot + 1 === slotCount ? 0 : slot + 1;
    if (load<u8>(places + slot) !== PROTECTED || item(pins, slot) === pinRound) continue;
    if (patience > 0 && isSheltered(slot)) {
      if (++passed === patience) break;
      continue;
    }
    sampled++;
    const age = ageOf(item(stamps, slot));
    if (age > oldestAge) {
      oldest = slot;
      oldestAge = age;
    }
  }
  return oldest;
}
