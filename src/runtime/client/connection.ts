/** The transport of a client in the store's own process. */

import { realClock } from '../../base/clock.js';
import type { Future, Op } from '../../base/op.js';
import type { StoreConfig } from '../../base/settings.js';
import { dateMs } from '../../base/timers.js';
import { STORE_STREAM, StreamTable } from '../../scheduler/streams.js';
import type { Role } from '../ipc/channel.js';
import type { Control } from '../ipc/control.js';
import { disksOf } from '../ipc/disks.js';
import { RingLink } from '../ipc/ring-link.js';
import { threadId } from '../ipc/threads.js';
import { ChangeFeed } from './changes.js';
import { clientPump } from './client-pump.js';
import type { BranchOptions, Change, Transport } from './transport.js';

export class Connection extends RingLink implements Transport {
  readonly clock = realClock;
  readonly random = Math.random;
  readonly dateMs = dateMs;
  #ownsStream = false;
  #feed: ChangeFeed | undefined;

  constructor(control: Control, stream: number = STORE_STREAM, role: Role = 'user') {
    super(control, clientPump, stream, role);
  }

  get config(): StoreConfig {
    return this.control.config;
  }

  get readOnly(): boolean {
    return this.control.readOnly;
  }

  get isWatched(): boolean {
    return this.control.isWatched;
  }

  freeBytes(partition: number): number {
    return this.control.freeBytes(partition);
  }

  nextInRotation(): number {
    return this.control.count('rotation');
  }

  sleep(ms: number): Future {
    return clientPump.sleep(ms);
  }

  eventLoopYield(): Future | undefined {
    return clientPump.eventLoopYield(this);
  }

  runSync<T>(op: Op<T>): T {
    return clientPump.runSync(op);
  }

  announce(change: Change): void {
    this.#feed ??= ChangeFeed.join(this.control);
    this.#feed.announce(change);
  }

  watch(listener: (change: Change) => void): () => void {
    this.#feed ??= ChangeFeed.join(this.control);
    return this.#feed.watch(listener);
  }

  *branch({ io, name, partitions, upkeep }: BranchOptions): Op<Transport> {
    const { control } = this;
    const role = upkeep ? 'upkeep' : this.role;
    if (io === undefined) return new Connection(control, this.stream, role);
    const disks = disksOf(this.config.partitions.filter(({ id }) => partitions?.includes(id) ?? true));
    const stream = new StreamTable(control.io).open({ io, name, owner: threadId, disks }, realClock.nowMs());
    const branch = new Connection(control, stream, role);
    branch.#ownsStream = true;
    return branch;
  }

  share(): { control: SharedArrayBuffer; stream: number } {
    return { control: this.control.buffer, stream: this.stream };
  }

  override close(): void {
    if (this.#ownsStream) new StreamTable(this.control.io).close(this.stream);
    super.close();
    this.#feed?.leave();
    this.#feed = undefined;
  }
}
