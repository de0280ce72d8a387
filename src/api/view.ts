/** A client of a store: its file system and its buckets, under one root and scheduled as one stream. */
import { isSharedArrayBuffer } from 'node:util/types';
import { coded } from '../base/errors.js';
import type { Op } from '../base/op.js';
import { missingFeatures } from '../base/platform/index.js';
import { Kind, type NodeRef } from '../protocol/nodes.js';
import type { StoreStats } from '../protocol/stats.js';
import { decodePolicy, livePin } from '../qos/policy.js';
import { Connection } from '../runtime/client/connection.js';
import type { SharedConnection, Transport } from '../runtime/client/transport.js';
import { Control } from '../runtime/ipc/control.js';
import { askEach } from '../vfs/each-partition.js';
import { edgesTo, find, resolve } from '../vfs/fs/paths.js';
import { call } from '../vfs/router.js';
import { type Scope, Session } from '../vfs/session.js';
import type { TraceOptions, TraceRecording } from './admin/trace.js';
import { Bucket, type BucketOptions } from './bucket.js';
import { createFs, type FileSystem } from './fs/index.js';
import type { Codec, Encoding } from './keys/encodings.js';
import { checkText } from './options/key-arguments.js';
import { checkIo, type IoOptions } from './options/options.js';
import { checkKeys, mustBe } from './options/shapes.js';
import type { Snapshot } from './snapshots/snapshot.js';
import { Tenants } from './tenants.js';
import type { TenantRef } from './tenants-transport.js';
import { type Transaction, type TransactionOptions, Transactions } from './transaction.js';
import type { WalkEntry, WalkOptions } from './walk.js';

export interface ViewOptions {
  /** A directory that exists. Default: the root. */
  root?: string;
  /** Default: best effort, at weight 1. */
  io?: IoOptions;
  /** What `stats()` and traces call its stream. */
  name?: string;
}

/** What `share()` gives: post it to a worker thread, and `connect` there. Its content is private. */
export interface Shared {
  readonly bladefs: unknown;
}

interface SharedContent {
  control?: SharedArrayBuffer;
  stream?: number;
  connection?: SharedConnection;
  scope: Scope;
  tenant: TenantRef | undefined;
}

const MAX_VIEW_NAME_BYTES = 64;

/** Kept, since an `import()` takes longer than a snapshot even when it has nothing to load. */
let snapshots: typeof import('./snapshots/snapshot.js') | undefined;

/** The partitions that a stream under this directory keeps to, unless that may be any. */
function* pinnedTo(session: Session, dir: NodeRef): Op<number[] | undefined> {
  const pin = livePin(session.transport.config, decodePolicy((yield* session.files.stat(dir)).policy));
  return pin === undefined ? undefined : [pin];
}

export class View {
  /** @internal */
  readonly session: Session;
  #fs: FileSystem | undefined;
  #tenants: Tenants | undefined;
  #transactions: Transactions | undefined;

  /** @internal */
  constructor(session: Session) {
    this.session = session;
  }

  /** @internal */
  static async join(shared: Shared, dial: (like: SharedConnection) => Promise<Transport>): Promise<View> {
    const { control, stream, connection: like, scope, tenant } = (shared?.bladefs ?? {}) as SharedContent;
    if (!isSharedArrayBuffer(control) && typeof like?.dir !== 'string')
      throw mustBe("connect's argument", "a store's folder or what share() gave", shared);
    const connection = like === undefined ? new Connection(new Control(control!), stream) : await dial(like);
    const session = new Session(
      tenant === undefined
        ? connection
        : new (await import('./tenants-transport.js')).TenantTransport(connection, tenant, true),
    );
    return new View(await session.run(Session.within(session.transport, scope)));
  }

  /** The calls of `node:fs`, on the store. */
  get fs(): FileSystem {
    this.#fs ??= createFs(this.session);
    return this.#fs;
  }

  /** The directory `/name` as a key-file store. It is made if it is missing. */
  bucket(name: string, options: BucketOptions & { encoding: 'utf8' }): Promise<Bucket<string>>;
  // biome-ignore lint/suspicious/noExplicitAny: as with JSON.parse, unless the caller names a type.
  bucket<V = any>(name: string, options: BucketOptions & { encoding: 'json' | Codec<V> }): Promise<Bucket<V, V>>;
  bucket(name: string, options?: BucketOptions & { encoding?: 'buffer' }): Promise<Bucket>;
  bucket(name: string, options?: BucketOptions & { encoding?: Encoding }): Promise<unknown> {
    return Bucket.open(this.session, name, options);
  }

  /**
   * Runs `work`, and makes all its writes or none, as if nothing else ran meanwhile. If something that it read changes
   * first, `work` runs again, so it must have no other effects.
   */
  transaction<T>(work: (tx: Transaction) => T | PromiseLike<T>, options?: TransactionOptions): Promise<T> {
    this.#transactions ??= new Transactions(this.session);
    return this.#transactions.run(work, options);
  }

