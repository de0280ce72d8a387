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
import { type Naming, snapshotGone } from '../../protocol/snapshots.js';
import type { LiveState } from '../engine.js';
import type { Services } from '../handlers.js';
import type { Caller } from '../namespace/holds.js';
import type { Storage } from '../storage/storage.js';
import type { Intents } from '../txn/intents.js';
import type { FrozenTree } from './frozen-trees.js';
import { addPart, datePart } from './named.js';

interface Instant {
  readonly leader: Caller;
  readonly id: number;
  readonly naming: Naming | undefined;
  /** Once the word has moved: the state that was kept, or why none was. A named snapshot's is on the device. */
  outcome?: { storage: Storage; tree?: FrozenTree } | { error: unknown };
}

export const presentInstant = (word: Int32Array): number => Atomics.load(word, 0) >>> 0;

/** With coordinators paused, an intent is one that a crash has left. Its other parts may have been applied. */
export function requireNoIntent({ prepared }: Intents): void {
  for (const { locks } of prepared.values()) {
    throw locks.stuck ?? coded('EAGAIN', 'a change across partitions is being settled');
  }
}

export class Instants {
  readonly #services: Services;
  /** Two leaders may await the same number. One of them gets it. */
  #awaited: Instant[] = [];
  readonly #kept = new Map<number, Instant>();

  constructor(services: Services) {
    this.#services = services;
  }

  *await(leader: Caller, id: number, naming: Naming | undefined): Op<undefined> {
    const { engine, coordinator } = this.#services;
    engine.begin();
    this.#awaited.push({ leader, id, naming });
    engine.beforeChange = this.#lookAtWord;
    yield* wait(coordinator.pause(leader));
  }

  *keep(leader: Caller, id: number, timeMs: number): Op<undefined> {
    const { engine } = this.#services;
    this.#lookAtWord();
    const instant = this.#endWait(leader, id);
    if (instant?.outcome === undefined) throw coded('EAGAIN', 'a partition was restarted while the snapshot was taken');
    if ('error' in instant.outcome) throw instant.outcome.error;
    const { naming } = instant;
    if (naming === undefined) return void this.#kept.set(id, instant);
    engine.run((state) => datePart(state, naming.id, timeMs));
    yield* wait(engine.synced());
  }

  drop(leader: Caller, id: number): void {
    const wasKept = this.#kept.get(id)?.leader === leader;
    const outcome = (wasKept ? this.#kept.get(id) : this.#endWait(leader, id))?.outcome;
    if (wasKept) this.#kept.delete(id);
    if (outcome === undefined || 'error' in outcome || outcome.tree === undefined) return;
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
    if (outcome === undefined || 'error' in outcome || outcome.storage !== storage || !outcome.tree) {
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
        instant.outcome = this.#freeze(instant);
      } catch (error) {
        instant.outcome = { error };
      }
    }
  };

  #freeze({ naming }: Instant): Instant['outcome'] {
    const { engine } = this.#services;
    const state = engine.beginReading(false);
    const { storage } = state;
    requireNoIntent(state.intents);
    if (naming === undefined) return { storage, tree: storage.frozen.freeze() };
    // Not `engine.run`, which would look at the word again.
    try {
      addPart(state, naming);
      storage.endTransaction();
    } catch (error) {
      engine.abandon(error);
      throw error;
    }
    return { storage };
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
