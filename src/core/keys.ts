/** Record keys in the scratch area, and the lookup of a bucket's key on any thread. */
import { FOUND_INODE, KEY, NEEDS_MORE_CARE, NO_SUCH_KEY } from '../cache/arena-layout';
import {
  ENTRY_EXPIRY,
  ENTRY_INODE,
  ENTRY_KIND,
  ENTRY_PARTITION,
  ENTRY_RECORD,
  FILE_KIND,
  INODE_RECORD,
  PREFIX_BYTES,
} from '../format/record-layout';
import { scratch } from './memory';
import { find, foundLength } from './tree-reads';

/** Sets the inode number and the type of the key, and leaves the name behind them as it is. */
export function startKey(ino: f64, type: i32): void {
  store<u64>(scratch + KEY, bswap<u64>((u64(ino) << 8) | u64(type)));
}

export function findInode(ino: f64): i32 {
  startKey(ino, INODE_RECORD);
  return find(PREFIX_BYTES);
}

/**
 * The inode record of the file that has the name in the scratch area, whose number is put in `FOUND_INODE`. It gives
 * `NEEDS_MORE_CARE` unless that is a plain file on this partition which does not expire.
 */
export function findValue(dir: f64, nameLength: i32, partition: i32): i32 {
  startKey(dir, ENTRY_RECORD);
  const entry = find(PREFIX_BYTES + nameLength);
  if (entry === 0) return findInode(dir) === 0 ? NEEDS_MORE_CARE : NO_SUCH_KEY;
  const isLocalFile =
    i32(load<u8>(entry + ENTRY_KIND)) === FILE_KIND && i32(load<u8>(entry + ENTRY_PARTITION)) === partition;
  if (!isLocalFile || foundLength() !== ENTRY_EXPIRY) return NEEDS_MORE_CARE;
  const ino = load<f64>(entry + ENTRY_INODE);
  store<f64>(scratch + FOUND_INODE, ino);
  const inode = findInode(ino);
  return inode === 0 ? NEEDS_MORE_CARE : inode;
}