  /** The store's tenants: their quotas, classes and usage. */
  get tenants(): Tenants {
    this.#tenants ??= new Tenants(this.session);
    return this.#tenants;
  }

  /** A view of a tenant's own root, under its quota and in its stream. It costs next to nothing while it is not used. */
  async tenant(name: string): Promise<View> {
    return new View(await this.tenants.enter(name));
  }

  /** A client confined to `root`, whose requests are scheduled as one stream. */
  async view(options: ViewOptions = {}): Promise<View> {
    checkKeys(options, ['root', 'io', 'name'], 'options');
    const { session } = this;
    const { root = '/', name } = options;
    const io = checkIo(options.io, 'options.io');
    if (options.io !== undefined) this.#refuseTenant('choose its class');
    if (name !== undefined) checkText(name, 'options.name', MAX_VIEW_NAME_BYTES);
    const branching = session.retrying(function* () {
      const found = yield* find(session, root);
      if (found.entry.kind !== Kind.directory) throw coded('ENOTDIR', `a view's root must be a directory: '${root}'`);
      const edges = edgesTo(found);
      const directories = [...session.scope.directories, ...edges.map(({ dir }) => dir.ino)];
      const names = [...session.scope.names, ...edges.map((edge) => edge.name)];
      const partitions = yield* pinnedTo(session, found.entry);
      return yield* session.branch({ io, name, partitions }, { root: found.entry, directories, names });
    });
    return new View(await session.run(branching));
  }

  /** Gives this view's stream another class and other ceilings, for the calls that are waiting too. */
  async setIo(io: IoOptions): Promise<void> {
    if (io === undefined) throw mustBe('io', 'an object', io);
    const checked = checkIo(io);
    this.#refuseTenant('choose its class');
    const { session } = this;
    await session.run(
      (function* () {
        const partitions = checked.class === 'reserved' ? yield* pinnedTo(session, session.root) : undefined;
        yield* call(session.transport, session.root, 'setIo', { io: checked, partitions });
      })(),
    );
  }

  /** A value to post to a worker thread, where `connect` makes a client of it. */
  share(): Shared {
    const { session } = this;
    if (!session.isOpen) throw coded('ECLOSED', 'the store or the view is closed');
    const { tenant } = session.transport;
    const content: SharedContent = {
      ...session.transport.share(),
      scope: session.scope,
      tenant: tenant && { root: tenant.root, pin: tenant.pin },
    };
    session.keep();
    return { bladefs: content };
  }

  /** The partition that holds a file's or a directory's data. */
  locate(path: string): Promise<{ partition: string }> {
    const { session } = this;
    return session.run(
      session.retrying(function* () {
        const entry = yield* resolve(session, path);
        yield* session.files.stat(entry);
        const partition = session.transport.config.partitions.find(({ id }) => id === entry.partition);
        if (partition === undefined) throw coded('EAGAIN', 'the file is being moved');
        return { partition: partition.name };
      }),
    );
  }

  /** Every name at and below `path`, with its attributes and a way to read it. Links below it are not followed. */
  async *walk(path = '/', options?: WalkOptions): AsyncGenerator<WalkEntry> {
    yield* (await import('./walk.js')).walk(this.session, path, options);
  }

  /** All that is under the root as it is now, read-only. It stays so while writes go on, until it is closed. */
  async snapshot(): Promise<Snapshot> {
    snapshots ??= await import('./snapshots/snapshot.js');
    return snapshots.takeSnapshot(this.session);
  }

  /** Makes every write that has been acknowledged survive a power cut. */
  sync(): Promise<void> {
    return this.session.run(this.#sync());
  }

  /** Counters and latencies, by partition and stream. */
  async stats(): Promise<StoreStats> {
    const { session } = this;
    const { tenant } = session.transport;
    const all = await session.run(session.partitionStats());
    if (tenant === undefined) return { partitions: all, missingFeatures: missingFeatures() };
    // Partitions are often named after their tenants, so one sees only those that have its files.
    const names = await session.run(tenant.partitionNames(session.transport));
    return { partitions: all.filter(({ name }) => names.includes(name)), missingFeatures: missingFeatures() };
  }

  /** Starts recording every stream's requests and device calls, for `bladefs trace` to draw. One runs at a time. */
  async trace(options?: TraceOptions): Promise<TraceRecording> {
    this.#refuseTenant('trace the store');
    return (await import('./admin/trace.js')).startTrace(this.session, options);
  }

  /** Waits for the calls under way, and closes the files and views that were opened through it. */
  close(): Promise<void> {
    return this.session.close();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  #refuseTenant(what: string): void {
    if (this.session.transport.tenant !== undefined) throw coded('EPERM', `a tenant cannot ${what}`);
  }

  *#sync(): Op {
    yield* askEach(this.session.transport, 'sync', { tidy: true });
  }
}
