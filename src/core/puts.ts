/**
 * Makes a run of plain puts, straight from their frames: it admits each, stores its value, sets its records in the tree,
 * and notes those for the journal.
 *
 * It stops before the first put that it cannot make as it stands: one that must be refused, or that needs more than its
 * own two records and blocks. partition/txn/puts.ts takes that one, and defines what every put means.
 */
import {
  DIRTY_SLOTS,
  FOR_WRITE,
  FOUND_INODE,
  KEY,
  NEEDS_MORE_CARE,
  NEW_MAP,
  NO_SUCH_KEY,
  OLD_MAP,
  RUN_CHANGE_BYTES,
  RUN_CHANGES,
  RUN_CHANGES_ROOM,
  RUN_FRAME_BYTES,
  RUN_FRAMES,
  RUN_IS_MID_PUT,
  RUN_NEW_INODES,
  RUN_NEXT_BLOCK,
  RUN_OUTCOMES,
  RUN_PUTS,
} from '../cache/arena-layout';
import { PAGE_BYTES } from '../format/page-layout';
import {
  DIRECTORY_KIND,
  ENTRY_EXPIRY,
  ENTRY_INODE,
  ENTRY_KIND,
  ENTRY_PARTITION,
  ENTRY_RECORD,
  FILE_KIND,
  INLINE_BYTES,
  INODE_ATIME,
  INODE_BIRTHTIME,
  INODE_BLOCKS,
  INODE_CTIME,
  INODE_FLAGS,
  INODE_GID,
  INODE_KIND,
  INODE_LINKS,
  INODE_MODE,
  INODE_MTIME,
  INODE_POLICY,
  INODE_POLICY_LENGTH,
  INODE_RECORD,
  INODE_SIZE,
  INODE_UID,
  INODE_VERSION,
  PREFIX_BYTES,
  PUT_CHANGE,
  WINDOW_SLOT_BYTES,
} from '../format/record-layout';
import {
  CALL_ISSUED,
  PUT_DIRECTORY,
  PUT_FLAGS,
  PUT_HAS_IF_VERSION,
  PUT_IF_ABSENT,
  PUT_IF_VERSION,
  PUT_NAME,
  PUT_NAME_LENGTH,
  PUT_POLICY_LENGTH,
  PUT_VALUE_LENGTH,
  RING_FRAME_HEADER,
} from '../protocol/put-layout';
import { ACCOUNTS_MARK, BUCKET_ACCOUNT, TENANT_ACCOUNT } from '../qos/accounts-layout';
import { beginChange, claim, endChange, publish, unpinAll } from './cache';
import { chargePut, claimBlocks, freeBlocks, isInUse, storedBlock } from './host';
import { findInode, findValue, startKey } from './keys';
import { add, compare, copy, scratch, slotCount, u16At } from './memory';
import { offsetOf } from './slots';
import { foundLength, leafDepth } from './tree-reads';
import { movedDirtyPages, place } from './tree-writes';

const MAX_NAME_BYTES = 1024;
/** A value that one window maps. A larger one has records besides its inode's. */
const MAX_REPLACED_BYTES: f64 = 64 * PAGE_BYTES;
/** More than the changes of one put can take. */
const MAX_CHANGE_BYTES = 2 * PAGE_BYTES;
const FILE_MODE = 0o644;

let partition = 0;
let uid = 0;
let gid = 0;
let nowMs: f64 = 0;
let frameBytes = 0;
/** The end of the run of blocks that values are being put in. */
let claimedEnd = 0;
/** The directory last found fit for puts, and last given the time. */
let admittedDirectory: f64 = 0;
let touchedDirectory: f64 = 0;

export function setOwner(partitionId: i32, ownerUid: i32, ownerGid: i32): void {
  partition = partitionId;
  uid = ownerUid;
  gid = ownerGid;
}

/**
 * Versions count up from `firstVersion`, and new inodes from `firstIno` in steps of `inoStep`. The run takes at most
 * `spareBlocks` if each put may take `pagesPerPut` besides its value. With `anyInUse`, it asks about each inode.
 */
