/** Removes expired keys, so that their space comes back. Readers never wait for it: they hide such keys themselves. */
import { type ByteString, readByteString } from '../../base/bytes.js';
import { codeOf } from '../../base/errors.js';
import { type Op, spawn, wait } from '../../base/op.js';
import { PREFIX_BYTES, RecordKey, RecordType } from '../../format/records.js';
import { encode } from '../../protocol/codec.js';
import { type Entry, holdsKeys } from '../../protocol/nodes.js';
import { following, outageBehind } from '../../protocol/relocate.js';
import { type Step, steps } from '../../protocol/steps.js';
import type { Engine, LiveState } from '../engine.js';
import { applySteps, type Coordinator } from '../txn/coordinator.js';
import { ONE_STEP } from './space.js';

const SLICE = 128;
const RETRY_MS = 100;

interface Due {
  expiresAtMs: number;
  dir: number;
  ino: number;
  name: ByteString;
}

export class Expiry {
  readonly #engine: Engine;
  readonly #coordinator: Coordinator;
  readonly #prefix = new RecordKey().start(0, RecordType.expiry);
  /** Inodes on other partitions whose names are being removed. */
  readonly #underWay = new Set<number>();
  /** Inodes whose removal met damage halfway. Each try would cost a recovery, so they stay, hidden, until the store is reopened. */
  readonly #damaged = new Set<number>();

  constructor(engine: Engine, coordinator: Coordinator) {
    this.#engine = engine;
    this.#coordinator = coordinator;
  }

  /** Removes a slice of what is due, and sets `nextExpiryMs`. */
  sweep(state: LiveState): void {
    const { queries, inodes } = state;
    const { bytes, view } = queries.tree;
    const nowMs = queries.nowMs();
    const due: Due[] = [];
    let nextMs = Number.POSITIVE_INFINITY;
    inodes.nextExpiryMs = nowMs + RETRY_MS;
    queries.scan(this.#prefix, (key, _keyLength, value, length) => {
      const [expiresAtMs, dir, ino] = [0, 8, 16].map((at) => view.getFloat64(key + PREFIX_BYTES + at));
      if (this.#damaged.has(ino)) return true;
      if (expiresAtMs > nowMs || due.length === SLICE) nextMs = expiresAtMs;
      else due.push({ expiresAtMs, dir, ino, name: readByteString(bytes, value, length) });
      return nextMs === Number.POSITIVE_INFINITY;
    });
    let removed = 0;
    for (const item of due) {
      try {
        // Beginning a transaction may itself end in a recovery, after which the old state must not be touched.
        if (this.#engine.run((live) => live === state && this.#remove(state, item))) removed++;
      } catch (error) {
        // It is locked or damaged; the rest can still go.
        if (this.#engine.state !== state && codeOf(error) === 'ECORRUPT') this.#damaged.add(item.ino);
      }
    }
    if (removed === due.length) inodes.nextExpiryMs = nextMs;
    else if (removed > 0) inodes.nextExpiryMs = nowMs;
  }

  #remove(state: LiveState, item: Due): boolean {
    const entry = state.queries.entry(item.dir, item.name);
    if (entry?.ino !== item.ino || entry.expiresAtMs !== item.expiresAtMs) {
      state.space.admit(ONE_STEP, true);
      return state.storage.delete(state.inodes.expiryKey(item.dir, item));
    }
    if (!holdsKeys(state.queries.stat(item.dir))) return this.#keep(state, item, entry);
    if (state.steps.puts.expire(item.dir, item.name, entry)) return true;
    if (!this.#underWay.has(item.ino)) spawn(this.#removeRemote(item, entry));
    return false;
  }

  /** Release 1 left a key's time on its name when that was renamed out of the bucket. The file stays, and the time goes. */
  #keep({ inodes, locks, space, storage }: LiveState, { dir, name }: Due, entry: Entry): boolean {
    locks.changeName(dir, name);
    space.admit(ONE_STEP, true);
    storage.delete(inodes.expiryKey(dir, entry));
    inodes.putEntry(dir, name, { ...entry, expiresAtMs: 0 });
    return true;
  }

  *#removeRemote({ dir, name, ino }: Due, entry: Entry): Op {
    const engine = this.#engine;
    const { peers, identity } = engine.env;
    const place = { dir: { partition: identity.id, ino: dir }, name };
    const unbind: Step[] = [
      { type: 'bind', ...place, expectIno: ino },
      { type: 'guardExpired', ...place },
    ];
    this.#underWay.add(ino);
    try {
      yield* following(peers, entry, () => wait(peers.send(entry.partition, 'stat', { ino })));
      const unlink = encode(steps, [{ type: 'link', node: entry, delta: -1 }]);
      yield* this.#coordinator.transact(unbind, [{ partition: entry.partition, steps: unlink }]);
      engine.begin().inodes.nextExpiryMs = 0;
    } catch (error) {
      if (codeOf(error) === 'ESTALE' && outageBehind(error) === undefined)
        engine.run((state) => applySteps(state, unbind, 0));
    } finally {
      this.#underWay.delete(ino);
    }
  }
}
