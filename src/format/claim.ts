/**
 * The claim: which open of a store is the device's writer.
 *
 *    0  u32  checksum of bytes 4 to 31     12  16 random bytes, new at each open
 *    4  magic "bladclm1"                   28  u32  the term in milliseconds; 0 once the writer has closed
 */
import { checksum } from '../base/checksum.js';
import { BLOCK_BYTES } from '../base/limits.js';

export const CLAIM_BLOCK = 2;
const MAGIC = 'bladclm1';
const CLAIM_BYTES = 32;

export interface Claim {
  /** 32 hexadecimal digits. */
  writer: string;
  /** For how long the writer may go on without reading the claim again. */
  termMs: number;
}

export function encodeClaim({ writer, termMs }: Claim): Buffer {
  const block = Buffer.alloc(BLOCK_BYTES);
  block.write(MAGIC, 4, 'latin1');
  block.write(writer, 12, 16, 'hex');
  block.writeUInt32LE(termMs, 28);
  block.writeUInt32LE(checksum(block.subarray(4, CLAIM_BYTES)), 0);
  return block;
}

export function decodeClaim(block: Buffer): Claim | undefined {
  if (block.toString('latin1', 4, 12) !== MAGIC) return undefined;
  if (block.readUInt32LE(0) !== checksum(block.subarray(4, CLAIM_BYTES))) return undefined;
  return { writer: block.toString('hex', 12, 28), termMs: block.readUInt32LE(28) };
}
