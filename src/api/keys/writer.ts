/** A bucket's writes: their arguments checked, their streams owned, and each run in its keys' order. */
import { isUint8Array } from 'node:util/types';
import type { ByteString } from '../../base/bytes.js';
import { coded } from '../../base/errors.js';
import { MAX_BATCH_BYTES, MAX_BATCH_OPERATIONS } from '../../base/limits.js';
import { type Op, spawn, waitAll } from '../../base/op.js';
import type { Committed } from '../../protocol/messages.js';
import { Abort } from '../../vfs/abort.js';
import { deletion, type KeyWrite, type WriteSettings } from '../../vfs/bucket/key-change.js';
import { clearShard } from '../../vfs/bucket/key-clear.js';
import { EVERY_KEY, isWithin, type KeyRange, narrowed } from '../../vfs/bucket/key-range.js';
import { asBucketError } from '../../vfs/bucket/key-reads.js';
import { putKey, writeBatch, writeKey } from '../../vfs/bucket/key-writes.js';
import { type Shard, shardOf } from '../../vfs/bucket/shards.js';
import { feed } from '../../vfs/feed.js';
import type { Ordering } from '../../vfs/ordering.js';
import { checkNotAborted } from '../../vfs/refusals.js';
import type { Session } from '../../vfs/session.js';
import * as given from '../options/key-arguments.js';
import { checkKeys, mustBe } from '../options/shapes.js';
import { isAsyncIterable, Upload, type UploadLimits } from '../upload.js';
import type { Coder } from './encodings.js';
import { type Update, update } from './updates.js';
import { ValueSource } from './value-source.js';

const WRITE_KEYS = ['durability', 'signal'];
const UPLOAD_KEYS = [...WRITE_KEYS, 'stallTimeoutMs'];
const DELETE_KEYS = ['ifVersion', ...WRITE_KEYS];
const VALUE_KEYS = ['metadata', 'ttlMs', 'ifVersion', 'ifAbsent'];
const PUT_KEYS = [...VALUE_KEYS, ...UPLOAD_KEYS];
const BATCH_KEYS = { put: ['type', 'key', 'value', ...VALUE_KEYS], delete: ['type', 'key', 'ifVersion'] };
const CLEAR_KEYS = [...given.BOUND_KEYS, ...WRITE_KEYS];
const UPDATE_KEYS = ['metadata', 'ttlMs', 'retries', ...WRITE_KEYS];
const SYNCED: WriteSettings = { synced: true };

function settingsOf(options: given.UploadOptions | undefined, allowed: string[], isAtomic = true): WriteSettings {
  if (options === undefined) return SYNCED;
  checkKeys(options, allowed, 'options');
  const signal = given.checkSignal(options.signal);
  checkNotAborted(signal);
  given.checkStallTimeout(options.stallTimeoutMs);
  const abort = signal && new Abort(signal, isAtomic);
  return { synced: given.checkDurability(options.durability), checkAborted: abort?.check, abort };
}

/** Turns a value of the call into what a write takes. */
type Take = (value: unknown) => KeyWrite['value'];

export interface WriterOptions {
  coder: Coder | undefined;
  stallTimeoutMs: number | undefined;
}

export class KeyWriter {
  readonly #session: Session;
  readonly #shards: Shard[];
  readonly #ordering: Ordering;
  readonly #coder: Coder | undefined;
  readonly #stallTimeoutMs: number | undefined;

  constructor(session: Session, shards: Shard[], ordering: Ordering, { coder, stallTimeoutMs }: WriterOptions) {
    this.#coder = coder;
    this.#session = session;
    this.#shards = shards;
    this.#ordering = ordering;
    this.#stallTimeoutMs = stallTimeoutMs;
  }

