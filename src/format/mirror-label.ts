/**
 * The label by which each copy of a mirror knows whether it is current. It is kept twice, in the two blocks from
 * LABEL_BLOCK, and the sound one of higher generation counts.
 *
 * | offset | bytes | field |
 * | --- | --- | --- |
 * | 0 | 4 | checksum of bytes 4 to 64 |
 * | 4 | 8 | `bladmir1` |
 * | 12 | 16 | store id |
 * | 28 | 4 | partition id |
 * | 32 | 4 | role |
 * | 36 | 4 | the other copy's fingerprint |
 * | 40 | 8 | generation |
 * | 48 | 8 | bytes rebuilt |
 * | 56 | 8 | generation of the fork |
 */
import { checksum } from '../base/checksum.js';
import { BLOCK_BYTES } from '../base/limits.js';

/** The blocks before this one hold superblocks. This one and the next belong to the mirror. */
export const LABEL_BLOCK = 6;

export const Role = {
  /** Every synced write is on the other copy too. */
  paired: 1,
  /** It has taken writes that the other copy has not. */
  alone: 2,
  /** Being rebuilt: never a source. */
  unfinished: 3,
} as const;
export type Role = (typeof Role)[keyof typeof Role];

export interface Owner {
  storeId: string;
  partitionId: number;
}

export interface Label extends Owner {
  role: Role;
  partner: number;
  /** Rises by one with each superblock, and by two with each change of role. */
  generation: number;
  /** Of an unfinished copy that was closed in good order. */
  rebuiltBytes: number;
  /** Of a copy that is alone: the last generation that it shared with the other. */
  forkedAt: number;
}

const MAGIC = 'bladmir1';
const LABEL_BYTES = 64;

export function encodeLabel(label: Label): Buffer {
  const block = Buffer.alloc(BLOCK_BYTES);
  block.write(MAGIC, 4, 'latin1');
  block.write(label.storeId, 12, 16, 'hex');
  block.writeUInt32LE(label.partitionId, 28);
  block.writeUInt32LE(label.role, 32);
  block.writeUInt32LE(label.partner, 36);
  block.writeUIntLE(label.generation, 40, 6);
  block.writeUIntLE(label.rebuiltBytes, 48, 6);
  block.writeUIntLE(label.forkedAt, 56, 6);
  block.writeUInt32LE(checksum(block.subarray(4, LABEL_BYTES)), 0);
  return block;
}

export function decodeLabel(block: Buffer): Label | undefined {
  if (block.toString('latin1', 4, 12) !== MAGIC) return undefined;
  if (block.readUInt32LE(0) !== checksum(block.subarray(4, LABEL_BYTES))) return undefined;
  const role = Object.values(Role).find((value) => value === block.readUInt32LE(32));
  if (role === undefined) return undefined;
  return {
    storeId: block.toString('hex', 12, 28),
    partitionId: block.readUInt32LE(28),
    role,
    partner: block.readUInt32LE(36),
    generation: block.readUIntLE(40, 6),
    rebuiltBytes: block.readUIntLE(48, 6),
    forkedAt: block.readUIntLE(56, 6),
  };
}
