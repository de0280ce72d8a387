/** Reads and writes the labels of a mirror's copies, and judges by them which copy is current. */
import { coded } from '../base/errors.js';
import { BLOCK_BYTES } from '../base/limits.js';
import { decodeLabel, encodeLabel, LABEL_BLOCK, type Label, type Owner, Role } from '../format/mirror-label.js';
import type { Device } from './device.js';

/** A crash can separate the label writes of one step, so paired copies may be this far apart. */
export const GENERATION_SLACK = 1;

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
