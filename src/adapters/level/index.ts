/** `bladefs/level`: an abstract-level database with the calls and options of classic-level. */
import { AbstractChainedBatch, AbstractLevel, AbstractSnapshot } from 'abstract-level';
import type { Store } from '../../api/store.js';
import type { View } from '../../api/view.js';
import { coded } from '../../base/errors.js';
import { type Changes, Database } from './database.js';
import { asLevelError } from './errors.js';
import { destroyStore, openStore, type StoreOptions } from './folder.js';
import type { Instant } from './instants.js';
import { type CursorOptions, EntryIterator, KeyIterator, ValueIterator } from './iterators.js';
import { type Data, keyOf } from './keys.js';
import { type Encoded, encoded, isPlain, type Operation, type Settings, type Target } from './operations.js';
import type { RangeOptions } from './range.js';
import type * as types from './types.js';

export type * from './types.js';

interface Reading {
  snapshot?: AbstractSnapshot | null;
  valueEncoding?: string;
}

interface Writing {
  sync?: boolean;
}

const MANIFEST = {
  encodings: { buffer: true, utf8: true, view: true },
  has: true,
  getSync: true,
  createIfMissing: true,
  errorIfExists: true,
  permanence: true,
  explicitSnapshots: true,
  additionalMethods: { approximateSize: true, compactRange: true },
  signals: { iterators: true },
};

class Snapshot extends (AbstractSnapshot as unknown as new (options: object) => object) {
  readonly instant: Instant;

  constructor(
    readonly database: Database,
    options: object,
  ) {
    super(options);
    this.instant = database.instants.hold();
  }

  async _close(): Promise<void> {
    this.database.instants.release(this.instant);
  }
}

class ChainedBatch extends (AbstractChainedBatch as unknown as new (db: object, options: object) => object) {
  readonly #database: Database;
  readonly #changes: Changes = new Map();

  constructor(db: object, database: Database) {
    super(db, { add: false });
    this.#database = database;
  }

  _put(key: Data, value: Data | undefined): void {
    const write = this.#database.change(key, value);
    this.#changes.set(write.name, write);
  }

  _del(key: Data): void {
    this._put(key, undefined);
  }

  _clear(): void {
    this.#changes.clear();
  }

  _write({ sync }: Writing): Promise<unknown> {
    return this.#database.writeAll(this.#changes, Boolean(sync));
  }
}

function checkLocation(location: unknown): string {
  if (typeof location === 'string' && location !== '') return location;
  throw Object.assign(new TypeError("The first argument 'location' must be a non-empty string"), { code: 'EINVAL' });
}

const rethrow = (error: unknown): Promise<never> => Promise.reject(asLevelError(error));
const notOpen = (): Error => coded('LEVEL_DATABASE_NOT_OPEN', 'Database is not open');
const decoded = (value: Buffer | undefined, { valueEncoding }: Reading): Data | undefined =>
  valueEncoding === 'utf8' ? value?.toString() : value;

export class BladeLevel<K = string, V = string> extends (AbstractLevel as types.BaseConstructor)<K, V> {
  readonly #location: string;
  readonly #view: View | undefined;
  /** Set from the end of the first `_open` on. abstract-level makes no call while it is closed. */
  #database!: Database;

  /** `location` is the folder of its store or, with `options.store`, the name of its bucket. */
  constructor(location: string, options?: types.DatabaseOptions<K, V>) {
    checkLocation(location);
    const { store, ...forwarded } = options ?? {};
    super(MANIFEST, forwarded);
    this.#view = store;
    this.#location = location;
  }

  get location(): string {
    return this.#location;
  }

  /** The store that the open database has to itself, for `backup`, `check` and `stats`. Do not write to its bucket. */
  get store(): Store | undefined {
    return this.status === 'open' ? this.#database.ownStore : undefined;
  }

  override batch(): types.ChainedBatch<this, K, V>;
  override batch(operations: types.BatchOperation<this, K, V>[]): Promise<void>;
  override batch<Key = K, Value = V>(
    operations: types.BatchOperation<this, Key, Value>[],
    options: types.BatchOptions<Key, Value>,
  ): Promise<void>;
  override batch(...args: unknown[]): unknown {
    const [operations, options] = [args[0], args[1] ?? {}] as [Operation[], Settings & Writing];
    const root = this as unknown as Target;
    const isUnseen = (this.hooks.prewrite as { noop?: boolean }).noop && this.listenerCount('write') === 0;
    const isQuick =
      isUnseen &&
      this.status === 'open' &&
      typeof options === 'object' &&
      Array.isArray(operations) &&
      operations.length > 0 &&
      operations.findIndex((operation) => !isPlain(root, operation, options)) < 0;
    return isQuick ? this.#quickBatch(root, operations, options) : Reflect.apply(super.batch, this, args);
  }

