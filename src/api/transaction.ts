/** `store.transaction`: runs a function until an attempt commits. */
import { fromByteString } from '../base/bytes.js';
import { coded } from '../base/errors.js';
import type { Op } from '../base/op.js';
import { MISS } from '../lookup/cache-reader.js';
import { describeKey } from '../vfs/bucket/key-reads.js';
import { escapeName } from '../vfs/fs/escape.js';
import { abortError, checkNotAborted } from '../vfs/refusals.js';
import type { Session } from '../vfs/session.js';
import type { Attempt } from '../vfs/transaction/attempt.js';
import { type CommitSettings, Commits } from '../vfs/transaction/commits.js';
import { Contender, type Turns } from '../vfs/transaction/contention.js';
import { Bucket, type BucketOptions } from './bucket.js';
import type { Codec, Encoding } from './keys/encodings.js';
import * as given from './options/key-arguments.js';
import { checkKeys, mustBe } from './options/shapes.js';
import { TransactionBucket } from './transaction-bucket.js';
import { Calls } from './transaction-calls.js';

export interface TransactionOptions extends given.WriteOptions {
  /** How often the function may run again after a conflict, before the call fails with ECONFLICT. Default: 100. */
  retries?: number;
}

const OPTION_KEYS = ['retries', 'durability', 'signal'];
const DEFAULT_RETRIES = 100;
const REMEMBERED_BUCKETS = 1024;

interface Opened {
  bucket: Bucket;
  options: BucketOptions | undefined;
}

function areAlike(a: object | undefined, b: object | undefined): boolean {
  if (a === undefined || typeof b !== 'object' || b === null) return a === b;
  for (const key in a) if (a[key as never] !== b[key as never]) return false;
  for (const key in b) if (!(key in a)) return false;
  return true;
}

/** What the function is given. It is of use until the function has returned. */
export class Transaction {
  readonly #calls: Calls;
  readonly #opened: Map<string, Opened>;

  /** @internal */
  constructor(calls: Calls, opened: Map<string, Opened>) {
    this.#calls = calls;
    this.#opened = opened;
  }

  /** As `store.bucket`. A bucket that is missing is made at once, and stays whatever becomes of the transaction. */
  bucket(name: string, options: BucketOptions & { encoding: 'utf8' }): Promise<TransactionBucket<string>>;
  // biome-ignore lint/suspicious/noExplicitAny: as with JSON.parse, unless the caller names a type.
  bucket<V = any>(
    name: string,
    options: BucketOptions & { encoding: 'json' | Codec<V> },
  ): Promise<TransactionBucket<V, V>>;
  bucket(name: string, options?: BucketOptions & { encoding?: 'buffer' }): Promise<TransactionBucket>;
  bucket(name: string, options?: BucketOptions & { encoding?: Encoding }): Promise<unknown> {
    const calls = this.#calls;
    const known = this.#opened.get(name);
    if (known === undefined || !calls.isQuick || !areAlike(known.options, options)) return this.#open(name, options);
    const [{ names, directories }] = Bucket.shardsOf(known.bucket);
    const entry = calls.session.names.cached(calls.session.root, names[0]);
    if (entry === MISS || entry?.ino !== directories[1]) return this.#open(name, options);
    return Promise.resolve(new TransactionBucket(calls, known.bucket));
  }

  async #open(name: string, options: BucketOptions | undefined): Promise<TransactionBucket> {
    const calls = this.#calls;
    const { session } = calls;
    calls.checkOpen();
    const known = this.#opened.get(name);
    if (known !== undefined && areAlike(known.options, options)) {
      const [{ names, directories }] = Bucket.shardsOf(known.bucket);
      const entry = await session.run(session.names.lookup(session.root, names[0]));
      if (entry?.ino === directories[1]) return new TransactionBucket(calls, known.bucket);
    }
    const bucket = await Bucket.open(session, name, options);
    if (this.#opened.size === REMEMBERED_BUCKETS) this.#opened.clear();
    this.#opened.set(name, { bucket, options: options && { ...options } });
    return new TransactionBucket(calls, bucket);
  }
}

