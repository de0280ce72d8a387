/** The types of `bladefs/level`, under the names that classic-level exports. */
import type * as abstract from 'abstract-level';
import type { View } from '../../api/view.js';
import type { StoreOptions } from './folder.js';

/** These tune LevelDB, and have no effect here. */
interface IgnoredOptions {
  compression?: boolean;
  writeBufferSize?: number;
  blockSize?: number;
  maxOpenFiles?: number;
  blockRestartInterval?: number;
  maxFileSize?: number;
  multithreading?: boolean;
}

interface ReadOptions {
  /** Has no effect: one scan cannot flush the store's cache. */
  fillCache?: boolean;
}

interface WriteOptions {
  /** Whether the write must survive a power cut before it resolves. It survives the process in any case. */
  sync?: boolean;
}

export interface AdditionalIteratorOptions extends ReadOptions {
  /** An iterator stops reading ahead once it has this many bytes of values. Default: 128 KiB. */
  highWaterMarkBytes?: number;
}

export type OpenOptions = abstract.AbstractOpenOptions & StoreOptions & IgnoredOptions;

export interface DatabaseOptions<K, V> extends abstract.AbstractDatabaseOptions<K, V>, Omit<OpenOptions, 'passive'> {
  /** A store or a view, which stays the caller's to close. The database's location is then the name of its bucket there. */
  store?: View;
}

export type GetOptions<K, V> = abstract.AbstractGetOptions<K, V> & ReadOptions;
export type GetManyOptions<K, V> = abstract.AbstractGetManyOptions<K, V> & ReadOptions;
export type HasOptions<K> = abstract.AbstractHasOptions<K> & ReadOptions;
export type HasManyOptions<K> = abstract.AbstractHasManyOptions<K> & ReadOptions;
export type PutOptions<K, V> = abstract.AbstractPutOptions<K, V> & WriteOptions;
export type DelOptions<K> = abstract.AbstractDelOptions<K> & WriteOptions;
export type BatchOptions<K, V> = abstract.AbstractBatchOptions<K, V> & WriteOptions;
export type ChainedBatchWriteOptions = abstract.AbstractChainedBatchWriteOptions & WriteOptions;
export type IteratorOptions<K, V> = abstract.AbstractIteratorOptions<K, V> & AdditionalIteratorOptions;
export type KeyIteratorOptions<K> = abstract.AbstractKeyIteratorOptions<K> & AdditionalIteratorOptions;
export type ValueIteratorOptions<K, V> = abstract.AbstractValueIteratorOptions<K, V> & AdditionalIteratorOptions;
export type StartEndOptions<K> = Pick<abstract.AbstractDelOptions<K>, 'keyEncoding'>;
export type BatchOperation<Db, K, V> = abstract.AbstractBatchOperation<Db, K, V>;
export type Iterator<Db, K, V> = abstract.AbstractIterator<Db, K, V>;
export type KeyIterator<Db, K> = abstract.AbstractKeyIterator<Db, K>;
export type ValueIterator<Db, K, V> = abstract.AbstractValueIterator<Db, K, V>;
export type Snapshot = abstract.AbstractSnapshot;

export interface ChainedBatch<Db, K, V> extends abstract.AbstractChainedBatch<Db, K, V> {
  write(options?: ChainedBatchWriteOptions): Promise<void>;
}

/** abstract-level's calls, with the options above. */
export interface Base<KD, VD> extends abstract.AbstractLevel<string | Buffer | Uint8Array, KD, VD> {
  open(options?: OpenOptions): Promise<void>;
  get(key: KD): Promise<VD | undefined>;
  get<K = KD, V = VD>(key: K, options: GetOptions<K, V>): Promise<V | undefined>;
  getSync(key: KD): VD | undefined;
  getSync<K = KD, V = VD>(key: K, options: GetOptions<K, V>): V | undefined;
  getMany(keys: KD[]): Promise<(VD | undefined)[]>;
  getMany<K = KD, V = VD>(keys: K[], options: GetManyOptions<K, V>): Promise<(V | undefined)[]>;
  has(key: KD): Promise<boolean>;
  has<K = KD>(key: K, options: HasOptions<K>): Promise<boolean>;
  hasMany(keys: KD[]): Promise<boolean[]>;
  hasMany<K = KD>(keys: K[], options: HasManyOptions<K>): Promise<boolean[]>;
  put(key: KD, value: VD): Promise<void>;
  put<K = KD, V = VD>(key: K, value: V, options: PutOptions<K, V>): Promise<void>;
  del(key: KD): Promise<void>;
  del<K = KD>(key: K, options: DelOptions<K>): Promise<void>;
  batch(operations: BatchOperation<this, KD, VD>[]): Promise<void>;
  batch<K = KD, V = VD>(operations: BatchOperation<this, K, V>[], options: BatchOptions<K, V>): Promise<void>;
  batch(): ChainedBatch<this, KD, VD>;
  iterator(): Iterator<this, KD, VD>;
  iterator<K = KD, V = VD>(options: IteratorOptions<K, V>): Iterator<this, K, V>;
  keys(): KeyIterator<this, KD>;
  keys<K = KD>(options: KeyIteratorOptions<K>): KeyIterator<this, K>;
  values(): ValueIterator<this, KD, VD>;
  values<K = KD, V = VD>(options: ValueIteratorOptions<K, V>): ValueIterator<this, K, V>;
}

export type BaseConstructor = new <K, V>(manifest: object, options?: DatabaseOptions<K, V>) => Base<K, V>;
