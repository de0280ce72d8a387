/**
 * Hands out a device's blocks, in runs, and takes them back.
 *
 * The device is cut into equal containers. Each has a size class, which keeps runs of like length together, and is
 * listed by its longest free run. The class is only a preference: a claim fails only when no block is free.
 *
 * A block is free, claimed (promised in memory only), live (recorded by the next checkpoint), or retired (no longer
 * live, but still reached by the last checkpoint or the journal). One that a snapshot has is held instead of
 * being retired. Host space is reserved a container at a time, so a full host shows here, before anything has changed.
 */
import { assert } from '../base/errors.js';
import { Bitmap } from './bitmap.js';
import { Pins } from './pins.js';

export const SizeClass = { page: 0, small: 1, medium: 2, large: 3 } as const;
export type SizeClass = (typeof SizeClass)[keyof typeof SizeClass];
const CLASSES = 4;
const NO_CLASS = -1;
/** Free runs shorter than this scatter a group commit over the device, so they are used last. */
const GOOD_RUN_BLOCKS = 16;

export const classFor = (blocks: number): SizeClass =>
  blocks <= 4 ? SizeClass.small : blocks < 64 ? SizeClass.medium : SizeClass.large;

export interface Geometry {
  firstBlock: number;
  /** A power of two, 32 or more. */
  containerBlocks: number;
  maxContainers: number;
}

export interface HostSpace {
  reserve(block: number, count: number): boolean;
  discard(block: number, count: number): void;
}

/** Wants some blocks left as they are after they have been given up. It hands those back with `retireKept`. */
export interface Keeper {
  noteAllocated(block: number, count: number): void;
  reaches(block: number): boolean;
  keep(block: number): void;
}

const rankOf = (blocks: number): number => 31 - Math.clz32(blocks);

export class Allocator {
  /** The length of the run that `claim` last gave. */
  granted = 0;
  /** In containers that have host space. */
  freeBlocks = 0;
  liveBlocks = 0;
  retiredBlocks = 0;
  /** Containers whose live blocks differ from their last saved record. */
  readonly changed = new Set<number>();
  keeper: Keeper | undefined;

  readonly #host: HostSpace;
  readonly #size: number;
  readonly #taken = new Bitmap();
  readonly #live = new Bitmap();
  readonly #backed = new Bitmap();
  readonly #empty = new Bitmap();
  #emptyContainers = 0;
  readonly #classes: number[] = [];
  readonly #lists: (Set<number> | undefined)[] = [];
  /** Partly used containers: by size class, then by the rank of their longest free run. */
  readonly #partial: Set<number>[][];
  /** For each class, the container being filled and the place to look first. It is on no list. */
  readonly #current: number[] = new Array(CLASSES).fill(-1);
  readonly #cursors: number[] = new Array(CLASSES).fill(0);
  /** The retired runs, as pairs of start and count. */
  #retired: number[] = [];
  #pins: Pins | undefined;

