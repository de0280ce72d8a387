/**
 * What partitions tell the client that checks a store.
 *
 * Names and inodes on different partitions are compared without holding either in memory: each name adds a hash of its
 * inode to one of `TALLIES` sums, and each inode takes that hash away once for every link. The sums of a sound store
 * cancel. Where they do not, a second pass lists the names and inodes behind them.
 */
import type { ByteString } from '../base/bytes.js';
import type { Kind } from './nodes.js';

export const TALLIES = 4096;
/** For each partition, and for the store as a whole. */
export const MAX_PROBLEMS = 10_000;

/** `ino`: the file or directory that suffers, if there is one. */
export interface Finding {
  ino?: number;
  message: string;
}

export interface NameRecord {
  dir: number;
  name: ByteString;
  ino: number;
  kind: Kind;
}

export interface LinkCount {
  ino: number;
  kind: Kind;
  nlink: number;
}

/** What one slice of a pass found. */
export interface CheckSlice {
  done: boolean;
  /** Read from the device and verified. */
  blocks: number;
  findings: Finding[];
  /** Pairs: a directory, and the one that names it. */
  parents: number[];
  /** With the last slice of a `verify` pass; pairs of index and sum, for the sums that are not zero. */
  tallies: number[];
  names: NameRecord[];
  inodes: LinkCount[];
}

function mix(value: number): number {
  const mixed = Math.imul(value ^ (value >>> 16), 0x85ebca6b);
  return Math.imul(mixed ^ (mixed >>> 13), 0xc2b2ae35) ^ (mixed >>> 15);
}

/** Of a whole number up to 2^53. */
export const hashOf = (value: number, seed: number): number => mix(mix(mix(seed + 1) ^ value) ^ (value / 2 ** 32));
export const tallyOf = (ino: number): number => hashOf(ino, 0) & (TALLIES - 1);
export const weightOf = (ino: number, kind: Kind): number => hashOf(ino, kind) | 1;
