/** Walks a checkpoint's tree as it is on the device, past the cache, and goes on around whatever is damaged. */

import { dataViewOf } from '../../base/bytes.js';
import { codeOf } from '../../base/errors.js';
import { BLOCK_BYTES } from '../../base/limits.js';
import type { Device } from '../../device/device.js';
import { cellOf, countOf, keyAt, keyLength, levelOf, valueAt, valueLength } from '../../format/page.js';
import {
  bodyOfInode,
  INLINE_BYTES,
  PREFIX_BYTES,
  RecordType,
  sizeOfInode,
  WINDOW_SLOT_BYTES,
} from '../../format/records.js';
import { isSoundPage } from '../../format/soundness.js';
import type { Superblock } from '../../format/superblock.js';

export interface TreeRecord {
  key: Buffer;
  value: Buffer;
}

/** A page that was read, with its records if it is a leaf; or one that was not, and the keys that it stood for. */
export type Visit =
  | { block: number; damage?: undefined; page: Buffer; records: TreeRecord[] }
  | { block: number; damage: string; from: Buffer | undefined; below: Buffer | undefined };

interface Place {
  block: number;
  sum: number;
  level?: number;
  from: Buffer | undefined;
  below: Buffer | undefined;
}

/** Whether to walk a page, given its block and the least key that it may have. */
type Filter = (block: number, from: Buffer | undefined) => boolean;

export const UNREADABLE = 'cannot be read';

/** What is wrong with the blocks, if anything. A bad sector is damage like any other. */
export function damageIn(device: Device, target: Buffer, block: number, isSound: () => boolean): string | undefined {
  try {
    return device.read(target, block * BLOCK_BYTES, isSound) ? undefined : 'fails its checksum';
  } catch (error) {
    if (codeOf(error) !== 'EIO') throw error;
    return UNREADABLE;
  }
}

function recordsOf(page: Buffer, view: DataView): TreeRecord[] {
  return Array.from({ length: countOf(view, 0) }, (_, index) => {
    const cell = cellOf(view, 0, index);
    const value = valueAt(view, cell);
    return {
      key: page.subarray(keyAt(cell), keyAt(cell) + keyLength(view, cell)),
      value: page.subarray(value, value + valueLength(view, cell)),
    };
  });
}

function isOrdered(records: TreeRecord[], { from, below }: Place): boolean {
  if (records.length === 0) return true;
  if (from !== undefined && records[0].key.compare(from) < 0) return false;
  if (below !== undefined && records.at(-1)!.key.compare(below) >= 0) return false;
  return records.every(({ key }, index) => index === 0 || records[index - 1].key.compare(key) < 0);
}

function* walk(device: Device, place: Place, enters: Filter | undefined): Generator<Visit> {
  const { block, from, below } = place;
  if (enters?.(block, from) === false) return;
  const page = Buffer.allocUnsafe(BLOCK_BYTES);
  const view = dataViewOf(page);
  const isSound = (): boolean => isSoundPage(page, place.sum);
  let damage = block > 0 ? damageIn(device, page, block, isSound) : 'is outside the device';
  const level = levelOf(view, 0);
  const records = damage === undefined ? recordsOf(page, view) : [];
  if (level !== (place.level ?? level)) damage ??= 'is on the wrong level';
  if (!isOrdered(level > 0 ? records.slice(1) : records, place)) damage ??= 'is out of order';
  if (damage !== undefined) {
    yield { block, damage, from, below };
    return;
  }
  yield { block, page, records: level > 0 ? [] : records };
  for (const [index, { key, value }] of level > 0 ? records.entries() : []) {
    const bounds = { from: index === 0 ? from : key, below: records[index + 1]?.key ?? below };
    yield* walk(
      device,
      { block: value.readInt32LE(0), sum: value.readInt32LE(4), level: level - 1, ...bounds },
      enters,
    );
  }
}

/** Every page, in the order of its keys. */
export const walkCheckpoint = (
  device: Device,
  { rootBlock, rootChecksum }: Pick<Superblock, 'rootBlock' | 'rootChecksum'>,
  enters?: Filter,
): Generator<Visit> =>
  walk(device, { block: rootBlock, sum: rootChecksum | 0, from: undefined, below: undefined }, enters);

/** Where a record's pairs of block and checksum start: at its end, if it has none. */
function mapAt({ key, value }: TreeRecord): number {
  const type = key[PREFIX_BYTES - 1];
  if (type !== RecordType.inode) return type === RecordType.window ? 0 : value.length;
  const view = dataViewOf(value);
  return sizeOfInode(view, 0) > INLINE_BYTES ? bodyOfInode(view, 0) : value.length;
}

/** The blocks of file data that a record maps, with their checksums. */
export function dataBlocksOf(record: TreeRecord): { block: number; sum: number }[] {
  const found: { block: number; sum: number }[] = [];
  for (let at = mapAt(record); at < record.value.length; at += WINDOW_SLOT_BYTES) {
    const block = record.value.readInt32LE(at);
    if (block !== 0) found.push({ block, sum: record.value.readInt32LE(at + 4) });
  }
  return found;
}
