/**
 * One run of a transaction's function: it reads through a read set, and keeps its writes in memory until the commit.
 *
 * No read is handed out before it is known to fit all the earlier ones. If it does not, the attempt is lost.
 */
import { asBuffer, type ByteString, ownedCopy } from '../../base/bytes.js';
import { coded, codeOf } from '../../base/errors.js';
import {
  MAX_BATCH_BYTES,
  MAX_BATCH_OPERATIONS,
  MAX_TRANSACTION_READS,
  MAX_TRANSACTION_VALUE_BYTES,
  PIECE_BYTES,
} from '../../base/limits.js';
import { type Op, spawn, waitAll } from '../../base/op.js';
import { type Cached, type CacheReader, MISS } from '../../lookup/cache-reader.js';
import { type Entry, Kind } from '../../protocol/nodes.js';
import type { KeyWrite } from '../bucket/key-change.js';
import type { KeyDetail } from '../bucket/key-info.js';
import { isWithin } from '../bucket/key-range.js';
import { describeKey, readValue } from '../bucket/key-reads.js';
import type { Shard } from '../bucket/shards.js';
import { withoutStack } from '../refusals.js';
import { call } from '../router.js';
import type { Session } from '../session.js';
import { ReadSet, type TouchedKey } from './read-set.js';
import { firstKeys, type Span, splitAt } from './span.js';

/** A key in a listing: as it is stored, unless the attempt has only written it. */
interface ListedKey {
  key: TouchedKey;
  stored: KeyDetail | undefined;
}

export interface ListedPage {
  keys: ListedKey[];
  /** What is left of the span. */
  rest: Span | undefined;
}

function ownValue({ value }: KeyWrite, start: number, end: number): Buffer | undefined {
  if (!(value instanceof Uint8Array)) return undefined;
  return ownedCopy(value, Math.min(start, value.length), Math.max(0, Math.min(end, value.length) - start));
}

/** The commits that this client has under way. */
interface Commits {
  /** Undefined unless one of them writes the key. */
  writing(shard: Shard, name: ByteString): unknown;
  /** Waits until none does. */
  quiet(shard: Shard, name: ByteString): Op;
}

export class Attempt {
  readonly reads: ReadSet;
  /** The keys that it has written. */
  readonly written: TouchedKey[] = [];
  /** Something that it read has changed, so it cannot commit. */
  isLost = false;
  /** The key that it lost on, if that is known. */
  contested: TouchedKey | undefined = undefined;
  /** Why it can neither go on nor be tried again. */
  failure: Error | undefined = undefined;
  valueBytes = 0;
  /** Told whenever a read that had to wait adds to the read set. */
  contender: { renew(attempt: Attempt): void } | undefined = undefined;
  #nameBytes = 0;
  /** The cache that has answered every read so far, if one has, and its sequence number before the first. */
  #soleCache: CacheReader | undefined = undefined;
  #sequence = 0;
  readonly #session: Session;
  readonly #commits: Commits;

  constructor(session: Session, commits: Commits) {
    this.#session = session;
    this.#commits = commits;
    this.reads = new ReadSet(session);
  }

  /** The write of its own that a read of the key must give. */
  writeOf(shard: Shard, name: ByteString): KeyWrite | undefined {
    return this.reads.find(shard, name)?.write;
  }

