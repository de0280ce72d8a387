/** A directory used as a key-file store. */
import type { Readable } from 'node:stream';
import { asBuffer, type ByteString, fromByteString } from '../base/bytes.js';
import { coded } from '../base/errors.js';
import type { Future, Op } from '../base/op.js';
import { MISS } from '../lookup/cache-reader.js';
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
import { openShards, type Shard, shardOf } from '../vfs/bucket/shards.js';
import { escapeName, unescapeName } from '../vfs/fs/escape.js';
import type { Session } from '../vfs/session.js';
import { KeyWriter } from './keys/writer.js';
import * as given from './options/key-arguments.js';
import { checkName, checkQos, type Qos } from './options/options.js';
import { checkKeys, mustBe, number } from './options/shapes.js';
import { valueStream } from './value-streams.js';

export interface BucketOptions {
  /** Pins the bucket and its keys to this partition. */
  partition?: string;
  /** What its data wants. */
  qos?: Qos;
  /** Hashes the keys over a directory on each partition, or over this many directories. Fixed at creation. */
  spread?: boolean | number;
  /** With `false`, a missing bucket is ENOENT. */
  create?: boolean;
  /** The default for the writes made through this object. */
  stallTimeoutMs?: number;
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
const RANGE_KEYS = ['start', 'end'];
const WHOLE = { start: 0, end: TO_THE_END };

export function rangeOf(range: given.Range | undefined): { start: number; end: number } {
  if (range === undefined) return WHOLE;
  checkKeys(range, RANGE_KEYS, 'options');
  return given.checkRange(range);
}

export function infoOf({ name, entry, detail: { inode, metadata } }: KeyDetail): KeyInfo {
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
  readonly #writer: KeyWriter;

  private constructor(session: Session, name: string, shards: Shard[], writer: KeyWriter) {
    this.name = name;
    this.#session = session;
    this.#shards = shards;
    this.#writer = writer;
  }

  /** @internal */
  static async open(session: Session, name: string, options: BucketOptions = {}): Promise<Bucket> {
    const bytes = given.checkBucketName(name);
    checkKeys(options, ['partition', 'qos', 'spread', 'create', 'stallTimeoutMs'], 'options');
    const { partition, qos, spread, create } = options;
    const stallTimeoutMs = given.checkStallTimeout(options.stallTimeoutMs);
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
      return new Bucket(session, name, shards, new KeyWriter(session, shards, session.orderingOf(ino), stallTimeoutMs));
    } catch (error) {
      const { code, message } = error as NodeJS.ErrnoException;
      throw coded(code ?? 'EINTERNAL', `bucket ${JSON.stringify(name)}: ${message}`, error);
    }
  }

  /** @internal */
  static shardsOf(bucket: Bucket): Shard[] {
    return bucket.#shards;
  }

  /** Readers see the old value or the new one. A Uint8Array must not change until the call settles. */
  put(key: string, value: given.Value, options?: given.PutOptions): Promise<{ version: number }> {
    return this.#writer.put(key, value, options);
  }

  /** The value, or a range of it, in a Buffer that is the caller's. */
  get(key: string, range?: given.Range): Promise<Buffer | undefined> {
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

  /** As `get`. It blocks the thread unless the value is cached. */
  getSync(key: string, range?: given.Range): Buffer | undefined {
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

  /** Deletes every key, or those with a prefix, and gives how many went. A crash or an abort may leave some of them. */
  clear(options?: given.ClearOptions): Promise<number> {
    return this.#writer.clear(options);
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
  batch(operations: readonly given.BatchOperation[], options?: given.UploadOptions): Promise<{ version: number }> {
    return this.#writer.batch(operations, options);
  }

  /** One version from start to end, whatever is written meanwhile. A missing key is ENOENT, on the stream. */
  createReadStream(key: string, range?: given.Range): Readable {
    const name = given.checkKey(key);
    const { start, end } = rangeOf(range);
    return valueStream(this.#session, shardOf(this.#shards, name), name, start, end);
  }

  /** The key's path in the `fs` of the store or view that this bucket came from. */
  path(key: string): string {
    const name = given.checkKey(key);
    return fromByteString(`/${[...shardOf(this.#shards, name).names, name].map(escapeName).join('/')}`);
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
