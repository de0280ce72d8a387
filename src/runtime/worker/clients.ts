/** The channels that a partition serves: it takes new ones in, and lets go of those whose client has left or died. */

import type { BroadcastChannel } from 'node:worker_threads';
import type { Clock } from '../../base/clock.js';
import type { IoClass } from '../../base/settings.js';
import { SCRATCH_AREA_COUNT } from '../../cache/arena-layout.js';
import type { Partition } from '../../partition/partition.js';
import type { PartitionStats, StreamStats } from '../../protocol/stats.js';
import type { StreamCounters } from '../../scheduler/lane.js';
import { isTenantStream } from '../../scheduler/memory.js';
import type { Scheduler } from '../../scheduler/scheduler.js';
import { StreamTable } from '../../scheduler/streams.js';
import { broadcast, listen, receive } from '../ipc/broadcast.js';
import { ChannelMemory, type ChannelOffer, cacheTopic, offersTopic, type Welcome } from '../ipc/channel.js';
import type { Control } from '../ipc/control.js';
import { hasDied } from '../ipc/threads.js';
import { ClosedStreams, streamStats } from './closed-streams.js';
import { Latency } from './latency.js';
import type { MirrorUpkeep } from './mirror-upkeep.js';
import { StreamCalls } from './stream-calls.js';
import { Tracer } from './tracer.js';
import { WorkerEnd } from './worker-end.js';

const ROLL_CALL_MS = 1000;
/** Of the tenants that have no channel here, this many keep their figures, which take 14 KiB each. */
const IDLE_TENANTS = 256;

export interface ClientsSetup {
  control: Control;
  id: number;
  /** This worker's status while it runs. */
  status: number;
  /** The kernel's id of the thread that opened the store, whose death ends the workers too. */
  ownerThread: number;
  cpus: number[] | undefined;
  clock: Clock;
  partition: Partition;
  scheduler: Scheduler<WorkerEnd | MirrorUpkeep>;
}

export class Clients {
  ends: WorkerEnd[] = [];
  /** When to call `refresh` at the latest. */
  rollCallAtMs = Number.POSITIVE_INFINITY;
  readonly tracer: Tracer;
  readonly streamCalls: StreamCalls;
  readonly #setup: ClientsSetup;
  readonly #streams: StreamTable;
  readonly #offers: BroadcastChannel;
  readonly #latencies = new Map<number, Latency>();
  readonly #scratchOwners: number[] = new Array(SCRATCH_AREA_COUNT).fill(-1);
  /** What is needed of each stream once it has closed, and can no longer be looked up. */
  readonly #known = new Map<number, { name: string; io: IoClass; counters: Partial<StreamCounters> }>();
  readonly #closed = new ClosedStreams();
  readonly #postedWrites = new Map<number, number>();
  /** Their streams, the longest idle first. */
  readonly #idleTenants = new Set<number>();
  readonly #spareLatencies: Latency[] = [];
  #arrivals = -1;
  #edition = 0;

  constructor(setup: ClientsSetup) {
    this.#setup = setup;
    this.tracer = new Tracer(setup.scheduler);
    this.streamCalls = new StreamCalls(setup);
    this.#streams = new StreamTable(setup.control.io);
    this.#offers = listen<ChannelOffer>(setup.control, offersTopic(setup.id), (offer) => this.#accept(offer));
  }

