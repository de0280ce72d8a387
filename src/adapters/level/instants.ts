/**
 * Gives readers the database as of one instant, and takes a snapshot of the store only if a write comes while they read.
 *
 * Level asks for an instant with every iterator, and without waiting. Every write passes through here, so until the next
 * one the live bucket is that instant, and can be read from the cache. That write waits for a snapshot, which the readers
 * then turn to.
 */
import type { Snapshot } from '../../api/snapshots/snapshot.js';
import { Future, type Op } from '../../base/op.js';
import type { Shard } from '../../vfs/bucket/shards.js';
import type { Session } from '../../vfs/session.js';

/** The bucket, in the store or in a snapshot of it. */
export interface Source {
  session: Session;
  shard: Shard;
}

export class Instant {
  holders = 0;
  /** Settles when the writes that began before it have ended. */
  readonly reached = new Future();
  /** What later writes wait for, once there are any. */
  passed: Future | undefined;
  snapshot: Snapshot | undefined;
  /** Why no snapshot could be taken. */
  failure: { error: unknown } | undefined;

  constructor(public source: Source) {}

  /** `reading` is run again if a write may have come between its steps. */
  *read<T>(reading: (source: Source) => Op<T>): Op<T> {
    yield this.reached;
    for (;;) {
      const { source, failure } = this;
      if (failure !== undefined) throw failure.error;
      try {
        const outcome = yield* reading(source);
        if (source === this.source && this.failure === undefined) return outcome;
      } catch (error) {
        if (source === this.source) throw error;
      }
    }
  }
}

export class Instants {
  readonly #live: Source;
  readonly #takeSnapshot: () => Promise<Snapshot>;
  /** The instant that no write has begun after. */
  #present: Instant | undefined;
  #writing = 0;

  constructor(live: Source, takeSnapshot: () => Promise<Snapshot>) {
    this.#live = live;
    this.#takeSnapshot = takeSnapshot;
  }

  /** It has every write that has been acknowledged, and none that is called later. `release` must follow. */
  hold(instant: Instant = this.#present ?? this.#begin()): Instant {
    instant.holders++;
    return instant;
  }

  release(instant: Instant): void {
    if (--instant.holders > 0) return;
    void instant.snapshot?.close();
    this.#pass(instant);
  }

  /** Writes begin in the order of their calls. */
  *write<T>(op: Op<T>): Op<T> {
    const instant = this.#present;
    if (instant !== undefined) {
      if (instant.passed === undefined) {
        instant.passed = new Future();
        instant.reached.onSettled(() => this.#keep(instant));
      }
      yield instant.passed;
    }
    this.#writing++;
    try {
      return yield* op;
    } finally {
      if (--this.#writing === 0) this.#present?.reached.resolve();
    }
  }

  #begin(): Instant {
    this.#present = new Instant(this.#live);
    if (this.#writing === 0) this.#present.reached.resolve();
    return this.#present;
  }

  async #keep(instant: Instant): Promise<void> {
    // A reader that was only waiting for earlier writes is often done by then.
    await undefined;
    if (instant.holders === 0) return;
    try {
      const snapshot = await this.#takeSnapshot();
      const { shard } = this.#live;
      instant.snapshot = snapshot;
      instant.source = { session: snapshot.session, shard: { ...shard, node: { ...shard.node } } };
      if (instant.holders === 0) void snapshot.close();
    } catch (error) {
      instant.failure = { error };
    }
    this.#pass(instant);
  }

  #pass(instant: Instant): void {
    if (instant !== this.#present) return;
    this.#present = undefined;
    instant.passed?.resolve();
  }
}