  /** As `get`, if the caches can answer it and show that the answer fits. */
  getCached(shard: Shard, name: ByteString, start: number, end: number): Cached<Buffer | undefined> {
    const { reads } = this;
    const known = reads.find(shard, name);
    if (known?.write !== undefined) return ownValue(known.write, start, end);
    const cache = this.#session.transport.cache(shard.node.partition);
    if (cache === undefined || this.#commits.writing(shard, name) !== undefined) return MISS;
    if (reads.size === 0) {
      this.#soleCache = cache;
      this.#sequence = cache.arena.sequence();
    } else if (cache !== this.#soleCache || reads.size === MAX_TRANSACTION_READS) this.#soleCache = undefined;
    const value = cache.get(shard.node.ino, name, start, end);
    if (value === MISS) return MISS;
    const ino = value === undefined ? 0 : cache.ino;
    const version = value === undefined ? 0 : cache.version;
    if (known?.isRead) return known.ino === ino && known.version === version ? value : MISS;
    const { expiresAtMs } = cache;
    const fits = reads.size === 0 || (reads.untilMs === 0 && this.#soleCache?.isStill(this.#sequence));
    if (!fits && !reads.keysHoldInCache(undefined)) return MISS;
    reads.note(known ?? this.#touch(shard, name), ino, version, value === undefined ? 0 : expiresAtMs);
    return value;
  }

  *get(shard: Shard, name: ByteString, start: number, end: number): Op<Buffer | undefined> {
    const session = this.#session;
    this.checkGoesOn();
    yield* this.#commits.quiet(shard, name);
    const write = this.writeOf(shard, name);
    if (write !== undefined) return ownValue(write, start, end);

    const { node } = shard;
    const cache = session.transport.cache(node.partition);
    const value = cache === undefined ? MISS : cache.get(node.ino, name, start, end);
    if (value !== MISS) {
      const entry = value && { partition: node.partition, ino: cache!.ino, expiresAtMs: cache!.expiresAtMs };
      yield* this.#observe(shard, name, entry, cache!.version);
      return value;
    }
    const request = { dir: node.ino, name, start, end: Math.min(end, start + PIECE_BYTES) };
    const found = yield* call(session.transport, node, 'get', request);
    if (found?.entry.kind !== Kind.file) return void (yield* this.#observe(shard, name, undefined, 0));
    const { entry, local } = found;
    if (local !== undefined && local.data.length >= Math.min(end, local.size) - start) {
      yield* this.#observe(shard, name, entry, local.version);
      return asBuffer(local.data);
    }
    // The value is of that version if the key has it both before and after.
    if ((yield* this.head(shard, name)) === undefined) return undefined;
    const whole = yield* readValue(session, shard, name, start, end);
    yield* this.head(shard, name);
    return whole;
  }

  /** The key as it is stored, whatever the attempt has written to it. */
  *head(shard: Shard, name: ByteString): Op<KeyDetail | undefined> {
    this.checkGoesOn();
    yield* this.#commits.quiet(shard, name);
    const found = yield* describeKey(this.#session, shard, name);
    yield* this.#observe(shard, name, found?.entry, found?.detail.inode.version ?? 0);
    return found;
  }

  /**
   * The span's first `count` stored keys and the attempt's own among them, in order. Keys
   * that the attempt has deleted are in it too.
   */
  *list(shards: Shard[], span: Span, wanted: number): Op<ListedPage> {
    const { reads } = this;
    this.checkGoesOn();
    this.#soleCache = undefined;
    const count = Math.max(1, Math.min(wanted, MAX_TRANSACTION_READS - reads.size - shards.length));
    const pages = yield* waitAll(shards.map((shard) => spawn(firstKeys(this.#session, shard, span, count))));
    const inOrder = (a: ByteString, b: ByteString): number => (a < b !== span.reverse ? -1 : 1);
    const names = pages.flatMap((page) => page.map(({ name }) => name)).sort(inOrder);
    const [covered, rest] = names.length < count ? [span] : splitAt(span, names[count - 1]);

    const keys = new Map<TouchedKey, KeyDetail | undefined>();
    for (const key of this.written)
      if (isWithin(covered, key.name) && shards.some(({ node }) => node.ino === key.shard.node.ino))
        keys.set(key, undefined);
    for (const [index, shard] of shards.entries()) {
      const page = pages[index].filter(({ name }) => isWithin(covered, name));
      for (const stored of page) {
        const key = reads.find(shard, stored.name) ?? this.#touch(shard, stored.name);
        this.#note(key, stored.entry, stored.detail.inode.version);
        keys.set(key, stored);
      }
      this.#grow(covered.from.length + (covered.below?.length ?? 0));
      reads.noteRange(shard, covered.from, covered.below, page.length);
    }
    yield* this.#confirm(undefined);
    const listed = [...keys].map(([key, stored]) => ({ key, stored }));
    return { keys: listed.sort((a, b) => inOrder(a.key.name, b.key.name)), rest };
  }

  /** The write has no conditions, and owns its value. */
  write(write: KeyWrite): void {
    if (this.#session.readOnly) throw coded('EROFS', 'the store is open read-only');
    const key = this.reads.find(write.shard, write.name) ?? this.#touch(write.shard, write.name);
    const earlier = key.write;
    key.write = write;
    // A key's version rises with every change to it, that of its expiry too, and an expired key has none.
    if (key.ino !== 0) write.ifVersion = key.version;
    if (earlier === undefined && this.written.push(key) > MAX_BATCH_OPERATIONS)
      this.#refuse(`writes at most ${MAX_BATCH_OPERATIONS} keys`);
    this.#grow(write.metadata.length - (earlier?.metadata.length ?? 0));
    this.valueBytes += (write.value?.length ?? 0) - (earlier?.value?.length ?? 0);
    this.checkValueBytes(this.valueBytes);
  }

  checkValueBytes(bytes: number): void {
    if (bytes > MAX_TRANSACTION_VALUE_BYTES)
      this.#refuse(`writes at most ${MAX_TRANSACTION_VALUE_BYTES} bytes of values`);
  }

  checkGoesOn(): void {
    if (this.failure !== undefined) throw this.failure;
    if (this.isLost) throw this.#lose(undefined);
  }

  #touch(shard: Shard, name: ByteString): TouchedKey {
    this.#grow(name.length);
    return this.reads.add(shard, name);
  }

  #grow(nameBytes: number): void {
    this.#nameBytes += nameBytes;
    if (this.#nameBytes > MAX_BATCH_BYTES) this.#refuse(`has at most ${MAX_BATCH_BYTES} bytes of keys and metadata`);
  }

  #refuse(limit: string): never {
    this.failure = coded('E2BIG', `a transaction ${limit}`);
    throw this.failure;
  }

  #lose(key: TouchedKey | undefined): Error {
    this.isLost = true;
    this.contested ??= key;
    return withoutStack(() => coded('ECONFLICT', 'what the transaction has read has changed, and it must run again'));
  }

  /** Gives whether the key is new to the read set. */
  #note(key: TouchedKey, entry: Omit<Entry, 'kind'> | undefined, version: number): boolean {
    if (key.isRead) {
      if (key.ino !== (entry?.ino ?? 0) || (entry !== undefined && key.version !== version)) throw this.#lose(key);
      return false;
    }
    this.#soleCache = undefined;
    this.reads.note(key, entry?.ino ?? 0, entry === undefined ? 0 : version, entry?.expiresAtMs ?? 0);
    if (entry !== undefined && entry.partition !== key.shard.node.partition)
      key.remote = { partition: entry.partition, ino: entry.ino };
    return true;
  }

  *#observe(shard: Shard, name: ByteString, entry: Omit<Entry, 'kind'> | undefined, version: number): Op {
    const key = this.reads.find(shard, name) ?? this.#touch(shard, name);
    if (this.#note(key, entry, version)) yield* this.#confirm(key);
  }

  *#confirm(newest: TouchedKey | undefined): Op {
    if (this.reads.size > MAX_TRANSACTION_READS) this.#refuse(`reads at most ${MAX_TRANSACTION_READS} keys and ranges`);
    this.contender?.renew(this);
    try {
      yield* this.reads.confirm(newest);
    } catch (error) {
      if (codeOf(error) === 'ECONFLICT') throw this.#lose(undefined);
      // The read set now holds something that may not fit the rest.
      this.failure = error as Error;
      throw error;
    }
  }
}
