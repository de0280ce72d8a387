/** `bladefs/unstorage`: a driver for unstorage that keeps its items in a bucket. */
import { types } from 'node:util';
import type { Driver } from 'unstorage';
import type { Bucket } from '../api/bucket.js';
import { asBuffer } from '../base/bytes.js';
import { coded } from '../base/errors.js';
import { type AdapterOptions, BucketSource } from './bucket-source.js';

export interface BladefsDriverOptions extends AdapterOptions {
  /** Seconds until an item expires, where `setItem` is given no `ttl` of its own. */
  ttl?: number;
}

type Value = Parameters<Bucket['put']>[1];

function rawValue(value: unknown): Value {
  if (types.isAnyArrayBuffer(value)) return Buffer.from(value);
  if (ArrayBuffer.isView(value)) return asBuffer(value);
  return (value instanceof Blob ? value.stream() : value) as Value;
}

function ttlMs(seconds: unknown): number | undefined {
  if (seconds === undefined || seconds === null) return undefined;
  const ms = typeof seconds === 'number' || typeof seconds === 'string' ? Number(seconds) * 1000 : Number.NaN;
  if (Number.isNaN(ms)) throw coded('EINVAL', `ttl must be a number of seconds, not ${String(seconds)}`);
  return ms;
}

/** A base is whole parts of a key: `app` holds `app:x`, and not `apple`. */
function prefixOf(base: string | undefined): string | undefined {
  return base && !base.endsWith(':') ? `${base}:` : base;
}

/** The bucket is `unstorage` unless named. `getInstance()` resolves to it. */
export default function bladefsDriver(options: BladefsDriverOptions): Driver<BladefsDriverOptions, Promise<Bucket>> {
  const source = new BucketSource(options, 'unstorage', ['ttl', 'driver']);
  const defaultTtlMs = ttlMs(options.ttl);

  async function set(key: string, value: unknown, { ttl }: { ttl?: unknown } = {}): Promise<void> {
    await source.put(key, rawValue(value), ttlMs(ttl) ?? defaultTtlMs);
  }

  return {
    name: 'bladefs',
    flags: { ttl: true },
    options,
    getInstance: () => source.bucket(),
    hasItem: async (key) => (await source.use((bucket) => bucket.head(key))) !== undefined,
    getItem: async (key) => (await source.use((bucket) => bucket.get(key)))?.toString() ?? null,
    getItemRaw: async (key) => (await source.use((bucket) => bucket.get(key))) ?? null,
    setItem: set,
    setItemRaw: set,
    removeItem: async (key) => void (await source.delete(key)),
    async getMeta(key) {
      const head = await source.use((bucket) => bucket.head(key));
      return head ? { mtime: new Date(head.mtimeMs), size: head.size, version: head.version } : null;
    },
    getKeys: (base) =>
      source.use(async (bucket) => {
        const keys: string[] = [];
        for await (const { key } of bucket.list({ prefix: prefixOf(base) })) keys.push(key);
        return keys;
      }),
    clear: async (base) => void (await source.use((bucket) => bucket.clear({ prefix: prefixOf(base) }))),
    dispose: () => source.close(),
  };
}