/** Settles as `waiting` does, or with ABORT_ERR as soon as the signal fires. */
function unlessAborted<T>(waiting: T | PromiseLike<T>, signal: AbortSignal): Promise<T> {
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(abortError(signal));
    signal.addEventListener('abort', abort);
    Promise.resolve(waiting)
      .then(resolve, reject)
      .finally(() => signal.removeEventListener('abort', abort));
    if (signal.aborted) abort();
  });
}

/** The error of a transaction that has used up its retries. It names a key that has changed, if it finds one. */
function* exhaustion(session: Session, { reads }: Attempt, runs: number): Op<Error> {
  const message = `the transaction met a conflict ${runs === 1 ? 'on its only run' : `on each of its ${runs} runs`}`;
  for (const { isRead, shard, name, version } of reads.keys) {
    const currentVersion = isRead ? (yield* describeKey(session, shard, name))?.detail.inode.version : undefined;
    if (!isRead || (currentVersion ?? 0) === version) continue;
    const key = fromByteString(name);
    const error = coded('ECONFLICT', `${message}, last on the key ${JSON.stringify(key)}`);
    return Object.assign(error, { bucket: fromByteString(escapeName(shard.names[0])), key, currentVersion });
  }
  return coded('ECONFLICT', message);
}

/** The transactions of one store, view or connection. */
export class Transactions {
  readonly #session: Session;
  readonly #commits: Commits;
  readonly #turns: Turns = new Map();
  readonly #opened = new Map<string, Opened>();

  constructor(session: Session) {
    this.#session = session;
    this.#commits = new Commits(session);
  }

  async run<T>(work: (tx: Transaction) => T | PromiseLike<T>, options: TransactionOptions | undefined): Promise<T> {
    const session = this.#session;
    if (typeof work !== 'function') throw mustBe('a transaction', 'a function', work);
    checkKeys(options, OPTION_KEYS, 'options');
    const retries = options?.retries === undefined ? DEFAULT_RETRIES : given.checkBound(options.retries, 'retries');
    const signal = given.checkSignal(options?.signal);
    const settings: CommitSettings = {
      synced: given.checkDurability(options?.durability),
      checkAborted: signal && (() => checkNotAborted(signal)),
      rank: session.transport.dateMs() + session.transport.random(),
      hasClaim: false,
    };
    let contender: Contender | undefined;
    try {
      for (;;) {
        checkNotAborted(signal);
        const calls = new Calls(session, this.#commits, signal);
        const { attempt } = calls;
        attempt.contender = contender;
        let result: T | undefined;
        try {
          calls.checkOpen();
          const working = work(new Transaction(calls, this.#opened));
          result = await (signal === undefined ? working : unlessAborted(working, signal));
          const unfinished = calls.end();
          if (unfinished !== undefined) await (signal === undefined ? unfinished : unlessAborted(unfinished, signal));
        } catch (error) {
          calls.end();
          // A function that was told of a conflict may have turned that into any error.
          if (!attempt.isLost) throw error;
        }
        checkNotAborted(signal);
        if (!attempt.isLost) {
          if (attempt.failure !== undefined) throw attempt.failure;
          if (attempt.written.length === 0 || (await this.#commits.commit(attempt, settings))) return result as T;
        }
        contender ??= new Contender(session, this.#turns, settings.rank);
        if (contender.losses >= retries) throw await session.run(exhaustion(session, attempt, retries + 1));
        const recovering = session.run(contender.recoverFrom(attempt));
        await (signal === undefined ? recovering : unlessAborted(recovering, signal));
        settings.hasClaim = contender.hasClaim;
      }
    } finally {
      contender?.end();
    }
  }
}
