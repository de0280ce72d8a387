/** A store, or the tree under a view's root, as it was at one instant. */
import { type Op, wait } from '../../base/op.js';
import type { Transport } from '../../runtime/client/transport.js';
import { Session } from '../../vfs/session.js';
import { Bucket, type BucketOptions } from '../bucket.js';
import { createFs, type FileSystem } from '../fs/index.js';
import type { Codec, Encoding } from '../keys/encodings.js';
import type { WalkEntry, WalkOptions } from '../walk.js';
import { type Instant, SnapshotTransport } from './transport.js';

export class Snapshot {
  /** @internal */
  readonly session: Session;
  /** The instant, in milliseconds since 1970. */
  readonly timeMs: number;
  #fs: FileSystem | undefined;

  /** @internal */
  constructor(session: Session, timeMs: number) {
    this.session = session;
    this.timeMs = timeMs;
  }

  /** The calls of `node:fs`. Those that would change something get `EROFS`. */
  get fs(): FileSystem {
    this.#fs ??= createFs(this.session);
    return this.#fs;
  }

  /** A bucket that existed at the instant. */
  bucket(name: string, options: BucketOptions & { encoding: 'utf8' }): Promise<Bucket<string>>;
  // biome-ignore lint/suspicious/noExplicitAny: as with JSON.parse, unless the caller names a type.
  bucket<V = any>(name: string, options: BucketOptions & { encoding: 'json' | Codec<V> }): Promise<Bucket<V, V>>;
  bucket(name: string, options?: BucketOptions & { encoding?: 'buffer' }): Promise<Bucket>;
  bucket(name: string, options?: BucketOptions & { encoding?: Encoding }): Promise<unknown> {
    return Bucket.open(this.session, name, options);
  }

  /** Every name at and below `path`, with its attributes and a way to read it. */
  async *walk(path = '/', options?: WalkOptions): AsyncGenerator<WalkEntry> {
    yield* (await import('../walk.js')).walk(this.session, path, options);
  }

  /** Waits for the calls under way. An unnamed snapshot then gives back the space that it held. */
  close(): Promise<void> {
    return this.session.close();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}

/** By session, which every bucket, file and walk of a snapshot keeps alive. */
const unreachable = new FinalizationRegistry<() => void>((end) => end());

/** Made apart from the session, so that nothing which outlives the session refers to it. */
function ending(parent: Session, release: () => void): { end(): void; follow(session: WeakRef<Session>): void } {
  let unfollow: (() => void) | undefined;
  return {
    end(): void {
      unfollow?.();
      release();
    },
    follow(session): void {
      unfollow = parent.onClose(() => session.deref()?.close());
    },
  };
}

/** It closes when `parent` does. `release` is called once: when it is closed, or nothing refers to it any more. */
export function openSnapshot(parent: Session, instant: Instant, release: () => void): Snapshot {
  const life = ending(parent, release);
  const transport = new SnapshotTransport(parent.transport, instant, life.end);
  const session = new Session(transport, { ...parent.scope, root: { ...parent.root } });
  life.follow(new WeakRef(session));
  unreachable.register(session, transport.close.bind(transport));
  return new Snapshot(session, instant.timeMs);
}

/** Every client picks the same one, so that their requests share snapshots. */
export function leaderOf(transport: Transport): number {
  const partitions = transport.partitionIds();
  return partitions.find((partition) => transport.freeBytes(partition) >= 0) ?? partitions[0];
}

export function takeSnapshot(parent: Session): Promise<Snapshot> {
  const { transport } = parent;
  function* take(): Op<Snapshot> {
    const leader = leaderOf(transport);
    const { id, timeMs, partitions } = yield* wait(transport.send(leader, 'takeSnapshot', undefined));
    const release = (): void => void transport.send(leader, 'releaseSnapshot', { id });
    return openSnapshot(parent, { snapshot: { isNamed: false, id }, timeMs, partitions }, release);
  }
  return parent.run(parent.retrying(take));
}
