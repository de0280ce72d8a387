/** An open Level database, in terms of byte strings: its reads and writes as operations on the store's bucket. */
import type { Store } from '../../api/store.js';
import type { View } from '../../api/view.js';
import type { ByteString } from '../../base/bytes.js';
import { coded } from '../../base/errors.js';
import { drive, type Op } from '../../base/op.js';
import { MISS } from '../../lookup/cache-reader.js';
import { deletion, type KeyWrite } from '../../vfs/bucket/key-change.js';
import { asBucketError, cachedValue, TO_THE_END } from '../../vfs/bucket/key-reads.js';
import { writeBatch, writeKey } from '../../vfs/bucket/key-writes.js';
import type { Shard } from '../../vfs/bucket/shards.js';
import type { Ordering } from '../../vfs/ordering.js';
import { asLevelError } from './errors.js';
import { BUCKET, openBucket, openStore, type StoreOptions } from './folder.js';
import { type Instant, Instants, type Source } from './instants.js';
import { type Data, keyOf, lowerName, nameOf, storedValue, upperName, valueIn } from './keys.js';
import { type Place, Range, type RangeOptions } from './range.js';
import { hasAll, readAll, readKey, sizeOfRange } from './reads.js';

/** Of several changes to one name, the last counts. */
export type Changes = Map<ByteString, KeyWrite>;

const SWEPT_KEYS = 1000;
/** The buckets that are open as databases, by what a client's views share for each. */
const inUse = new WeakSet<Ordering>();

export class Database {
  readonly instants: Instants;
  readonly #live: Source;
  readonly #ordering: Ordering;
  readonly #isReadOnly: boolean;
  #running = 0;
  #onIdle: (() => void) | undefined;

