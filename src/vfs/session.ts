/** One client's use of a store, or of the tree under one directory: it runs operations, and ends when they have. */

import { coded, codeOf } from '../base/errors.js';
import { drive, Future, type Op, wait } from '../base/op.js';
import { queueMicrotask } from '../base/timers.js';
import type { Feature } from '../format/features.js';
import type { NodeError } from '../protocol/frames.js';
import { type NodeRef, ROOT_INO } from '../protocol/nodes.js';
import { NO_PARTITION, outageBehind } from '../protocol/relocate.js';
import type { PartitionStats } from '../protocol/stats.js';
import type { BranchOptions, Change, Space, Transport } from '../runtime/client/transport.js';
import { Files } from './files.js';
import { Names } from './names.js';
import { Ordering } from './ordering.js';

export type { Change };

/** Where a session is rooted, and the way there from the store's root. */
export interface Scope extends Pick<Change, 'directories' | 'names'> {
  root: NodeRef;
}

/** How often `retrying` repeats an operation that loses races: about half a minute at the longest back-off. */
const MAX_ATTEMPTS = 2000;
const EAGER_ATTEMPTS = 2;
const MAX_BACK_OFF_MS = 32;

const kept = new Set<Session>();

export class Session {
  readonly root: NodeRef;
  readonly files: Files;
  readonly names: Names;
  readonly scope: Scope;
  /** Notes in the manifest that a part of the format is about to be used. Only the store's owner can. */
  useFeature: ((feature: Feature) => void) | undefined;
  /** By bucket. A client's views share them, so that its writes to a key keep their order through any of them. */
  #orderings = new Map<number, Ordering>();
  readonly #closeListeners = new Set<() => unknown>();
  #owners: FinalizationRegistry<() => unknown> | undefined;
  #running = 0;
  #drained: Future | undefined;
  #closing: Promise<void> | undefined;
  #isOpen = true;
  #closedBy: Error | undefined;

  constructor(
    readonly transport: Transport,
    scope?: Scope,
  ) {
    const root = { partition: transport.config.rootPartition, ino: ROOT_INO };
    this.scope = scope ?? { root, directories: [], names: [] };
    this.root = this.scope.root;
    this.files = new Files(transport);
    this.names = new Names(transport, this.files);
  }

  /** A session under a directory. It holds that directory, which therefore stays, empty, if it is removed. */
  static *within(transport: Transport, scope: Scope): Op<Session> {
    const session = new Session(transport, { ...scope, root: { ...scope.root } });
    try {
      if (scope.root.ino !== ROOT_INO) yield* session.files.hold(session.root);
    } catch (error) {
      transport.close();
      throw codeOf(error) === 'ESTALE' ? coded('ENOENT', "the view's root has been removed") : error;
    }
    return session;
  }

  get readOnly(): boolean {
    return this.transport.readOnly;
  }

  get isOpen(): boolean {
    return this.#isOpen;
  }

  /** Whether it has no call under way, and holds no inode. */
  get isIdle(): boolean {
    return this.#running === 0 && this.files.holdsNothing;
  }

  get watched(): boolean {
    return this.transport.isWatched;
  }

  /** A session with queues and holds of its own, which closes when this one does. */
  *branch(options: BranchOptions, scope: Scope = this.scope): Op<Session> {
    const branch = yield* Session.within(yield* this.transport.branch(options), scope);
    return this.enlist(branch);
  }

