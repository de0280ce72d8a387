/** A set of block numbers, whose memory goes by how many it has and not by the size of the device. */

export class BlockSet {
  /** A bit for each of 32 neighbours. */
  readonly #words = new Map<number, number>();

  has(block: number): boolean {
    return ((this.#words.get(block >>> 5) ?? 0) & (1 << block)) !== 0;
  }

  add(block: number, count = 1): void {
    for (let at = block, end = block + count; at < end; ) {
      const span = Math.min(32 - (at & 31), end - at);
      this.#addWord(at >>> 5, (-1 >>> (32 - span)) << at);
      at += span;
    }
  }

  addAll(other: BlockSet): void {
    for (const [index, bits] of other.#words) this.#addWord(index, bits);
  }

  visit(each: (block: number) => void): void {
    for (const [index, word] of this.#words) {
      for (let bits = word; bits !== 0; bits &= bits - 1) each(32 * index + 31 - Math.clz32(bits & -bits));
    }
  }

  #addWord(index: number, bits: number): void {
    this.#words.set(index, (this.#words.get(index) ?? 0) | bits);
  }
}
