/**
 * Changes to several keys at once, or to one whose value cannot go in a single request.
 *
 * Such a value is first staged, as an inode without a name, and then named by the transaction, so that it appears whole
 * or not at all. A crash or a failure frees what was staged.
 */
import { NO_BYTES } from '../../base/bytes.js';
import { codeOf } from '../../base/errors.js';
import { PIECE_BYTES } from '../../base/limits.js';
import { type Future, type Op, spawn, waitAll } from '../../base/op.js';
import type { Committed, Terms } from '../../protocol/messages.js';
import { type Entry, Kind, type NodeRef } from '../../protocol/nodes.js';
import type { Step } from '../../protocol/steps.js';
import { onFirstWithRoom } from '../placement/placing.js';
import { transact } from '../router.js';
import type { Session } from '../session.js';
import {
  announceKey,
  canBeCarried,
  committing,
  type KeyWrite,
  placesFor,
  putOf,
  type WriteSettings,
} from './key-change.js';

/** The most bytes of values in one transaction's own request. */
const CARRIED_BYTES = 2 * 1024 * 1024;
const STAGED_AT_ONCE = 32;

/** What a transaction has read, and on what terms it commits. */
export interface Premises {
  expectations: Step[];
  terms: Terms;
}

/** All or none. No two of them have the same key. */
export function* writeKeys(
  session: Session,
  writes: KeyWrite[],
  settings: WriteSettings,
  premises?: Premises,
): Op<Committed> {
  const transaction = new KeyTransaction(session, writes, settings, premises);
  try {
    return yield* transaction.commit();
  } catch (error) {
    // What was staged counts against the quota, and must be gone by the time that the caller looks.
    if (codeOf(error) === 'EDQUOT') for (const node of transaction.staged.values()) yield* session.files.release(node);
    throw error;
  } finally {
    // Nothing waits for this: a later request to the partition is served after it anyway.
    for (const node of transaction.staged.values()) spawn(session.files.release(node, 0, transaction.issuedMs));
  }
}

class KeyTransaction {
  readonly staged = new Map<KeyWrite, NodeRef>();
  readonly #session: Session;
  readonly #writes: KeyWrite[];
  readonly #settings: WriteSettings;
  readonly #premises: Premises | undefined;
  /** All its requests share one deadline, unless their pace is set by the caller's stream. */
  readonly issuedMs: number | undefined;
  /** What the keys point to, once that has been looked up. */
  readonly #present = new Map<KeyWrite, Entry | undefined>();

  constructor(session: Session, writes: KeyWrite[], settings: WriteSettings, premises: Premises | undefined) {
    this.#premises = premises;
    this.#session = session;
    this.#writes = writes;
    this.#settings = settings;
    this.issuedMs = writes.some(({ value }) => typeof value === 'function')
      ? undefined
      : session.transport.clock.nowMs();
  }

