/** The worker's side of the copy-on-write B+tree. core/tree-writes.ts makes the changes. */
import { copyBytes } from '../base/bytes.js';
import { assert } from '../base/errors.js';
import * as At from '../cache/arena-layout.js';
import type { BlockCache } from '../cache/cache.js';
import type { PageHost } from '../cache/core.js';
import type { Key } from '../format/key.js';
import { MAX_KEY_AND_VALUE_BYTES } from '../format/page.js';
import { TreeReader } from './reader.js';

/** Where the tree gets and returns blocks. */
export interface PageStore extends PageHost {
  readonly cache: BlockCache;
}

/** What a checkpoint records of the tree. A root of block 0 asks for a new, empty tree. */
export interface TreeRoot {
  block: number;
  checksum: number;
  pages: number;
}

export class Tree extends TreeReader {
  readonly #header: Int32Array;
  #checkpointed = 0;
  #frozen = 0;

  constructor(store: PageStore, root: TreeRoot, generation: number) {
    super(store.cache.arena, store);
    const { header } = store.cache.arena;
    this.#header = header;
    this.generation = generation;
    header[At.PAGE_COUNT >> 2] = root.pages;
    header[At.ROOT_CHECKSUM >> 2] = root.checksum;
    header[At.SPLITS >> 2] = header[At.MERGES >> 2] = this.scratch[At.LEAF_DEPTH >> 2] = 0;
    this.core.openTree(root.block);
  }

  /** Pages of this generation are in blocks that no checkpoint or snapshot reaches, and change in place. */
  get generation(): number {
    return this.view.getFloat64(At.GENERATION, true);
  }

  /** Set it after a checkpoint, which has all earlier generations. */
  set generation(generation: number) {
    this.view.setFloat64(At.GENERATION, generation, true);
    this.#checkpointed = generation - 1;
    this.freezeUpTo(this.#frozen);
  }

  /** The generation of the last checkpoint. */
  get checkpointed(): number {
    return this.#checkpointed;
  }

  /** Freezes the present generation without a checkpoint, and gives its number. */
  endGeneration(): number {
    const { generation } = this;
    this.view.setFloat64(At.GENERATION, generation + 1, true);
    this.freezeUpTo(generation);
    return generation;
  }

  /** Pages up to this generation move when they change, as those of the last checkpoint always do. */
  freezeUpTo(generation: number): void {
    this.#frozen = generation;
    this.core.freezeTree(this.#checkpointed, Math.max(this.#checkpointed, generation));
  }

  get pageCount(): number {
    return this.#header[At.PAGE_COUNT >> 2];
  }

  get splits(): number {
    return this.#header[At.SPLITS >> 2];
  }

  get merges(): number {
    return this.#header[At.MERGES >> 2];
  }

  /** The checksum is valid once every dirty page is written back. */
  get root(): TreeRoot {
    const header = this.#header;
    return { block: header[At.ROOT_BLOCK >> 2], checksum: header[At.ROOT_CHECKSUM >> 2], pages: this.pageCount };
  }

  /** As of the last lookup. */
  get depth(): number {
    return this.scratch[At.LEAF_DEPTH >> 2] + 1;
  }

  put(key: Key, value: Uint8Array, from: number, length: number): void {
    assert(key.length + length <= MAX_KEY_AND_VALUE_BYTES, 'a record fits half a page');
    copyBytes(this.bytes, this.core.place(this.pass(key), length) >>> 0, value, from, length);
  }

  delete(key: Key): boolean {
    return this.core.remove(this.pass(key)) === 1;
  }

  /** Fixes the checksums of some dirty pages, `limit` at most, and gives their slots to be written at once. */
  seal(limit: number): number[] {
    const first = At.SEALED_SLOTS >> 2;
    return Array.from(this.#header.subarray(first, first + this.core.seal(Math.min(limit, At.MAX_SEALED))));
  }
}
