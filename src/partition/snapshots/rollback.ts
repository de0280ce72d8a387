/**
 * Rolls all partitions back to a named snapshot, or none, by a two-phase commit of its own.
 *
 *   1. With transactions across partitions held back, each partition syncs a pending record, and from then on serves nobody.
 *   2. The leader syncs its own with a version. That is the commit.
 *   3. The others do the same.
 *
 * A partition that has a version in its record recovers, and the recovery puts the snapshot's tree in place
 * (storage/recovery.ts), so a crash takes the same way. One that has none asks the leader, after a crash or a silence.
 */
import { coded, messageOf } from '../../base/errors.js';
import { type Op, spawn, wait, waitAll } from '../../base/op.js';
import { issuerOf } from '../../format/records.js';
import type { Link } from '../../protocol/link.js';
import type { Request } from '../../protocol/messages.js';
import { InodeFlag } from '../../protocol/nodes.js';
import type { Engine } from '../engine.js';
import { PATIENCE_MS } from '../txn/settling.js';
import { requireNoIntent } from './instants.js';

/** More than a snapshot's record takes. */
const RECORD_BYTES = 256;

export class Rollbacks {
  readonly #engine: Engine;
  /** To every partition, this one included. */
  readonly #link: Link;
  /** Those that this partition leads, and may yet commit. */
  readonly #undecided = new Set<number>();
  #askAtMs = 0;

  constructor(engine: Engine, link: Link) {
    this.#engine = engine;
    this.#link = link;
  }

  *lead({ snapshot, partitions: inSnapshot }: Request<'rollBack'>): Op<undefined> {
    const link = this.#link;
    const id = this.#engine.run(({ inodes }) => inodes.newNumber());
    const partitions = link.partitionIds();
    const tell = (version: number) => partitions.map((each) => link.send(each, 'finishRollback', { id, version }));
    this.#undecided.add(id);
    try {
      yield* waitAll(partitions.map((each) => link.send(each, 'pause', { paused: true })));
      const versions = yield* waitAll(
        partitions.map((each) =>
          link.send(each, 'prepareRollback', { id, snapshot, hasPart: inSnapshot.includes(each) }),
        ),
      );
      if (String(link.partitionIds()) !== String(partitions)) throw coded('EAGAIN', 'the partitions have changed');
      this.finish({ id, version: Math.max(...versions) + 1 });
    } finally {
      this.#undecided.delete(id);
      // While this partition is out of service the outcome is unknown, and the others go on asking.
      const version = this.#engine.state && this.outcomeOf(id);
      for (const answer of version === undefined ? [] : tell(version)) yield answer;
      for (const each of partitions) link.send(each, 'pause', { paused: false });
    }
  }

  /** Gives the latest version that this partition has given out. */
  *prepare({ id, snapshot, hasPart }: Request<'prepareRollback'>): Op<number> {
    const engine = this.#engine;
    const version = engine.run(({ storage, space, intents }) => {
      const { catalog } = storage;
      requireNoIntent(intents);
      if (hasPart) catalog.blocksOf(catalog.require(snapshot));
      space.admitFromReserve(2, RECORD_BYTES * catalog.snapshots.size);
      storage.useFeature('snapshots');
      catalog.setPendingRollback({ id, snapshot, version: 0 });
      return storage.counters.version;
    });
    engine.turnAwayIfRollingBack();
    this.#askAtMs = engine.env.clock.nowMs() + PATIENCE_MS;
    yield* wait(engine.synced());
    return version;
  }

  /** Commits at `version`, or aborts if that is 0. Does nothing for a rollback that is already settled. */
  finish({ id, version }: Request<'finishRollback'>): void {
    const engine = this.#engine;
    const pending = engine.inService().storage.catalog.pendingRollback;
    if (pending?.id !== id) return;
    engine.maintain(({ storage, inodes, holds, queries }) => {
      // The snapshot may have an earlier stage of a file that is still being written, and that must never get a name.
      for (const ino of version === 0 ? [] : inodes.orphans) {
        if (queries.stat(ino).flags & InodeFlag.staged) holds.revoke(ino);
      }
      storage.catalog.setPendingRollback(version === 0 ? undefined : { ...pending, version });
      storage.endTransaction();
    });
    engine.turnAwayIfRollingBack();
    if (version === 0) return;
    engine.reload();
    if (engine.inService().storage.catalog.lastRollback?.id !== id) {
      throw coded('EIO', `partition '${engine.env.identity.name}' could not write that it is to be rolled back`);
    }
    // Files that were being written go now, before any request is served.
    engine.maintain(({ space }) => space.reclaim());
  }

  /** The answer to another partition: a version, 0 for aborted, or undefined for not yet. */
  outcomeOf(id: number): number | undefined {
    if (this.#undecided.has(id)) return undefined;
    const last = this.#engine.inService().storage.catalog.lastRollback;
    return last?.id === id ? last.version : 0;
  }

  /** Call it while a rollback is pending. Gives the milliseconds until it should be called again. */
  chase(id: number): number {
    const { clock } = this.#engine.env;
    if (this.#askAtMs > clock.nowMs()) return this.#askAtMs - clock.nowMs();
    spawn(this.#ask(id));
    return 0;
  }

  *#ask(id: number): Op {
    const engine = this.#engine;
    this.#askAtMs = Number.POSITIVE_INFINITY;
    try {
      const version = yield* wait(this.#link.send(issuerOf(id), 'resolveRollback', { id }));
      if (version !== undefined) this.finish({ id, version });
    } catch (error) {
      // A salvage cannot wait for a partition that is lost.
      if (engine.env.salvage) this.finish({ id, version: 0 });
      else engine.turnAwayIfRollingBack(coded('EIO', `a rollback cannot be settled yet: ${messageOf(error)}`));
    } finally {
      this.#askAtMs = engine.env.clock.nowMs() + PATIENCE_MS;
    }
  }
}
