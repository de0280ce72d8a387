/** The one checksum of the format: CRC-32. */
import { crc32 } from 'node:zlib';

export const checksum: (bytes: Uint8Array, seed?: number) => number = crc32;
