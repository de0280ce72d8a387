/** `bladefs/keyv`: a storage adapter for Keyv 5 that keeps its entries in a bucket. */
import { EventEmitter } from 'node:events';
import { type AdapterOptions, type BucketOwner, BucketSource } from './bucket-source.js';

export type KeyvBladefsOptions = AdapterOptions;

/** Follows the namespace in the key of an entry that Keyv did not prefix (`useKeyPrefix: false`). */
const UNPREFIXED = '\x1f';

export class KeyvBladefs extends EventEmitter {
  /** Keyv offers `iterator()` only for dialects on its own list. This one has the same contract. */
  opts: Record<string, unknown> = { dialect: 'sqlite', url: '' };
  readonly #source: BucketSource;
  /** Every Keyv that is given this adapter sets its namespace here, and all of them go on using it. */
  readonly #prefixes = new Set<string>();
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
    if (namespace) this.#prefixes.add(`${namespace}:`);
  }

  /** Every stored key starts with its namespace, so that `clear` finds it and no other. */
  #stored(key: string): string {
    for (const prefix of this.#prefixes) if (key.startsWith(prefix)) return key;
    return this.#namespace ? `${this.#namespace}:${UNPREFIXED}${key}` : key;
  }

  async get<Value>(key: string): Promise<Value | undefined> {
    const stored = this.#stored(key);
    try {
      return (await this.#source.use((bucket) => bucket.get(stored)))?.toString() as Value | undefined;
    } catch (error) {
      // Keyv turns a failed read into a miss without a word.
      if (this.listenerCount('error') > 0) this.emit('error', error);
      throw error;
    }
  }

  getMany<Value>(keys: string[]): Promise<Array<Value | undefined>> {
    return Promise.all(keys.map((key) => this.get<Value>(key)));
  }

  async set(key: string, value: string, ttlMs?: number): Promise<void> {
    await this.#source.put(this.#stored(key), value, ttlMs);
  }

  async has(key: string): Promise<boolean> {
    const stored = this.#stored(key);
    return (await this.#source.use((bucket) => bucket.head(stored))) !== undefined;
  }

  delete(key: string): Promise<boolean> {
    return this.#source.delete(this.#stored(key));
  }

  async clear(): Promise<void> {
    const prefix = this.#namespace ? `${this.#namespace}:` : undefined;
    await this.#source.use((bucket) => bucket.clear({ prefix }));
  }

  async *iterator<Value>(namespace?: string): AsyncGenerator<[string, Awaited<Value>], void> {
    const prefix = namespace ? `${namespace}:` : '';
    const bucket = await this.#source.bucket();
    for await (const { key } of bucket.list({ prefix })) {
      const value = await bucket.get(key);
      const given = key.startsWith(prefix + UNPREFIXED) ? key.slice(prefix.length + 1) : key;
      if (value) yield [given, value.toString() as Awaited<Value>];
    }
  }

  /** Closes the store if this adapter opened it and no other uses it. */
  disconnect(): Promise<void> {
    return this.#source.close();
  }
}

export default KeyvBladefs;
