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
import { requireReadable, requireUnderstood } from './features.js';

export const FORMAT_VERSION = 2;
export const SUPERBLOCKS = [0, 4] as const;
/** In place of a fingerprint, and equal to none. */
export const FROM_BACKUP = 2 ** 32;
/** Before it, block 2 has the claim, 3 the marks, and 6 and 7 a mirror's label. */
export const RING_BLOCK = 8;
const MAGIC = 'BLADEFS\0';

/** Whole numbers. A new one goes at the end, and needs no other change: it is 0 in a new or an older superblock. */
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
  // Format 1 ends here.
  'mayIgnore',
  'mayOnlyRead',
  'mustRefuse',
  /** Of the file that it was written to, so that a copy knows that it is one; 0 where files cannot be told apart. */
  'fingerprint',
] as const;

const FIELDS_END = 32 + 8 * FIELDS.length;

export interface Superblock extends Record<(typeof FIELDS)[number], number> {
  /** Also that of the journal records which follow this checkpoint. */
  format: number;
  storeId: string;
  /** What a newer release has put after the fields that this one knows. It is written back as it was. */
  newerFields?: Uint8Array;
}

export function newSuperblock(given: Pick<Superblock, 'storeId'> & Partial<Superblock>): Superblock {
  const zeros = Object.fromEntries(FIELDS.map((field) => [field, 0])) as Record<(typeof FIELDS)[number], number>;
  return { format: FORMAT_VERSION, ...zeros, ...given };
}

export interface DeviceIdentity {
  storeId: string;
  id: number;
  name: string;
  path: string;
  /** Of the device's file. */
  fingerprint?: number;
}

export function encodeSuperblock(superblock: Superblock): Buffer {
  const block = Buffer.alloc(BLOCK_BYTES);
  block.write(MAGIC, 'latin1');
  block.writeUInt32LE(superblock.format, 12);
  block.write(superblock.storeId, 16, 16, 'hex');
  for (const [index, field] of FIELDS.entries()) block.writeDoubleLE(superblock[field], 32 + 8 * index);
  if (superblock.newerFields !== undefined) block.set(superblock.newerFields, FIELDS_END);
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
  const superblock = { format, storeId: block.toString('hex', 16, 32) } as Superblock;
  for (const [index, field] of FIELDS.entries()) {
    const value = block.readDoubleLE(32 + 8 * index);
    if (!Number.isSafeInteger(value) || (value < 0 && field !== 'rootChecksum')) return undefined;
    superblock[field] = value;
  }
  requireReadable(superblock, path);
  const rest = block.subarray(FIELDS_END);
  if (rest.some((byte) => byte !== 0)) superblock.newerFields = Uint8Array.from(rest);
  const { ringBlocks, containerBlocks, containers, position } = superblock;
  const sane =
    format >= 1 &&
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
  { readOnly = true } = {},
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
  if (!readOnly) requireUnderstood(superblock, path);
  return { superblock, staleBlock: generations[0] === generations[1] ? undefined : SUPERBLOCKS[1 - newer] };
}
