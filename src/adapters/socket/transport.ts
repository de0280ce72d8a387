/**
 * The transport of a client that reaches the store by its folder. Its requests go over the socket, wait while there is
 * no owner, and go straight to the partitions once this process is the owner.
 */

import { serialize } from 'node:v8';
import { realClock } from '../../base/clock.js';
import { Future, type Op, spawn, wait } from '../../base/op.js';
import type { StoreConfig } from '../../base/settings.js';
import { clearTimeout, dateMs, setTimeout } from '../../base/timers.js';
import type { CacheReader } from '../../lookup/cache-reader.js';
import type { MessageType, Reply, Request } from '../../protocol/messages.js';
import { clientPump } from '../../runtime/client/client-pump.js';
import type { BranchOptions, Change, HeldInodes, Transport } from '../../runtime/client/transport.js';
import { storeClosed } from '../../runtime/ipc/caller-end.js';
import type { IntakeWriter } from '../../runtime/ipc/intake-writer.js';
import type { Line } from './line.js';
import type { Branch, Remote } from './remote.js';
import { SocketCall } from './stamper.js';
import { RequestWindow } from './window.js';

/** Receipts that an owner does not drop within this time lapse by themselves. */
const GOODBYE_MS = 1000;

export class SocketTransport implements Transport, Branch {
  readonly clock = realClock;
  readonly random = Math.random;
  readonly dateMs = dateMs;
  readonly readOnly = false;
  /** For a view that is all that its connection was made for. */
  closesParent = false;
  readonly #remote: Remote;
  readonly #id: number;
  readonly #parent: SocketTransport | undefined;
  readonly #options: BranchOptions;
  readonly #children = new Set<SocketTransport>();
  /** Settles when an owner has first taken it on. */
  readonly #opened = new Future();
  #windows: (RequestWindow | undefined)[] = [];
  #held: HeldInodes | undefined;
  /** The line on which the owner knows it, or the rings that it has in place of one. */
  #line: Line | undefined;
  #local: Transport | undefined;
  /** The latest change of its stream's class, which the next owner is told too. */
  #lastIo: { partition: number; request: Request<'setIo'> } | undefined;
  /** Why it can no longer be used. */
  #failure: Error | undefined;

  constructor(remote: Remote, parent?: SocketTransport, options: BranchOptions = {}) {
    this.#remote = remote;
    this.#id = parent === undefined ? 0 : remote.nextTask();
    this.#parent = parent;
    this.#options = options;
  }

  get config(): StoreConfig {
    return this.#remote.config;
  }

  get isWatched(): boolean {
    return this.#remote.isWatched;
  }

