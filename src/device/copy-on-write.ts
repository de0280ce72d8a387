/**
 * Keeps the host from copying a device's blocks when they are overwritten. Such a write needs new space in spite of any
 * reservation, so on a full host not even a delete could be recorded.
 */
import type { StatsFs } from 'node:fs';
import { endianness } from 'node:os';
import { ioctl, unshare } from '../base/platform/index.js';

const FileSystem = { btrfs: 0x9123683e, xfs: 0x58465342 };
/** From linux/fs.h and linux/fiemap.h. */
const GET_FLAGS = 0x80086601;
const SET_FLAGS = 0x40086602;
const NO_COPY_ON_WRITE = 0x00800000;
const MAP_EXTENTS = 0xc020660b;
const MAP_HEADER_BYTES = 32;
const EXTENT_BYTES = 56;
const EXTENT_IS_SHARED = 0x2000;
const EXTENTS_AT_ONCE = 1024;

/** On btrfs, which allows it only while the file is empty. Does nothing elsewhere. */
export function disableCopyOnWrite(fd: number, { type }: StatsFs): void {
  if (type !== FileSystem.btrfs) return;
  const flags = new Uint32Array(2);
  if (ioctl(fd, GET_FLAGS, flags) !== undefined) return;
  flags[0] |= NO_COPY_ON_WRITE;
  ioctl(fd, SET_FLAGS, flags);
}

function sharedExtents(fd: number): { start: number; length: number }[] {
  const shared = [];
  const map = Buffer.alloc(MAP_HEADER_BYTES + EXTENTS_AT_ONCE * EXTENT_BYTES);
  for (let from = 0, count = EXTENTS_AT_ONCE; count === EXTENTS_AT_ONCE; ) {
    map.fill(0, 0, MAP_HEADER_BYTES);
    map.writeBigUInt64LE(BigInt(from), 0);
    map.writeBigUInt64LE(2n ** 62n, 8);
    map.writeUInt32LE(EXTENTS_AT_ONCE, 24);
    count = ioctl(fd, MAP_EXTENTS, map) === undefined ? map.readUInt32LE(20) : 0;
    for (let at = MAP_HEADER_BYTES; at < MAP_HEADER_BYTES + count * EXTENT_BYTES; at += EXTENT_BYTES) {
      const [start, length] = [Number(map.readBigUInt64LE(at)), Number(map.readBigUInt64LE(at + 16))];
      if (map.readUInt32LE(at + 40) & EXTENT_IS_SHARED) shared.push({ start, length });
      from = start + length;
    }
  }
  return shared;
}

/** On XFS, gives the file its own copy of the blocks that it shares with a reflink, if the host has room for all. */
export function unshareBlocks(fd: number, { type, bavail, bsize }: StatsFs): void {
  if (type !== FileSystem.xfs || endianness() !== 'LE') return;
  // Extent by extent, since the call also fills the holes in its range.
  const extents = sharedExtents(fd);
  if (extents.reduce((sum, { length }) => sum + length, 0) > bavail * bsize) return;
  for (const { start, length } of extents) if (unshare(fd, start, length) !== undefined) return;
}