  /** Makes another session a branch of this one. */
  enlist(branch: Session): Session {
    branch.useFeature = this.useFeature;
    branch.#orderings = this.#orderings;
    branch.onClose(this.#adopt(new WeakRef(branch), branch.transport));
    return branch;
  }

  /** Ends a branch when this session closes, or sooner if nothing can reach it. Gives the function that undoes this. */
  #adopt(branch: WeakRef<Session>, transport: Transport): () => void {
    const end = (): unknown => {
      forget();
      return branch.deref()?.close(this.#closedBy) ?? transport.close();
    };
    const undo = [this.onClose(end), this.whenUnreachable(branch.deref()!, end)];
    const forget = (): void => {
      for (const step of undo) step();
    };
    return forget;
  }

  /** Calls `free`, which must not refer to `owner`, once that is garbage. Gives the function that calls this off. */
  whenUnreachable(owner: object, free: () => unknown): () => void {
    this.#owners ??= new FinalizationRegistry((call) => void call());
    this.#owners.register(owner, free, free);
    return () => void this.#owners!.unregister(free);
  }

  /** For a session that another thread may rely on: it lasts until it is closed, reachable or not. */
  keep(): void {
    if (kept.has(this)) return;
    kept.add(this);
    this.onClose(() => kept.delete(this));
  }

  run<T>(op: Op<T>): Promise<T> {
    if (!this.#isOpen) return Promise.reject(this.#closedBy ?? closed());
    this.#running++;
    this.countCall();
    return new Promise((resolve, reject) => drive(op, resolve, reject, this.leave));
  }

  /** For a call that `run` does not drive: closing waits until it has called `leave`. Throws if it is too late. */
  enter(): void {
    if (!this.#isOpen) throw this.#closedBy ?? closed();
    this.#running++;
    this.countCall();
  }

  /** `run`, `enter` and `runSync` count their calls. One that a shortcut has answered must be counted with this. */
  countCall(): void {
    this.transport.countCall?.();
  }

  runSync<T>(op: Op<T>): T {
    if (!this.#isOpen) throw this.#closedBy ?? closed();
    this.countCall();
    return this.transport.runSync(op);
  }

  /** Yields to the event loop, if that is overdue. */
  *pause(): Op {
    const yielding = this.transport.eventLoopYield();
    if (yielding !== undefined) yield yielding;
  }

  /** Repeats an operation that loses to another's change. It gives up on an inode that is missing twice in a row. */
  *retrying<T>(attempt: () => Op<T>): Op<T> {
    const { transport } = this;
    for (let attempts = 1, goneIno = 0; ; attempts++) {
      try {
        return yield* attempt();
      } catch (error) {
        const code = codeOf(error);
        const isNewlyGone = code === 'ESTALE' && (error as NodeError).ino !== goneIno;
        if (isNewlyGone) goneIno = (error as NodeError).ino;
        if (!(isNewlyGone || code === 'EAGAIN' || code === 'EREMOTE') || attempts === MAX_ATTEMPTS)
          throw outageBehind(error) ?? error;
      }
      if (attempts <= EAGER_ATTEMPTS) continue;
      yield transport.sleep(transport.random() * Math.min(MAX_BACK_OFF_MS, 2 ** (attempts - EAGER_ATTEMPTS)));
    }
  }

  orderingOf(bucketIno: number): Ordering {
    const ordering = this.#orderings.get(bucketIno) ?? new Ordering();
    this.#orderings.set(bucketIno, ordering);
    return ordering;
  }

  /** Every partition's figures. One that cannot answer is reported as failed. */
  *partitionStats(): Op<PartitionStats[]> {
    const { transport } = this;
    const asked = transport.config.partitions.map(({ id, name }) => ({
      name,
      answer: transport.send(id, 'stats', undefined),
    }));
    const all: PartitionStats[] = [];
    for (const { name, answer } of asked) {
      try {
        all.push(yield* wait(answer));
      } catch (error) {
        if (codeOf(error) === 'ECLOSED') throw error;
        if (codeOf(error) === NO_PARTITION) continue;
        all.push({ name, state: 'failed', error: (error as Error).message, restarts: 0, streams: [] });
      }
    }
    return all;
  }

  /** Partitions without a capacity are taken to share their host's free space. */
  *space(): Op<Space> {
    const { tenant } = this.transport;
    if (tenant !== undefined) return yield* tenant.space(this.transport);
    const spaces = (yield* this.partitionStats()).flatMap(({ space }) => space ?? []);
    let freeBytes = Math.max(0, ...spaces.map(({ hostFreeBytes }) => hostFreeBytes));
    let totalBytes = freeBytes;
    for (const space of spaces) {
      const ownFreeBytes = space.freeBytes - space.hostFreeBytes;
      freeBytes += ownFreeBytes;
      totalBytes += space.capacityBytes ?? space.usedBytes + space.snapshotBytes + ownFreeBytes;
    }
    return { totalBytes, freeBytes };
  }

  /** `change` has the path from this session's root. */
  announce(change: Change): void {
    const { directories, names } = this.scope;
    const { type, ino } = change;
    this.transport.announce(
      names.length === 0
        ? change
        : { type, directories: directories.concat(change.directories), names: names.concat(change.names), ino },
    );
  }

  watch(listener: (change: Change) => void): () => void {
    return this.transport.watch(listener);
  }

  /** The listener is called when closing begins, and closing waits for its promise. Gives the function that removes it. */
  onClose(listener: () => unknown): () => void {
    if (this.#isOpen) this.#closeListeners.add(listener);
    else queueMicrotask(listener);
    return () => void this.#closeListeners.delete(listener);
  }

  /** Refuses new calls, lets those under way end, and frees whatever is still held. New calls get `cause`, if given. */
  close(cause?: Error): Promise<void> {
    if (this.#isOpen) this.#closedBy = cause;
    this.#isOpen = false;
    this.#closing ??= this.#close();
    return this.#closing;
  }

  async #close(): Promise<void> {
    await Promise.allSettled([...this.#closeListeners].map(async (listener) => listener()));
    if (this.#running > 0) {
      this.#drained = new Future();
      await new Promise<void>((resolve) => this.#drained!.onSettled(resolve));
    }
    this.transport.close();
  }

  readonly leave = (): void => {
    if (--this.#running === 0) this.#drained?.resolve();
  };
}

const closed = (): Error => coded('ECLOSED', 'the store or the view is closed');