  put(key: string, value: unknown, options: given.PutOptions | undefined): Promise<{ version: number }> {
    try {
      const coder = this.#coder;
      if (options?.signal !== undefined) return this.#putWaiting(key, value, options);
      let bytes = value;
      if (coder !== undefined && !isAsyncIterable(value)) bytes = coder.encode(value);
      else if (typeof value === 'string') bytes = Buffer.from(value);
      if (!isUint8Array(bytes)) return this.#putWaiting(key, value, options);
      const settings = settingsOf(options, PUT_KEYS);
      const write = this.#putting(given.checkKey(key), options);
      write.value = bytes;
      return putKey(this.#session, this.#ordering, write, settings);
    } catch (error) {
      return Promise.reject(error);
    }
  }

  async delete(key: string, options: given.DeleteOptions | undefined): Promise<boolean> {
    const settings = settingsOf(options, DELETE_KEYS);
    const write = this.#deleting(given.checkKey(key), options?.ifVersion);
    const deleting = this.#ordering.run(write.name, writeKey(this.#session, write, settings));
    return (await this.#run(deleting, settings)).removed > 0;
  }

  async batch(operations: unknown, options: given.UploadOptions | undefined): Promise<{ version: number }> {
    const values = Array.isArray(operations) ? operations.map((operation) => operation?.value) : [];
    return this.#write(values, options, UPLOAD_KEYS, (take) => this.#writesOf(operations, take));
  }

  async clear(options: given.ClearOptions | undefined): Promise<number> {
    const settings = settingsOf(options, CLEAR_KEYS, false);
    const range = narrowed(EVERY_KEY, given.checkBounds(options));
    if (this.#session.readOnly) throw coded('EROFS', 'the store is open read-only');
    const covers = (name: ByteString): boolean => isWithin(range, name);
    return this.#run(this.#ordering.runOnEvery(covers, this.#clear(range, settings), settings.abort?.told), settings);
  }

  update(key: string, change: Update['change'], options: given.UpdateOptions | undefined): Promise<unknown> {
    try {
      const name = given.checkKey(key);
      if (typeof change !== 'function') throw mustBe("update's second argument", 'a function', change);
      const { synced } = settingsOf(options, UPDATE_KEYS);
      const { metadata, ttlMs, retries, signal } = options ?? {};
      if (this.#session.readOnly) throw coded('EROFS', 'the store is open read-only');
      return update(this.#session, this.#ordering, shardOf(this.#shards, name), name, {
        change,
        coder: this.#coder,
        metadata: metadata === undefined ? undefined : given.checkMetadata(metadata),
        ttlMs: ttlMs === undefined ? undefined : given.checkTtl(ttlMs),
        synced,
        retries: given.checkBound(retries, 'retries'),
        signal,
      });
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /** A put that has a stream to wait for, or a signal. */
  #putWaiting(key: string, value: unknown, options: given.PutOptions | undefined): Promise<{ version: number }> {
    return this.#write([value], options, PUT_KEYS, (take) => [
      { ...this.#putting(given.checkKey(key), options), value: take(value) },
    ]);
  }

  /** Owns the streams among `values` before anything can be refused, and ends those that it has not read to the end. */
  async #write(
    values: unknown[],
    options: given.UploadOptions | undefined,
    allowed: string[],
    writesOf: (take: Take) => KeyWrite[],
  ): Promise<{ version: number }> {
    const session = this.#session;
    const uploads = new Map(
      values.filter(isAsyncIterable).map((chunks) => [chunks as unknown, new Upload(session, chunks)]),
    );
    try {
      const settings = settingsOf(options, allowed);
      const limits: UploadLimits = {
        signal: options?.signal,
        stallTimeoutMs: options?.stallTimeoutMs ?? this.#stallTimeoutMs,
      };
      const writes = writesOf((value) => {
        const upload = uploads.get(value);
        if (upload === undefined)
          return (
            this.#coder?.encode(value) ??
            given.checkBytes(value, 'the value', 'a string, a Uint8Array or an async iterable of them')
          );
        const source = new ValueSource(upload, limits);
        return (node) => feed(session, node, source);
      });
      const names = writes.map(({ name }) => name);
      const commit = this.#commit(writes, names, settings, limits);
      const { version } = await this.#run(this.#ordering.runOnAll(names, commit, settings.abort?.told), settings);
      return { version };
    } finally {
      for (const upload of uploads.values()) upload.abandon();
    }
  }

  *#commit(writes: KeyWrite[], names: ByteString[], settings: WriteSettings, limits: UploadLimits): Op<Committed> {
    const session = this.#session;
    if (writes.length === 0) {
      yield* session.pause();
      return { version: 0, removed: 0 };
    }
    let endStall: (() => void) | undefined;
    limits.onSlow = () => {
      endStall ??= this.#ordering.stall(names);
    };
    try {
      return yield* writes.length === 1
        ? writeKey(session, writes[0], settings)
        : writeBatch(session, writes, settings);
    } finally {
      endStall?.();
    }
  }

  #run<T>(op: Op<T>, { abort }: WriteSettings): Promise<T> {
    const running = this.#session.run(op).catch((error) => Promise.reject(asBucketError(error)));
    return abort?.race(running) ?? running;
  }

