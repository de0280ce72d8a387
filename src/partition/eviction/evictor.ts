/** Makes room in an evicting bucket. Each key goes in a transaction of its own, before the write that needs the room. */
import { LRUCache } from 'lru-cache';
import type { ByteString } from '../../base/bytes.js';
import { type Op, wait } from '../../base/op.js';
import { encode } from '../../protocol/codec.js';
import type { Entry } from '../../protocol/nodes.js';
import { following } from '../../protocol/relocate.js';
import { type Step, steps } from '../../protocol/steps.js';
import type { Engine, LiveState } from '../engine.js';
import type { Coordinator } from '../txn/coordinator.js';
import { BLOCKED } from '../txn/locks.js';
import { Victims } from './victims.js';

/** Up to this share of a bucket's size is freed beyond the need, so that the next puts go on without a stop. */
const SLACK = 1 / 128;
const SLICE_KEYS = 128;
const REMEMBERED_BUCKETS = 1024;

/** Each throws if the partition has recovered meanwhile. */
export interface EvictionHost {
  /** Fetches the allowance that other partitions have to spare. */
  gather(): Op;
  /** Lets requests be served. */
  pause(): Op;
}

export class Evictor {
  readonly #engine: Engine;
  readonly #coordinator: Coordinator;
  readonly #victims = new LRUCache<number, Victims>({ max: REMEMBERED_BUCKETS });

  constructor(engine: Engine, coordinator: Coordinator) {
    this.#engine = engine;
    this.#coordinator = coordinator;
  }

  /** Ends when `bytes` more would fit, or no key is left. Throws `BLOCKED` if only locked ones are. */
  *makeRoom(state: LiveState, dir: number, bytes: number, maxBytes: number, host: EvictionHost): Op {
    const victims = this.#victimsIn(dir);
    let mayRefill = true;
    let hasMetLock = false;
    for (let count = 1; ; count++) {
      const roomBytes = state.quotas.spare(dir).bytes - bytes;
      const victim = victims.peek(state);
      if (victim === undefined) {
        if (roomBytes >= 0) return;
        if (!mayRefill) break;
        mayRefill = false;
        for (const _ of victims.refill(state)) yield* host.pause();
        continue;
      }
      const { name, entry } = victim;
      const file = state.inodes.find(entry.ino);
      const isSlack = file !== undefined && roomBytes + file.inode.size <= maxBytes * SLACK && count < SLICE_KEYS;
      if (roomBytes >= 0 && !isSlack) return;
      victims.drop();
      if (file === undefined) {
        yield* this.#removeRemote(dir, name, entry);
        yield* host.pause();
        yield* host.gather();
        mayRefill = true;
      } else if (this.#remove(state, dir, name, entry)) mayRefill = true;
      else hasMetLock = true;
      if (count % SLICE_KEYS === 0) yield* host.pause();
    }
    if (hasMetLock) throw BLOCKED;
  }

  #victimsIn(dir: number): Victims {
    const victims = this.#victims.get(dir) ?? new Victims(dir);
    this.#victims.set(dir, victims);
    return victims;
  }

  /** False if the key is locked. */
  #remove(state: LiveState, dir: number, name: ByteString, entry: Entry): boolean {
    try {
      // Beginning a transaction applies posted writes, which may end in a recovery.
      this.#engine.run((live) => live === state && state.steps.puts.expire(dir, name, entry));
    } catch (error) {
      if (error !== BLOCKED) throw error;
      return false;
    }
    if (this.#engine.state !== state) throw BLOCKED;
    return true;
  }

  /** For a value that a migration has taken away from its name. */
  *#removeRemote(dir: number, name: ByteString, entry: Entry): Op {
    const { peers, identity } = this.#engine.env;
    const unbind: Step = { type: 'bind', dir: { partition: identity.id, ino: dir }, name, expectIno: entry.ino };
    yield* following(peers, entry, () => wait(peers.send(entry.partition, 'stat', { ino: entry.ino })));
    const unlink = encode(steps, [{ type: 'link', node: entry, delta: -1 }]);
    yield* this.#coordinator.transact([unbind], [{ partition: entry.partition, steps: unlink }]);
  }
}