  private constructor(
    readonly view: View,
    /** The same as `view`, if the database has opened it. */
    readonly ownStore: Store | undefined,
    { ino, shards }: { ino: number; shards: Shard[] },
    readOnly = false,
  ) {
    this.#live = { session: view.session, shard: shards[0] };
    this.#isReadOnly = readOnly || view.session.readOnly;
    this.#ordering = view.session.orderingOf(ino);
    if (inUse.has(this.#ordering)) throw coded('ELOCKED', 'another database has the bucket open');
    inUse.add(this.#ordering);
    this.instants = new Instants(this.#live, () => view.snapshot());
  }

  static async open(location: string, view: View | undefined, options: StoreOptions): Promise<Database> {
    if (view !== undefined)
      return new Database(view, undefined, await openBucket(view, location, options), options.readOnly);
    const store = await openStore(location, options);
    try {
      return new Database(store, store, await openBucket(store, BUCKET, { createIfMissing: true }));
    } catch (error) {
      await store.close().catch(() => undefined);
      throw error;
    }
  }

  /** Waits for the calls under way. */
  async close(): Promise<void> {
    if (this.#running > 0) {
      await new Promise<void>((resolve) => {
        this.#onIdle = resolve;
      });
    }
    inUse.delete(this.#ordering);
    await this.ownStore?.close();
  }

  run<T>(op: Op<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      if (!this.view.session.isOpen) throw asLevelError(coded('ECLOSED', 'the store is closed'));
      this.#running++;
      drive(op, resolve, (error) => reject(asLevelError(asBucketError(error))), this.#leave);
    });
  }

  readonly #leave = (): void => {
    if (--this.#running === 0) this.#onIdle?.();
  };

  get(key: ByteString, instant: Instant | undefined): Buffer | undefined | Promise<Buffer | undefined> {
    // A loop of gets that the cache answers must still let timers and replies in.
    const yielding = this.view.session.transport.eventLoopYield();
    const cached = instant === undefined && yielding === undefined ? this.#cached(key) : MISS;
    if (cached !== MISS) return cached;
    const reading = this.#read(key, instant);
    return this.run(
      (function* () {
        if (yielding !== undefined) yield yielding;
        return yield* reading;
      })(),
    );
  }

  getSync(key: ByteString, instant: Instant | undefined): Buffer | undefined {
    const cached = instant === undefined ? this.#cached(key) : MISS;
    try {
      return cached === MISS ? this.view.session.runSync(this.#read(key, instant)) : cached;
    } catch (error) {
      throw asLevelError(asBucketError(error));
    }
  }

  async getMany(keys: ByteString[], instant: Instant | undefined): Promise<(Buffer | undefined)[]> {
    const names = keys.map(nameOf);
    const stored = await this.#atOneInstant(instant, (source) => readAll(source, names));
    return stored.map((value, index) => value && valueIn(keys[index], value));
  }

  async has(key: ByteString, instant: Instant | undefined): Promise<boolean> {
    const reading = (source: Source) => hasAll(source, [nameOf(key)]);
    return (await (instant === undefined ? this.run(reading(this.#live)) : this.#atOneInstant(instant, reading)))[0];
  }

  hasMany(keys: ByteString[], instant: Instant | undefined): Promise<boolean[]> {
    return this.#atOneInstant(instant, (source) => hasAll(source, keys.map(nameOf)));
  }

  /** Without a value it deletes. */
  change(data: Data, value: Data | undefined): KeyWrite {
    const key = keyOf(data);
    const write = deletion(this.#live.shard, nameOf(key));
    if (value !== undefined) write.value = storedValue(key, value);
    return write;
  }

  write(write: KeyWrite, synced: boolean): Promise<unknown> {
    return this.#write(this.#ordering.run(write.name, writeKey(this.view.session, write, { synced })));
  }

  /** All or nothing, however many they are. */
  writeAll(changes: Changes, synced: boolean): Promise<unknown> {
    const writing = writeBatch(this.view.session, [...changes.values()], { synced });
    return this.#write(this.#ordering.runOnAll([...changes.keys()], writing));
  }

  /** Deletes the first `limit` keys that the range has now, or had at `instant`. Later writes wait for it. */
  clear(range: RangeOptions, limit: number, instant: Instant | undefined, synced: boolean): Promise<unknown> {
    return this.#write(
      this.#ordering.runOnEvery(() => true, this.#clear(new Range(range, false), limit, instant, synced)),
    );
  }

  /** The bytes of the names and values from `start` up to `end`. */
  sizeOf(start: ByteString, end: ByteString): Promise<number> {
    return this.run(sizeOfRange(this.#live, { from: lowerName(start, true), below: upperName(end, false) }));
  }

  #cached(key: ByteString): Buffer | undefined | typeof MISS {
    const { session, shard } = this.#live;
    const stored = session.isOpen ? cachedValue(session, shard, nameOf(key), 0, TO_THE_END) : MISS;
    return stored === MISS || stored === undefined ? stored : valueIn(key, stored);
  }

  #read(key: ByteString, instant: Instant | undefined): Op<Buffer | undefined> {
    return instant === undefined ? readKey(this.#live, key) : instant.read((source) => readKey(source, key));
  }

  async #atOneInstant<T>(given: Instant | undefined, reading: (source: Source) => Op<T>): Promise<T> {
    const instant = this.instants.hold(given);
    try {
      return await this.run(instant.read(reading));
    } finally {
      this.instants.release(instant);
    }
  }

  #write(op: Op<unknown>): Promise<unknown> {
    if (this.#isReadOnly) return Promise.reject(coded('LEVEL_READONLY', 'the database is open read-only'));
    return this.run(this.instants.write(op));
  }

  *#clear(range: Range, limit: number, instant: Instant | undefined, synced: boolean): Op {
    const { session, shard } = this.#live;
    let left = limit;
    for (let next: Place | undefined = range.first; next !== undefined && left > 0; ) {
      const place: Place = next;
      const reading = (source: Source) =>
        range.page(source, place, { count: Math.min(left, SWEPT_KEYS), bytes: 0, triesCache: true });
      yield* session.pause();
      const page = yield* instant?.read(reading) ?? reading(this.#live);
      const writes = page.keys.map((key) => deletion(shard, nameOf(key)));
      if (writes.length > 0) yield* writeBatch(session, writes, { synced: false });
      left -= writes.length;
      next = page.next;
    }
    if (synced) yield* session.files.sync(shard.node);
  }
}
