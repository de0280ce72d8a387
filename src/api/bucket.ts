/** A directory used as a key-file store. */
import { asBuffer, type ByteString, fromByteString } from '../base/bytes.js';
import { coded } from '../base/errors.js';
import type { Future, Op } from '../base/op.js';
import { MISS } from '../lookup/cache-reader.js';
import { infoOf, type KeyEntry, type KeyGroup, type KeyInfo } from '../vfs/bucket/key-info.js';
import { KeyListing, type Listed, type Listing } from '../vfs/bucket/key-listing.js';
import {
  asBucketError,
  cachedInto,
  cachedValue,
  describeKey,
  type ReadInto,
  readEntry,
  readInto,
  readValue,
  TO_THE_END,
} from '../vfs/bucket/key-reads.js';
import { readValues } from '../vfs/bucket/many-keys.js';
import { openShards, type Shard, shardOf } from '../vfs/bucket/shards.js';
import { escapeName, unescapeName } from '../vfs/fs/escape.js';
import type { Session } from '../vfs/session.js';
import { unbatched } from './keys/batches.js';
import { type Coder, coderOf, type Encoding } from './keys/encodings.js';
import { KeyWriter, type WriterOptions } from './keys/writer.js';
import * as given from './options/key-arguments.js';
import { checkEvict, checkName, checkQos, type Evict, type Qos } from './options/options.js';
import { checkKeys, mustBe, number } from './options/shapes.js';
import { type KeyStream, valueStream } from './value-streams.js';

export interface BucketOptions {
  /** Pins the bucket and its keys to this partition. */
  partition?: string;
  /** What its data wants. */
  qos?: Qos;
  /** Hashes the keys over a directory on each partition, or over this many directories. Fixed at creation. */
  spread?: boolean | number;
  /** Keeps the sum of its values' sizes under this, by dropping the least recently used. It is remembered until `false`. */
  evict?: Evict;
  /** With `false`, a missing bucket is ENOENT. */
  create?: boolean;
  /** The default for the writes made through this object. */
  stallTimeoutMs?: number;
}

export type AnyListOptions = given.ListOptions & { values?: boolean; delimiter?: string };
export type Items<T> = AsyncGenerator<T, void, undefined>;

const LIST_KEYS = [...given.BOUND_KEYS, 'after', 'limit', 'reverse', 'values', 'delimiter'];
const MAX_SHARDS = 255;
const RANGE_KEYS = ['start', 'end'];
const WHOLE = { start: 0, end: TO_THE_END };

export function rangeOf(range: given.Range | undefined): { start: number; end: number } {
  if (range === undefined) return WHOLE;
  checkKeys(range, RANGE_KEYS, 'options');
  return given.checkRange(range);
}

export function coderFor(coder: Coder, range: given.Range | undefined): Coder {
  const { start, end } = rangeOf(range);
  if (coder.takesRanges || (start === 0 && end === TO_THE_END)) return coder;
  throw coded('EINVAL', 'a part of a value cannot be decoded; use getInto or createReadStream for the bytes');
}

export function listingOf(options: AnyListOptions): Listing {
  checkKeys(options, LIST_KEYS, 'options');
  return {
    ...given.checkBounds(options),
    after: given.checkOptionalText(options.after, 'after'),
    delimiter: given.checkOptionalText(options.delimiter, 'delimiter'),
    values: given.checkFlag(options.values, 'values'),
    limit: given.checkBound(options.limit, 'limit'),
    reverse: given.checkFlag(options.reverse, 'reverse'),
  };
}

/** `V` is what reads give, and `In` what writes take. */
export class Bucket<V = Buffer, In = given.Value> {
  readonly name: string;
  readonly #session: Session;
  readonly #shards: Shard[];
  readonly #writer: KeyWriter;
  readonly #coder: Coder | undefined;

  private constructor(session: Session, name: string, ino: number, shards: Shard[], options: WriterOptions) {
    this.name = name;
    this.#session = session;
    this.#shards = shards;
    this.#writer = new KeyWriter(session, shards, session.orderingOf(ino), options);
    this.#coder = options.coder;
  }

