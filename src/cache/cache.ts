/**
 * The writer's side of the block cache: which block gets a slot, and which loses one.
 *
 * A new block waits in a queue on probation, and joins the protected set only if it is used again, so one scan cannot
 * flush the hot set. Protected blocks leave by time stamp, the oldest of a small sample first. Dirty slots, and those
 * pinned since the last `unpinAll`, never leave.
 */
import { assert } from '../base/errors.js';
import { type Arena, Header, PREFETCHED, USED_ONCE } from './arena.js';

const Place = { free: 0, probation: 1, protected: 2, dirty: 3 } as const;
const SAMPLE = 8;
const CLOCK_MASK = 2 ** 30 - 1;

export class BlockCache {
  dirtySlots = 0;
  evictions = 0;
  readonly #places: Uint8Array;
  readonly #pinnedIn: Float64Array;
  #pinRound = 1;
  #changing = true;
  /** The probation queue: a circular list through a sentinel at index `slots`. */
  readonly #older: Int32Array;
  readonly #newer: Int32Array;
  #onProbation = 0;
  readonly #free: Int32Array;
  #freeSlots = 0;
  #hand = 0;
  /** Blocks lately evicted from probation, and when. One that returns soon is part of a new working set. */
  readonly #ghostBlocks: Int32Array;
  readonly #ghostClocks: Int32Array;

  /** Takes over an arena and empties it. Readers are kept out until the first `endChange`. */
  constructor(readonly arena: Arena) {
    const { slots } = arena;
    arena.shutOutReaders();
    arena.heads.fill(0);
    arena.isPage.fill(0);
    this.#places = new Uint8Array(slots);
    this.#pinnedIn = new Float64Array(slots);
    this.#older = new Int32Array(slots + 1).fill(slots);
    this.#newer = new Int32Array(slots + 1).fill(slots);
    this.#free = new Int32Array(slots);
    for (let slot = slots - 1; slot >= 0; slot--) this.#free[this.#freeSlots++] = slot;
    this.#ghostBlocks = new Int32Array(arena.heads.length);
    this.#ghostClocks = new Int32Array(arena.heads.length);
  }

  get usedSlots(): number {
    return this.arena.slots - this.#freeSlots;
  }

