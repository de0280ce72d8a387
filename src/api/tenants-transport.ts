/**
 * The transport of a tenant's view. All that it sends goes as the tenant's one stream, over a branch of another
 * transport. That branch is made at the first request and given back when it has lain idle, so a view that is not in use
 * has no ring, no reader of the cache and no place in a scheduler.
 */
import type { Clock } from '../base/clock.js';
import { coded, codeOf } from '../base/errors.js';
import { Future, type Op, spawn } from '../base/op.js';
import type { StoreConfig } from '../base/settings.js';
import { clearInterval, performance, setInterval } from '../base/timers.js';
import { decodeSettings, tenantDeleted } from '../format/accounts.js';
import type { CacheReader } from '../lookup/cache-reader.js';
import { type Amount, limitOf, minus } from '../protocol/accounts.js';
import type { Link } from '../protocol/link.js';
import type { MessageType, Reply, Request } from '../protocol/messages.js';
import { outageBehind } from '../protocol/relocate.js';
import type { BranchOptions, Change, HeldInodes, Space, Tenancy, Transport } from '../runtime/client/transport.js';
import type { IntakeWriter } from '../runtime/ipc/intake-writer.js';
import { type Part, partsOf, sumOf } from '../vfs/accounts.js';
import { call } from '../vfs/router.js';

/** A branch goes after one or two of these without use; or of the shorter, while the thread has a crowd of them. */
const IDLE_MS = 2000;
const CROWDED_IDLE_MS = 50;
const CROWD = 256;

export type TenantRef = Pick<Tenancy, 'root' | 'pin'>;

interface Waiting {
  answer: Future<unknown>;
  send(branch: Transport): Future<unknown>;
}

/** Those of this thread that have a branch, and may give it back. */
const attached = new Set<TenantTransport>();
let sweeper: NodeJS.Timeout | undefined;
let sweptAtMs = 0;

function sweep(): void {
  sweptAtMs = performance.now();
  for (const transport of attached) transport.detachIfIdle();
  if (attached.size > 0) return;
  clearInterval(sweeper);
  sweeper = undefined;
}

function* accountOf({ root }: Tenancy, link: Link): Op<{ limit: Amount; parts: Part[] }> {
  const { metadata } = yield* call(link, root, 'describe', { ino: root.ino });
  const limit = limitOf(decodeSettings(metadata)?.quota ?? {});
  return { limit, parts: yield* partsOf(link, root.ino, limit) };
}

function* partitionNames(this: Tenancy, transport: Transport): Op<string[]> {
  const { parts } = yield* accountOf(this, transport);
  const ids = [this.root.partition, ...parts.filter(({ used }) => used.files > 0).map(({ partition }) => partition)];
  return transport.config.partitions.filter(({ id }) => ids.includes(id)).map(({ name }) => name);
}

function* spaceOf(this: Tenancy, link: Link): Op<Space> {
  const { limit, parts } = yield* accountOf(this, link);
  const free = minus(limit, sumOf(parts, 'used'));
  return {
    totalBytes: limit.bytes,
    freeBytes: Math.max(0, free.bytes),
    totalFiles: limit.files,
    freeFiles: Math.max(0, free.files),
  };
}

export class TenantTransport implements Transport {
  readonly tenant: Tenancy;
  readonly clock: Clock;
  readonly #base: Transport;
  readonly #ownsBase: boolean;
  #branch: Transport | undefined;
  /** Set while the branch is being made. */
  #waiting: Waiting[] | undefined;
  #user: WeakRef<{ isIdle: boolean }> | undefined;
  /** Sync calls under way and open snapshots, which need this very branch. */
  #ties = 0;
  #uncountedCalls = 0;
  #wasUsed = false;
  #isClosed = false;
  #held: HeldInodes | undefined;

  constructor(base: Transport, { root, pin }: TenantRef, ownsBase = false) {
    this.tenant = { root: { ...root }, pin, space: spaceOf, partitionNames };
    this.clock = base.clock;
    this.#base = base;
    this.#ownsBase = ownsBase;
  }

  /** Without this the branch stays until `close`. */
  detachWhenIdle(user: WeakRef<{ isIdle: boolean }>): void {
    this.#user = user;
  }