  *commit(): Op<Committed> {
    const session = this.#session;
    let carriedBytes = 0;
    // A value is placed, and a staged one is stamped, by the QoS target that the bucket has now.
    yield* this.#readPolicies();
    const large = this.#writes.filter((write) => {
      if (!canBeCarried(session, write)) return true;
      carriedBytes += write.value?.length ?? 0;
      return write.value !== undefined && carriedBytes > CARRIED_BYTES;
    });
    yield* this.#stageAll(large, (write) => placesFor(session, write));
    let attempts = 0;
    const attempt = (): Op<Committed> => this.#attempt(attempts++ > 0 || session.watched);
    const shards = [...new Set(this.#writes.map(({ shard }) => shard.node))];
    return yield* session.files.withRoom([...shards, ...this.staged.values()], () => this.#commitAnywhere(attempt));
  }

  /** Values that find no room beside their names are staged elsewhere. */
  *#commitAnywhere(attempt: () => Op<Committed>): Op<Committed> {
    const session = this.#session;
    try {
      return yield* session.retrying(attempt);
    } catch (error) {
      const carried = this.#writes.filter((write) => write.value !== undefined && !this.staged.has(write));
      const elsewhere = (write: KeyWrite): number[] =>
        placesFor(session, write).filter((id) => id !== write.shard.node.partition);
      const movable = carried.filter((write) => elsewhere(write).length > 0);
      if (codeOf(error) !== 'ENOSPC' || movable.length === 0) throw error;
      yield* this.#stageAll(movable, elsewhere);
      return yield* session.retrying(attempt);
    }
  }

  *#stageAll(writes: KeyWrite[], places: (write: KeyWrite) => number[]): Op {
    for (let at = 0; at < writes.length; ) {
      const staging: Future[] = [];
      for (let bytes = 0; at < writes.length && staging.length < STAGED_AT_ONCE && bytes < CARRIED_BYTES; at++) {
        const write = writes[at];
        bytes += typeof write.value === 'object' ? write.value.length : CARRIED_BYTES;
        staging.push(spawn(this.#stage(write, places(write))));
      }
      yield* waitAll(staging);
    }
  }

  *#stage(write: KeyWrite, partitions: number[]): Op {
    const node = yield* onFirstWithRoom(partitions, (partition) => this.#stageOn(partition, write));
    this.staged.set(write, node);
    if (typeof write.value === 'function') yield* write.value(node);
  }

  *#stageOn(partition: number, { value, metadata, shard: { policy } }: KeyWrite): Op<NodeRef> {
    const { files } = this.#session;
    const { issuedMs } = this;
    const { checkAborted } = this.#settings;
    const bytes = typeof value === 'object' ? value : NO_BYTES;
    const content = bytes.length <= PIECE_BYTES ? bytes : undefined;
    const node = yield* files.stage(partition, { kind: Kind.file, mode: 0o644, policy, content, metadata }, issuedMs);
    try {
      if (content === undefined) yield* files.write(node, 0, bytes, { checkAborted, issuedMs });
    } catch (error) {
      yield* files.release(node);
      throw error;
    }
    return node;
  }

  /** Without `looks`, it takes the present values to be beside their names and the buckets' policies to be as last seen. */
  *#attempt(looks: boolean): Op<Committed> {
    const session = this.#session;
    if (looks) yield* this.#look();
    this.#settings.checkAborted?.();
    const steps: Step[] = [];
    for (const write of this.#writes) {
      const staged = this.staged.get(write);
      const put = putOf(session, write, staged);
      const old = this.#present.get(write);
      if (old !== undefined && old.kind !== Kind.directory && old.partition !== put.dir.partition) {
        put.remoteIno = old.ino;
        steps.push({ type: 'put', ...put }, { type: 'link', node: old, delta: -1, ifVersion: write.ifVersion });
      } else steps.push({ type: 'put', ...put });
      if (staged !== undefined) steps.push({ type: 'link', node: staged, delta: 1 });
    }
    for (const step of this.#premises?.expectations ?? []) steps.push(step);
    const committed = yield* committing(
      this.#settings,
      transact(session.transport, steps, this.#settings.synced, this.issuedMs, this.#premises?.terms),
    );
    if (looks && session.watched) this.#announce();
    return committed;
  }

  *#readPolicies(): Op {
    for (const shard of new Set(this.#writes.map((write) => write.shard)))
      shard.policy = (yield* this.#session.files.stat(shard.node)).policy;
  }

  *#look(): Op {
    const { files, names } = this.#session;
    yield* this.#readPolicies();
    for (const write of this.#writes) {
      const entry = yield* names.lookup(write.shard.node, write.name);
      // This also corrects an entry whose inode has moved.
      if (entry !== undefined) yield* files.stat(entry);
      this.#present.set(write, entry);
      yield* this.#session.pause();
    }
  }

  #announce(): void {
    for (const [write, old] of this.#present) announceKey(this.#session, write, old?.ino ?? 0);
  }
}
