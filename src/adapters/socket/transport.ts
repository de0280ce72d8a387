/** The transport of a client in another process than the store's. It has no cache to read, and cannot block. */

import { serialize } from 'node:v8';
import { realClock } from '../../base/clock.js';
import { coded } from '../../base/errors.js';
import { type Future, type Op, wait } from '../../base/op.js';
import type { StoreConfig } from '../../base/settings.js';
import { dateMs } from '../../base/timers.js';
import type { MessageType, Reply, Request } from '../../protocol/messages.js';
import { clientPump } from '../../runtime/client/client-pump.js';
import type { BranchOptions, Change, Transport } from '../../runtime/client/transport.js';
import { PendingCall, storeClosed } from '../../runtime/ipc/caller-end.js';
import type { Line } from './line.js';
import { packChange } from './values.js';

const WINDOW_CALLS = 128;
const WINDOW_BYTES = 1024 * 1024;

/**
 * One view's requests to one partition. Only a window of them is with the owner at a time. The rest wait here, not yet
 * encoded, where they are in no other view's way.
 */
class RequestWindow {
  readonly #send: (call: PendingCall) => number;
  #first: PendingCall | undefined;
  #last: PendingCall | undefined;
  #calls = 0;
  #bytes = 0;

  constructor(send: (call: PendingCall) => number) {
    this.#send = send;
  }

  push(call: PendingCall): void {
    call.isQueued = true;
    if (this.#last === undefined) this.#first = call;
    else this.#last.next = call;
    this.#last = call;
    this.#advance();
  }

  #advance(): void {
    while (this.#first !== undefined && this.#calls < WINDOW_CALLS && this.#bytes < WINDOW_BYTES) {
      const call = this.#first;
      this.#first = call.next;
      if (call.next === undefined) this.#last = undefined;
      call.next = undefined;
      call.isQueued = false;
      if (call.settled) continue;
      const bytes = this.#send(call) + (call.type === 'read' ? (call.request as Request<'read'>).length : 0);
      if (call.settled) continue;
      this.#calls++;
      this.#bytes += bytes;
      call.onSettled(() => {
        this.#calls--;
        this.#bytes -= bytes;
        this.#advance();
      });
    }
  }
}

export class SocketTransport implements Transport {
  readonly clock = realClock;
  readonly random = Math.random;
  readonly dateMs = dateMs;
  readonly readOnly = false;
  readonly #line: Line;
  readonly #branch: number;
  readonly #windows: (RequestWindow | undefined)[] = [];
  #closed = false;

  constructor(line: Line, branch = 0) {
    this.#line = line;
    this.#branch = branch;
  }

  get config(): StoreConfig {
    return this.#line.config;
  }

  get isWatched(): boolean {
    return this.#line.isWatched;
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
    const call = new PendingCall(type, request, into, issuedMs);
    this.#windows[partition] ??= new RequestWindow((next) => this.#transmit(partition, next));
    this.#windows[partition].push(call);
    return call as Future<unknown> as Future<Reply<T>>;
  }

  cache(): undefined {
    return undefined;
  }

  intakeWriter(): undefined {
    return undefined;
  }

  freeBytes(partition: number): number {
    return this.#line.freeBytes.get(partition) ?? -1;
  }

  nextInRotation(): number {
    return this.#line.nextInRotation();
  }

  sleep(ms: number): Future {
    return clientPump.sleep(ms);
  }

  eventLoopYield(): Future | undefined {
    return clientPump.eventLoopYield(this);
  }

  runSync(): never {
    throw coded('ENOTSUP', 'a connection to another process has no sync calls; use promises or callbacks');
  }

  announce(change: Change): void {
    this.#line.tell({ type: 'announce', ...packChange(change) });
  }

  watch(listener: (change: Change) => void): () => void {
    return this.#line.watch(listener);
  }

  *branch(options: BranchOptions): Op<Transport> {
    if (this.#closed) throw storeClosed();
    const parent = this.#branch;
    const { task, outcome } = this.#line.start((task) => ({
      type: 'branch',
      task,
      parent,
      options: serialize(options),
    }));
    yield* wait(outcome);
    return new SocketTransport(this.#line, task);
  }

  share(): never {
    throw coded('ENOTSUP', "a connection to another process cannot be shared; call connect with the store's folder");
  }

  close(): void {
    if (this.#closed) return;
    this.#closed = true;
    if (this.#branch === 0) this.#line.close(storeClosed());
    else this.#line.tell({ type: 'close', branch: this.#branch });
  }

  #transmit(partition: number, call: PendingCall): number {
    if (!this.#closed) return this.#line.request(this.#branch, partition, call);
    call.reject(storeClosed());
    return 0;
  }
}
