/**
 * Changing a bucket's keys.
 *
 * A small value that belongs beside its name takes one request. Any other is first staged, as an inode without a name,
 * and then named by the transaction, so that it appears whole or not at all. A crash or a failure frees what was staged.
 */
import { type ByteString, NO_BYTES } from '../base/bytes.js';
import { codeOf } from '../base/errors.js';
import { PIECE_BYTES } from '../base/limits.js';
import { type Future, type Op, spawn, waitAll } from '../base/op.js';
import { isMisdirected } from '../protocol/locate.js';
import type { Committed } from '../protocol/messages.js';
import { type Entry, Kind, type NodeRef } from '../protocol/nodes.js';
import type { Put, Step } from '../protocol/steps.js';
import { onFirstWithRoom, partitionsFor } from './placing.js';
import { transact } from './router.js';
import type { Session } from './session.js';
import type { Shard } from './shards.js';

/** The most bytes of values in one transaction's own request. */
const CARRIED_BYTES = 2 * 1024 * 1024;
const STAGED_AT_ONCE = 32;
const CLEARED_AT_ONCE = 512;

/** Writes a value of unknown length to a staged inode. It can be run only once. */
export type Filler = (node: NodeRef) => Op;

export interface KeyWrite {
  shard: Shard;
  name: ByteString;
  /** Absent for a delete. */
  value: Uint8Array | Filler | undefined;
  metadata: ByteString;
  /** Counted from the commit; 0 for ever. */
  ttlMs: number;
  ifVersion: number | undefined;
  ifAbsent: boolean;
}

export interface WriteSettings {
  synced: boolean;
  /** Throws if the caller has given up. */
  checkAborted?: () => void;
}

export const deletion = (shard: Shard, name: ByteString, ifVersion?: number): KeyWrite => ({
  shard,
  name,
  value: undefined,
  metadata: '',
  ttlMs: 0,
  ifVersion,
  ifAbsent: false,
});

function putOf({ shard, name, value, metadata, ttlMs, ifVersion, ifAbsent }: KeyWrite, staged?: NodeRef): Put {
  return {
    dir: shard.node,
    name,
    value: staged === undefined ? (value as Uint8Array | undefined) : undefined,
    staged,
    metadata: staged === undefined ? metadata : '',
    expiresAtMs: ttlMs === 0 ? 0 : Date.now() + ttlMs,
    ifVersion,
    ifAbsent,
    remoteIno: 0,
    policy: shard.policy,
  };
}

function placesFor({ transport }: Session, { shard, value }: KeyWrite): number[] {
  return partitionsFor(transport, shard.policy, shard.node.partition, typeof value === 'object' ? value.length : 0);
}

function canBeCarried(session: Session, write: KeyWrite): boolean {
  const { value, shard } = write;
  if (value === undefined) return true;
  return (
    typeof value === 'object' && value.length <= PIECE_BYTES && placesFor(session, write)[0] === shard.node.partition
  );
}

/** What may come right if the write is done with more care. */
const needsCare = (error: unknown): boolean => ['EAGAIN', 'EREMOTE', 'ENOSPC'].includes(codeOf(error) ?? '');

export function* writeKey(session: Session, write: KeyWrite, settings: WriteSettings): Op<Committed> {
  settings.checkAborted?.();
  if (session.watched || !canBeCarried(session, write)) return yield* writeKeys(session, [write], settings);
  const answer = session.transport.send(write.shard.node.partition, 'put', {
    put: putOf(write),
    synced: settings.synced,
  });
  yield answer;
  try {
    return answer.result();
  } catch (error) {
    if (!needsCare(error) && !isMisdirected(error)) throw error;
  }
  return yield* writeKeys(session, [write], settings);
}

/** All or none. No two of them have the same key. */
export function* writeKeys(session: Session, writes: KeyWrite[], settings: WriteSettings): Op<Committed> {
  const transaction = new KeyTransaction(session, writes, settings);
  try {
    return yield* transaction.commit();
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
  /** All its requests share one deadline, unless their pace is set by the caller's stream. */
  readonly issuedMs: number | undefined;
  /** What the keys point to, once that has been looked up. */
  readonly #present = new Map<KeyWrite, Entry | undefined>();

  constructor(session: Session, writes: KeyWrite[], settings: WriteSettings) {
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
    // A value is placed, and a staged one is stamped, by the wishes that the bucket has now.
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
      const put = putOf(write, staged);
      const old = this.#present.get(write);
      if (old !== undefined && old.kind !== Kind.directory && old.partition !== put.dir.partition) {
        put.remoteIno = old.ino;
        steps.push({ type: 'put', ...put }, { type: 'link', node: old, delta: -1, ifVersion: write.ifVersion });
      } else steps.push({ type: 'put', ...put });
      if (staged !== undefined) steps.push({ type: 'link', node: staged, delta: 1 });
    }
    const committed = yield* transact(session.transport, steps, this.#settings.synced, this.issuedMs);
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
    for (const [{ shard, name, value }, old] of this.#present) {
      if (old === undefined && value === undefined) continue;
      const type = old === undefined || value === undefined ? 'rename' : 'change';
      this.#session.announce({
        type,
        directories: shard.directories,
        names: [...shard.names, name],
        ino: old?.ino ?? 0,
      });
    }
  }
}

/** Deletes the keys of one shard that start with `prefix`, a page at a time, and gives how many went. */
export function* clearShard(session: Session, shard: Shard, prefix: ByteString): Op<number> {
  const settings = { synced: false };
  let removed = 0;
  for (let after: ByteString | undefined; ; ) {
    const page = yield* session.names.list(shard.node, { prefix, after, limit: CLEARED_AT_ONCE });
    if (page.length === 0) break;
    after = page[page.length - 1].name;
    const writes = page.filter(({ kind }) => kind === Kind.file).map(({ name }) => deletion(shard, name));
    try {
      if (writes.length > 0) removed += (yield* writeKeys(session, writes, settings)).removed;
    } catch (error) {
      // A full partition keeps room for one delete, and not for hundreds at once.
      if (codeOf(error) !== 'ENOSPC') throw error;
      for (const one of yield* waitAll(writes.map((write) => spawn(writeKey(session, write, settings)))))
        removed += one.removed;
    }
    yield* session.pause();
  }
  yield* session.files.sync(shard.node);
  return removed;
}
