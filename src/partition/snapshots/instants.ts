/**
 * A partition's part in having all keep their states as of one instant, without any of them standing still.
 *
 * The instant is the moment at which a word of shared memory moves on from the snapshot's number. The partition that
 * leads (leader.ts) takes every partition through these steps:
 *
 *   await   It holds back transactions across partitions, takes no posts, and reads the word before each change.
 *           Once all do so, the leader moves the word. A partition keeps its state as soon as it sees that.
 *   keep    It does so now if no change has come, and goes back to normal.
 *   drop    It lets go of the state, as it also does when the leader goes.
 *
 * So every change that ended before the instant is in the snapshot, and none that began after it.
 */
import { coded } from '../../base/errors.js';
import { type Op, wait } from '../../base/op.js';
import { snapshotGone } from '../../protocol/snapshots.js';
import type { LiveState } from '../engine.js';
import type { Services } from '../handlers.js';
import type { Caller } from '../namespace/holds.js';
import type { Storage } from '../storage/storage.js';
import type { FrozenTree } from './frozen-trees.js';

interface Instant {
  readonly leader: Caller;
  readonly id: number;
  /** Once the word has moved: the state that was kept, or why none was. */
  outcome?: { storage: Storage; tree: FrozenTree } | { error: unknown };
}

export const presentInstant = (word: Int32Array): number => Atomics.load(word, 0) >>> 0;

export class Instants {
  readonly #services: Services;
  /** Two leaders may await the same number. One of them gets it. */
  #awaited: Instant[] = [];
  readonly #kept = new Map<number, Instant>();

  constructor(services: Services) {
    this.#services = services;
  }

  *await(leader: Caller, id: number): Op<undefined> {
    const { engine, coordinator } = this.#services;
    engine.begin();
    this.#awaited.push({ leader, id });
    engine.beforeChange = this.#lookAtWord;
    yield* wait(coordinator.pause(leader));
  }

  keep(leader: Caller, id: number): void {
    this.#lookAtWord();
    const instant = this.#endWait(leader, id);
    if (instant?.outcome === undefined) throw coded('EAGAIN', 'a partition was restarted while the snapshot was taken');
    if ('error' in instant.outcome) throw instant.outcome.error;
    this.#kept.set(id, instant);
  }

  drop(leader: Caller, id: number): void {
    const wasKept = this.#kept.get(id)?.leader === leader;
    const outcome = (wasKept ? this.#kept.get(id) : this.#endWait(leader, id))?.outcome;
    if (wasKept) this.#kept.delete(id);
    if (outcome === undefined || 'error' in outcome) return;
    // After a recovery the tree's memory is another's.
    if (outcome.storage === this.#services.engine.state?.storage) outcome.storage.frozen.release(outcome.tree);
  }

  disconnect(leader: Caller): void {
    for (const instant of [...this.#awaited, ...this.#kept.values()]) {
      if (instant.leader === leader) this.drop(leader, instant.id);
    }
  }

  treeOf({ storage }: LiveState, id: number): FrozenTree {
    const outcome = this.#kept.get(id)?.outcome;
    const partition = `partition '${this.#services.engine.env.identity.name}'`;
    if (outcome === undefined || 'error' in outcome || outcome.storage !== storage) {
      throw snapshotGone(`${partition} has been rolled back or out of service`);
    }
    if (!outcome.tree.isOpen) throw snapshotGone(`${partition} was full, and needed its space for a delete`);
    return outcome.tree;
  }

  readonly #lookAtWord = (): void => {
    const present = presentInstant(this.#services.engine.env.instants);
    for (const instant of this.#awaited) {
      if (instant.id === present || instant.outcome !== undefined) continue;
      try {
        instant.outcome = this.#freeze();
      } catch (error) {
        instant.outcome = { error };
      }
    }
  };

  #freeze(): Instant['outcome'] {
    const { storage, intents } = this.#services.engine.beginReading(false);
    // One that a crash has left over. Its other parts may be in the snapshot.
    for (const { locks } of intents.prepared.values()) {
      throw locks.stuck ?? coded('EAGAIN', 'a change across partitions is being settled');
    }
    return { storage, tree: storage.frozen.freeze() };
  }

  #endWait(leader: Caller, id: number): Instant | undefined {
    const { engine, coordinator } = this.#services;
    const instant = this.#awaited.find((one) => one.leader === leader && one.id === id);
    if (instant === undefined) return undefined;
    this.#awaited = this.#awaited.filter((other) => other !== instant);
    if (this.#awaited.length === 0) engine.beforeChange = undefined;
    coordinator.resume(leader);
    return instant;
  }
}
