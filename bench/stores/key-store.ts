/** The one interface through which benchmarks drive bladefs and its peers. */

export interface KeyStore {
  /** On disk when it resolves. */
  put(key: string, value: Buffer): Promise<unknown>;
  /** A put that shares its sync with others, where `put` was set up for a lone caller. It is for filling. */
  putInGroup?(key: string, value: Buffer): Promise<unknown>;
  /** A copy that the caller owns. Only a store with an asynchronous read has it. */
  get?(key: string): Promise<Buffer | undefined>;
  /** The same, on the caller's thread. */
  getSync(key: string): Buffer | undefined;
  /** Reads into the caller's buffer. Only bladefs has it, and not in its first release. */
  getInto?(key: string, buffer: Buffer): Promise<{ bytesRead: number } | undefined>;
  /** The values of the keys that follow `after`, in order. */
  scan?(after: string, limit: number): Promise<Array<Buffer | undefined>>;
  /** Finishes the store's deferred work, such as a checkpoint. It is timed. */
  settle?(): unknown;
  close(): Promise<void>;
}

export interface KeyStoreOptions {
  cacheBytes: number;
  /** Says that puts never overlap and nothing else needs the thread, so a store may commit on it where that is faster. */
  loneCaller?: boolean;
  /** The size of the values to come, so that a store may choose its pages to suit. */
  valueBytes: number;
}

/** `directory` exists, and is the store's alone. */
export type OpenKeyStore = (directory: string, options: KeyStoreOptions) => Promise<KeyStore>;

/** Reads without blocking where the store can. */
export function read(store: KeyStore, key: string): Promise<Buffer | undefined> | Buffer | undefined {
  return store.get ? store.get(key) : store.getSync(key);
}
