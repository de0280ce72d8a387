/** The work that a partition does between requests, a slice at a time. */

import type { Engine, LiveState } from './engine.js';
import { Expiry } from './namespace/expiry.js';
import { Relief } from './quotas/relief.js';
import type { Coordinator } from './txn/coordinator.js';

/** Half of the second within which a 'written' change is promised to be synced. */
const SYNC_AFTER_MS = 500;
/** Keeps that sync short. */
const MAX_UNSYNCED_BYTES = 64 * 1024 * 1024;
/** Where a sync can run in the background, the disk gets this much at a time, and works while the next is made ready. */
const EAGER_SYNC_BYTES = 2 * 1024 * 1024;
/** A quiet partition checkpoints, which gives its freed space back and leaves a crash nothing to replay. */
const IDLE_MS = 1500;
/** A busy one keeps this much free space from the host, since it will soon use it again. */
const BUSY_SPARE_BLOCKS = 32 * 1024;
/** Freeing an orphan that failed is tried again after this long, and then ever less often, since damage does not pass. */
const FIRST_RETRY_MS = 1000;
const NEVER = Number.POSITIVE_INFINITY;

export class Upkeep {
  readonly #engine: Engine;
  readonly #coordinator: Coordinator;
  readonly #expiry: Expiry;
  readonly #relief: Relief;
  #syncAtMs = NEVER;
  #syncUpTo = 0;
  #seenEnded = 0;
  #idleAtMs = NEVER;
  #tidying = false;
  #retryAtMs = NEVER;
  #retryMs = FIRST_RETRY_MS;

  constructor(engine: Engine, coordinator: Coordinator) {
    this.#engine = engine;
    this.#coordinator = coordinator;
    this.#relief = new Relief(engine, coordinator);
    this.#expiry = new Expiry(engine, coordinator);
  }

  /** Does what is due, and gives the milliseconds until it should be called again if no request comes first. */
  run(): number {
    const engine = this.#engine;
    const { state, env } = engine;
    if (state === undefined) return NEVER;
    const nowMs = env.clock.nowMs();
    const { prepared, decisions } = state.intents;
    const settleAtMs = prepared.size + decisions.size === 0 ? NEVER : this.#coordinator.settle(state, nowMs);
    if (env.readOnly) return settleAtMs - nowMs;

    const reliefAtMs = this.#relief.run(state, nowMs);
    if (engine.state !== state) return 0;
    const { inodes } = state;
    let intakeMs = NEVER;
    if (engine.intake.isOpen) {
      engine.maintain(() => {
        intakeMs = engine.intake.advance(state, nowMs);
      });
      if (engine.state !== state) return 0;
    }
    if (nowMs >= this.#retryAtMs) {
      this.#retryAtMs = NEVER;
      for (const ino of inodes.orphans) inodes.reconsider(ino);
    }
    try {
      if (inodes.reapable.size > 0) engine.run(({ space }) => space.reap());
      const isDue = inodes.nextExpiryMs !== NEVER && inodes.nextExpiryMs <= env.dateMs();
      if (isDue && engine.state === state) this.#expiry.sweep(state);
    } catch {
      // Damage, which `check()` reports. If it cost the state, the next one must not run into it again at once.
      if (engine.state !== state) engine.state?.inodes.reapable.clear();
      if (this.#retryAtMs === NEVER) {
        this.#retryAtMs = nowMs + this.#retryMs;
        this.#retryMs *= 2;
      }
    }
    if (engine.state === state) engine.maintain(() => this.#persist(state, nowMs));
    if (engine.state !== state) return 0;

    if (inodes.reapable.size > 0 || this.#tidying || state.storage.wantsCheckpoint) return 0;
    const expiryMs = inodes.nextExpiryMs === NEVER ? NEVER : inodes.nextExpiryMs - env.dateMs();
    return Math.max(
      0,
      Math.min(
        expiryMs,
        intakeMs,
        Math.min(settleAtMs, reliefAtMs, this.#syncAtMs, this.#idleAtMs, this.#retryAtMs) - nowMs,
      ),
    );
  }

  #persist(state: LiveState, nowMs: number): void {
    const { storage, contents, space } = state;
    if (
      storage.ended !== this.#seenEnded ||
      (this.#idleAtMs === NEVER && !this.#tidying && storage.changedSinceCheckpoint)
    ) {
      this.#seenEnded = storage.ended;
      this.#idleAtMs = nowMs + IDLE_MS;
      this.#tidying = false;
    } else if (nowMs >= this.#idleAtMs) {
      this.#idleAtMs = NEVER;
      this.#tidying = true;
    }

    if (storage.synced >= this.#syncUpTo || storage.ended < this.#syncUpTo) {
      this.#syncUpTo = storage.ended;
      this.#syncAtMs = storage.synced < storage.ended ? nowMs + SYNC_AFTER_MS : NEVER;
    }
    const engine = this.#engine;
    if (engine.device.unsyncedBytes > MAX_UNSYNCED_BYTES) storage.commit(true);
    else if (engine.device.unsyncedBytes > EAGER_SYNC_BYTES) engine.wantSync(true);
    if (nowMs >= this.#syncAtMs) {
      engine.wantSync(false);
      this.#syncAtMs = NEVER;
    }

    if (this.#tidying) {
      engine.intake.withdraw(state);
      if (storage.changedSinceCheckpoint && !storage.advanceCheckpoint()) return;
      this.#tidying = false;
      contents.units.releaseAll();
      storage.allocator.trim(space.reserveBlocks + space.promisedBlocks + storage.allocator.geometry.containerBlocks);
    } else if (storage.wantsCheckpoint && storage.advanceCheckpoint()) {
      storage.allocator.trim(space.reserveBlocks + space.promisedBlocks + BUSY_SPARE_BLOCKS);
    }
  }
}
