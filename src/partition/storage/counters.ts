/** What a partition counts beside its tree. Every journal record and every checkpoint has all of it. */
import type { CounterValues } from '../../format/journal-record.js';

export class Counters implements CounterValues {
  #nextSerial = 0;
  #version = 0;
  #intakeGeneration = 0;
  #intakePosition = 0;

  constructor(values: CounterValues) {
    this.restore(values);
  }

  /** For the next inode or transaction. */
  get nextSerial(): number {
    return this.#nextSerial;
  }

  /** The latest that a change has been given. */
  get version(): number {
    return this.#version;
  }

  get intakeGeneration(): number {
    return this.#intakeGeneration;
  }

  get intakePosition(): number {
    return this.#intakePosition;
  }

  get values(): CounterValues {
    const { nextSerial, version, intakeGeneration, intakePosition } = this;
    return { nextSerial, version, intakeGeneration, intakePosition };
  }

  /** Gives the first of them. */
  takeSerials(count: number): number {
    this.#nextSerial += count;
    return this.#nextSerial - count;
  }

  /** For a serial number that a caller has taken by itself. */
  noteSerialTaken(serial: number): void {
    this.#nextSerial = Math.max(this.#nextSerial, serial + 1);
  }

  /** Gives the first of them. */
  takeVersions(count: number): number {
    this.#version += count;
    return this.#version - count + 1;
  }

  /** For a version that a transaction across partitions has been given. */
  noteVersionTaken(version: number): void {
    this.#version = Math.max(this.#version, version);
  }

  beginIntakeGeneration(generation: number = this.#intakeGeneration + 1): void {
    this.#intakeGeneration = generation;
  }

  noteIntakeApplied(position: number): void {
    this.#intakePosition = position >>> 0;
  }

  /** For a recovery. */
  restore(values: CounterValues): void {
    this.#nextSerial = values.nextSerial;
    this.#version = values.version;
    this.#intakeGeneration = values.intakeGeneration;
    this.#intakePosition = values.intakePosition;
  }
}