  async #quickBatch(root: Target, operations: Operation[], options: Settings & Writing): Promise<void> {
    await this._batch(
      operations.map((operation) => encoded(root, operation, options)),
      options,
    );
  }

  /** The bytes of the keys and values from `start` up to `end`. It reads every key between them. */
  async approximateSize<Key = K>(start: Key, end: Key, options?: types.StartEndOptions<Key>): Promise<number> {
    const [first, last] = await this.#bounds(start, end, options);
    return this.#database.sizeOf(first, last);
  }

  /** There is nothing to compact. A store of its own makes a checkpoint, which gives freed space back to the host. */
  async compactRange<Key = K>(start: Key, end: Key, options?: types.StartEndOptions<Key>): Promise<void> {
    await this.#bounds(start, end, options);
    await this.store?.checkpoint().catch(rethrow);
  }

  /** LevelDB's properties are unknown here, and so empty. `store.stats()` has the store's figures. */
  getProperty(property: string): string {
    if (typeof property !== 'string') throw new TypeError("The first argument 'property' must be a string");
    if (this.status !== 'open') throw notOpen();
    return '';
  }

  /** Removes a database that is closed. */
  static async destroy(location: string): Promise<void> {
    await destroyStore(checkLocation(location)).catch(rethrow);
  }

  /** Recovers a database that is closed, as opening does, and verifies all of it. */
  static async repair(location: string): Promise<void> {
    await using store = await openStore(checkLocation(location), {}).catch(rethrow);
    if ((await store.check().catch(rethrow)).ok) return;
    throw coded('LEVEL_CORRUPTION', `the database ${location} is damaged; "bladefs salvage" copies what can be read`);
  }

  async #bounds<Key>(start: Key, end: Key, options: types.StartEndOptions<Key> | undefined): Promise<string[]> {
    if (start === undefined || end === undefined) throw new TypeError("The arguments 'start' and 'end' are required");
    await this.open({ passive: true });
    const encoding = this.keyEncoding(options?.keyEncoding as 'buffer');
    return [start, end].map((key) => keyOf(encoding.encode(key as Buffer)));
  }

  #instantOf({ snapshot }: Reading): Instant | undefined {
    if (snapshot == null) return undefined;
    if (snapshot instanceof Snapshot && snapshot.database === this.#database) return snapshot.instant;
    throw coded('LEVEL_SNAPSHOT_NOT_OPEN', "options.snapshot is not one of this database's open snapshots");
  }

  protected async _open(options: StoreOptions): Promise<void> {
    this.#database = await Database.open(this.#location, this.#view, options).catch(rethrow);
  }

  protected _close(): Promise<void> {
    return this.#database.close().catch(rethrow);
  }

  protected _get(key: Data, options: Reading): unknown {
    const value = this.#database.get(keyOf(key), this.#instantOf(options));
    return value instanceof Promise ? value.then((read) => decoded(read, options)) : decoded(value, options);
  }

  protected _getSync(key: Data, options: Reading): unknown {
    return decoded(this.#database.getSync(keyOf(key), this.#instantOf(options)), options);
  }

  protected async _getMany(keys: Data[], options: Reading): Promise<unknown[]> {
    const values = await this.#database.getMany(keys.map(keyOf), this.#instantOf(options));
    return values.map((value) => decoded(value, options));
  }

  protected _has(key: Data, options: Reading): Promise<boolean> {
    return this.#database.has(keyOf(key), this.#instantOf(options));
  }

  protected _hasMany(keys: Data[], options: Reading): Promise<boolean[]> {
    return this.#database.hasMany(keys.map(keyOf), this.#instantOf(options));
  }

  protected _put(key: Data, value: Data, { sync }: Writing): Promise<unknown> {
    return this.#database.write(this.#database.change(key, value), Boolean(sync));
  }

  protected _del(key: Data, { sync }: Writing): Promise<unknown> {
    return this.#database.write(this.#database.change(key, undefined), Boolean(sync));
  }

  protected _batch(operations: Encoded[], { sync }: Writing): Promise<unknown> {
    const changes: Changes = new Map();
    for (const { type, key, value } of operations) {
      const write = this.#database.change(key, type === 'put' ? value : undefined);
      changes.set(write.name, write);
    }
    return this.#database.writeAll(changes, Boolean(sync));
  }

  protected _chainedBatch(): object {
    return new ChainedBatch(this, this.#database);
  }

  protected _clear(options: RangeOptions & Reading & Writing & { limit: number }): Promise<unknown> {
    const limit = options.limit < 0 ? Number.POSITIVE_INFINITY : options.limit;
    return this.#database.clear(options, limit, this.#instantOf(options), Boolean(options.sync));
  }

  protected _iterator(options: CursorOptions & Reading): object {
    return new EntryIterator(this, this.#database, this.#instantOf(options), options);
  }

  protected _keys(options: CursorOptions & Reading): object {
    return new KeyIterator(this, this.#database, this.#instantOf(options), options);
  }

  protected _values(options: CursorOptions & Reading): object {
    return new ValueIterator(this, this.#database, this.#instantOf(options), options);
  }

  protected _snapshot(options: object): object {
    return new Snapshot(this.#database, options);
  }
}

export { BladeLevel as ClassicLevel, BladeLevel as Level };
