/**
 * Keeps the tree readable as it was at some instants, in memory alone: a partition's part of the unnamed snapshots.
 *
 * Freezing writes nothing. It ends the tree's generation, so that a page moves to a new block when it next changes, as it
 * does after a checkpoint. A block that is given up stays unused for as long as a frozen tree reaches it.
 *
 * A block that is live now has been so since it was allocated, so the newest tree reaches it if any does. Each tree
 * therefore has the blocks that were allocated and given up while it was the newest, and leaves them to the one before it.
 */
import type { Allocator } from '../../allocator/allocator.js';
import { BlockSet } from '../../allocator/block-set.js';
import { copyBytes, ownedCopy } from '../../base/bytes.js';
import { checksum } from '../../base/checksum.js';
import { BLOCK_BYTES } from '../../base/limits.js';
import type { Device } from '../../device/device.js';
import type { Tree, TreeRoot } from '../../tree/tree.js';
import type { Blocks, PageKeeper } from '../storage/blocks.js';

/** Beyond this many, the copies of pages go to their blocks. */
const MAX_COPIES = 1024;

export class FrozenTree {
  isOpen = true;
  readonly allocated = new BlockSet();
  readonly givenUp = new BlockSet();
  /** Its share of the pages that were dirty when they were frozen, and have been copied or written since. */
  readonly settled = new BlockSet();

  constructor(
    readonly root: TreeRoot,
    readonly generation: number,
  ) {}
}

export class FrozenTrees implements PageKeeper {
  /** The blocks that only frozen trees reach. */
  keptBlocks = 0;
  /** Moves whenever a page that a tree reached may change or be reused. */
  releases = 0;
  readonly #tree: Tree;
  readonly #blocks: Blocks;
  readonly #allocator: Allocator;
  readonly #device: Device;
  /** The oldest first. */
  readonly #open: FrozenTree[] = [];
  /** Pages that left the live tree while they were dirty, and so are nowhere else. */
  readonly #copies = new Map<number, Uint8Array>();
  /** Of pages that were written after they were frozen. A frozen parent may never have learnt these. */
  readonly #checksums = new Map<number, number>();

  constructor(tree: Tree, blocks: Blocks, allocator: Allocator, device: Device) {
    this.#tree = tree;
    this.#blocks = blocks;
    this.#allocator = allocator;
    this.#device = device;
  }

  get any(): boolean {
    return this.#open.length > 0;
  }

  /** Call it between transactions. */
  freeze(): FrozenTree {
    const frozen = new FrozenTree(this.#tree.root, this.#tree.endGeneration());
    this.#open.push(frozen);
    this.#allocator.keeper = this.#blocks.keeper = this;
    return frozen;
  }

  release(frozen: FrozenTree): void {
    if (!frozen.isOpen) return;
    const open = this.#open;
    const index = open.indexOf(frozen);
    const older: FrozenTree | undefined = open[index - 1];
    const olderReaches = (block: number): boolean => older !== undefined && !older.allocated.has(block);
    // Spare pages become free at the next checkpoint, which is sure to come only if the tree has changed since the last.
    const maySpare = frozen.generation > this.#tree.checkpointed;
    frozen.givenUp.visit((block) => {
      if (olderReaches(block)) return older!.givenUp.add(block);
      this.keptBlocks--;
      if (maySpare && this.#copies.has(block)) this.#blocks.addSparePage(block);
      else this.#allocator.retireKept(block, 1);
    });
    frozen.settled.visit((block) => {
      if (olderReaches(block)) return older!.settled.add(block);
      this.#copies.delete(block);
      this.#checksums.delete(block);
    });
    older?.allocated.addAll(frozen.allocated);
    open.splice(index, 1);
    frozen.isOpen = false;
    this.releases++;
    this.#tree.freezeUpTo(open.at(-1)?.generation ?? 0);
    if (open.length === 0) this.#allocator.keeper = this.#blocks.keeper = undefined;
  }

  releaseAll(): void {
    while (this.any) this.release(this.#open[0]);
  }

  /** Whether a frozen tree reaches a block that is live, or has just ceased to be. */
  reaches(block: number): boolean {
    return this.#open.length > 0 && !this.#newest.allocated.has(block);
  }

  noteAllocated(block: number, count: number): void {
    this.#newest.allocated.add(block, count);
  }

  keep(block: number): void {
    this.#newest.givenUp.add(block);
    this.keptBlocks++;
  }

  keepDirtyPage(block: number, page: Uint8Array): void {
    this.#newest.settled.add(block);
    this.#copies.set(block, ownedCopy(page));
    if (this.#copies.size <= MAX_COPIES) return;
    for (const [oldest, copy] of this.#copies) {
      if (this.#copies.size <= MAX_COPIES / 2) break;
      this.#device.write(copy, oldest * BLOCK_BYTES);
      this.#checksums.set(oldest, checksum(copy) | 0);
      this.#copies.delete(oldest);
    }
  }

  /** Call it for the slots of dirty pages that are about to be written. */
  noteSealed(slots: number[]): void {
    if (!this.any) return;
    const { arena } = this.#blocks.cache;
    for (const slot of slots) {
      const block = arena.blocks[slot];
      if (!this.reaches(block)) continue;
      this.#newest.settled.add(block);
      this.#checksums.set(block, arena.hosts.checksumOfSlot(slot) | 0);
    }
  }

  /** Fills `target` with a page that a frozen tree or a named snapshot reaches. */
  readPage(block: number, sum: number, target: Buffer): void {
    const copy = this.#copies.get(block);
    if (copy === undefined) this.#blocks.copyPage(block, this.#checksums.get(block) ?? sum, target);
    else copyBytes(target, 0, copy, 0, BLOCK_BYTES);
  }

  get #newest(): FrozenTree {
    return this.#open[this.#open.length - 1];
  }
}