export function makePuts(
  length: i32,
  timeMs: f64,
  firstVersion: f64,
  firstIno: f64,
  inoStep: f64,
  spareBlocks: i32,
  pagesPerPut: i32,
  anyInUse: bool,
): void {
  nowMs = timeMs;
  frameBytes = length;
  admittedDirectory = touchedDirectory = 0;
  claimedEnd = 0;
  memory.fill(RUN_PUTS, 0, RUN_IS_MID_PUT + 4 - RUN_PUTS);
  const dirtyBefore = load<i32>(DIRTY_SLOTS) + movedDirtyPages;
  let freedBlocks = 0;

  while (load<i32>(RUN_FRAME_BYTES) < frameBytes) {
    const frame = RUN_FRAMES + load<i32>(RUN_FRAME_BYTES) + RING_FRAME_HEADER;
    const dir = load<f64>(frame + PUT_DIRECTORY);
    const nameLength = u16At(frame + PUT_NAME_LENGTH);
    const valueBlocks = blocksOfValue(load<i32>(frame + PUT_VALUE_LENGTH));
    // Every block that the run has taken is dirty in the cache, or has been freed again.
    const takenBlocks = load<i32>(DIRTY_SLOTS) + movedDirtyPages - dirtyBefore + freedBlocks;
    if (takenBlocks + valueBlocks + pagesPerPut > spareBlocks) return;
    if (load<i32>(DIRTY_SLOTS) + valueBlocks + 4 * (leafDepth() + 2) > slotCount >> 1) return;
    if (load<i32>(RUN_CHANGE_BYTES) + MAX_CHANGE_BYTES > RUN_CHANGES_ROOM) return;
    if (nameLength === 0 || nameLength > MAX_NAME_BYTES || !admitDirectory(dir, frame, anyInUse)) return;

    copy(scratch + KEY + PREFIX_BYTES, frame + PUT_NAME, nameLength);
    const old = findValue(dir, nameLength, partition);
    const isNew = old === NO_SUCH_KEY;
    if (old === NEEDS_MORE_CARE || !meetsConditions(frame, old)) return;
    const ino = isNew ? firstIno + inoStep * load<i32>(RUN_NEW_INODES) : load<f64>(scratch + FOUND_INODE);
    if (!isNew && (!isReplaceable(old) || (anyInUse && isInUse(ino, false)))) return;
    if (!charge(frame, ino, old)) return;

    store<i32>(RUN_IS_MID_PUT, 1);
    freedBlocks += setFile(frame, ino, old, firstVersion + load<i32>(RUN_PUTS));
    if (isNew) addName(dir, nameLength, ino);
    endChange();
    const outcome = RUN_OUTCOMES + 16 * load<i32>(RUN_PUTS);
    store<f64>(outcome, isNew ? 0 : ino);
    store<f64>(outcome + 8, load<f64>(frame + CALL_ISSUED));
    add(RUN_PUTS, 1);
    add(RUN_NEW_INODES, i32(isNew));
    add(RUN_FRAME_BYTES, RING_FRAME_HEADER + roundUpTo8(load<i32>(frame - RING_FRAME_HEADER)));
    store<i32>(RUN_IS_MID_PUT, 0);
  }
}

function roundUpTo8(length: i32): i32 {
  return (length + 7) & ~7;
}

function blocksOfValue(length: i32): i32 {
  return length <= INLINE_BYTES ? 0 : (length + PAGE_BYTES - 1) / PAGE_BYTES;
}

/** Whether it is a directory with a name, and has the policy that the put goes by. */
function admitDirectory(dir: f64, frame: i32, anyInUse: bool): bool {
  const inode = findInode(dir);
  if (inode === 0 || i32(load<u8>(inode + INODE_KIND)) !== DIRECTORY_KIND || load<i32>(inode + INODE_LINKS) === 0) {
    return false;
  }
  const policy = frame + PUT_NAME + u16At(frame + PUT_NAME_LENGTH);
  const ownLength = u16At(inode + INODE_POLICY_LENGTH);
  if (compare(policy, u16At(frame + PUT_POLICY_LENGTH), inode + INODE_POLICY, ownLength) !== 0) return false;
  if (anyInUse && dir !== admittedDirectory && isInUse(dir, true)) return false;
  admittedDirectory = dir;
  return true;
}

