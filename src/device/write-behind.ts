/**
 * Picks out the writes that follow each other, so that the disk can start on them while the next are prepared.
 *
 * Each start costs a call into the driver, so a run is handed over in ever longer parts.
 */
const FIRST_PART_BYTES = 256 * 1024;
const LAST_PART_BYTES = 2 * 1024 * 1024;
/** A write elsewhere that is this short, such as a journal record, does not end a run that is under way. */
const ASIDE_BYTES = 32 * 1024;

export class WriteBehind {
  readonly #start: (positionBytes: number, lengthBytes: number) => void;
  /** How much of the run has been handed over, and the rest of it. */
  #startedBytes = 0;
  #fromBytes = 0;
  #toBytes = 0;

  constructor(start: (positionBytes: number, lengthBytes: number) => void) {
    this.#start = start;
  }

  noteWrite(positionBytes: number, lengthBytes: number): void {
    if (positionBytes !== this.#toBytes) {
      if (this.#startedBytes > 0 && lengthBytes <= ASIDE_BYTES) return;
      if (this.#startedBytes > 0) this.#handOver();
      this.#startedBytes = 0;
      this.#fromBytes = positionBytes;
    }
    this.#toBytes = positionBytes + lengthBytes;
    const partBytes = Math.max(FIRST_PART_BYTES, Math.min(LAST_PART_BYTES, this.#startedBytes / 4));
    if (this.#toBytes - this.#fromBytes >= partBytes) this.#handOver();
  }

  noteSync(): void {
    this.#startedBytes = 0;
    this.#fromBytes = this.#toBytes;
  }

  #handOver(): void {
    const lengthBytes = this.#toBytes - this.#fromBytes;
    if (lengthBytes > 0) this.#start(this.#fromBytes, lengthBytes);
    this.#startedBytes += lengthBytes;
    this.#fromBytes = this.#toBytes;
  }
}
