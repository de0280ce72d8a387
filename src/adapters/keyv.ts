/** `bladefs/keyv`: a storage adapter for Keyv 5 and 6 that keeps its entries in a bucket. */
import { EventEmitter } from 'node:events';
import type { Bucket } from '../api/bucket.js';
import { type AdapterOptions, type BucketOwner, BucketSource } from './bucket-source.js';
import { isClearedMark, isInDoubt, Namespace, UNPREFIXED } from './keyv-keys.js';

export type KeyvBladefsOptions = AdapterOptions;

/** Where an entry is kept, and where release 1 kept it if that differs. */
interface Location {
  key: string;
  shared?: { key: string; namespace: Namespace };
}

const DELETES_AT_ONCE = 256;

/** It reads the mark, so that a bucket which evicts keeps it for as long as it hides anything. */
async function isCleared(bucket: Bucket, namespace: Namespace): Promise<boolean> {
  return (await bucket.get(namespace.clearedMark)) !== undefined;
}

async function find<T>(
  bucket: Bucket,
  { key, shared }: Location,
  read: (key: string) => Promise<T | undefined>,
): Promise<T | undefined> {
  const own = await read(key);
  if (own !== undefined || shared === undefined) return own;
  const old = await read(shared.key);
  // Between the two reads, a `set` may have replaced release 1's entry by one under the new key.
  if (old === undefined) return read(key);
  return (await isCleared(bucket, shared.namespace)) ? undefined : old;
}

/** Left in place, the old entry would come back when the new one expires. */
async function dropShared(bucket: Bucket, { key, namespace }: NonNullable<Location['shared']>): Promise<boolean> {
  return (await bucket.head(key)) !== undefined && !(await isCleared(bucket, namespace)) && bucket.delete(key);
}

/** Shared entries may be another namespace's, so they are hidden from this one and not removed. */
async function clearNamespace(bucket: Bucket, namespace: Namespace): Promise<void> {
  const { prefix, ownPrefix, clearedMark } = namespace;
  await bucket.clear({ prefix: ownPrefix });
  let hasShared = false;
  for await (const { key } of bucket.list({ prefix })) {
    hasShared = isInDoubt(key);
    if (hasShared) break;
  }
  if (!hasShared) return void (await bucket.clear({ prefix }));
  const deletes: Array<{ type: 'delete'; key: string }> = [];
  for await (const { key } of bucket.list({ prefix })) {
    if (!isInDoubt(key)) deletes.push({ type: 'delete', key });
    if (deletes.length === DELETES_AT_ONCE) await bucket.batch(deletes.splice(0));
  }
  if (deletes.length > 0) await bucket.batch(deletes);
  if (!(await isCleared(bucket, namespace))) await bucket.put(clearedMark, '');
}

/** Each entry's key as Keyv gave it, and as it is stored. */
async function* keysOf(bucket: Bucket, namespace: Namespace): AsyncGenerator<[given: string, stored: string]> {
  const { prefix, ownPrefix } = namespace;
  const given = (rest: string) => (rest.startsWith(UNPREFIXED) ? rest.slice(1) : prefix + rest);
  const seesShared = !(await isCleared(bucket, namespace));
  for await (const { key } of bucket.list({ prefix: ownPrefix })) yield [given(key.slice(ownPrefix.length)), key];
  for await (const { key } of bucket.list({ prefix })) {
    if (isInDoubt(key) && (!seesShared || (await bucket.head(namespace.storedKey(key))))) continue;
    yield [given(key.slice(prefix.length)), key];
  }
}

async function* allKeys(bucket: Bucket): AsyncGenerator<[given: string, stored: string]> {
  for await (const { key } of bucket.list()) if (!isClearedMark(key)) yield [key, key];
}

export class KeyvBladefs extends EventEmitter {
  /** Keyv offers `iterator()` only for dialects on its own list. This one has the same contract. */
  opts: Record<string, unknown> = { dialect: 'sqlite', url: '' };
  readonly #source: BucketSource;
  /** Every Keyv that is given this adapter sets its namespace here, and all of them go on using it. */
  readonly #known: Namespace[] = [];
  #current?: Namespace;
  #namespace?: string;

  /** Takes a store's folder, an open store or view, or options. The bucket is `keyv` unless named. */
  constructor(target: string | BucketOwner | KeyvBladefsOptions) {
    super();
    const isOwner = typeof (target as BucketOwner)?.bucket === 'function';
    const options = typeof target === 'string' ? { dir: target } : isOwner ? { store: target } : target;
    this.#source = new BucketSource(options as AdapterOptions, 'keyv');
  }

  get namespace(): string | undefined {
    return this.#namespace;
  }

  set namespace(namespace: string | undefined) {
    this.#namespace = namespace;
    this.#current = namespace ? new Namespace(namespace) : undefined;
    if (this.#current === undefined || this.#known.some(({ prefix }) => prefix === this.#current!.prefix)) return;
    this.#known.push(this.#current);
    this.#known.sort((a, b) => b.prefix.length - a.prefix.length);
  }

  /** Every stored key starts with its namespace, so that `clear` finds it and no other. */
  #locate(given: string): Location {
    const named = this.#known.find(({ prefix }) => given.startsWith(prefix));
    const namespace = named ?? this.#current;
    if (namespace === undefined) return { key: given };
    const joined = named ? given : namespace.prefix + UNPREFIXED + given;
    const key = namespace.storedKey(joined);
    return key === joined ? { key } : { key, shared: { key: joined, namespace } };
  }

  async get<Value>(key: string): Promise<Value | undefined> {
    const location = this.#locate(key);
    try {
      const value = await this.#source.use((bucket) => find(bucket, location, (stored) => bucket.get(stored)));
      return value?.toString() as Value | undefined;
    } catch (error) {
      // Keyv turns a failed read into a miss without a word.
      if (this.listenerCount('error') > 0) this.emit('error', error);
      throw error;
    }
  }

  getMany<Value>(keys: string[]): Promise<Array<Value | undefined>> {
    return Promise.all(keys.map((key) => this.get<Value>(key)));
  }

  async set(given: string, value: string, ttlMs?: number): Promise<void> {
    const { key, shared } = this.#locate(given);
    const put = this.#source.put(key, value, ttlMs);
    await (shared ? Promise.all([put, this.#source.use((bucket) => put.then(() => dropShared(bucket, shared)))]) : put);
  }

  async has(key: string): Promise<boolean> {
    const location = this.#locate(key);
    return (await this.#source.use((bucket) => find(bucket, location, (stored) => bucket.head(stored)))) !== undefined;
  }

  async delete(given: string): Promise<boolean> {
    const { key, shared } = this.#locate(given);
    const found = await Promise.all([
      this.#source.delete(key),
      shared && this.#source.use((bucket) => dropShared(bucket, shared)),
    ]);
    return found.includes(true);
  }

  async clear(): Promise<void> {
    const namespace = this.#current;
    if (namespace === undefined) await this.#source.use((bucket) => bucket.clear());
    else await this.#source.useAlone((bucket) => clearNamespace(bucket, namespace));
  }

  async *iterator<Value>(name?: string): AsyncGenerator<[string, Awaited<Value>], void> {
    const bucket = await this.#source.use(async (opened) => opened);
    for await (const [given, stored] of name ? keysOf(bucket, new Namespace(name)) : allKeys(bucket)) {
      const value = await bucket.get(stored);
      if (value) yield [given, value.toString() as Awaited<Value>];
    }
  }

  /** Closes the store if this adapter opened it and no other uses it. */
  disconnect(): Promise<void> {
    return this.#source.close();
  }
}

export default KeyvBladefs;
