/**
 * The marks: for each partition of the store, a checkpoint that it is known to have reached. Every device has them, so
 * that one which is put back from an earlier time is shown up by the others.
 *
 *    0  u32  checksum of the rest     12  the store's id
 *    4  magic "bladmrk1"              32  f64 for each partition id: the checkpoint's generation, or 0
 */
import { checksum } from '../base/checksum.js';
import { BLOCK_BYTES, MAX_PARTITION_IDS } from '../base/limits.js';

export const MARKS_BLOCK = 3;
const MAGIC = 'bladmrk1';
const GENERATIONS_AT = 32;

/** Generations by partition id. */
export type Marks = Map<number, number>;

export function encodeMarks(storeId: string, marks: Marks): Buffer {
  const block = Buffer.alloc(BLOCK_BYTES);
  block.write(MAGIC, 4, 'latin1');
  block.write(storeId, 12, 16, 'hex');
  for (const [id, generation] of marks) block.writeDoubleLE(generation, GENERATIONS_AT + 8 * id);
  block.writeUInt32LE(checksum(block.subarray(4)), 0);
  return block;
}

/** Empty if the block is damaged, or is another store's. */
export function decodeMarks(storeId: string, block: Buffer): Marks {
  const marks: Marks = new Map();
  if (block.toString('latin1', 4, 12) !== MAGIC || block.toString('hex', 12, 28) !== storeId) return marks;
  if (block.readUInt32LE(0) !== checksum(block.subarray(4))) return marks;
  for (let id = 0; id < MAX_PARTITION_IDS; id++) {
    const generation = block.readDoubleLE(GENERATIONS_AT + 8 * id);
    if (generation > 0) marks.set(id, generation);
  }
  return marks;
}
