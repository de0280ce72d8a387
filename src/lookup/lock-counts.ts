/**
 * How readers on other threads know what prepared transactions have locked: a count for each hash of an inode or a name.
 * A reader that finds one above 0 asks the worker, so a lock holds up only the reads that it concerns, and a few more.
 */
import type { ByteString } from '../base/bytes.js';
import { LOCK_HASH_BITS } from '../cache/arena-layout.js';

const fold = (hash: number): number => Math.imul(hash, 0x9e3779b1) >>> (32 - LOCK_HASH_BITS);

export const inodeLockIndex = (ino: number): number => fold(ino | 0);

/** The empty name stands for every name in the directory. */
export function nameLockIndex(dir: number, name: ByteString): number {
  let hash = ~dir;
  for (let i = 0; i < name.length; i++) hash = Math.imul(hash ^ name.charCodeAt(i), 0x01000193);
  return fold(hash);
}
