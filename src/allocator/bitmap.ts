/** A growable set of bits, searched a word at a time. */

export class Bitmap {
  #words = new Int32Array(64);

  /** Makes room for `bits`; new bits are clear. */
  grow(bits: number): void {
    if (bits <= this.#words.length * 32) return;
    const words = new Int32Array(Math.max(Math.ceil(bits / 32), this.#words.length * 2));
    words.set(this.#words);
    this.#words = words;
  }

  has(bit: number): boolean {
    return (this.#words[bit >>> 5] & (1 << bit)) !== 0;
  }

  /** How many bits are set in the word that has `bit`. */
  countIn(bit: number): number {
    let count = 0;
    for (let word = this.#words[bit >>> 5]; word !== 0; word &= word - 1) count++;
    return count;
  }

  fill(start: number, count: number, value: boolean): void {
    const words = this.#words;
    for (let bit = start, end = start + count; bit < end; ) {
      const span = Math.min(32 - (bit & 31), end - bit);
      const mask = (-1 >>> (32 - span)) << bit;
      if (value) words[bit >>> 5] |= mask;
      else words[bit >>> 5] &= ~mask;
      bit += span;
    }
  }

  /** The first bit in [from, end) that has `value`, or `end`. */
  next(from: number, end: number, value: boolean): number {
    const words = this.#words;
    for (let bit = from; bit < end; bit = (bit | 31) + 1) {
      const word = (value ? words[bit >>> 5] : ~words[bit >>> 5]) >> bit;
      if (word !== 0) return Math.min(end, bit + 31 - Math.clz32(word & -word));
    }
    return end;
  }

  /** Sets every bit that `other` has. */
  addAll(other: Bitmap): void {
    const theirs = other.#words;
    this.grow(theirs.length * 32);
    const words = this.#words;
    for (let index = 0; index < theirs.length; index++) words[index] |= theirs[index];
  }

  /** Visits the runs of bits that it has and `other` lacks. No run crosses a multiple of 32. The visitor may change its run. */
  runsNotIn(other: Bitmap, visit: (start: number, count: number) => void): void {
    for (let index = 0; index < this.#words.length; index++) {
      for (let word = this.#words[index] & ~(other.#words[index] ?? 0); word !== 0; ) {
        const lowest = word & -word;
        const run = word & ~(word + lowest);
        const first = 31 - Math.clz32(lowest);
        visit(32 * index + first, 32 - Math.clz32(run) - first);
        word &= ~run;
      }
    }
  }

  /** The memory of a word-aligned range; bit n is bit n % 8 of byte n / 8. */
  bytes(start: number, count: number): Uint8Array {
    return new Uint8Array(this.#words.buffer, start / 8, count / 8);
  }
}
