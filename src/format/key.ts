/** A reusable buffer for one tree key, so that a lookup allocates nothing. */
import { copyBytes, dataViewOf } from '../base/bytes.js';

/** Three of the longest keys fit an inner page. */
export const MAX_TREE_KEY_BYTES = 1100;

export class Key {
  readonly bytes: Buffer = Buffer.alloc(MAX_TREE_KEY_BYTES);
  readonly view: DataView = dataViewOf(this.bytes);
  readonly words: Int32Array = new Int32Array(this.bytes.buffer, this.bytes.byteOffset, MAX_TREE_KEY_BYTES / 4);
  length = 0;

  set(source: Uint8Array, from = 0, length = source.length): this {
    copyBytes(this.bytes, 0, source, from, length);
    this.length = length;
    return this;
  }

  /** Negative if this key sorts before the `length` bytes at `at`, positive if after. */
  compare(view: DataView, at: number, length: number): number {
    const own = this.view;
    const common = Math.min(length, this.length);
    let i = 0;
    for (; i + 4 <= common; i += 4) {
      const mine = own.getInt32(i);
      const theirs = view.getInt32(at + i);
      if (mine !== theirs) return mine >>> 0 < theirs >>> 0 ? -1 : 1;
    }
    for (; i < common; i++) {
      const difference = own.getUint8(i) - view.getUint8(at + i);
      if (difference !== 0) return difference;
    }
    return this.length - length;
  }
}