function meetsConditions(frame: i32, old: i32): bool {
  const flags = i32(load<u8>(frame + PUT_FLAGS));
  if (flags & PUT_IF_ABSENT && old !== NO_SUCH_KEY) return false;
  if (!(flags & PUT_HAS_IF_VERSION)) return true;
  return old !== NO_SUCH_KEY && load<f64>(old + INODE_VERSION) === load<f64>(frame + PUT_IF_VERSION);
}

/** Counts the put against the accounts of the `old` file, or those that a new one inherits. False if they lack room. */
function charge(frame: i32, ino: f64, old: i32): bool {
  const isNew = old === NO_SUCH_KEY;
  if (u16At(isNew ? frame + PUT_POLICY_LENGTH : old + INODE_POLICY_LENGTH) === 0) return true;
  const policy = isNew ? frame + PUT_NAME + u16At(frame + PUT_NAME_LENGTH) : old + INODE_POLICY;
  if (i32(load<u8>(policy)) !== ACCOUNTS_MARK) return true;
  const bytes = f64(load<i32>(frame + PUT_VALUE_LENGTH)) - (isNew ? 0 : load<f64>(old + INODE_SIZE));
  return chargePut(load<f64>(policy + TENANT_ACCOUNT), load<f64>(policy + BUCKET_ACCOUNT), ino, bytes, i32(isNew));
}

/** Whether the file has one name, and nothing but its inode's record and the blocks in that. */
function isReplaceable(inode: i32): bool {
  return (
    i32(load<u8>(inode + INODE_KIND)) === FILE_KIND &&
    load<u8>(inode + INODE_FLAGS) === 0 &&
    load<i32>(inode + INODE_LINKS) === 1 &&
    load<f64>(inode + INODE_SIZE) <= MAX_REPLACED_BYTES
  );
}

/** Writes the file's record, keeping the attributes of the `old` one if there is one. Gives how many blocks it freed. */
function setFile(frame: i32, ino: f64, old: i32, version: f64): i32 {
  const size = load<i32>(frame + PUT_VALUE_LENGTH);
  const nameLength = u16At(frame + PUT_NAME_LENGTH);
  const value = frame + PUT_NAME + roundUpTo8(nameLength + u16At(frame + PUT_POLICY_LENGTH));
  const blockCount = blocksOfValue(size);
  const attributeBytes =
    INODE_POLICY + u16At(old === NO_SUCH_KEY ? frame + PUT_POLICY_LENGTH : old + INODE_POLICY_LENGTH);
  const bodyBytes = blockCount === 0 ? size : blockCount * WINDOW_SLOT_BYTES;
  const oldMapBytes =
    old === NO_SUCH_KEY || load<f64>(old + INODE_SIZE) <= INLINE_BYTES ? 0 : foundLength() - attributeBytes;

  startKey(ino, INODE_RECORD);
  const record = beginRecord(PREFIX_BYTES, attributeBytes + bodyBytes);
  if (old === NO_SUCH_KEY) writeNewAttributes(record, frame + PUT_NAME + nameLength, attributeBytes - INODE_POLICY);
  else copy(record, old, attributeBytes);
  // The page that has the old record may leave the cache once blocks come in.
  copy(OLD_MAP, old + attributeBytes, oldMapBytes);
  store<i32>(record + INODE_BLOCKS, blockCount);
  store<f64>(record + INODE_SIZE, size);
  store<f64>(record + INODE_VERSION, version);
  writeChangeTimes(record);

  beginChange();
  const freedBlocks = freeOldBlocks(ino, oldMapBytes);
  if (blockCount > 0) storeBlocks(value, size, blockCount);
  copy(record + attributeBytes, blockCount === 0 ? value : NEW_MAP, bodyBytes);
  startKey(ino, INODE_RECORD);
  endRecord(PREFIX_BYTES, record, attributeBytes + bodyBytes);
  return freedBlocks;
}

