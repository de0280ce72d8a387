/** A directory used as a key-file store. */
import type { Readable } from 'node:stream';
import { asBuffer, type ByteString, fromByteString } from '../base/bytes.js';
import { coded } from '../base/errors.js';
import { MAX_BATCH_BYTES, MAX_BATCH_OPERATIONS } from '../base/limits.js';
import { type Future, type Op, spawn, waitAll } from '../base/op.js';
import { MISS } from '../lookup/cache-reader.js';
import type { Committed } from '../protocol/messages.js';
import { deletion, type KeyWrite, type WriteSettings } from '../vfs/bucket/key-change.js';
import { clearShard } from '../vfs/bucket/key-clear.js';
import {
  asBucketError,
  cachedInto,
  cachedValue,
  describeKey,
  type KeyDetail,
  KeyListing,
  type ReadInto,
  readInto,
  readValue,
  TO_THE_END,
} from '../vfs/bucket/key-reads.js';
import { writeKeys } from '../vfs/bucket/key-transaction.js';
import { putKey, writeKey } from '../vfs/bucket/key-writes.js';
import { openShards, type Shard, shardIndexOf } from '../vfs/bucket/shards.js';
import { feed } from '../vfs/feed.js';
import { escapeName, unescapeName } from '../vfs/fs/escape.js';
import type { Ordering } from '../vfs/ordering.js';
import { checkNotAborted } from '../vfs/refusals.js';
import type { Session } from '../vfs/session.js';
import * as given from './options/key-arguments.js';
import { checkName, checkQos, type Qos } from './options/options.js';
import { checkKeys, mustBe, number } from './options/shapes.js';
import { IterableSource, valueStream } from './value-streams.js';

export interface BucketOptions {
  /** Pins the bucket and its keys to this partition. */
  partition?: string;
  /** What its data wants. */
  qos?: Qos;
  /** Hashes the keys over a directory on each partition, or over this many directories. Fixed at creation. */
  spread?: boolean | number;
  /** With `false`, a missing bucket is ENOENT. */
  create?: boolean;
}

export interface KeyInfo {
  key: string;
  size: number;
  version: number;
  mtimeMs: number;
  // biome-ignore lint/suspicious/noExplicitAny: it is whatever JSON the caller stored.
  metadata: any;
  /** Present on a key that was put with `ttlMs`. */
  expiresAtMs?: number;
}

const MAX_SHARDS = 255;
const WRITE_KEYS = ['durability', 'signal'];
const DELETE_KEYS = ['ifVersion', ...WRITE_KEYS];
const VALUE_KEYS = ['metadata', 'ttlMs', 'ifVersion', 'ifAbsent'];
const PUT_KEYS = [...VALUE_KEYS, ...WRITE_KEYS];
const BATCH_KEYS = { put: ['type', 'key', 'value', ...VALUE_KEYS], delete: ['type', 'key', 'ifVersion'] };
const RANGE_KEYS = ['start', 'end'];
const WHOLE = { start: 0, end: TO_THE_END };
const SYNCED: WriteSettings = { synced: true };

const versionOf = ({ version }: Committed): { version: number } => ({ version });

function rangeOf(range: given.Range | undefined): { start: number; end: number } {
  if (range === undefined) return WHOLE;
  checkKeys(range, RANGE_KEYS, 'options');
  return given.checkRange(range);
}

function settingsOf(options: given.WriteOptions | undefined, allowed: string[]): WriteSettings {
  if (options === undefined) return SYNCED;
  checkKeys(options, allowed, 'options');
  const signal = given.checkSignal(options.signal);
  checkNotAborted(signal);
  return { synced: given.checkDurability(options.durability), checkAborted: signal && (() => checkNotAborted(signal)) };
}

function infoOf({ name, entry, detail: { inode, metadata } }: KeyDetail): KeyInfo {
  const info: KeyInfo = {
    key: fromByteString(name),
    size: inode.size,
    version: inode.version,
    mtimeMs: inode.mtimeMs,
    metadata: metadata === '' ? undefined : JSON.parse(fromByteString(metadata)),
  };
  if (entry.expiresAtMs !== 0) info.expiresAtMs = entry.expiresAtMs;
  return info;
}

