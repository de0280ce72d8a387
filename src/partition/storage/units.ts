/**
 * Allocation units: a growing file claims more than it writes, twice as much each time, so that files appended to in
 * turn each stay contiguous. The claims are in memory alone, and are given up whenever space is short.
 */
import { type Allocator, classFor } from '../../allocator/allocator.js';
import { coded } from '../../base/errors.js';

const MAX_GROWING_FILES = 256;
const MIN_UNIT_BLOCKS = 4;
const SPARE_BLOCKS = 256;

interface Unit {
  next: number;
  end: number;
}

export class AllocationUnits {
  /** The length of the run that `claim` last gave. */
  granted = 0;
  readonly #allocator: Allocator;
  readonly #units = new Map<number, Unit>();
  /** How many more blocks a file is known to need. */
  readonly #plans = new Map<number, number>();

  constructor(allocator: Allocator) {
    this.#allocator = allocator;
  }

  /** Claims up to `count` blocks. `heldBlocks` is the size of a file that they extend, or 0 for any other write. */
  claim(ino: number, count: number, heldBlocks: number): number {
    if (heldBlocks === 0 && (this.#plans.size === 0 || !this.#plans.has(ino))) return this.#claimRun(count);
    const unit = this.#units.get(ino) ?? this.#newUnit(ino, count, heldBlocks);
    const block = unit.next;
    this.granted = Math.min(count, unit.end - block);
    unit.next += this.granted;
    if (unit.next === unit.end) this.#units.delete(ino);
    if (this.#plans.has(ino)) this.plan(ino, this.#plans.get(ino)! - this.granted);
    return block;
  }

  /** The file's next blocks come from units as long as they can be, and no longer than needed. */
  plan(ino: number, blocks: number): void {
    if (blocks > 0) this.#plans.set(ino, blocks);
    else this.#plans.delete(ino);
  }

  release(ino: number): void {
    if (this.#plans.size > 0) this.#plans.delete(ino);
    const unit = this.#units.size === 0 ? undefined : this.#units.get(ino);
    if (unit === undefined) return;
    this.#units.delete(ino);
    this.#allocator.unclaim(unit.next, unit.end - unit.next);
  }

  releaseAll(): void {
    for (const ino of this.#units.keys()) this.release(ino);
  }

  #newUnit(ino: number, count: number, heldBlocks: number): Unit {
    const allocator = this.#allocator;
    if (this.#units.size >= MAX_GROWING_FILES) this.release(this.#units.keys().next().value!);
    const expected = this.#plans.get(ino) ?? Math.max(heldBlocks, MIN_UNIT_BLOCKS);
    const wanted = Math.min(expected, allocator.geometry.containerBlocks);
    // The surplus must not come out of the room that the transaction was admitted with.
    const roomy = allocator.ensure(wanted + count + SPARE_BLOCKS);
    const next = this.#claimRun(roomy ? Math.max(wanted, count) : count);
    const unit = { next, end: next + this.granted };
    this.#units.set(ino, unit);
    return unit;
  }

  #claimRun(count: number): number {
    const block = this.#allocator.claim(count, classFor(count));
    if (block < 0) throw coded('ENOSPC', 'no space is left for the data');
    this.granted = this.#allocator.granted;
    return block;
  }
}