function writeNewAttributes(record: i32, policy: i32, policyLength: i32): void {
  for (let at = 0; at < INODE_SIZE; at += 8) store<u64>(record + at, 0);
  store<u8>(record + INODE_KIND, FILE_KIND);
  store<u16>(record + INODE_MODE, FILE_MODE);
  store<i32>(record + INODE_LINKS, 1);
  store<i32>(record + INODE_UID, uid);
  store<i32>(record + INODE_GID, gid);
  store<u16>(record + INODE_POLICY_LENGTH, policyLength);
  store<f64>(record + INODE_ATIME, nowMs);
  writeTime48(record + INODE_BIRTHTIME);
  copy(record + INODE_POLICY, policy, policyLength);
}

function writeChangeTimes(record: i32): void {
  store<f64>(record + INODE_MTIME, nowMs);
  writeTime48(record + INODE_CTIME);
}

function writeTime48(at: i32): void {
  store<u32>(at, u32(u64(nowMs)));
  store<u16>(at + 4, u16(u64(nowMs) >> 32));
}

function freeOldBlocks(ino: f64, mapBytes: i32): i32 {
  let freed = 0;
  for (let at = 0; at < mapBytes; ) {
    const block = load<i32>(OLD_MAP + at);
    let count = 1;
    at += WINDOW_SLOT_BYTES;
    if (block === 0) continue;
    for (; at < mapBytes && load<i32>(OLD_MAP + at) === block + count; at += WINDOW_SLOT_BYTES) count++;
    freeBlocks(ino, block, count);
    freed += count;
  }
  return freed;
}

/** Puts a value in new blocks in the cache, and their numbers and checksums in `NEW_MAP`. */
function storeBlocks(value: i32, size: i32, blockCount: i32): void {
  unpinAll();
  for (let index = 0; index < blockCount; index++) {
    if (load<i32>(RUN_NEXT_BLOCK) === claimedEnd) {
      const laterBlocks = (frameBytes - (value + size - RUN_FRAMES)) / PAGE_BYTES;
      claimedEnd = claimBlocks(blockCount - index + laterBlocks, blockCount);
    }
    const block = load<i32>(RUN_NEXT_BLOCK);
    const slot = claim();
    const length = min(PAGE_BYTES, size - index * PAGE_BYTES);
    memory.copy(offsetOf(slot), value + index * PAGE_BYTES, length);
    if (length < PAGE_BYTES) memory.fill(offsetOf(slot) + length, 0, PAGE_BYTES - length);
    publish(slot, block, FOR_WRITE);
    add(RUN_NEXT_BLOCK, 1);
    store<i32>(NEW_MAP + index * WINDOW_SLOT_BYTES, block);
    store<i32>(NEW_MAP + index * WINDOW_SLOT_BYTES + 4, storedBlock(slot));
  }
}

/** The name is still in the scratch area. */
function addName(dir: f64, nameLength: i32, ino: f64): void {
  startKey(dir, ENTRY_RECORD);
  const entry = beginRecord(PREFIX_BYTES + nameLength, ENTRY_EXPIRY);
  store<u8>(entry + ENTRY_KIND, FILE_KIND);
  store<u8>(entry + ENTRY_PARTITION, partition);
  store<f64>(entry + ENTRY_INODE, ino);
  endRecord(PREFIX_BYTES + nameLength, entry, ENTRY_EXPIRY);
  if (dir === touchedDirectory) return;

  touchedDirectory = dir;
  const inode = findInode(dir);
  const length = foundLength();
  const record = beginRecord(PREFIX_BYTES, length);
  copy(record, inode, length);
  writeChangeTimes(record);
  endRecord(PREFIX_BYTES, record, length);
}

/** Notes the key for the journal, and gives the offset there at which to write its value. */
function beginRecord(keyLength: i32, valueLength: i32): i32 {
  const at = RUN_CHANGES + load<i32>(RUN_CHANGE_BYTES);
  store<u8>(at, PUT_CHANGE);
  store<u16>(at + 1, keyLength);
  store<u16>(at + 3, valueLength);
  copy(at + 5, scratch + KEY, keyLength);
  add(RUN_CHANGE_BYTES, 5 + keyLength + valueLength);
  return at + 5 + keyLength;
}

function endRecord(keyLength: i32, value: i32, valueLength: i32): void {
  copy(place(keyLength, valueLength), value, valueLength);
}
