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
import { coded } from '../base/errors.js';
import { BLOCK_BYTES } from '../base/limits.js';
import { type Device, LABEL_BLOCK } from './device.js';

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

/** A crash can separate the label writes of one step, so paired copies may be this far apart. */
export const GENERATION_SLACK = 1;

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

export function belongsTo(label: Label, owner: Owner): boolean {
  return label.storeId === owner.storeId && label.partitionId === owner.partitionId;
}

export function lastSharedGeneration(label: Label | undefined): number {
  return label?.role === Role.alone ? label.forkedAt : (label?.generation ?? 0);
}

/** The two label blocks of one copy. A write goes to the older, so that a torn one leaves the newer. */
export class LabelSlots {
  current: Label | undefined;
  readonly #device: Device;
  #next = 0;

  constructor(device: Device) {
    this.#device = device;
    const block = Buffer.alloc(BLOCK_BYTES);
    for (const slot of [0, 1]) {
      device.read(block, (LABEL_BLOCK + slot) * BLOCK_BYTES);
      const label = decodeLabel(block);
      if (label === undefined || label.generation <= (this.current?.generation ?? -1)) continue;
      this.current = label;
      this.#next = 1 - slot;
    }
  }

  /** The caller syncs before the next call. */
  step(label: Label): void {
    this.#device.write(encodeLabel(label), (LABEL_BLOCK + this.#next) * BLOCK_BYTES);
    this.#next = 1 - this.#next;
    this.current = label;
  }

  /** Replaces both, so that damage to one cannot bring back an earlier role. */
  replace(label: Label): void {
    for (let slot = 0; slot < 2; slot++) {
      this.step(label);
      this.#device.sync();
    }
  }
}

/** Which copies hold every acknowledged write, best first, given the labels that could be read. */
export function currentCopies(labels: Array<Label | undefined>, paths: string[]): number[] {
  const whole = [0, 1].filter((index) => labels[index] !== undefined && labels[index].role !== Role.unfinished);
  if (whole.length < 2) return whole;
  const [first, second] = labels as Label[];
  if (first.role === Role.alone && second.role === Role.alone) {
    if (second.generation <= first.forkedAt) return [0];
    if (first.generation <= second.forkedAt) return [1];
    const remedy = 'move away the one that you want to discard, and it will be rebuilt from the other';
    throw coded('ECORRUPT', `${paths[0]} and ${paths[1]} were each written without the other: ${remedy}`);
  }
  const lead = first.generation - second.generation;
  if (first.role === Role.alone) return lead >= 0 ? [0] : [1];
  if (second.role === Role.alone) return lead <= 0 ? [1] : [0];
  const order = lead >= 0 ? [0, 1] : [1, 0];
  return Math.abs(lead) <= GENERATION_SLACK ? order : [order[0]];
}
