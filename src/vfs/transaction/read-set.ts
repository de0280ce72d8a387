/**
 * What one attempt at a transaction has read, and the proof that all of it was so at one instant.
 *
 * A key's version only rises, so a key that is found unchanged has been so since it was read. A key that is absent may
 * have come and gone in between, so absences and ranges must be confirmed all at one instant.
 */
import type { ByteString } from '../../base/bytes.js';
import type { Op } from '../../base/op.js';
import { type CacheReader, MISS } from '../../lookup/cache-reader.js';
import type { Mark } from '../../protocol/messages.js';
import type { NodeRef } from '../../protocol/nodes.js';
import type { Step, StepOf } from '../../protocol/steps.js';
import type { KeyWrite } from '../bucket/key-change.js';
import type { Shard } from '../bucket/shards.js';
import { call, validate } from '../router.js';
import type { Session } from '../session.js';

/** With more keys than this, finding all of them in the cache after each read costs more than asking a worker about one. */
const FEW_KEYS = 64;
/** With more keys than this, they are found through a map, and a worker is first asked about the newest alone. */
const SEARCHED_KEYS = 8;

/** A key that the attempt has read or written. */
export class TouchedKey {
  isRead = false;
  /** What was read. All three are 0 for a key that was absent. */
  ino = 0;
  version = 0;
  expiresAtMs = 0;
  /** Its inode, if that is not on its shard's partition. */
  remote: NodeRef | undefined = undefined;
  write: KeyWrite | undefined = undefined;

  constructor(
    readonly shard: Shard,
    readonly name: ByteString,
  ) {}
}

const labelOf = (shard: Shard, name: ByteString): string => `${shard.node.ino}/${name}`;

export class ReadSet {
  readonly keys: TouchedKey[] = [];
  ranges: StepOf<'expectCount'>[] | undefined = undefined;
  /** How many keys and ranges have been read. */
  size = 0;
  /** When the first of the keys expires, or 0. */
  untilMs = 0;
  readonly #session: Session;
  #index: Map<string, TouchedKey> | undefined = undefined;
  /** By partition, from the last time that the workers confirmed everything. */
  #marks: Map<number, Mark> | undefined = undefined;

  constructor(session: Session) {
    this.#session = session;
  }

  find(shard: Shard, name: ByteString): TouchedKey | undefined {
    if (this.#index !== undefined) return this.#index.get(labelOf(shard, name));
    const { keys } = this;
    for (let i = 0; i < keys.length; i++)
      if (keys[i].name === name && keys[i].shard.node.ino === shard.node.ino) return keys[i];
    return undefined;
  }

  /** For a key that `find` lacks. */
  add(shard: Shard, name: ByteString): TouchedKey {
    const key = new TouchedKey(shard, name);
    if (this.keys.push(key) === SEARCHED_KEYS)
      this.#index = new Map(this.keys.map((each) => [labelOf(each.shard, each.name), each]));
    else this.#index?.set(labelOf(shard, name), key);
    return key;
  }

  note(key: TouchedKey, ino: number, version: number, expiresAtMs: number): void {
    key.isRead = true;
    key.ino = ino;
    key.version = version;
    key.expiresAtMs = expiresAtMs;
    this.size++;
    if (expiresAtMs !== 0 && (this.untilMs === 0 || expiresAtMs < this.untilMs)) this.untilMs = expiresAtMs;
  }

  /** Every key in it must have been noted, and `count` says how many those are. */
  noteRange(shard: Shard, from: ByteString, to: ByteString | undefined, count: number): void {
    this.ranges ??= [];
    this.ranges.push({ type: 'expectCount', dir: shard.node, from, to, count });
    this.size++;
  }

  /** With `forCommit`, it leaves out the keys that a write's `ifVersion` stands for. */
  addExpectations(steps: Step[], forCommit: boolean): Step[] {
    const { keys } = this;
    for (let i = 0; i < keys.length; i++) {
      const { isRead, shard, name, ino, version, expiresAtMs, remote, write } = keys[i];
      if (!isRead || (forCommit && write?.ifVersion !== undefined)) continue;
      steps.push({ type: 'expectKey', dir: shard.node, name, ino, version: remote ? 0 : version, expiresAtMs });
      if (remote !== undefined) steps.push({ type: 'expectVersion', node: remote, version });
    }
    if (this.ranges !== undefined) for (const range of this.ranges) steps.push(range);
    return steps;
  }

  /**
   * Whether the caches show that every key read, but for `newest`, is present and unchanged. They were then all so at
   * the instant of the latest read.
   */
  keysHoldInCache(newest: TouchedKey | undefined): boolean {
    if (!this.#isFew) return false;
    const { keys } = this;
    for (let i = 0; i < keys.length; i++) {
      const key = keys[i];
      if (key.isRead && key !== newest && (key.ino === 0 || !this.#isCachedAsRead(key))) return false;
    }
    return true;
  }

  get #isFew(): boolean {
    return this.ranges === undefined && this.keys.length <= FEW_KEYS;
  }

  /** Throws ECONFLICT unless all of it held at one instant. Without `newest`, more than one key is new. */
  *confirm(newest: TouchedKey | undefined): Op {
    const session = this.#session;
    if (newest !== undefined && newest.remote === undefined) {
      if (this.size === 1 || this.keysHoldInCache(newest) || (this.#isFew && this.#holdsAtOnce())) return;
      if (yield* this.#isOlderThanMark(newest)) return;
    }
    const steps = this.addExpectations([], false);
    this.#marks = yield* session.retrying(() => validate(session.transport, steps, this.untilMs));
  }

  /** A key that has not changed since everything was last confirmed belongs to the state of that instant. */
  *#isOlderThanMark({ shard: { node }, name, version }: TouchedKey): Op<boolean> {
    const mark = this.keys.length > SEARCHED_KEYS ? this.#marks?.get(node.partition) : undefined;
    if (mark === undefined || version > mark.floor) return false;
    return yield* call(this.#session.transport, node, 'isUnchanged', { dir: node.ino, name, version, mark });
  }

  #holdsAtOnce(): boolean {
    const sequences = new Map<CacheReader, number>();
    for (const { shard } of this.keys) {
      const cache = this.#session.transport.cache(shard.node.partition);
      if (cache === undefined) return false;
      if (!sequences.has(cache)) sequences.set(cache, cache.arena.sequence());
    }
    if (!this.keys.every((key) => this.#isCachedAsRead(key))) return false;
    for (const [cache, sequence] of sequences) if (sequence & 1 || !cache.arena.holds(sequence)) return false;
    return true;
  }

  #isCachedAsRead({ isRead, shard: { node }, name, ino, version }: TouchedKey): boolean {
    if (!isRead) return true;
    const cache = this.#session.transport.cache(node.partition);
    const isThere = cache === undefined ? MISS : cache.has(node.ino, name);
    return isThere === true ? cache!.ino === ino && cache!.version === version : isThere === false && ino === 0;
  }
}
