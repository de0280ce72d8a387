/** The simulator's only source of chance: a seeded generator, so that a seed replays a run exactly. */

export class Random {
  #state;

  constructor(seed) {
    this.#state = Math.imul(seed ^ 0x5bd1e995, 0x2c1b3c6d) >>> 0;
  }

  /** A Weyl sequence through an integer hash. */
  uint32() {
    this.#state = (this.#state + 0x9e3779b9) >>> 0;
    let mixed = Math.imul(this.#state ^ (this.#state >>> 16), 0x85ebca6b);
    mixed = Math.imul(mixed ^ (mixed >>> 13), 0xc2b2ae35);
    return (mixed ^ (mixed >>> 16)) >>> 0;
  }

  fraction() {
    return this.uint32() / 2 ** 32;
  }

  /** From 0 to `bound` - 1. */
  below(bound) {
    return Math.floor(this.fraction() * bound);
  }

  /** Both ends included. */
  between(low, high) {
    return low + this.below(high - low + 1);
  }

  chance(probability) {
    return this.fraction() < probability;
  }

  pick(items) {
    return items[this.below(items.length)];
  }

  /** A key of `weights`, as likely as its value. */
  weighted(weights) {
    const entries = Object.entries(weights);
    let left = this.fraction() * entries.reduce((sum, [, weight]) => sum + weight, 0);
    for (const [key, weight] of entries) {
      left -= weight;
      if (left < 0) return key;
    }
    return entries[0][0];
  }

  bytes(length) {
    const words = new Uint32Array(Math.ceil(length / 4));
    for (let i = 0; i < words.length; i++) words[i] = this.uint32();
    return Buffer.from(words.buffer, 0, length);
  }

  /** An independent generator, so that one consumer's appetite does not shift another's numbers. */
  fork() {
    return new Random(this.uint32());
  }
}