  /** @internal */
  static async open(
    session: Session,
    name: string,
    options: BucketOptions & { encoding?: Encoding } = {},
  ): Promise<Bucket> {
    const bytes = given.checkBucketName(name);
    checkKeys(options, ['partition', 'qos', 'spread', 'create', 'evict', 'stallTimeoutMs', 'encoding'], 'options');
    const { partition, qos, spread, create } = options;
    const evict = options.evict === undefined ? undefined : checkEvict(options.evict, 'options.evict');
    const stallTimeoutMs = given.checkStallTimeout(options.stallTimeoutMs);
    const coder = coderOf(options.encoding);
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
      if (evict !== undefined && !session.readOnly)
        await session.run((await import('../vfs/bucket/eviction.js')).limitBucket(session, shards, evict.maxBytes));
      return new Bucket(session, name, ino, shards, { coder, stallTimeoutMs });
    } catch (error) {
      const { code, message } = error as NodeJS.ErrnoException;
      throw coded(code ?? 'EINTERNAL', `bucket ${JSON.stringify(name)}: ${message}`, error);
    }
  }

  /** @internal */
  static shardsOf(bucket: Bucket): Shard[] {
    return bucket.#shards;
  }

  /** @internal */
  static coderOf(bucket: Bucket): Coder | undefined {
    return bucket.#coder;
  }

  /** Readers see the old value or the new one. A Uint8Array must not change until the call settles. */
  put(key: string, value: In | given.ValueStream, options?: given.PutOptions): Promise<{ version: number }> {
    return this.#writer.put(key, value, options);
  }

  /** The value, or a range of it. A Buffer is the caller's own. */
  get(key: string, range?: given.Range): Promise<V | undefined> {
    return (this.#coder === undefined ? this.#get(key, range) : this.#getDecoded(key, range)) as Promise<V | undefined>;
  }

  /** As `get`. It blocks the thread unless the value is cached. */
  getSync(key: string, range?: given.Range): V | undefined {
    if (this.#coder === undefined) return this.#getSync(key, range) as V | undefined;
    return coderFor(this.#coder!, range).decode(key, this.#getSync(key, range)) as V | undefined;
  }

  /** What `head` gives and the value, all of one version. */
  async getEntry(key: string): Promise<KeyEntry<V> | undefined> {
    const name = given.checkKey(key);
    const entry = await this.#run(this.#afterPause(readEntry(this.#session, shardOf(this.#shards, name), name)));
    return entry && (this.#decoded(entry) as KeyEntry<V>);
  }

  /** The values in the order of `keys`. What is not cached takes one request to each partition. */
  async getMany(keys: readonly string[]): Promise<(V | undefined)[]> {
    if (!Array.isArray(keys)) throw mustBe("getMany's argument", 'a list of keys', keys);
    const names = Array.from(keys, (key, index) => given.checkKey(key, `key ${index}`));
    const values = await this.#run(readValues(this.#session, this.#shards, names));
    const coder = this.#coder;
    return (coder ? values.map((value, at) => coder.decode(fromByteString(names[at]), value)) : values) as (
      | V
      | undefined
    )[];
  }

  /**
   * Stores and gives what `change` makes of the value; `undefined` deletes the key. If another writer comes first,
   * `change` is run again. It must not wait for another update of the same key.
   */
  update<Next extends Exclude<In, given.ValueStream> | undefined>(
    key: string,
    change: (value: V | undefined, entry: KeyEntry<V> | undefined) => Next | PromiseLike<Next>,
    options?: given.UpdateOptions,
  ): Promise<Next> {
    return this.#writer.update(key, change, options) as Promise<Next>;
  }

  /** Reads the value from `start` on into `buffer`, as far as either goes. It allocates nothing for the value. */
  getInto(key: string, buffer: NodeJS.ArrayBufferView, options?: { start?: number }): Promise<ReadInto | undefined> {
    try {
      const session = this.#session;
      const name = given.checkKey(key);
      if (!ArrayBuffer.isView(buffer)) throw mustBe('the buffer', 'a Buffer, a typed array or a DataView', buffer);
      if (options !== undefined) checkKeys(options, ['start'], 'options');
      const start = Math.min(given.checkCount(options?.start, 'start') ?? 0, TO_THE_END);
      const shard = shardOf(this.#shards, name);
      const target = asBuffer(buffer);
      const pause = session.transport.eventLoopYield();
      const cached = pause === undefined && session.isOpen ? cachedInto(session, shard, name, start, target) : MISS;
      if (cached !== MISS) session.countCall();
      return cached === MISS ? this.#run(this.#readInto(shard, name, start, target, pause)) : Promise.resolve(cached);
    } catch (error) {
      return Promise.reject(error);
    }
  }

  async head(key: string): Promise<KeyInfo | undefined> {
    const name = given.checkKey(key);
    const found = await this.#run(this.#afterPause(describeKey(this.#session, shardOf(this.#shards, name), name)));
    return found && infoOf(found);
  }

  /** Gives whether the key was there. */
  delete(key: string, options?: given.DeleteOptions): Promise<boolean> {
    return this.#writer.delete(key, options);
  }

  /** Deletes every key, or those in a range, and gives how many went. A crash or an abort may leave some of them. */
  clear(options?: given.ClearOptions): Promise<number> {
    return this.#writer.clear(options);
  }

  /** The keys in the byte order of their UTF-8. Those that change meanwhile may or may not appear. */
  list(options: given.ListOptions & { values: true; delimiter?: undefined }): Items<KeyEntry<V>>;
  list(options?: given.ListOptions & { values?: false; delimiter?: undefined }): Items<KeyInfo>;
  /** Keys that have the delimiter after the prefix are listed once for each `{ prefix }` up to it, and are not read. */
  list(options: given.ListOptions & { values: true; delimiter?: string }): Items<KeyEntry<V> | KeyGroup>;
  list(options: AnyListOptions & { delimiter?: undefined }): Items<KeyInfo | KeyEntry<V>>;
  list(options: AnyListOptions): Items<KeyInfo | KeyGroup>;
  list(options: AnyListOptions = {}): Items<unknown> {
    return unbatched(this.#batches(options), this.#coder && ((item) => this.#decoded(item)));
  }

  /** All or nothing. Every key that it puts gets the same version. */
  batch(operations: readonly given.BatchOperation<In>[], options?: given.UploadOptions): Promise<{ version: number }> {
    return this.#writer.batch(operations, options);
  }

  /** One version from start to end, whatever is written meanwhile. A missing key is ENOENT, on the stream. */
  createReadStream(key: string, range?: given.Range): KeyStream {
    const name = given.checkKey(key);
    const { start, end } = rangeOf(range);
    return valueStream(this.#session, shardOf(this.#shards, name), name, start, end);
  }

  /** The key's path in the `fs` of the store or view that this bucket came from. */
  path(key: string): string {
    const name = given.checkKey(key);
    return fromByteString(`/${[...shardOf(this.#shards, name).names, name].map(escapeName).join('/')}`);
  }

  #get(key: string, range: given.Range | undefined): Promise<Buffer | undefined> {
    try {
      const session = this.#session;
      const name = given.checkKey(key);
      const { start, end } = rangeOf(range);
      const shard = shardOf(this.#shards, name);
      // A loop of gets that the cache answers must still let timers and replies in.
      const yielding = session.transport.eventLoopYield();
      const cached = yielding === undefined && session.isOpen ? cachedValue(session, shard, name, start, end) : MISS;
      if (cached !== MISS) session.countCall();
      return cached === MISS ? session.run(this.#read(shard, name, start, end, yielding)) : Promise.resolve(cached);
    } catch (error) {
      return Promise.reject(error);
    }
  }

  #getSync(key: string, range: given.Range | undefined): Buffer | undefined {
    const session = this.#session;
    const name = given.checkKey(key);
    const { start, end } = rangeOf(range);
    const shard = shardOf(this.#shards, name);
    const cached = session.isOpen ? cachedValue(session, shard, name, start, end) : MISS;
    if (cached !== MISS) session.countCall();
    try {
      return cached === MISS ? session.runSync(readValue(session, shard, name, start, end)) : cached;
    } catch (error) {
      throw asBucketError(error);
    }
  }

  async #getDecoded(key: string, range: given.Range | undefined): Promise<unknown> {
    return coderFor(this.#coder!, range).decode(key, await this.#get(key, range));
  }

  #decoded(item: Listed): Listed | KeyEntry<unknown> {
    if (this.#coder !== undefined && 'value' in item) item.value = this.#coder.decode(item.key, item.value) as Buffer;
    return item;
  }

  async *#batches(options: AnyListOptions): Items<Listed[]> {
    const listing = new KeyListing(this.#session, this.#shards, listingOf(options));
    for (let items = await this.#run(listing.next()); items !== undefined; items = await this.#run(listing.next())) {
      yield items;
    }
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
}
