/** A bucket as a transaction sees it: with the transaction's own writes, and nobody else's since it began to read. */
import { type ByteString, fromByteString, ownedCopy } from '../base/bytes.js';
import { coded } from '../base/errors.js';
import { Future, type Op, wait } from '../base/op.js';
import { MISS } from '../lookup/cache-reader.js';
import { deletion, expiryOf, type KeyWrite } from '../vfs/bucket/key-change.js';
import { infoOf, type KeyDetail, type KeyEntry, type KeyGroup, type KeyInfo } from '../vfs/bucket/key-info.js';
import { rangeOf as rangeOfListing } from '../vfs/bucket/key-listing.js';
import { TO_THE_END } from '../vfs/bucket/key-reads.js';
import { type Shard, shardOf } from '../vfs/bucket/shards.js';
import type { ListedPage } from '../vfs/transaction/attempt.js';
import { beyond, type Span } from '../vfs/transaction/span.js';
import { type AnyListOptions, Bucket, coderFor, type Items, listingOf, rangeOf } from './bucket.js';
import type { Coder } from './keys/encodings.js';
import { ValueSource } from './keys/value-source.js';
import * as given from './options/key-arguments.js';
import { checkKeys } from './options/shapes.js';
import type { Calls } from './transaction-calls.js';
import { isAsyncIterable, Upload } from './upload.js';

type PutOptions = Omit<given.PutOptions, keyof given.WriteOptions>;
type Conditions = Pick<KeyWrite, 'ifVersion' | 'ifAbsent'>;

const PUT_KEYS = ['metadata', 'ttlMs', 'ifVersion', 'ifAbsent', 'stallTimeoutMs'];
/** A listing reads this many keys at first, and then as many again as it has read: all that it reads can conflict. */
const FIRST_LISTED = 32;
const DONE = Promise.resolve();

/** `V` is what reads give, and `In` what writes take. */
export class TransactionBucket<V = Buffer, In = given.Value> {
  readonly name: string;
  readonly #calls: Calls;
  readonly #shards: Shard[];
  readonly #coder: Coder | undefined;

  /** @internal */
  constructor(calls: Calls, bucket: Bucket) {
    this.name = bucket.name;
    this.#calls = calls;
    this.#shards = Bucket.shardsOf(bucket);
    this.#coder = Bucket.coderOf(bucket);
  }

