/** The intake's file. It is never synced, so a power cut may leave any sector, and the name, as they once were. */

const SECTOR = 512;
const SNAPSHOTS = 3;

export class SimulatedSideFile {
  #content;
  #earlier = [];
  #random;
  #sizeBytes;
  #isHalted;

  constructor(sizeBytes, random, isHalted) {
    this.#sizeBytes = sizeBytes;
    this.#random = random;
    this.#isHalted = isHalted;
  }

  read(target, positionBytes) {
    this.#content?.copy(target, 0, positionBytes);
    return this.#content !== undefined;
  }

  create(header) {
    if (this.#isHalted()) return false;
    this.remove();
    this.#content = Buffer.concat([header], this.#sizeBytes);
    return true;
  }

  remove() {
    if (this.#isHalted()) return;
    this.#remember();
    this.#content = undefined;
  }

  /** `meanwhile` runs just before or after each write, and gives true if the write is to fail. */
  open(header, meanwhile) {
    const content = this.#content;
    if (!content?.subarray(0, header.length).equals(header)) return undefined;
    const write = (source, from, length, positionBytes) => {
      const early = this.#random.chance(0.5);
      const fails = early && meanwhile();
      if (this.#isHalted()) return false;
      if (this.#random.chance(0.1)) this.#remember();
      content.set(source.subarray(from, from + (fails ? length >> 1 : length)), positionBytes);
      if (!early) meanwhile();
      return !fails;
    };
    return { write, close() {} };
  }

  powerCut() {
    const random = this.#random;
    const versions = [this.#content, ...this.#earlier];
    const kept = random.chance(0.6) ? this.#content : random.pick(versions);
    this.#content = kept && Buffer.from(kept);
    this.#earlier = [];
    const rate = random.pick([0, 0.01, 0.3]);
    for (let at = 0; kept && at < kept.length; at += SECTOR) {
      if (random.chance(rate))
        (random.pick(versions) ?? Buffer.alloc(kept.length)).copy(this.#content, at, at, at + SECTOR);
    }
  }

  #remember() {
    this.#earlier = [this.#content && Buffer.from(this.#content), ...this.#earlier].slice(0, SNAPSHOTS);
  }
}
