/** The worker's side of the block cache. core/cache.ts decides which block gets a slot, and says what each call does. */
import type { Arena } from './arena.js';
import { DIRTY_SLOTS, EVICTIONS, FOR_PREFETCH, FOR_READ, FOR_WRITE, FREE_SLOTS } from './arena-layout.js';
import type { Core } from './core.js';

const PURPOSES = { read: FOR_READ, prefetched: FOR_PREFETCH, dirty: FOR_WRITE };

export class BlockCache {
  readonly beginChange: Core['beginChange'];
  readonly endChange: Core['endChange'];
  readonly pin: Core['pin'];
  readonly unpinAll: Core['unpinAll'];
  readonly claim: Core['claim'];
  readonly rewrite: Core['rewrite'];
  readonly rename: Core['rename'];
  readonly drop: Core['drop'];
  readonly markDirty: Core['markDirty'];
  readonly markClean: Core['markClean'];

  /** Takes over an arena and empties it. Readers are kept out until the first `endChange`. */
  constructor(readonly arena: Arena) {
    const { core } = arena;
    arena.shutOutReaders();
    core.emptyCache();
    this.beginChange = core.beginChange;
    this.endChange = core.endChange;
    this.pin = core.pin;
    this.unpinAll = core.unpinAll;
    this.claim = core.claim;
    this.rewrite = core.rewrite;
    this.rename = core.rename;
    this.drop = core.drop;
    this.markDirty = core.markDirty;
    this.markClean = core.markClean;
  }

  get usedSlots(): number {
    return this.arena.slots - this.arena.header[FREE_SLOTS >> 2];
  }

  get dirtySlots(): number {
    return this.arena.header[DIRTY_SLOTS >> 2];
  }

  get evictions(): number {
    return this.arena.view.getFloat64(EVICTIONS, true);
  }

  publish(slot: number, block: number, purpose: keyof typeof PURPOSES): void {
    this.arena.core.publish(slot, block, PURPOSES[purpose]);
  }

  isDirty(slot: number): boolean {
    return this.arena.core.isDirty(slot) === 1;
  }
}