  *#clear(range: KeyRange, settings: WriteSettings): Op<number> {
    const session = this.#session;
    const counts = yield* waitAll(this.#shards.map((shard) => spawn(clearShard(session, shard, range, settings))));
    return counts.reduce((sum, count) => sum + count, 0);
  }

  #deleting(name: ByteString, ifVersion: unknown): KeyWrite {
    return deletion(shardOf(this.#shards, name), name, given.checkCount(ifVersion, 'ifVersion'));
  }

  /** All of a put but its value. */
  #putting(name: ByteString, options: given.PutOptions | undefined): KeyWrite {
    const write = deletion(shardOf(this.#shards, name), name);
    if (options !== undefined) {
      write.metadata = given.checkMetadata(options.metadata);
      write.ttlMs = given.checkTtl(options.ttlMs);
      write.ifVersion = given.checkCount(options.ifVersion, 'ifVersion');
      write.ifAbsent = given.checkFlag(options.ifAbsent, 'ifAbsent');
      if (write.ifAbsent && write.ifVersion !== undefined)
        throw coded('EINVAL', 'ifAbsent and ifVersion exclude each other');
    }
    return write;
  }

  /** Of several operations on one key the last counts, under the condition of the first. */
  #writesOf(operations: unknown, take: Take): KeyWrite[] {
    if (!Array.isArray(operations)) throw mustBe('a batch', 'a list of operations', operations);
    if (operations.length > MAX_BATCH_OPERATIONS) {
      throw coded(
        'E2BIG',
        `a batch has at most ${MAX_BATCH_OPERATIONS} operations, and this one has ${operations.length}`,
      );
    }
    const writes = new Map<ByteString, KeyWrite>();
    let bytes = 0;
    for (const [index, operation] of (operations as given.BatchOperation[]).entries()) {
      const what = `operation ${index}`;
      if (operation?.type !== 'put' && operation?.type !== 'delete')
        throw mustBe(`the type of ${what}`, "'put' or 'delete'", operations[index]?.type);
      checkKeys(operation, BATCH_KEYS[operation.type], what);
      const name = given.checkKey(operation.key, `the key of ${what}`);
      const write =
        operation.type === 'put' ? this.#putting(name, operation) : this.#deleting(name, operation.ifVersion);
      if (operation.type === 'put') write.value = take(operation.value);
      const earlier = writes.get(name);
      if (earlier !== undefined && (write.ifAbsent || write.ifVersion !== undefined)) {
        throw coded('EINVAL', `${what} has a condition, which only the first operation on a key may have`);
      }
      writes.set(
        name,
        earlier === undefined ? write : { ...write, ifVersion: earlier.ifVersion, ifAbsent: earlier.ifAbsent },
      );
      bytes += name.length + write.metadata.length;
      if (bytes > MAX_BATCH_BYTES)
        throw coded('E2BIG', `the keys and metadata of a batch take at most ${MAX_BATCH_BYTES} bytes`);
    }
    return [...writes.values()];
  }
}