  get isWaiting(): boolean {
    const isBusy = !this.#opened.settled || this.#windows.some((window) => window?.isEmpty === false);
    return isBusy || [...this.#children].some((child) => child.isWaiting);
  }

  partitionIds(): number[] {
    return this.config.partitions.map(({ id }) => id);
  }

  send<T extends MessageType>(
    partition: number,
    type: T,
    request: Request<T>,
    into?: Buffer,
    issuedMs: number = realClock.nowMs(),
  ): Future<Reply<T>> {
    if (this.#local !== undefined) return this.#local.send(partition, type, request, into, issuedMs);
    const call = new SocketCall(type, request, into, issuedMs);
    if (type === 'setIo') {
      call.onSettled(() => {
        if (!call.failed) this.#lastIo = { partition, request: request as Request<'setIo'> };
      });
    }
    this.#enqueue(partition, call);
    return call as Future<unknown> as Future<Reply<T>>;
  }

  cache(partition: number): CacheReader | undefined {
    return this.#local?.cache(partition);
  }

  intakeWriter(partition: number): IntakeWriter | undefined {
    return this.#local?.intakeWriter(partition);
  }

  countCall(): void {
    this.#local?.countCall?.();
  }

  freeBytes(partition: number): number {
    return this.#remote.freeBytes(partition);
  }

  nextInRotation(): number {
    return this.#remote.nextInRotation();
  }

  sleep(ms: number): Future {
    return clientPump.sleep(ms);
  }

  eventLoopYield(): Future | undefined {
    return clientPump.eventLoopYield(this);
  }

  runSync<T>(op: Op<T>): T {
    return clientPump.runSync(this.#local === undefined ? this.#remote.blocking(op) : op);
  }

  announce(change: Change): void {
    this.#remote.announce(change);
  }

  watch(listener: (change: Change) => void): () => void {
    return this.#remote.watch(listener);
  }

  keepHolds(held: HeldInodes): void {
    this.#held = held;
  }

  *branch(options: BranchOptions): Op<SocketTransport> {
    if (this.#failure !== undefined) throw this.#failure;
    const child = new SocketTransport(this.#remote, this, options);
    this.#children.add(child);
    if (this.#local !== undefined || this.#isOnLine) child.attach();
    else this.#remote.expectOwner();
    try {
      yield* wait(child.#opened);
    } catch (error) {
      child.close();
      throw error;
    }
    return child;
  }

  share(): ReturnType<Transport['share']> {
    const { dir, waitMs } = this.#remote.setup;
    return this.#local?.share() ?? { connection: { dir, waitMs, options: this.#streamOptions } };
  }

  /** Those of the nearest view that is a stream of its own. */
  get #streamOptions(): BranchOptions {
    const inherited =
      this.#parent === undefined || this.#options.io !== undefined ? this.#options : this.#parent.#streamOptions;
    return this.#lastIo === undefined ? inherited : { ...inherited, ...this.#lastIo.request };
  }

  close(): void {
    if (this.#parent === undefined) spawn(this.#hangUp());
    else {
      this.#parent.#children.delete(this);
      if (this.#isOnLine) this.#line!.tell({ type: 'close', branch: this.#id });
      this.end(storeClosed());
      if (this.closesParent) this.#parent.close();
    }
  }

  /** Has the present owner take it on, after its parent. */
  attach(): void {
    if (this.#local === undefined && this.#failure === undefined) spawn(this.#attach());
  }

  /** Fails the calls that wait for an owner. */
  giveUp(error: Error): void {
    if (this.#local !== undefined) return;
    const waiting = this.#takeAll();
    for (const child of [...this.#children]) child.giveUp(error);
    this.#opened.reject(error);
    for (const [, call] of waiting) call.reject(error);
  }

  /** Fails those, and all that follow. */
  end(error: Error): void {
    this.#failure ??= error;
    this.#local?.close();
    this.#line = this.#local = undefined;
    for (const child of [...this.#children]) child.end(error);
    this.giveUp(error);
  }

  get #isOnLine(): boolean {
    return this.#line !== undefined && this.#line === this.#remote.line;
  }

  /** Tells the partitions first that this client will send nothing again. */
  *#hangUp(): Op {
    const remote = this.#remote;
    const { client, stampers } = remote;
    const partitions = this.#isOnLine || this.#local !== undefined ? stampers.flatMap((_, at) => at) : [];
    const timer = setTimeout(() => remote.close(), GOODBYE_MS);
    yield* partitions.map((partition) => this.send(partition, 'dropReceipts', { client }));
    clearTimeout(timer);
    remote.close();
  }

  *#attach(): Op {
    const remote = this.#remote;
    const parent = this.#parent;
    const { line } = remote;
    let local = remote.local;
    const isLocal = local !== undefined;
    try {
      if (parent !== undefined && isLocal) local = yield* parent.#local!.branch(this.#options);
      else if (parent !== undefined) {
        const options = serialize(this.#options);
        yield* wait(line!.start({ type: 'branch', task: this.#id, parent: parent.#id, options }));
      }
    } catch (error) {
      // If the line has been lost, the next owner is asked.
      if (isLocal || line === remote.line) this.end(error as Error);
      return;
    }
    if (this.#failure !== undefined) {
      if (isLocal) local!.close();
      else line!.tell({ type: 'close', branch: this.#id });
      return;
    }
    const waiting = this.#takeAll();
    const children = [...this.#children];
    if (isLocal) this.#local = local;
    else this.#line = line;
    if (this.#lastIo !== undefined) this.send(this.#lastIo.partition, 'setIo', this.#lastIo.request);
    this.#holdAgain();
    for (const [partition, call] of waiting) if (call.type !== 'release') this.#resend(partition, call);
    for (const child of children) child.attach();
    // The holds that these were to end have gone with the old owner.
    for (const [, call] of waiting) if (call.type === 'release') call.resolve(undefined);
    this.#opened.resolve();
  }

  /** What cannot be held any more is ESTALE to the call that next needs it. */
  #holdAgain(): void {
    for (const [ino, holds] of this.#held ?? []) {
      for (const { partition, version } of holds) {
        const answer = this.send(partition, 'hold', { ino, holdsVersion: version !== 0 });
        answer.onSettled(() => {
          if (answer.failed || version === 0 || answer.result().version === version) return;
          this.send(partition, 'release', { ino, version: answer.result().version });
        });
      }
    }
  }

  #resend(partition: number, call: SocketCall): void {
    if (this.#local === undefined) return void this.#enqueue(partition, call);
    call.isQueued = false;
    const [remote, local] = [this.#remote, this.#local];
    function* sending(): Op {
      try {
        const stamp = call.sequence === 0 ? undefined : remote.stamp(partition, call);
        const request = stamp === undefined ? call.request : { ...(call.request as object), stamp };
        call.resolve(yield* wait(local.send(partition, call.type, request as never, call.into, call.issuedMs)));
      } catch (error) {
        call.reject(error);
      }
    }
    spawn(sending());
  }

  #enqueue(partition: number, call: SocketCall): void {
    if (this.#failure !== undefined) return void call.reject(this.#failure);
    this.#windows[partition] ??= new RequestWindow((next) => this.#transmit(partition, next));
    this.#windows[partition].push(call);
  }

  #transmit(partition: number, call: SocketCall): number | undefined {
    const remote = this.#remote;
    if (!this.#isOnLine) return void remote.expectOwner();
    return this.#line!.request(this.#id, partition, remote.isWatched, call, remote.stamp(partition, call));
  }

  #takeAll(): [partition: number, call: SocketCall][] {
    const windows = this.#windows;
    this.#windows = [];
    return windows.flatMap((window, at) => window!.takeAll().map((call): [number, SocketCall] => [at, call]));
  }
}
