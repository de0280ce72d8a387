/**
 * The layout of the intake's file, and of an entry: one posted write.
 *
 * The file has "BLADEFSI", an f64 token, the ring's size as an f64, and then the ring as it lies in memory. An entry
 * starts on a multiple of 8:
 *
 *    0  u32  checksum of the rest      20  u8   action               32  f64  inode
 *    4  u32  length                    21  u8   length of the name   40  f64  offset, or the new name's directory
 *    8  f64  generation                22  u16  mode                 48  the name, then the data
 *   16  i32  position in the ring      24  f64  time
 */
import { type ByteString, copyBytes, readByteString, writeByteString } from '../base/bytes.js';
import { checksum } from '../base/checksum.js';
import { BLOCK_BYTES } from '../base/limits.js';
import type { SideFile } from '../device/side-file.js';
import { IntakeMemory, ringBytesFor } from './intake-memory.js';

export const INTAKE_MAGIC = 'BLADEFSI';
export const FILE_HEADER_BYTES = 24;
const HEADER_BYTES = 48;

/** `replace` empties the file first. */
export const Action = { create: 1, write: 2, append: 3, replace: 4 } as const;
export type Action = (typeof Action)[keyof typeof Action];

export interface IntakeEntry {
  action: Action;
  timeMs: number;
  ino: number;
  /** The offset of a write, or the directory of a new file. */
  place: number;
  name: ByteString;
  mode: number;
  data: Uint8Array;
}

export const intakePathOf = (devicePath: string): string => `${devicePath}.intake`;

export function fileHeader({ token, ringBytes }: IntakeMemory): Buffer {
  const header = Buffer.alloc(FILE_HEADER_BYTES);
  header.writeDoubleLE(token, header.write(INTAKE_MAGIC, 'latin1'));
  header.writeDoubleLE(ringBytes, 16);
  return header;
}

/** The ring that a crash has left in the file, which a partition of another capacity may have written. */
export function loadRing(file: SideFile): IntakeMemory | undefined {
  const header = Buffer.alloc(FILE_HEADER_BYTES);
  if (!file.read(header, 0)) return undefined;
  const ringBytes = header.readDoubleLE(16);
  if (!(ringBytes >= BLOCK_BYTES && ringBytes <= ringBytesFor() && Number.isInteger(Math.log2(ringBytes))))
    return undefined;
  const memory = IntakeMemory.create(ringBytes);
  file.read(memory.bytes, FILE_HEADER_BYTES);
  return memory;
}

const lengthOf = ({ name, data }: IntakeEntry): number => HEADER_BYTES + name.length + data.length;

/** The room that it takes in the ring. */
export const entryBytes = (entry: IntakeEntry): number => (lengthOf(entry) + 7) & ~7;

export function writeIntakeEntry(memory: IntakeMemory, position: number, generation: number, entry: IntakeEntry): void {
  const { bytes, view } = memory;
  const { name, data } = entry;
  const at = memory.offsetOf(position);
  view.setUint32(at + 4, lengthOf(entry), true);
  view.setFloat64(at + 8, generation, true);
  view.setInt32(at + 16, position, true);
  view.setUint8(at + 20, entry.action);
  view.setUint8(at + 21, name.length);
  view.setUint16(at + 22, entry.mode, true);
  view.setFloat64(at + 24, entry.timeMs, true);
  view.setFloat64(at + 32, entry.ino, true);
  view.setFloat64(at + 40, entry.place, true);
  copyBytes(bytes, writeByteString(bytes, at + HEADER_BYTES, name), data, 0, data.length);
}

/** Only an entry that goes to the file needs its checksum. */
export function sealIntakeEntry(memory: IntakeMemory, at: number): void {
  const { view } = memory;
  view.setUint32(at, checksum(memory.part(at + 4, view.getUint32(at + 4, true) - 4)), true);
}

/** Whether what a crash has left at this position is an entry that belongs there. */
export function isSoundEntry(memory: IntakeMemory, position: number, generation: number): boolean {
  const { view } = memory;
  const at = memory.offsetOf(position);
  const length = view.getUint32(at + 4, true);
  return (
    length >= HEADER_BYTES + view.getUint8(at + 21) &&
    length <= memory.maxEntryBytes &&
    Object.values<number>(Action).includes(view.getUint8(at + 20)) &&
    view.getFloat64(at + 8, true) === generation &&
    view.getInt32(at + 16, true) === position &&
    view.getUint32(at, true) === checksum(memory.part(at + 4, length - 4))
  );
}

/** Its data is a view of the ring. */
export function readIntakeEntry(memory: IntakeMemory, position: number): IntakeEntry {
  const { view } = memory;
  const at = memory.offsetOf(position);
  const dataAt = HEADER_BYTES + view.getUint8(at + 21);
  return {
    action: view.getUint8(at + 20) as Action,
    timeMs: view.getFloat64(at + 24, true),
    ino: view.getFloat64(at + 32, true),
    place: view.getFloat64(at + 40, true),
    name: readByteString(memory.bytes, at + HEADER_BYTES, dataAt - HEADER_BYTES),
    mode: view.getUint16(at + 22, true),
    data: memory.part(at + dataAt, view.getUint32(at + 4, true) - dataAt),
  };
}

/** The most that applying it can add: its data at any alignment, and a split page for its record and for its name. */
export const blocksForEntry = ({ data }: IntakeEntry): number => Math.ceil(data.length / BLOCK_BYTES) + 3;

/** Whether enough has been posted for the worker to apply it at once: an eighth of a full ring. */
export const isWorthWaking = (memory: IntakeMemory, owedBlocks: number): boolean =>
  8 * owedBlocks >= memory.creditBlocks;
