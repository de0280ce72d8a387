/**
 * The one checksum of the format: CRC-32.
 *
 * The zlib in Node 20 does not use the processor's carry-less multiply, and takes three times as long over a block as
 * `@node-rs/crc32`. That takes milliseconds to load, so a thread loads it only after it has checksummed enough data.
 */
import './unbundled.js';
import { createRequire } from 'node:module';
import { crc32 } from 'node:zlib';
import { BLOCK_BYTES } from './limits.js';

type Crc = (bytes: Uint8Array) => number;

/** Below this the call into the addon costs more than it saves. */
const LONG_BYTES = 512;
const BYTES_BEFORE_LOADING = 1024 * 1024;

/** Tools that trace a program's files follow this only if it has a name. */
const requirePackage = createRequire(import.meta.url);

let bytesSoFar = 0;
let ofLong: Crc | undefined;

function load(): Crc {
  try {
    return requirePackage('@node-rs/crc32').crc32;
  } catch {
    // It has no binary for this platform.
    return crc32;
  }
}

export function checksum(bytes: Uint8Array): number {
  if (bytes.length < LONG_BYTES) return crc32(bytes);
  if (ofLong !== undefined) return ofLong(bytes);
  bytesSoFar += bytes.length;
  if (bytesSoFar > BYTES_BEFORE_LOADING) ofLong = load();
  return crc32(bytes);
}

/**
 * For each bit of a checksum, its effect on the checksum one block later. CRC-32 is linear, so these combine by XOR.
 */
let carried: Int32Array | undefined;

/** The checksum of some bytes and then a block, from the checksums of the two. That of no bytes is 0. */
export function joinedChecksum(ofBytes: number, ofBlock: number): number {
  if (carried === undefined) {
    const zeros = new Uint8Array(BLOCK_BYTES);
    carried = Int32Array.from({ length: 32 }, (_, bit) => crc32(zeros, 2 ** bit) ^ crc32(zeros));
  }
  let joined = ofBlock;
  for (let bit = 0; bit < 32; bit++) joined ^= carried[bit] & -((ofBytes >>> bit) & 1);
  return joined >>> 0;
}
