/** What the sample stores hold. Their files never change, so neither may this. */
import { createHash } from 'node:crypto';

/** Bytes that differ from block to block, and yet compress. */
export function bytesOf(label, length) {
  const blockOf = (index) => Buffer.alloc(4096, createHash('sha1').update(`${label} ${index}`).digest());
  return Buffer.concat(
    Array.from({ length: Math.ceil(length / 4096) }, (_, index) => blockOf(index)),
    length,
  );
}

export const SIZES = [0, 1, 1400, 1401, 4096, 70_000, 600_000];
export const ODD_KEYS = ['..', 'a/b', 'a\0', 'é'.repeat(512)];
export const MANY = 400;
export const HOLE_BYTES = 2 ** 32 + 5;
export const LONG_METADATA = { text: 'm'.repeat(5000) };
export const MTIME_MS = 1_500_000_000_000;