  constructor(
    readonly geometry: Geometry,
    host: HostSpace,
  ) {
    this.#host = host;
    this.#size = geometry.containerBlocks;
    const ranks = (): Set<number>[] => Array.from({ length: rankOf(this.#size) + 1 }, () => new Set<number>());
    this.#partial = Array.from({ length: CLASSES }, ranks);
  }

  /** How many containers the device has reached. */
  get containers(): number {
    return this.#classes.length;
  }

  get totalBlocks(): number {
    return this.geometry.maxContainers * this.#size;
  }

  /** Grows until `blocks` are free. False if the capacity or the host does not allow it. */
  ensure(blocks: number): boolean {
    while (this.freeBlocks < blocks) if (!this.#grow()) return false;
    return true;
  }

  /** Claims a run of up to `count` blocks, shorter only if it must be, and gives its start; -1 if none is free. */
  claim(count: number, sizeClass: SizeClass): number {
    const wanted = Math.min(count, this.#size);
    let at =
      this.#current[sizeClass] < 0 ? -1 : this.#findRun(this.#cursors[sizeClass], this.#current[sizeClass], wanted);
    if (at < 0) at = this.#switchContainer(wanted, sizeClass);
    if (at < 0) return -1;
    this.granted = this.#taken.next(at, Math.min(at + wanted, this.#endOf(this.#containerOf(at))), true) - at;
    this.#take(at, this.granted);
    this.#cursors[sizeClass] = at + this.granted;
    return at + this.geometry.firstBlock;
  }

  /** Claims the given blocks if all are free and in one container. */
  claimAt(block: number, count: number): boolean {
    const at = block - this.geometry.firstBlock;
    const container = this.#containerOf(at);
    if (at < 0 || at + count > this.#endOf(container)) return false;
    this.#reach(container);
    if (this.#taken.next(at, at + count, true) < at + count) return false;
    this.#takeAt(at, count);
    this.#relist(container);
    return true;
  }

  unclaim(block: number, count: number): void {
    const at = block - this.geometry.firstBlock;
    assert(this.#live.next(at, at + count, true) === at + count, 'a block that is given up is not live');
    this.#taken.fill(at, count, false);
    this.freeBlocks += count;
    for (let container = this.#containerOf(at); container * this.#size < at + count; container++)
      this.#relist(container);
  }

  /** Makes claimed blocks live. */
  commit(block: number, count: number): void {
    this.#setLive(block, count, true);
    this.keeper?.noteAllocated(block, count);
  }

  /** Makes live blocks merely claimed again. */
  uncommit(block: number, count: number): void {
    this.#setLive(block, count, false);
  }

  /** Gives up claimed blocks that were once live. They are reused only after `releaseRetired`. */
  retire(block: number, count: number): void {
    const { keeper } = this;
    if (keeper === undefined) this.retireKept(block, count);
    else {
      for (let each = block; each < block + count; each++) {
        if (keeper.reaches(each)) keeper.keep(each);
        else this.retireKept(each, 1);
      }
    }
  }

  /** The same for blocks that the keeper does not want, or no longer. */
  retireKept(block: number, count: number): void {
    const at = block - this.geometry.firstBlock;
    if (this.#pins === undefined) this.#addRetired(at, count);
    else this.#pins.sift(at, count, this.#addRetired);
  }

  get hasPins(): boolean {
    return this.#pins !== undefined;
  }

  /** The pinned blocks that have been given up. */
  get heldBlocks(): number {
    return this.#pins?.heldBlocks ?? 0;
  }

  isPinned(block: number): boolean {
    return this.#pins?.pinned.has(block - this.geometry.firstBlock) === true;
  }

  /** How many of these blocks are not live. Here and below, a bitmap starts at the first container. */
  countHeld(blocks: Bitmap): number {
    let held = 0;
    blocks.runsNotIn(this.#live, (_, count) => {
      held += count;
    });
    return held;
  }

  pinLive(): void {
    this.#pins ??= new Pins();
    this.#pins.pinned.addAll(this.#live);
  }

  /** Pins these blocks in place of those before. What was held and is no longer pinned is retired. */
  setPins(pinned: Bitmap | undefined): void {
    const pins = this.#pins ?? new Pins();
    const retired = this.#retired;
    this.#retired = [];
    this.retiredBlocks = 0;
    pins.pinned = pinned ?? new Bitmap();
    for (let i = 0; i < retired.length; i += 2) pins.sift(retired[i], retired[i + 1], this.#addRetired);
    pins.held.runsNotIn(pins.pinned, (at, count) => {
      pins.setHeld(at, count, false);
      this.#addRetired(at, count);
    });
    const reached = new Set<number>();
    pins.pinned.runsNotIn(this.#taken, (at, count) => {
      this.#takeAt(at, count);
      pins.setHeld(at, count, true);
      reached.add(this.#containerOf(at));
    });
    for (const container of reached) this.#relist(container);
    this.#pins = pinned && pins;
  }

  /** Makes a snapshot's blocks the live ones, whose records its own tree has. Call it straight after a checkpoint. */
  replaceLive(blocks: Bitmap): void {
    const { firstBlock } = this.geometry;
    this.#live.runsNotIn(blocks, (at, count) => {
      this.uncommit(firstBlock + at, count);
      this.retire(firstBlock + at, count);
    });
    blocks.runsNotIn(this.#live, (at, count) => {
      assert(this.#pins?.held.next(at, at + count, false) === at + count, "a snapshot's blocks are live or held");
      this.#pins!.setHeld(at, count, false);
      this.commit(firstBlock + at, count);
    });
    this.changed.clear();
  }

  /** Call it once no replay can read the retired blocks. */
  releaseRetired(): void {
    const touched = new Set<number>();
    for (let i = 0; i < this.#retired.length; i += 2) {
      const at = this.#retired[i];
      const count = this.#retired[i + 1];
      this.#taken.fill(at, count, false);
      for (let container = this.#containerOf(at); container * this.#size < at + count; container++)
        touched.add(container);
    }
    this.freeBlocks += this.retiredBlocks;
    this.retiredBlocks = 0;
    this.#retired = [];
    for (const container of touched) this.#relist(container);
  }

  /** Gives empty containers back to the host, the last first, while more than `keepBlocks` are free. */
  trim(keepBlocks: number): void {
    const canSpare = (): boolean => this.#emptyContainers > 0 && this.freeBlocks - this.#size >= keepBlocks;
    for (let end = this.containers; end > 0 && canSpare(); end--) {
      let start = end;
      while (start > 0 && this.#empty.has(start - 1) && canSpare()) {
        this.#unlist(--start);
        this.#backed.fill(start, 1, false);
        this.freeBlocks -= this.#size;
      }
      if (start === end) continue;
      this.#host.discard(this.geometry.firstBlock + start * this.#size, (end - start) * this.#size);
      end = start + 1;
    }
  }

  /** Gives back what a crash may have left reserved: every container without a block in use. */
  discardUnused(): void {
    const end = this.geometry.maxContainers;
    for (let start = this.#backed.next(0, this.containers, false); start < end; ) {
      const next = this.#backed.next(start, this.containers, true);
      const stop = next === this.containers ? end : next;
      this.#host.discard(this.geometry.firstBlock + start * this.#size, (stop - start) * this.#size);
      start = stop === end ? end : this.#backed.next(stop, this.containers, false);
    }
  }

  /** Counts the bitmaps anew, and compares. It takes time in proportion to the device. */
  checkCounts(): void {
    let [live, taken, backed] = [0, 0, 0];
    for (let container = 0; container < this.containers; container++)
      backed += this.#backed.has(container) ? this.#size : 0;
    for (let at = 0; at < this.containers * this.#size; at += 32) {
      live += this.#live.countIn(at);
      taken += this.#taken.countIn(at);
    }
    assert(live === this.liveBlocks, 'the count of live blocks is that of their bitmap');
    assert(backed - taken === this.freeBlocks, 'a block with host space is free or taken');
    assert(taken >= live + this.retiredBlocks, 'a block that is live or retired is taken');
  }

  isLive(block: number): boolean {
    const at = block - this.geometry.firstBlock;
    return at >= 0 && at < this.containers * this.#size && this.#live.has(at);
  }

  isLiveRun(block: number, count: number): boolean {
    const at = block - this.geometry.firstBlock;
    return (
      count > 0 && this.isLive(block + count - 1) && at >= 0 && this.#live.next(at, at + count, false) === at + count
    );
  }

  /** A container's record: its class, then a bit for each live block. Undefined if it has none. */
  save(container: number): Uint8Array | undefined {
    const start = container * this.#size;
    if (this.#live.next(start, start + this.#size, true) === start + this.#size) return undefined;
    const record = new Uint8Array(1 + this.#size / 8);
    record[0] = this.#classes[container];
    record.set(this.#live.bytes(start, this.#size), 1);
    return record;
  }

  /** False if the record is malformed. */
  load(container: number, record: Uint8Array): boolean {
    if (record.length !== 1 + this.#size / 8 || record[0] >= CLASSES) return false;
    const start = container * this.#size;
    const end = start + this.#size;
    this.#reach(container);
    this.#adopt(container);
    this.#classes[container] = record[0];
    this.#live.bytes(start, this.#size).set(record.subarray(1));
    for (let at = this.#live.next(start, end, true); at < end; ) {
      const stop = this.#live.next(at, end, false);
      this.#take(at, stop - at);
      this.liveBlocks += stop - at;
      at = this.#live.next(stop, end, true);
    }
    this.#relist(container);
    return true;
  }

  #takeAt(at: number, count: number): void {
    const container = this.#containerOf(at);
    this.#reach(container);
    if (!this.#backed.has(container)) this.#adopt(container);
    if (this.#classes[container] === NO_CLASS) this.#classes[container] = classFor(count);
    this.#take(at, count);
  }

  readonly #addRetired = (at: number, count: number): void => {
    const runs = this.#retired;
    const last = runs.length - 2;
    if (last >= 0 && runs[last] + runs[last + 1] === at) runs[last + 1] += count;
    else runs.push(at, count);
    this.retiredBlocks += count;
  };

  #containerOf(at: number): number {
    return Math.floor(at / this.#size);
  }

  #endOf(container: number): number {
    return (container + 1) * this.#size;
  }

  #take(at: number, count: number): void {
    this.#taken.fill(at, count, true);
    this.freeBlocks -= count;
  }

  #setLive(block: number, count: number, live: boolean): void {
    const at = block - this.geometry.firstBlock;
    const end = at + count;
    assert(at >= 0 && end <= this.containers * this.#size, 'a run lies on the device');
    assert(this.#live.next(at, end, live) === end, 'a block is allocated once and freed once');
    assert(this.#taken.next(at, end, false) === end, 'a block is claimed for as long as it is live');
    this.#live.fill(at, count, live);
    this.liveBlocks += live ? count : -count;
    for (let container = this.#containerOf(at); container * this.#size < end; container++) this.changed.add(container);
  }

  #findRun(from: number, container: number, count: number): number {
    const end = this.#endOf(container);
    for (let at = this.#taken.next(from, end, false); at + count <= end; ) {
      const stop = this.#taken.next(at, at + count, true);
      if (stop === at + count) return at;
      at = this.#taken.next(stop, end, false);
    }
    return -1;
  }

  /** Picks the class's next container, and gives the start of the best run in it. */
  #switchContainer(wanted: number, sizeClass: SizeClass): number {
    this.#leaveCurrent(sizeClass);
    const rank = rankOf(wanted * 2 - 1);
    let container = this.#listed(sizeClass, Math.max(rank, rankOf(GOOD_RUN_BLOCKS)));
    if (container < 0 && this.#emptyContainers === 0) {
      // Rather than grow the device, use short free runs once they add up to an eighth of the live blocks.
      if (this.freeBlocks * 8 > this.liveBlocks) container = this.#listed(sizeClass, rank);
      if (container < 0) this.#grow();
    }
    if (container < 0 && this.#emptyContainers > 0) {
      container = this.#empty.next(0, this.containers, true);
      this.#classes[container] = sizeClass;
    }
    if (container < 0) container = this.#anyWithRoom();
    if (container < 0) return -1;
    this.#unlist(container);
    if (this.#classes[container] === NO_CLASS) this.#classes[container] = sizeClass;
    this.#current[sizeClass] = container;
    for (let count = wanted; ; count >>= 1) {
      const at = this.#findRun(container * this.#size, container, count);
      if (at >= 0) return at;
    }
  }

  #leaveCurrent(sizeClass: number): void {
    const container = this.#current[sizeClass];
    this.#current[sizeClass] = -1;
    if (container >= 0) this.#relist(container);
  }

  /** The class's container with the longest free run, if that has at least the given rank. */
  #listed(sizeClass: number, minRank: number): number {
    const lists = this.#partial[sizeClass];
    for (let rank = lists.length - 1; rank >= minRank; rank--) for (const container of lists[rank]) return container;
    return -1;
  }

  #anyWithRoom(): number {
    for (let sizeClass = 0; sizeClass < CLASSES; sizeClass++) this.#leaveCurrent(sizeClass);
    if (this.#emptyContainers > 0) return this.#empty.next(0, this.containers, true);
    for (let rank = rankOf(this.#size); rank >= 0; rank--) {
      for (const lists of this.#partial) for (const container of lists[rank]) return container;
    }
    return -1;
  }

  #unlist(container: number): void {
    this.#lists[container]?.delete(container);
    this.#lists[container] = undefined;
    if (!this.#empty.has(container)) return;
    this.#empty.fill(container, 1, false);
    this.#emptyContainers--;
  }

  /** Puts a container on the list where it now belongs. */
  #relist(container: number): void {
    if (this.#current.includes(container)) return;
    this.#unlist(container);
    const end = this.#endOf(container);
    let longest = 0;
    for (let at = this.#taken.next(container * this.#size, end, false); at < end; ) {
      const stop = this.#taken.next(at, end, true);
      longest = Math.max(longest, stop - at);
      at = this.#taken.next(stop, end, false);
    }
    if (longest === this.#size) {
      this.#classes[container] = NO_CLASS;
      this.#empty.fill(container, 1, true);
      this.#emptyContainers++;
    } else if (longest > 0) {
      this.#lists[container] = this.#partial[this.#classes[container]][rankOf(longest)].add(container);
    }
  }

  #grow(): boolean {
    const container = this.#backed.next(0, this.containers, false);
    if (container >= this.geometry.maxContainers) return false;
    if (!this.#host.reserve(this.geometry.firstBlock + container * this.#size, this.#size)) return false;
    this.#reach(container);
    this.#adopt(container);
    this.#relist(container);
    return true;
  }

  #adopt(container: number): void {
    this.#backed.fill(container, 1, true);
    this.freeBlocks += this.#size;
  }

  #reach(container: number): void {
    while (this.containers <= container) {
      this.#classes.push(NO_CLASS);
      this.#lists.push(undefined);
    }
    for (const bitmap of [this.#taken, this.#live]) bitmap.grow(this.containers * this.#size);
    for (const bitmap of [this.#backed, this.#empty]) bitmap.grow(this.containers);
  }
}
