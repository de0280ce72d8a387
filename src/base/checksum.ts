/**
 * The one checksum of the format: CRC-32.
 *
 * The zlib in Node 20 does not use the processor's carry-less multiply, and takes three times as long over a block as
 * `@node-rs/crc32`. That takes milliseconds to load, so a thread turns to it once it has shown that it has work for it.
 */
import { createRequire } from 'node:module';
import { crc32 } from 'node:zlib';

type Crc = (bytes: Uint8Array) => number;

/** Below this the call into the addon costs more than it saves. */
const LONG_BYTES = 512;
const BYTES_BEFORE_LOADING = 1024 * 1024;

let bytesSoFar = 0;
let ofLong: Crc | undefined;

function load(): Crc {
  try {
    return createRequire(import.meta.url)('@node-rs/crc32').crc32;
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