  get(key: string, range?: given.Range): Promise<V | undefined> {
    try {
      const name = given.checkKey(key);
      const { start, end } = rangeOf(range);
      const coder = this.#coder && coderFor(this.#coder, range);
      const reading = this.#read(name, start, end);
      if (coder === undefined) return reading as Promise<V | undefined>;
      return this.#calls.sparing(reading.then((bytes) => coder.decode(key, bytes) as V | undefined));
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /** A key that the transaction has put has the version 0 until the commit. */
  head(key: string): Promise<KeyInfo | undefined> {
    return this.#call(() => this.#head(given.checkKey(key)));
  }

  getEntry(key: string): Promise<KeyEntry<V> | undefined> {
    return this.#call(() => this.#entry(given.checkKey(key)));
  }

  /** The value is copied. One that is a stream is read to its end now, and kept in memory. */
  put(key: string, value: In | given.ValueStream, options?: PutOptions): Promise<void> {
    try {
      const calls = this.#calls;
      const name = given.checkKey(key);
      const write = deletion(this.#shardOf(name), name);
      const conditions = options === undefined ? undefined : applyOptions(write, options);
      if (typeof value === 'string' && this.#coder === undefined) write.value = Buffer.from(value);
      else if (isAsyncIterable(value)) {
        calls.checkOpen();
        return calls.run(this.#put(write, conditions, this.#gather(value, options?.stallTimeoutMs)));
      } else {
        const bytes =
          this.#coder?.encode(value) ??
          given.checkBytes(value, 'the value', 'a string, a Uint8Array or an async iterable of them');
        calls.attempt.checkValueBytes(bytes.length);
        write.value = ownedCopy(bytes);
      }
      if (conditions !== undefined || !calls.isQuick) return calls.run(this.#put(write, conditions));
      calls.attempt.write(write);
      return DONE;
    } catch (error) {
      if (isAsyncIterable(value)) new Upload(this.#calls.session, value).abandon();
      return Promise.reject(error);
    }
  }

  /** Gives whether the key was there, and so counts as a read of it. */
  delete(key: string, options?: Pick<given.DeleteOptions, 'ifVersion'>): Promise<boolean> {
    return this.#call(() => {
      checkKeys(options, ['ifVersion'], 'options');
      return this.#delete(given.checkKey(key), given.checkCount(options?.ifVersion, 'ifVersion'));
    });
  }

  /** As a bucket's. A key that joins or leaves the part that has been read is a conflict. */
  list(options: given.ListOptions & { values: true; delimiter?: undefined }): Items<KeyEntry<V>>;
  list(options?: given.ListOptions & { values?: false; delimiter?: undefined }): Items<KeyInfo>;
  list(options: given.ListOptions & { values: true; delimiter?: string }): Items<KeyEntry<V> | KeyGroup>;
  list(options: AnyListOptions & { delimiter?: undefined }): Items<KeyInfo | KeyEntry<V>>;
  list(options: AnyListOptions): Items<KeyInfo | KeyGroup>;
  async *list(options: AnyListOptions = {}): Items<unknown> {
    const calls = this.#calls;
    const listing = listingOf(options);
    const { prefix = '', delimiter, values, reverse } = listing;
    let span: Span | undefined = { ...rangeOfListing(listing), reverse };
    let group: ByteString | undefined;
    calls.checkOpen();
    for (let read = 0, left = listing.limit; span !== undefined && left > 0; ) {
      const count = Math.min(left, Math.max(FIRST_LISTED, read));
      const page: ListedPage = await calls.run(calls.attempt.list(this.#shards, span, count));
      read += count;
      for (const { key, stored } of page.keys) {
        calls.checkOpen();
        const info = this.#infoOf(key.write, stored);
        if (info === undefined || (group !== undefined && key.name.startsWith(group))) continue;
        const cut = delimiter ? key.name.indexOf(delimiter, prefix.length) : -1;
        if (cut >= 0) group = key.name.slice(0, cut + delimiter!.length);
        if (cut >= 0) yield { prefix: fromByteString(group!) };
        else
          yield values ? { ...info, value: this.#decode(info.key, await this.#read(key.name, 0, TO_THE_END)) } : info;
        if (--left === 0) return;
      }
      span = page.rest && group !== undefined ? beyond(page.rest, group) : page.rest;
    }
  }

  #read(name: ByteString, start: number, end: number): Promise<Buffer | undefined> {
    const calls = this.#calls;
    const shard = this.#shardOf(name);
    const cached = calls.isQuick ? calls.attempt.getCached(shard, name, start, end) : MISS;
    if (cached === MISS) return calls.run(calls.attempt.get(shard, name, start, end));
    calls.session.countCall();
    return Promise.resolve(cached);
  }

  #decode(key: string, bytes: Buffer | undefined): V {
    return (this.#coder === undefined ? bytes : this.#coder.decode(key, bytes)) as V;
  }

  #shardOf(name: ByteString): Shard {
    return shardOf(this.#shards, name);
  }

  #call<T>(begin: () => Op<T>): Promise<T> {
    try {
      return this.#calls.run(begin());
    } catch (error) {
      return Promise.reject(error);
    }
  }

  #infoOf(write: KeyWrite | undefined, stored: KeyDetail | undefined): KeyInfo | undefined {
    if (write === undefined) return stored && infoOf(stored);
    if (write.value === undefined) return undefined;
    const { session } = this.#calls;
    return {
      key: fromByteString(write.name),
      size: write.value.length,
      version: 0,
      mtimeMs: session.transport.dateMs(),
      metadata: write.metadata === '' ? undefined : JSON.parse(fromByteString(write.metadata)),
      ...(write.ttlMs !== 0 && { expiresAtMs: expiryOf(session, write) }),
    };
  }

  *#head(name: ByteString): Op<KeyInfo | undefined> {
    const { attempt } = this.#calls;
    const shard = this.#shardOf(name);
    const write = attempt.writeOf(shard, name);
    attempt.checkGoesOn();
    return this.#infoOf(write, write === undefined ? yield* attempt.head(shard, name) : undefined);
  }

  *#entry(name: ByteString): Op<KeyEntry<V> | undefined> {
    const info = yield* this.#head(name);
    if (info === undefined) return undefined;
    const bytes = yield* this.#calls.attempt.get(this.#shardOf(name), name, 0, TO_THE_END);
    return { ...info, value: this.#decode(info.key, bytes) };
  }

  /** A condition that fails is no conflict between transactions: it is the function's to catch, or ends the transaction. */
  *#meeting(name: ByteString, { ifVersion, ifAbsent }: Conditions): Op<KeyInfo | undefined> {
    const info = yield* this.#head(name);
    if (ifAbsent ? info === undefined : ifVersion === undefined || ifVersion === info?.version) return info;
    const found = info === undefined ? 'does not exist' : `is at version ${info.version}`;
    const wanted = ifAbsent ? 'was required not to exist' : `version ${ifVersion} was required`;
    const details = { bucket: this.name, key: fromByteString(name), currentVersion: info?.version };
    throw Object.assign(coded('ECONFLICT', `the key ${found}, and ${wanted}`), details);
  }

  *#put(write: KeyWrite, conditions: Conditions | undefined, gathering?: Future<Buffer>): Op {
    const { attempt } = this.#calls;
    if (gathering !== undefined) write.value = yield* wait(gathering);
    attempt.checkGoesOn();
    if (conditions !== undefined) yield* this.#meeting(write.name, conditions);
    attempt.write(write);
  }

  *#delete(name: ByteString, ifVersion: number | undefined): Op<boolean> {
    const { attempt, session } = this.#calls;
    if (session.readOnly) throw coded('EROFS', 'the store is open read-only');
    const existed = (yield* this.#meeting(name, { ifVersion, ifAbsent: false })) !== undefined;
    if (existed) attempt.write(deletion(this.#shardOf(name), name));
    return existed;
  }

  #gather(chunks: AsyncIterable<unknown>, stallTimeoutMs: number | undefined): Future<Buffer> {
    const { session, attempt, signal } = this.#calls;
    const gathered = new Future<Buffer>();
    const upload = new Upload(session, chunks);
    async function gather(): Promise<Buffer> {
      const source = new ValueSource(upload, { signal, stallTimeoutMs });
      const parts: Uint8Array[] = [];
      let length = 0;
      for (let part = await source.next(); part !== undefined; part = await source.next()) {
        length += part.length;
        attempt.checkValueBytes(length);
        parts.push(ownedCopy(part));
      }
      return Buffer.concat(parts);
    }
    gather().then(
      (bytes) => gathered.resolve(bytes),
      (error) => {
        upload.abandon();
        gathered.reject(error);
      },
    );
    return gathered;
  }
}

/** Gives the conditions, if there are any. */
function applyOptions(write: KeyWrite, options: PutOptions): Conditions | undefined {
  checkKeys(options, PUT_KEYS, 'options');
  given.checkStallTimeout(options.stallTimeoutMs);
  write.metadata = given.checkMetadata(options.metadata);
  write.ttlMs = given.checkTtl(options.ttlMs);
  const ifVersion = given.checkCount(options.ifVersion, 'ifVersion');
  const ifAbsent = given.checkFlag(options.ifAbsent, 'ifAbsent');
  if (ifAbsent && ifVersion !== undefined) throw coded('EINVAL', 'ifAbsent and ifVersion exclude each other');
  return ifAbsent || ifVersion !== undefined ? { ifVersion, ifAbsent } : undefined;
}
