/** The bucket behind a key-value adapter: in a store that the caller has, or one that the adapter opens when used. */
import { resolve } from 'node:path';
import type { Bucket } from '../api/bucket.js';
import { open } from '../api/open.js';
import { checkEvict, checkKeys, type Evict, type OpenOptions } from '../api/options/options.js';
import type { Store } from '../api/store.js';
import { coded } from '../base/errors.js';
import type { Durability } from '../protocol/nodes.js';

/** A store, a view or a connection. */
export interface BucketOwner {
  bucket(name: string, options?: { evict?: Evict }): Promise<Bucket>;
}

export interface AdapterOptions {
  /** The folder of a store that the adapter opens on first use, and closes when it is disconnected or disposed. */
  dir?: string;
  /** Options for opening `dir`. */
  open?: OpenOptions;
  /** In place of `dir`: a store, view or connection, which stays the caller's to close. */
  store?: BucketOwner;
  /** The bucket's name. */
  bucket?: string;
  /** Keeps the bucket under a size, by dropping the least recently used entries. */
  evict?: Evict;
  /** What a write must survive before it resolves. Default: `'synced'`. */
  durability?: Durability;
}

interface SharedStore {
  opened: Promise<Store>;
  users: number;
}

/** A store opens only once, so adapters on one folder share it. The first one's options count. */
const stores = new Map<string, SharedStore>();

function acquire(dir: string, options?: OpenOptions): SharedStore {
  let shared = stores.get(dir);
  if (!shared || shared.users === 0) {
    const closed = shared?.opened.then((store) => store.close()).catch(() => {});
    shared = { opened: Promise.resolve(closed).then(() => open(dir, options)), users: 0 };
    stores.set(dir, shared);
  }
  shared.users++;
  return shared;
}

async function release(dir: string, shared: SharedStore): Promise<void> {
  if (--shared.users > 0) return;
  try {
    await (await shared.opened.catch(() => undefined))?.close();
  } finally {
    if (stores.get(dir) === shared) stores.delete(dir);
  }
}

export class BucketSource {
  readonly #options: AdapterOptions;
  readonly #dir?: string;
  readonly #name: string;
  readonly #calls = new Set<Promise<unknown>>();
  #bucket?: Promise<Bucket>;
  #shared?: SharedStore;
  /**
   * The latest work of `useAlone`. It is kept after it ends, so that no new call overtakes those that waited for it.
   */
  #alone?: Promise<void>;

  constructor(options: AdapterOptions, defaultName: string, ownKeys: string[] = []) {
    checkKeys(options, ['dir', 'open', 'store', 'bucket', 'evict', 'durability', ...ownKeys], 'options');
    const { dir, store, durability = 'synced' } = options ?? {};
    if (store === undefined ? typeof dir !== 'string' || !dir : dir !== undefined || !store?.bucket) {
      throw coded('EINVAL', "give either dir, a store's folder, or store, an open store or view");
    }
    if (durability !== 'synced' && durability !== 'written') {
      throw coded('EINVAL', "options.durability must be 'synced' or 'written'");
    }
    if (options.evict !== undefined) checkEvict(options.evict, 'options.evict');
    this.#options = options;
    this.#dir = dir && resolve(dir);
    this.#name = options.bucket ?? defaultName;
  }

  /** Opens on first use. A failure is not remembered: the lock that caused it may be gone by the next call. */
  bucket(): Promise<Bucket> {
    this.#bucket ??= this.#open();
    return this.#bucket;
  }

  async #open(): Promise<Bucket> {
    this.#shared = this.#dir ? acquire(this.#dir, this.#options.open) : undefined;
    try {
      return await (await (this.#shared?.opened ?? this.#options.store!)).bucket(this.#name, {
        evict: this.#options.evict,
      });
    } catch (error) {
      await this.#letGo().catch(() => {});
      throw error;
    }
  }

  /** Calls start in the order in which they were made, and `close` waits for them. */
  use<T>(work: (bucket: Bucket) => Promise<T>): Promise<T> {
    const bucket = this.bucket();
    return this.#track((this.#alone?.then(() => bucket) ?? bucket).then(work));
  }

  /** For work of many steps: it starts when earlier calls have ended, and later ones wait for it. */
  useAlone(work: (bucket: Bucket) => Promise<void>): Promise<void> {
    const bucket = this.bucket();
    const call = this.#track(
      Promise.allSettled([bucket, ...this.#calls])
        .then(() => bucket)
        .then(work),
    );
    const ended = call.catch(() => undefined);
    this.#alone = ended;
    return call;
  }

  #track<T>(call: Promise<T>): Promise<T> {
    const forget = () => this.#calls.delete(call);
    this.#calls.add(call);
    call.then(forget, forget);
    return call;
  }

  /** A time to live that has run out already removes the key. */
  put(key: string, value: Parameters<Bucket['put']>[1], ttlMs?: number): Promise<unknown> {
    if (ttlMs !== undefined && ttlMs < 0) return this.delete(key);
    const options = { ttlMs: ttlMs && ttlMs !== Infinity ? Math.ceil(ttlMs) : undefined };
    return this.use((bucket) => bucket.put(key, value, { ...options, durability: this.#options.durability }));
  }

  delete(key: string): Promise<boolean> {
    return this.use((bucket) => bucket.delete(key));
  }

  /** The next call opens the store again. */
  async close(): Promise<void> {
    await Promise.allSettled([this.#bucket, ...this.#calls]);
    await this.#letGo();
  }

  async #letGo(): Promise<void> {
    const shared = this.#shared;
    this.#bucket = this.#shared = undefined;
    if (shared) await release(this.#dir!, shared);
  }
}
