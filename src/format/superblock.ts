/**
 * The superblock: who a device is, its geometry, and its latest checkpoint. There are two copies.
 *
 *    0  magic "BLADEFS\0"      12  u32  format version      32  f64 for each of `FIELDS`, in order
 *    8  u32  checksum of       16  the store's id
 *            the rest
 */
import { checksum } from '../base/checksum.js';
import { coded } from '../base/errors.js';
import { BLOCK_BYTES } from '../base/limits.js';

export const FORMAT_VERSION = 1;
export const SUPERBLOCKS = [0, 4] as const;
/** Blocks 6 and 7 belong to the mirror. */
export const RING_BLOCK = 8;
const MAGIC = 'BLADEFS\0';

const FIELDS = [
  'partition',
  'ringBlocks',
  'containerBlocks',
  'generation',
  'rootBlock',
  'rootChecksum',
  'treePages',
  'containers',
  'epoch',
  'sequence',
  'position',
  'nextSerial',
  'version',
  'intakeGeneration',
  'intakePosition',
  /** 1 if it was closed with this checkpoint, so that the ring holds nothing. */
  'clean',
] as const;

export type Superblock = { storeId: string } & Record<(typeof FIELDS)[number], number>;

export interface DeviceIdentity {
  storeId: string;
  id: number;
  name: string;
  path: string;
}

export function encodeSuperblock(superblock: Superblock): Buffer {
  const block = Buffer.alloc(BLOCK_BYTES);
  block.write(MAGIC, 'latin1');
  block.writeUInt32LE(FORMAT_VERSION, 12);
  block.write(superblock.storeId, 16, 16, 'hex');
  for (const [index, field] of FIELDS.entries()) block.writeDoubleLE(superblock[field], 32 + 8 * index);
  block.writeUInt32LE(checksum(block.subarray(12)), 8);
  return block;
}

const isIntact = (block: Buffer): boolean =>
  block.toString('latin1', 0, 8) === MAGIC && block.readUInt32LE(8) === checksum(block.subarray(12));

/** Undefined if the block is damaged. */
export function decodeSuperblock(block: Buffer, path: string): Superblock | undefined {
  if (!isIntact(block)) return undefined;
  const format = block.readUInt32LE(12);
  if (format > FORMAT_VERSION) {
    throw coded(
      'ENOTSUP',
      `${path} has format version ${format}; this release of bladefs reads up to ${FORMAT_VERSION}`,
    );
  }
  const superblock = { storeId: block.toString('hex', 16, 32) } as Superblock;
  for (const [index, field] of FIELDS.entries()) {
    const value = block.readDoubleLE(32 + 8 * index);
    if (!Number.isSafeInteger(value) || (value < 0 && field !== 'rootChecksum')) return undefined;
    superblock[field] = value;
  }
  const { ringBlocks, containerBlocks, containers, position } = superblock;
  const sane =
    ringBlocks >= 2 &&
    ringBlocks * BLOCK_BYTES <= 2 ** 31 &&
    containerBlocks >= 32 &&
    containerBlocks <= 4096 &&
    Number.isInteger(Math.log2(containerBlocks)) &&
    containers * containerBlocks < 2 ** 31 &&
    position % BLOCK_BYTES === 0;
  return sane ? superblock : undefined;
}

/** The newer sound copy, and the block of the other if that one differs. Refuses a device that is not the expected one. */
export function readSuperblock(
  device: { read(target: Uint8Array, positionBytes: number, isSound: () => boolean): boolean },
  expected: DeviceIdentity,
): { superblock: Superblock; staleBlock?: number } {
  const { path, name } = expected;
  const copies = SUPERBLOCKS.map((at) => {
    const block = Buffer.alloc(BLOCK_BYTES);
    device.read(block, at * BLOCK_BYTES, () => isIntact(block));
    return decodeSuperblock(block, path);
  });
  const generations = copies.map((copy) => copy?.generation ?? -1);
  const newer = generations[1] > generations[0] ? 1 : 0;
  const superblock = copies[newer];
  if (superblock === undefined) {
    throw coded('ECORRUPT', `${path} is not the device of partition '${name}': it has no sound bladefs superblock`);
  }
  if (superblock.storeId !== expected.storeId) {
    throw coded('EINVAL', `${path} is not the device of partition '${name}': it belongs to another store`);
  }
  if (superblock.partition !== expected.id) {
    throw coded(
      'EINVAL',
      `${path} is not the device of partition '${name}': it belongs to another partition of the store`,
    );
  }
  return { superblock, staleBlock: generations[0] === generations[1] ? undefined : SUPERBLOCKS[1 - newer] };
}