  /** Call it before each turn. */
  refresh(nowMs: number): void {
    const arrivals = this.#setup.control.get(this.#setup.id, 'arrivals');
    if (arrivals !== this.#arrivals) {
      this.#arrivals = arrivals;
      for (let offer = receive<ChannelOffer>(this.#offers); offer; offer = receive(this.#offers)) this.#accept(offer);
      this.rollCallAtMs = Math.min(this.rollCallAtMs, nowMs + ROLL_CALL_MS);
    }
    for (let i = 0, { ends } = this; i < ends.length; i++) {
      const end = ends[i];
      end.blocked = false;
      end.flush();
      if (end.memory.isClosed) this.#drop(end);
    }
    if (nowMs >= this.rollCallAtMs) this.#callRoll(nowMs);
    if (this.#edition !== this.#streams.edition) this.#followStreams();
  }

  /** Whether it is a client of a tenant that has been deleted. Such a client holds nothing, and is refused everything. */
  isRevoked(end: WorkerEnd): boolean {
    return end.isTenant && !this.#streams.isOpen(end.stream);
  }

  #followStreams(): void {
    const { scheduler, partition } = this.#setup;
    this.#edition = this.#streams.edition;
    scheduler.refresh();
    for (const end of this.ends) if (this.isRevoked(end)) partition.disconnect(end);
    for (const stream of this.#latencies.keys()) if (!this.#streams.isOpen(stream)) this.#forget(stream);
  }

  #forget(stream: number): void {
    const [tally, known] = [this.#latencies.get(stream), this.#known.get(stream)];
    if (tally !== undefined && known !== undefined) {
      const {
        name,
        io,
        counters: { bytes = 0, deadlineMisses = 0 },
      } = known;
      this.#closed.add(
        { stream, name, io, bytes, deadlineMisses, postedWrites: this.#postedWrites.get(stream) ?? 0 },
        tally,
      );
    }
    this.#known.delete(stream);
    this.#latencies.delete(stream);
    this.#postedWrites.delete(stream);
    this.#idleTenants.delete(stream);
    this.#setup.scheduler.forget(stream);
  }

  /** Charges the writes that clients have posted to their streams. */
  chargePosts(): void {
    for (const end of this.ends) this.#chargePostsOf(end);
  }

  #chargePostsOf(end: WorkerEnd): void {
    const { writes, bytes } = end.memory.takePosts();
    if (writes === 0) return;
    this.#postedWrites.set(end.stream, (this.#postedWrites.get(end.stream) ?? 0) + writes);
    this.#setup.scheduler.chargeAfterwards(end, writes, bytes);
  }

  close(): void {
    this.#offers.close();
    for (const end of this.ends) {
      if (end.memory.isClosed) end.discardRings();
      end.doorbell.ring();
    }
  }

  #accept(offer: ChannelOffer): void {
    const { control, status, partition, scheduler } = this.#setup;
    if (offer.status !== status) return;
    if (offer.role !== 'peer') {
      const scratchArea = this.#scratchAreaOf(offer.nodeThread);
      const welcome: Welcome = { ...partition.sharedMemory, scratchArea };
      if (offer.isWelcomed) new ChannelMemory(offer.memory).scratchArea = scratchArea;
      else broadcast(control, cacheTopic(offer.id), welcome);
    }
    const latency = this.#latencies.get(offer.stream) ?? this.#spareLatencies.pop()?.reset() ?? new Latency();
    this.#latencies.set(offer.stream, latency);
    this.#idleTenants.delete(offer.stream);
    const end = new WorkerEnd(offer, latency, this.#setup.clock, (stats, brief) =>
      this.#complete(stats, offer.stream, brief),
    );
    this.ends.push(end);
    scheduler.add(end);
    if (!this.#streams.isOpen(offer.stream)) return;
    const { name, io } = this.#streams.describe(offer.stream);
    this.#known.set(offer.stream, { name, io, counters: scheduler.countersOf(offer.stream) ?? {} });
  }

  /** A thread keeps its area for as long as it has a channel here. */
  #scratchAreaOf(nodeThread: number): number {
    const owners = this.#scratchOwners;
    let area = owners.indexOf(nodeThread, 1);
    if (area < 0) area = owners.findIndex((owner, at) => at > 0 && !this.ends.some((end) => end.nodeThread === owner));
    if (area > 0) owners[area] = nodeThread;
    return Math.max(0, area);
  }

  #drop(end: WorkerEnd): void {
    this.#chargePostsOf(end);
    this.ends = this.ends.filter((other) => other !== end);
    this.#setup.scheduler.remove(end);
    this.tracer.forget(end);
    this.#setup.partition.disconnect(end);
    end.discardRings();
    end.memory.release();
    if (!this.#streams.isOpen(end.stream)) this.#forget(end.stream);
    else if (end.isTenant && !this.ends.some(({ stream }) => stream === end.stream)) this.#idleTenants.add(end.stream);
    if (this.#idleTenants.size <= IDLE_TENANTS) return;
    const [longestIdle] = this.#idleTenants;
    if (this.#spareLatencies.length < IDLE_TENANTS) this.#spareLatencies.push(this.#latencies.get(longestIdle)!);
    this.#forget(longestIdle);
  }

  /** A worker that died is noticed when its successor arrives, so an idle store with no other threads never wakes. */
  #callRoll(nowMs: number): void {
    const others = this.ends.filter(({ thread }) => thread !== this.#setup.ownerThread);
    const dead = new Set([...new Set(others.map(({ thread }) => thread))].filter(hasDied));
    for (const thread of dead) {
      this.#streams.closeOwnedBy(thread);
      this.#setup.partition.forgetThread(thread);
    }
    for (const end of others) if (dead.has(end.thread)) this.#drop(end);
    this.rollCallAtMs = others.some(({ role }) => role !== 'peer') ? nowMs + ROLL_CALL_MS : Number.POSITIVE_INFINITY;
  }

  /** A tenant is told of its own stream, and of nothing that others have a part in. */
  #complete(stats: PartitionStats, asker: number, brief: boolean): PartitionStats {
    const { status, cpus, scheduler } = this.#setup;
    if (brief && !isTenantStream(asker)) return { ...stats, restarts: status - 1, cpus };
    this.chargePosts();
    const counters = scheduler.counters();
    for (const stream of this.#latencies.keys()) if (!this.#streams.isOpen(stream)) this.#forget(stream);
    const isShown = (stream: number): boolean =>
      isTenantStream(asker) ? stream === asker : this.#streams.isOpen(stream);
    const open = [...this.#latencies].filter(([stream]) => isShown(stream));
    const streams = open.map(([stream, tally]): StreamStats => {
      const { name, io } = this.#streams.describe(stream);
      const { bytes = 0, deadlineMisses = 0 } = counters.get(stream) ?? {};
      const postedWrites = this.#postedWrites.get(stream) ?? 0;
      return streamStats({ stream, name, io, bytes, deadlineMisses, postedWrites }, tally);
    });
    if (isTenantStream(asker)) return { name: stats.name, state: stats.state, restarts: status - 1, streams };
    const closedStreams = this.#closed.report();
    return { ...stats, restarts: status - 1, cpus, streams, ...(closedStreams.length > 0 && { closedStreams }) };
  }
}
