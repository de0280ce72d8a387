/**
 * Takes blocks that a full cache lacks from the host's page cache, on a caller's thread.
 *
 * Asking the worker costs ten times what the host's copy does, and would push another block out. Nothing here waits
 * for the disk, and every block is verified. Whatever fails is left to the worker, which also reports damage.
 */

import { viewOf } from '../base/bytes.js';
import { BLOCK_BYTES } from '../base/limits.js';
import { type ResidentRead, residentReadInto } from '../base/platform/index.js';
import { type Arena, Header } from '../cache/arena.js';
import { areSoundBlocks } from '../format/soundness.js';

/** 64 KiB at any offset. Longer reads are worth the worker's while, and would hold the event loop. */
export const MAX_HOST_BLOCKS = 17;
/**
 * On average one miss in this many goes to the worker, so that the blocks which are missed often end up in the cache.
 * Waking the worker costs what a hundred hits save.
 */
const ADMIT_EVERY = 1024;
/** Misses left to the worker once the host has lacked a block: cold reads need its scheduler and its readahead. */
const MISSES_WHEN_COLD = 64;

/** Random, so that no loop of reads falls into step with it. */
const missesToChoice = (): number => 2 * ADMIT_EVERY * Math.random();

/** Shared by the thread's readers, since a block is copied on before the next is read. */
let stage: { bytes: Buffer; blocks: Uint8Array[]; read: ResidentRead } | undefined;

function newStage(): NonNullable<typeof stage> {
  const bytes = Buffer.alloc(MAX_HOST_BLOCKS * BLOCK_BYTES);
  const blocks = Array.from({ length: MAX_HOST_BLOCKS }, (_, index) => viewOf(bytes, index * BLOCK_BYTES, BLOCK_BYTES));
  return { bytes, blocks, read: residentReadInto(bytes) };
}

export class HostReader {
  /** For each block of the read in hand: its number, or 0 if it is not needed, and its checksum. */
  readonly blocks = new Int32Array(MAX_HOST_BLOCKS);
  readonly checksums = new Int32Array(MAX_HOST_BLOCKS);
  readonly #arena: Arena;
  readonly #checksumOf = (index: number): number => this.checksums[index];
  #leftToWorker = 0;
  /** The block last chosen for the cache. A call may look here twice before it asks the worker. */
  #chosen = 0;
  #missesToChoice = missesToChoice();

  constructor(arena: Arena) {
    this.#arena = arena;
  }

  /** Whether a read of this many blocks, which has missed the cache at `block`, should be tried here. */
  takes(count: number, block: number): boolean {
    const { header } = this.#arena;
    if (count > MAX_HOST_BLOCKS || header[Header.full] === 0 || header[Header.device] === 0) return false;
    if (this.#leftToWorker > 0) {
      this.#leftToWorker--;
      return false;
    }
    if (--this.#missesToChoice <= 0) {
      this.#chosen = block;
      this.#missesToChoice = missesToChoice();
    }
    return block !== this.#chosen;
  }

  /** A block of the latest `read`. */
  block(index: number): Uint8Array {
    return stage!.blocks[index];
  }

  /** Reads the needed ones among the first `count` blocks. Believe it only if the arena's sequence number then holds. */
  read(count: number): boolean {
    stage ??= newStage();
    const { blocks } = this;
    const descriptor = this.#arena.header[Header.device] - 1;
    for (let first = 0, end = 1; first < count; first = end++) {
      if (blocks[first] === 0) continue;
      while (end < count && blocks[end] === blocks[end - 1] + 1) end++;
      if (!stage.read(descriptor, first * BLOCK_BYTES, (end - first) * BLOCK_BYTES, blocks[first] * BLOCK_BYTES)) {
        this.#leftToWorker = MISSES_WHEN_COLD;
        return false;
      }
      if (!areSoundBlocks(stage.bytes, first, end - first, this.#checksumOf)) return false;
    }
    return true;
  }
}