export class Bucket {
  readonly name: string;
  readonly #session: Session;
  readonly #shards: Shard[];
  readonly #ordering: Ordering;

  private constructor(session: Session, name: string, ino: number, shards: Shard[]) {
    this.name = name;
    this.#session = session;
    this.#shards = shards;
    this.#ordering = session.orderingOf(ino);
  }

  /** @internal */
  static async open(session: Session, name: string, options: BucketOptions = {}): Promise<Bucket> {
    const bytes = given.checkBucketName(name);
    checkKeys(options, ['partition', 'qos', 'spread', 'create'], 'options');
    const { partition, qos, spread, create } = options;
    if (spread && partition !== undefined)
      throw coded('EINVAL', 'a bucket cannot be both spread and pinned to a partition');
    const settings = {
      partition: partition === undefined ? undefined : checkName(partition, 'options.partition'),
      qos: qos === undefined ? undefined : checkQos(qos, 'options.qos'),
      spread:
        typeof spread === 'number'
          ? number(1, MAX_SHARDS, 'integer').check(spread, 'options.spread')
          : spread === undefined
            ? undefined
            : given.checkFlag(spread, 'options.spread'),
      create: create === undefined || given.checkFlag(create, 'options.create'),
    };
    try {
      const { ino, shards } = await session.run(openShards(session, unescapeName(bytes), settings));
      return new Bucket(session, name, ino, shards);
    } catch (error) {
      const { code, message } = error as NodeJS.ErrnoException;
      throw coded(code ?? 'EINTERNAL', `bucket ${JSON.stringify(name)}: ${message}`, error);
    }
  }