  /** Keeps readers on other threads out until `endChange`. */
  beginChange(): void {
    if (this.#changing) return;
    this.#changing = true;
    Atomics.add(this.arena.header, Header.sequence, 1);
  }

  endChange(): void {
    if (!this.#changing) return;
    this.#changing = false;
    Atomics.add(this.arena.header, Header.sequence, 1);
  }

  pin(slot: number): void {
    this.#pinnedIn[slot] = this.#pinRound;
  }

  unpinAll(): void {
    this.#pinRound++;
  }

  /** A slot for the caller to fill, and then to `publish` at once. */
  claim(): number {
    this.arena.header[Header.full] = this.#freeSlots === 0 ? 1 : 0;
    if (this.#freeSlots === 0) {
      this.evictions++;
      this.drop(this.#victim());
    }
    const slot = this.#free[--this.#freeSlots];
    if (!this.#changing) Atomics.add(this.arena.header, Header.sequence, 2);
    this.rewrite(slot);
    return slot;
  }

  publish(slot: number, block: number, use: 'read' | 'prefetched' | 'dirty'): void {
    const { header, stamps } = this.arena;
    const clock = (header[Header.clock] + 1) & CLOCK_MASK || 1;
    header[Header.clock] = clock;
    stamps[slot] = use === 'prefetched' ? PREFETCHED : USED_ONCE;
    const ghost = this.arena.bucketOf(block);
    if (use === 'dirty') {
      this.markDirty(slot);
    } else if (this.#ghostBlocks[ghost] === block && this.#age(this.#ghostClocks[ghost]) < this.arena.slots) {
      stamps[slot] = clock;
      this.#places[slot] = Place.protected;
    } else {
      this.#enqueue(slot);
    }
    this.#index(slot, block);
  }

  /** Spoils the copies that readers are making of a slot. Call it before changing the slot's bytes. */
  rewrite(slot: number): void {
    Atomics.add(this.arena.versions, slot, 1);
  }

  /** Gives a slot's content another block number. */
  rename(slot: number, block: number): void {
    this.#unindex(slot);
    this.#index(slot, block);
  }

  drop(slot: number): void {
    this.arena.isPage[slot] = 0;
    this.#unindex(slot);
    this.#leave(slot);
    this.#free[this.#freeSlots++] = slot;
  }

  isDirty(slot: number): boolean {
    return this.#places[slot] === Place.dirty;
  }

  markDirty(slot: number): void {
    this.#leave(slot);
    this.#places[slot] = Place.dirty;
    this.dirtySlots++;
  }

  markClean(slot: number): void {
    this.#leave(slot);
    this.#enqueue(slot);
  }

  #age(stamp: number): number {
    return (this.arena.header[Header.clock] - stamp) & CLOCK_MASK;
  }

  #index(slot: number, block: number): void {
    const { arena } = this;
    const bucket = arena.bucketOf(block);
    arena.blocks[slot] = block;
    arena.links[slot] = arena.heads[bucket];
    Atomics.store(arena.heads, bucket, slot + 1);
  }

  #unindex(slot: number): void {
    const { heads, links, blocks } = this.arena;
    const bucket = this.arena.bucketOf(blocks[slot]);
    let before = heads[bucket] - 1;
    if (before === slot) heads[bucket] = links[slot];
    else {
      while (links[before] - 1 !== slot) before = links[before] - 1;
      links[before] = links[slot];
    }
    blocks[slot] = -1;
  }

  #enqueue(slot: number): void {
    const sentinel = this.arena.slots;
    const newest = this.#older[sentinel];
    this.#older[slot] = newest;
    this.#newer[slot] = sentinel;
    this.#newer[newest] = slot;
    this.#older[sentinel] = slot;
    this.#places[slot] = Place.probation;
    this.#onProbation++;
  }

  #leave(slot: number): void {
    const place = this.#places[slot];
    if (place === Place.probation) {
      this.#newer[this.#older[slot]] = this.#newer[slot];
      this.#older[this.#newer[slot]] = this.#older[slot];
      this.#onProbation--;
    } else if (place === Place.dirty) this.dirtySlots--;
    this.#places[slot] = Place.free;
  }

  #victim(): number {
    let slot = this.#victimOnProbation(this.arena.slots >> 3);
    if (slot < 0) slot = this.#oldestProtected();
    if (slot < 0) slot = this.#victimOnProbation(0);
    if (slot < 0) slot = this.#oldestProtected();
    assert(slot >= 0, 'the cache has a slot that is neither dirty nor pinned');
    return slot;
  }

  /** Promotes reused blocks from the queue's head until it meets one that was not, or only `keep` are left. */
  #victimOnProbation(keep: number): number {
    const { arena } = this;
    while (this.#onProbation > keep) {
      const slot = this.#newer[arena.slots];
      if (arena.stamps[slot] <= USED_ONCE && this.#pinnedIn[slot] !== this.#pinRound) {
        const ghost = arena.bucketOf(arena.blocks[slot]);
        this.#ghostBlocks[ghost] = arena.blocks[slot];
        this.#ghostClocks[ghost] = arena.header[Header.clock];
        return slot;
      }
      this.#leave(slot);
      this.#places[slot] = Place.protected;
    }
    return -1;
  }

  #oldestProtected(): number {
    const { slots, stamps } = this.arena;
    let oldest = -1;
    let oldestAge = -1;
    for (let steps = 0, sampled = 0; steps < slots && sampled < SAMPLE; steps++) {
      const slot = this.#hand;
      this.#hand = slot + 1 === slots ? 0 : slot + 1;
      if (this.#places[slot] !== Place.protected || this.#pinnedIn[slot] === this.#pinRound) continue;
      sampled++;
      const age = this.#age(stamps[slot]);
      if (age > oldestAge) {
        oldest = slot;
        oldestAge = age;
      }
    }
    return oldest;
  }
}