  detachIfIdle(): void {
    if (!this.#wasUsed && this.#ties === 0 && this.#user!.deref()?.isIdle !== false) this.#detach();
    this.#wasUsed = false;
  }

  get config(): StoreConfig {
    return this.#base.config;
  }

  get readOnly(): boolean {
    return this.#base.readOnly;
  }

  get isWatched(): boolean {
    return this.#base.isWatched;
  }

  partitionIds(): number[] {
    return this.#base.partitionIds();
  }

  send<T extends MessageType>(
    partition: number,
    type: T,
    request: Request<T>,
    into?: Buffer,
    issuedMs?: number,
  ): Future<Reply<T>> {
    const answer =
      this.#branch?.send(partition, type, request, into, issuedMs) ??
      (this.#sendLater((branch) => branch.send(partition, type, request, into, issuedMs)) as Future<Reply<T>>);
    this.#wasUsed = true;
    if (type === 'takeSnapshot') answer.onSettled(() => void (answer.failed || this.#ties++));
    else if (type === 'releaseSnapshot') this.#ties--;
    return answer;
  }

  cache(partition: number): CacheReader | undefined {
    this.#wasUsed = true;
    return this.#branch?.cache(partition);
  }

  intakeWriter(partition: number): IntakeWriter | undefined {
    this.#wasUsed = true;
    return this.#branch?.intakeWriter(partition);
  }

  countCall(): void {
    if (this.#branch === undefined) this.#uncountedCalls++;
    else this.#branch.countCall?.();
  }

  freeBytes(partition: number): number {
    return this.#base.freeBytes(partition);
  }

  nextInRotation(): number {
    return this.#base.nextInRotation();
  }

  dateMs(): number {
    return this.#base.dateMs();
  }

  random(): number {
    return this.#base.random();
  }

  sleep(ms: number): Future {
    return this.#base.sleep(ms);
  }

  eventLoopYield(): Future | undefined {
    return (this.#branch ?? this.#base).eventLoopYield();
  }

  runSync<T>(op: Op<T>): T {
    this.#ties++;
    try {
      return this.#base.runSync(op);
    } finally {
      this.#ties--;
    }
  }

  announce(change: Change): void {
    this.#base.announce(change);
  }

  watch(listener: (change: Change) => void): () => void {
    const { ino } = this.tenant.root;
    return this.#base.watch((change) => void (change.directories.includes(ino) && listener(change)));
  }

  keepHolds(held: HeldInodes): void {
    this.#held = held;
  }

  // biome-ignore lint/correctness/useYield: it has nothing to wait for.
  *branch(_: BranchOptions): Op<Transport> {
    return new TenantTransport(this.#base, this.tenant);
  }

  share(): ReturnType<Transport['share']> {
    return this.#base.share();
  }

  close(): void {
    if (this.#isClosed) return;
    this.#isClosed = true;
    this.#detach();
    if (this.#ownsBase) this.#base.close();
  }

  #detach(): void {
    attached.delete(this);
    this.#branch?.close();
    this.#branch = undefined;
  }

  #sendLater(send: Waiting['send']): Future<unknown> {
    const waiting = { answer: new Future<unknown>(), send };
    if (this.#waiting !== undefined) this.#waiting.push(waiting);
    else {
      this.#waiting = [waiting];
      spawn(this.#attach(this.#waiting));
    }
    return waiting.answer;
  }

  *#attach(waiting: Waiting[]): Op {
    let branch: Transport | undefined;
    try {
      if (!this.#isClosed) branch = yield* this.#base.branch({ tenant: this.tenant.root });
      if (branch === undefined || this.#isClosed) throw coded('ECLOSED', 'the store or the view is closed');
    } catch (error) {
      branch?.close();
      this.#waiting = undefined;
      this.#uncountedCalls = 0;
      const cause = codeOf(error) === 'ESTALE' ? (outageBehind(error) ?? tenantDeleted()) : error;
      for (const { answer } of waiting) answer.reject(cause);
      return;
    }
    if (this.#held !== undefined) branch.keepHolds?.(this.#held);
    // Each request is paid for with one of the calls that began meanwhile, so that the first need not wait for all.
    for (const { answer, send } of waiting) {
      if (this.#uncountedCalls > 0) branch.countCall?.();
      this.#uncountedCalls = Math.max(0, this.#uncountedCalls - 1);
      if (!answer.settled) answer.follow(send(branch));
    }
    for (; this.#uncountedCalls > 0; this.#uncountedCalls--) branch.countCall?.();
    this.#waiting = undefined;
    this.#branch = branch;
    if (this.#isClosed) this.#detach();
    else if (this.#user !== undefined) this.#offerBranch();
  }

  #offerBranch(): void {
    if (attached.size >= CROWD && performance.now() - sweptAtMs >= CROWDED_IDLE_MS) sweep();
    attached.add(this);
    sweeper ??= setInterval(sweep, IDLE_MS).unref();
  }
}
