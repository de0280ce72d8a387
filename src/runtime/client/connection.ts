/** The transport of a client in the store's own process. */

import { realClock } from '../../base/clock.js';
import { type Future, type Op, wait } from '../../base/op.js';
import type { StoreConfig } from '../../base/settings.js';
import { dateMs } from '../../base/timers.js';
import type { CacheReader } from '../../lookup/cache-reader.js';
import type { MessageType, Reply, Request } from '../../protocol/messages.js';
import { following } from '../../protocol/relocate.js';
import { Ceilings } from '../../scheduler/ceilings.js';
import { STORE_STREAM, StreamTable } from '../../scheduler/streams.js';
import type { Role } from '../ipc/channel.js';
import type { Control } from '../ipc/control.js';
import { disksOf } from '../ipc/disks.js';
import type { IntakeWriter } from '../ipc/intake-writer.js';
import { RingLink } from '../ipc/ring-link.js';
import { threadId } from '../ipc/threads.js';
import { ChangeFeed } from './changes.js';
import { clientPump } from './client-pump.js';
import { Pacer } from './pacer.js';
import type { BranchOptions, Change, Transport } from './transport.js';

export class Connection extends RingLink implements Transport {
  readonly clock = realClock;
  readonly random = Math.random;
  readonly dateMs = dateMs;
  readonly #ceilings: Ceilings;
  #pacer: Pacer | undefined;
  #ownsStream = false;
  #feed: ChangeFeed | undefined;

  constructor(control: Control, stream: number = STORE_STREAM, role: Role = 'user') {
    super(control, clientPump, stream, role);
    this.#ceilings = new Ceilings(control.io, stream);
  }

  override send<T extends MessageType>(
    partition: number,
    type: T,
    request: Request<T>,
    into?: Buffer,
    issuedMs?: number,
  ): Future<Reply<T>> {
    const pacer = this.#pacing();
    if (pacer === undefined) return super.send(partition, type, request, into, issuedMs);
    return pacer.send(partition, type, request, into, issuedMs) as Future<Reply<T>>;
  }

  override cache(partition: number): CacheReader | undefined {
    const cache = super.cache(partition);
    const pacer = this.#pacing();
    if (pacer === undefined || cache === undefined) return cache;
    cache.meter = pacer;
    return pacer.allowsShortcuts ? cache : undefined;
  }

  override intakeWriter(partition: number): IntakeWriter | undefined {
    return this.#pacing() === undefined || this.cache(partition) ? super.intakeWriter(partition) : undefined;
  }

  countCall(): void {
    this.#pacing()?.countCall();
  }

  /** Nothing until the stream has had a ceiling, which any of its clients may give it. Upkeep is not held to one. */
  #pacing(): Pacer | undefined {
    if (this.#pacer === undefined && this.#ceilings.isPaced && this.role === 'user') this.#startPacing();
    return this.#pacer;
  }

  #startPacing(): void {
    this.#pacer = new Pacer(this.#ceilings, (partition, type, request, into, issuedMs) =>
      super.send(partition, type, request as never, into, issuedMs),
    );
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

  *branch({ io, name, partitions, upkeep, tenant }: BranchOptions): Op<Transport> {
    const { control } = this;
    const role = upkeep ? 'upkeep' : this.role;
    if (tenant !== undefined) {
      const root = { ...tenant };
      const joined = yield* following(this, root, () => wait(this.send(root.partition, 'joinTenant', root)));
      return new Connection(control, joined, role);
    }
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
    this.#pacer?.close();
    this.#feed?.leave();
    this.#feed = undefined;
  }
}