  /** Readers see the old value or the new one. A Uint8Array must not change until the call settles. */
  put(key: string, value: given.Value, options?: given.PutOptions): Promise<{ version: number }> {
    try {
      const settings = settingsOf(options, PUT_KEYS);
      const sources: IterableSource[] = [];
      const write = this.#putting(given.checkKey(key), value, options, options?.signal, sources);
      const putting = putKey(this.#session, this.#ordering, write, settings);
      return sources.length === 0 ? putting : putting.finally(() => void sources[0].abandon());
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /** The value, or a range of it, in a Buffer that is the caller's. */
  get(key: string, range?: given.Range): Promise<Buffer | undefined> {
    try {
      const session = this.#session;
      const name = given.checkKey(key);
      const { start, end } = rangeOf(range);
      const shard = this.#shardOf(name);
      // A loop of gets that the cache answers must still let timers and replies in.
      const yielding = session.transport.eventLoopYield();
      const cached = yielding === undefined && session.isOpen ? cachedValue(session, shard, name, start, end) : MISS;
      return cached === MISS ? session.run(this.#read(shard, name, start, end, yielding)) : Promise.resolve(cached);
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /** As `get`. It blocks the thread unless the value is cached. */
  getSync(key: string, range?: given.Range): Buffer | undefined {
    const session = this.#session;
    const name = given.checkKey(key);
    const { start, end } = rangeOf(range);
    const shard = this.#shardOf(name);
    const cached = session.isOpen ? cachedValue(session, shard, name, start, end) : MISS;
    try {
      return cached === MISS ? session.runSync(readValue(session, shard, name, start, end)) : cached;
    } catch (error) {
      throw asBucketError(error);
    }
  }

  /** Reads the value from `start` on into `buffer`, as far as either goes. It allocates nothing for the value. */
  getInto(key: string, buffer: NodeJS.ArrayBufferView, options?: { start?: number }): Promise<ReadInto | undefined> {
    try {
      const session = this.#session;
      const name = given.checkKey(key);
      if (!ArrayBuffer.isView(buffer)) throw mustBe('the buffer', 'a Buffer, a typed array or a DataView', buffer);
      if (options !== undefined) checkKeys(options, ['start'], 'options');
      const start = Math.min(given.checkCount(options?.start, 'start') ?? 0, TO_THE_END);
      const shard = this.#shardOf(name);
      const target = asBuffer(buffer);
      const pause = session.transport.eventLoopYield();
      const cached = pause === undefined && session.isOpen ? cachedInto(session, shard, name, start, target) : MISS;
      return cached === MISS ? this.#run(this.#readInto(shard, name, start, target, pause)) : Promise.resolve(cached);
    } catch (error) {
      return Promise.reject(error);
    }
  }

  async head(key: string): Promise<KeyInfo | undefined> {
    const name = given.checkKey(key);
    const found = await this.#run(this.#afterPause(describeKey(this.#session, this.#shardOf(name), name)));
    return found && infoOf(found);
  }

  /** Gives whether the key was there. */
  async delete(key: string, options?: given.DeleteOptions): Promise<boolean> {
    const settings = settingsOf(options, DELETE_KEYS);
    const name = given.checkKey(key);
    const write = deletion(this.#shardOf(name), name, given.checkCount(options?.ifVersion, 'ifVersion'));
    return (await this.#run(this.#ordering.run(name, writeKey(this.#session, write, settings)))).removed > 0;
  }

  /** Deletes every key, or those with a prefix, and gives how many went. A crash may leave some of them. */
  async clear(options?: { prefix?: string }): Promise<number> {
    checkKeys(options, ['prefix'], 'options');
    const prefix = options?.prefix === undefined ? '' : given.checkText(options.prefix, 'prefix');
    if (this.#session.readOnly) throw coded('EROFS', 'the store is open read-only');
    return this.#run(this.#ordering.runOnPrefix(prefix, this.#clear(prefix)));
  }

  /** The keys in the byte order of their UTF-8. Those that change meanwhile may or may not appear. */
  async *list(options: given.ListOptions = {}): AsyncGenerator<KeyInfo, void, undefined> {
    checkKeys(options, ['prefix', 'after', 'limit', 'reverse'], 'options');
    const listing = new KeyListing(this.#session, this.#shards, {
      prefix: options.prefix === undefined ? '' : given.checkText(options.prefix, 'prefix'),
      after: options.after === undefined ? undefined : given.checkText(options.after, 'after'),
      limit: given.checkBound(options.limit, 'limit'),
      reverse: given.checkFlag(options.reverse, 'reverse'),
    });
    for (let keys = await this.#run(listing.next()); keys !== undefined; keys = await this.#run(listing.next())) {
      for (const key of keys) yield infoOf(key);
    }
  }

  /** All or nothing. Every key that it puts gets the same version. */
  async batch(operations: readonly given.BatchOperation[], options?: given.WriteOptions): Promise<{ version: number }> {
    const sources: IterableSource[] = [];
    try {
      const settings = settingsOf(options, WRITE_KEYS);
      const writes = this.#writesOf(operations, options?.signal, sources);
      if (writes.length === 0) return await this.#run(this.#afterPause(nothingWritten()));
      const names = writes.map(({ name }) => name);
      return versionOf(await this.#run(this.#ordering.runOnAll(names, writeKeys(this.#session, writes, settings))));
    } finally {
      for (const source of sources) source.abandon();
    }
  }

  /** One version from start to end, whatever is written meanwhile. A missing key is ENOENT, on the stream. */
  createReadStream(key: string, range?: given.Range): Readable {
    const name = given.checkKey(key);
    const { start, end } = rangeOf(range);
    return valueStream(this.#session, this.#shardOf(name), name, start, end);
  }

  /** The key's path in the `fs` of the store or view that this bucket came from. */
  path(key: string): string {
    const name = given.checkKey(key);
    return fromByteString(`/${[...this.#shardOf(name).names, name].map(escapeName).join('/')}`);
  }

  #shardOf(name: ByteString): Shard {
    const shards = this.#shards;
    return shards[shards.length === 1 ? 0 : shardIndexOf(name, shards.length)];
  }

  #run<T>(op: Op<T>): Promise<T> {
    return this.#session.run(op).catch((error) => Promise.reject(asBucketError(error)));
  }

  *#afterPause<T>(op: Op<T>): Op<T> {
    yield* this.#session.pause();
    return yield* op;
  }

  /** `yielding` is given if the event loop is to run first; the cache has then not been tried yet. */
  *#read(
    shard: Shard,
    name: ByteString,
    start: number,
    end: number,
    yielding: Future | undefined,
  ): Op<Buffer | undefined> {
    if (yielding !== undefined) yield yielding;
    const cached = yielding === undefined ? MISS : cachedValue(this.#session, shard, name, start, end);
    try {
      return cached === MISS ? yield* readValue(this.#session, shard, name, start, end) : cached;
    } catch (error) {
      throw asBucketError(error);
    }
  }

  *#readInto(
    shard: Shard,
    name: ByteString,
    start: number,
    target: Buffer,
    pause: Future | undefined,
  ): Op<ReadInto | undefined> {
    if (pause !== undefined) yield pause;
    const cached = pause === undefined ? MISS : cachedInto(this.#session, shard, name, start, target);
    return cached === MISS ? yield* readInto(this.#session, shard, name, start, target) : cached;
  }

  *#clear(prefix: ByteString): Op<number> {
    const session = this.#session;
    const counts = yield* waitAll(this.#shards.map((shard) => spawn(clearShard(session, shard, prefix))));
    return counts.reduce((sum, count) => sum + count, 0);
  }

  #putting(
    name: ByteString,
    value: unknown,
    options: given.PutOptions | undefined,
    signal: AbortSignal | undefined,
    sources: IterableSource[],
  ): KeyWrite {
    const write = deletion(this.#shardOf(name), name);
    if (options !== undefined) {
      write.metadata = given.checkMetadata(options.metadata);
      write.ttlMs = given.checkTtl(options.ttlMs);
      write.ifVersion = given.checkCount(options.ifVersion, 'ifVersion');
      write.ifAbsent = given.checkFlag(options.ifAbsent, 'ifAbsent');
      if (write.ifAbsent && write.ifVersion !== undefined)
        throw coded('EINVAL', 'ifAbsent and ifVersion exclude each other');
    }
    const checked = given.checkValue(value, 'the value');
    if (ArrayBuffer.isView(checked)) write.value = checked;
    else {
      const source = new IterableSource(checked, signal);
      sources.push(source);
      write.value = (node) => feed(this.#session, node, source);
    }
    return write;
  }

  /** Of several operations on one key the last counts, under the condition of the first. */
  #writesOf(
    operations: readonly given.BatchOperation[],
    signal: AbortSignal | undefined,
    sources: IterableSource[],
  ): KeyWrite[] {
    if (!Array.isArray(operations)) throw mustBe('a batch', 'a list of operations', operations);
    if (operations.length > MAX_BATCH_OPERATIONS) {
      throw coded(
        'E2BIG',
        `a batch has at most ${MAX_BATCH_OPERATIONS} operations, and this one has ${operations.length}`,
      );
    }
    const writes = new Map<ByteString, KeyWrite>();
    let bytes = 0;
    for (const [index, operation] of (operations as given.BatchOperation[]).entries()) {
      const what = `operation ${index}`;
      if (operation?.type !== 'put' && operation?.type !== 'delete')
        throw mustBe(`the type of ${what}`, "'put' or 'delete'", operations[index]?.type);
      checkKeys(operation, BATCH_KEYS[operation.type], what);
      const name = given.checkKey(operation.key, `the key of ${what}`);
      const write =
        operation.type === 'put'
          ? this.#putting(name, operation.value, operation, signal, sources)
          : deletion(this.#shardOf(name), name, given.checkCount(operation.ifVersion, 'ifVersion'));
      const earlier = writes.get(name);
      if (earlier !== undefined && (write.ifAbsent || write.ifVersion !== undefined)) {
        throw coded('EINVAL', `${what} has a condition, which only the first operation on a key may have`);
      }
      writes.set(
        name,
        earlier === undefined ? write : { ...write, ifVersion: earlier.ifVersion, ifAbsent: earlier.ifAbsent },
      );
      bytes += name.length + write.metadata.length;
      if (bytes > MAX_BATCH_BYTES)
        throw coded('E2BIG', `the keys and metadata of a batch take at most ${MAX_BATCH_BYTES} bytes`);
    }
    return [...writes.values()];
  }
}

// biome-ignore lint/correctness/useYield: it has nothing to wait for.
function* nothingWritten(): Op<{ version: number }> {
  return { version: 0 };
}
