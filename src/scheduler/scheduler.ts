/**
 * A partition's scheduler. The worker serves requests in turns, and ends each turn with one commit:
 *
 *     while ((queue = scheduler.next())) { serve its head request; scheduler.served(bytes, replied); }
 *     commit; scheduler.endTurn();
 *     if the turn was empty and used no disk, sleep until a request comes, the gate wakes this partition, or `retryAtMs`
 *
 * A stream is the requests of one view, or of the store itself, and has an I/O class. A lane is one client's queue of a
 * stream's requests. The partitions on one disk take their places at its gate (gate.ts).
 *
 * Alone on its disk, a stream gets turns of any size. Beside others a turn is cut to a slice, and bulk work never
 * joins a turn whose commit a latency-sensitive stream is waiting for.
 *
 * A stream that no other contends with holds a lease: its callers may post writes and read the device by themselves, and
 * its syncs may run on another thread. All that is charged afterwards, and the lease ends when another stream is active.
 *
 * Most stores have one busy stream, and then there is nothing to decide. Such a lane goes solo for a while: it is served
 * without ranking, charging or a seat at the gate, until another lane has a request or another stream uses the disk.
 */
import type { Clock } from '../base/clock.js';
import type { DiskProfile, SchedulerPolicy } from '../base/settings.js';
import { Priority, StreamAccount } from './account.js';
import { Chooser } from './chooser.js';
import { DiskCosts } from './costs.js';
import { Activity, DiskGate } from './gate.js';
import { type Call, Lane, type LocalStream, type RequestQueue, type Run, type StreamCounters } from './lane.js';
import type { IoMemory } from './memory.js';
import { PEER_STREAM, STORE_STREAM, StreamTable } from './streams.js';
import { type TraceBuffer, TraceKind } from './trace.js';

export interface SchedulerOptions {
  memory: IoMemory;
  partition: number;
  /** From `diskId`. */
  disk: number;
  profile?: DiskProfile;
  /** With `fifo` nothing is sliced or held back for another's sake. */
  policy?: SchedulerPolicy;
  clock: Clock;
  /** Makes another partition look at the gate again. */
  wake(partition: number): void;
  /** Blocks until `wake` names this partition, a request comes or the time is up; not at all unless `stillBlocked()`. */
  pause(untilMs: number, stillBlocked: () => boolean): void;
}

/** A chosen lane keeps its place for a run of small requests, so that choosing costs little for each. */
const RUN_REQUESTS = 16;
const RUN_BYTES = 64 * 1024;
/** A lane stays solo for at most this long. A normal turn then tells the gate that its stream is still active. */
const SOLO_MS = 100;

/** A request whose time of completion is needed, for a deadline or a trace. */
interface TimedRequest {
  local: LocalStream;
  call: Call | undefined;
  issuedMs: number;
  startMs: number;
  bytes: number;
}

export class Scheduler<Q extends RequestQueue> {
  readonly costs: DiskCosts;
  /** While this is set, requests and device calls are recorded in it. */
  trace: TraceBuffer | undefined;
  readonly #options: SchedulerOptions;
  readonly #isFifo: boolean;
  readonly #clock: Clock;
  readonly #table: StreamTable;
  readonly #gate: DiskGate;
  readonly #chooser: Chooser<Q>;
  readonly #streams = new Map<number, LocalStream>();
  #edition = 0;

  /** The lane being served, or served last: commits and checkpoints are done in its name. */
  #lane: Lane<Q> | undefined;
  readonly #run: Run = { startMs: 0, requests: 0, payloadBytes: 0, readBytes: 0, jumps: 0 };
  #runLimit = 0;
  #runIsTimed = false;
  #issuedMs = 0;

  readonly #turnLanes = new Set<Lane<Q>>();
  readonly #uncommitted: TimedRequest[] = [];
  #turnBytes = 0;
  #turnActivity: Activity = Activity.any;
  #turnSyncs = 0;
  #turnUsedDisk = false;

  /** When the solo of `#lane` ends at the latest; 0 if it is not solo. */
  #soloUntilMs = 0;
  /** The gate's `switchedAtMs` as the solo began; -1 if its last turn used no disk, so the gate does not know of it. */
  #soloSwitchMs = -1;
  #soloRequests = 0;
  #soloBytes = 0;
  #soloTurnRequests = 0;

  constructor(options: SchedulerOptions) {
    this.#options = options;
    this.#isFifo = options.policy === 'fifo';
    this.#clock = options.clock;
    this.costs = new DiskCosts(options.profile);
    this.#table = new StreamTable(options.memory);
    this.#gate = new DiskGate(options.memory, options.disk, options.partition, this.costs, options.wake);
    this.#chooser = new Chooser(this.#gate, this.costs, options.policy);
  }

  add(queue: Q): void {
    this.#chooser.lanes.push(new Lane(queue, this.#local(queue.stream), this.costs));
  }

  remove(queue: Q): void {
    const { lanes } = this.#chooser;
    const index = lanes.findIndex((lane) => lane.queue === queue);
    if (index < 0) return;
    const [lane] = lanes.splice(index, 1);
    if (lane === this.#lane) {
      this.#endSolo(false);
      this.#runLimit = 0;
    }
    this.refresh();
  }

  /** Takes note of the streams that have closed or changed their class. Call it between turns. */
  refresh(): void {
    const table = this.#table;
    if (this.#edition === table.edition) return;
    this.#edition = table.edition;
    for (const local of this.#streams.values()) {
      if (!local.isOpen()) this.forget(local.id);
      else if (local.edition !== table.editionOf(local.id)) {
        this.#endSolo(false);
        Object.assign(local, this.#classOf(local.id));
        for (const lane of this.#chooser.lanes) if (lane.local === local) lane.call = undefined;
      }
    }
  }

  /** Drops what is kept for a stream that has closed, or has no queue here. */
  forget(stream: number): void {
    this.#streams.delete(stream);
    this.#gate.forget(stream);
  }

  /** When to call `next` again after an empty turn; Infinity if no request is being held back. */
  get retryAtMs(): number {
    return this.#chooser.retryAtMs;
  }

  get isSolo(): boolean {
    return this.#soloUntilMs !== 0;
  }

  /** Whether no stream but that of the latest work has been active on the disk lately. */
  get hasLease(): boolean {
    return this.#isUncontended(this.#clock.nowMs());
  }

  /** How many requests of the queue that `next` gave may be served as one. */
  get runRoom(): number {
    if (this.#soloUntilMs !== 0 || (this.trace === undefined && this.hasLease)) return Number.POSITIVE_INFINITY;
    return Math.max(1, this.#runLimit - this.#run.requests);
  }

  /** The queue whose head request goes next, or nothing if the turn is over. */
  next(): Q | undefined {
    if (this.#soloUntilMs === 0) return this.#choose();
    const { queue } = this.#lane!;
    const requests = this.#soloTurnRequests;
    if (requests % RUN_REQUESTS !== 0 && this.#turnBytes < RUN_BYTES && queue.hasRequest()) return queue;
    if (this.#chooser.hasRequestBeside(queue) || (requests === 0 && this.#clock.nowMs() > this.#soloUntilMs)) {
      this.#endSolo(requests > 0);
      this.#runLimit = 0;
      return this.#choose();
    }
    return queue.hasRequest() ? queue : undefined;
  }

  /** Whether a device call may skip the gate. If not, it goes between `enterDisk` and `noteDiskCall`. */
  hasDiskToItself(): boolean {
    if (this.#soloUntilMs === 0) return false;
    if (this.#gate.switchedAtMs === this.#soloSwitchMs) return true;
    this.#endSolo(true);
    return false;
  }

  #choose(): Q | undefined {
    const run = this.#run;
    const last = this.#lane;
    if (last !== undefined && run.requests < this.#runLimit && run.payloadBytes + run.readBytes < RUN_BYTES) {
      if (last.queue.hasRequest()) return last.queue;
    }
    const nowMs = this.#clock.nowMs();
    this.#endRun(nowMs);
    // A request that met a lock has nothing to commit, and must not keep out the one that would end the lock.
    const midTurn = this.#turnLanes.size > 0 && this.#turnBytes > 0;
    if (midTurn && this.#turnBytes >= this.sliceBytes(nowMs)) return undefined;

    const lane = this.#chooser.choose(last, nowMs);
    if (lane === undefined) {
      if (!midTurn && this.retryAtMs === Number.POSITIVE_INFINITY) this.#gate.leave();
      return undefined;
    }
    if (midTurn && lane.priority !== Priority.rescued && this.#wouldDelayCommit(lane)) return undefined;
    this.#beginRun(lane, nowMs);
    return lane.queue;
  }

  /** `bytes` is the size of the request and its reply; `replied` is false if the reply waits for the commit. */
  served(bytes: number, replied: boolean, requests = 1): void {
    if (this.#soloUntilMs !== 0) {
      this.#soloRequests += requests;
      this.#soloTurnRequests++;
      this.#soloBytes += bytes;
      this.#turnBytes += bytes;
      return;
    }
    const run = this.#run;
    const lane = this.#lane!;
    run.requests += requests;
    run.payloadBytes += bytes;
    if (!this.#runIsTimed) return;
    const timed = { local: lane.local, call: lane.call, issuedMs: this.#issuedMs, startMs: run.startMs, bytes };
    if (replied) this.#complete(timed, this.#clock.nowMs());
    else this.#uncommitted.push(timed);
  }

  /** Counts what a queue's client has done by itself under the lease. The work that follows is done in its name. */
  chargeAfterwards(queue: Q, requests: number, bytes: number): void {
    const lane = this.#chooser.lanes.find((each) => each.queue === queue);
    if (lane === undefined) return;
    const nowMs = this.#clock.nowMs();
    if (lane !== this.#lane && this.#turnLanes.size === 0) {
      this.#endSolo(false);
      this.#lane = lane;
    }
    lane.chargeAfterwards(requests, bytes, nowMs);
    if (lane.activity !== undefined) this.#gate.noteActive(lane.stream, lane.activity, lane.activeUntilMs(nowMs));
    const times = { queuedMs: nowMs, startMs: nowMs, endMs: nowMs, deadlineMs: 0 };
    this.trace?.add(
      { kind: TraceKind.request, stream: lane.stream, ...times, positionBytes: 0, bytes },
      lane.local.name,
    );
  }

  /** True if the turn used the disk. The worker must then take another before it sleeps, to leave the gate. */
  endTurn(): boolean {
    const usedDisk = this.#turnUsedDisk;
    if (this.#soloUntilMs !== 0) this.#soloTurnRequests = this.#turnBytes = 0;
    else if (this.#turnLanes.size > 0 || usedDisk) this.#settleTurn();
    return usedDisk;
  }

  #settleTurn(): void {
    const lanes = this.#turnLanes;
    const nowMs = this.#clock.nowMs();
    this.#endRun(nowMs);
    for (const timed of this.#uncommitted) this.#complete(timed, nowMs);
    const syncShareMs = (this.#turnSyncs * this.costs.syncMs) / lanes.size;
    for (const lane of lanes) {
      if (syncShareMs > 0 && lane.priority !== Priority.reserved) lane.local.account.spendTime(syncShareMs);
      if (!lane.local.isOpen()) lane.local = this.#local(STORE_STREAM);
    }
    if (this.#lane !== undefined && this.#turnUsedDisk) this.#noteActive(this.#lane, nowMs);
    // A partition keeps its seat from turn to turn only while its work reaches the disk.
    if (!this.#turnUsedDisk) this.#gate.leave();
    else if (this.#lane !== undefined && this.costs.seeks) this.#gate.await(this.#lane, nowMs);
    if (lanes.size === 1) this.#considerSolo(this.#lane!, nowMs);
    lanes.clear();
    this.#uncommitted.length = 0;
    this.#turnBytes = 0;
    this.#turnActivity = Activity.any;
    this.#turnSyncs = 0;
    this.#turnUsedDisk = false;
  }

  /** A slice: how much the current stream may write and sync at once. */
  sliceBytes(nowMs: number): number {
    const lane = this.#lane;
    const gate = this.#gate;
    const stream = lane?.stream ?? STORE_STREAM;
    if (this.#isFifo || this.#isUncontended(nowMs)) return Number.POSITIVE_INFINITY;
    const own = lane === undefined ? Activity.any : lane.activity;
    if (own === undefined) return this.costs.smallSliceBytes;
    const protectedKind = own === Activity.realtime ? Activity.realtime : Activity.sensitive;
    return gate.othersActive(stream, protectedKind, nowMs) ? this.costs.smallSliceBytes : this.costs.largeSliceBytes;
  }

  /**
   * Precedes every device call, and blocks while better work on another partition needs the disk. It gives up waiting
   * when this partition has a request of a better class itself, which would be stuck behind the call. A call that does
   * not reach the disk yet only takes the seat.
   */
  enterDisk(waits = true): void {
    const gate = this.#gate;
    const lane = this.#lane;
    let nowMs = this.#clock.nowMs();
    this.#turnUsedDisk = true;
    if (lane === undefined) return;
    if (waits && lane.priority !== Priority.rescued && gate.blocker(lane, nowMs) !== undefined) {
      const giveUpMs = nowMs + this.costs.starvationMs;
      const isBlocked = () =>
        gate.blocker(lane, this.#clock.nowMs()) !== undefined &&
        this.#chooser.bestWaitingPriority(lane) >= lane.priority;
      for (; nowMs < giveUpMs; nowMs = this.#clock.nowMs()) {
        gate.await(lane, nowMs);
        if (!isBlocked()) break;
        this.#options.pause(Math.min(giveUpMs, gate.blockerExpiresAtMs, nowMs + this.costs.claimTtlMs / 2), isBlocked);
      }
    }
    gate.hold(lane, nowMs);
    this.#noteActive(lane, nowMs);
  }

  /** Follows every device call. `queuedMs` and `startMs` are the times before and after `enterDisk`. */
  noteDiskCall(kind: TraceKind, positionBytes: number, bytes: number, queuedMs: number, startMs: number): void {
    const lane = this.#lane;
    if (kind === TraceKind.sync) this.#turnSyncs++;
    if (kind === TraceKind.read && lane !== undefined && this.#runLimit > 0) {
      this.#run.readBytes += bytes;
      if (lane.noteRead(positionBytes, bytes)) this.#run.jumps++;
      if (lane.priority === Priority.reserved) this.#chooser.sweepBytes = lane.positionBytes;
    }
    if (this.trace === undefined) return;
    const { id: stream, name } = lane?.local ?? this.#local(STORE_STREAM);
    const endMs = this.#clock.nowMs();
    this.trace.add({ kind, stream, queuedMs, startMs, endMs, positionBytes, bytes, deadlineMs: 0 }, name);
  }

  /** For a stream that has a queue here. The object goes on counting, and can still be read once the stream has closed. */
  countersOf(stream: number): Readonly<StreamCounters> | undefined {
    return this.#streams.get(stream)?.counters;
  }

  /** By stream id, for the streams that are open. */
  counters(): Map<number, StreamCounters> {
    this.#countSolo();
    const open = [...this.#streams.values()].filter((local) => local.isOpen());
    return new Map(open.map((local) => [local.id, { ...local.counters }]));
  }

  close(): void {
    this.#gate.close();
  }

  #isUncontended(nowMs: number): boolean {
    const stream = this.#lane?.stream ?? STORE_STREAM;
    // Requests between partitions are made for some stream, so they do not contend with that one.
    return !(stream === PEER_STREAM
      ? this.#gate.isShared(nowMs)
      : this.#gate.othersActive(stream, Activity.any, nowMs));
  }

  /** A solo skips the bookkeeping, so there is none where deadlines, the disk head or a trace must be followed. */
  #considerSolo(lane: Lane<Q>, nowMs: number): void {
    const isPlain = lane.priority === Priority.bestEffort || lane.priority === Priority.realtime;
    if (!isPlain || this.costs.seeks || this.trace !== undefined || this.retryAtMs !== Number.POSITIVE_INFINITY) return;
    if (!this.#chooser.lanes.includes(lane) || this.#chooser.hasRequestBeside(lane.queue)) return;
    if (!this.#gate.isAlone(lane.stream, nowMs)) return;
    this.#soloUntilMs = nowMs + SOLO_MS;
    this.#soloSwitchMs = this.#turnUsedDisk ? this.#gate.switchedAtMs : -1;
    this.#gate.leave();
  }

  /** With `midTurn`, the rest of the turn is ranked and charged as usual. */
  #endSolo(midTurn: boolean): void {
    if (this.#soloUntilMs === 0) return;
    this.#soloUntilMs = this.#soloTurnRequests = 0;
    this.#countSolo();
    if (midTurn) this.#beginRun(this.#lane!, this.#clock.nowMs());
  }

  #countSolo(): void {
    if (this.#soloRequests > 0) this.#lane!.count(this.#soloRequests, this.#soloBytes, 0);
    this.#soloRequests = this.#soloBytes = 0;
  }

  #local(stream: number): LocalStream {
    const { id, name } = this.#table.describe(stream);
    let local = this.#streams.get(id);
    if (local === undefined) {
      const counters = { requests: 0, bytes: 0, deadlineMisses: 0 };
      local = { id, name, ...this.#classOf(id), counters, isOpen: () => this.#table.isOpen(id) };
      this.#streams.set(id, local);
    }
    return local;
  }

  #classOf(id: number): Pick<LocalStream, 'io' | 'account' | 'edition'> {
    const edition = this.#table.editionOf(id);
    const { io } = this.#table.describe(id);
    return {
      io,
      edition,
      account: new StreamAccount(this.#options.memory, this.#gate.disk, id, io, this.costs.leadMs),
    };
  }

  #wouldDelayCommit(lane: Lane<Q>): boolean {
    if (this.#isFifo || (this.#turnLanes.has(lane) && this.#turnLanes.size === 1)) return false;
    if (this.#turnActivity === Activity.realtime) return lane.activity !== Activity.realtime;
    return this.#turnActivity === Activity.sensitive && (lane.activity ?? Activity.any) === Activity.any;
  }

  #beginRun(lane: Lane<Q>, nowMs: number): void {
    const isTimed = lane.call !== undefined || this.trace !== undefined;
    this.#lane = lane;
    this.#runIsTimed = isTimed;
    this.#run.startMs = nowMs;
    this.#runLimit = isTimed || this.#isFifo || lane.priority === Priority.rescued ? 1 : RUN_REQUESTS;
    if (isTimed) this.#issuedMs = lane.queue.issuedMs() || lane.waitingSinceMs;
    this.#turnLanes.add(lane);
    this.#turnActivity = Math.max(this.#turnActivity, lane.activity ?? Activity.any) as Activity;
    if (this.#gate.isSeated) this.#gate.hold(lane, nowMs);
  }

  #endRun(nowMs: number): void {
    const run = this.#run;
    this.#runLimit = 0;
    if (run.requests === 0) return;
    const lane = this.#lane!;
    lane.charge(run, nowMs);
    this.#turnBytes += Math.max(run.payloadBytes, run.readBytes);
    if (this.#turnUsedDisk) this.#noteActive(lane, nowMs);
    run.requests = run.payloadBytes = run.readBytes = run.jumps = 0;
  }

  #noteActive(lane: Lane<Q>, nowMs: number): void {
    const { activity } = lane;
    // Upkeep between turns is charged to the last lane, but does not mean that its stream is active.
    if (activity === undefined || lane.stream === PEER_STREAM || this.#turnLanes.size === 0) return;
    this.#gate.noteActive(lane.stream, activity, lane.activeUntilMs(nowMs));
    if (activity === Activity.any) this.#gate.noteBulk(nowMs);
  }

  #complete({ local, call, issuedMs, startMs, bytes }: TimedRequest, endMs: number): void {
    const missed = call !== undefined && !call.missed && endMs > call.deadlineMs;
    if (missed) {
      call.missed = true;
      local.counters.deadlineMisses++;
    }
    this.trace?.add(
      {
        kind: missed ? TraceKind.missedRequest : TraceKind.request,
        stream: local.id,
        queuedMs: Math.min(issuedMs, startMs),
        startMs,
        endMs,
        positionBytes: 0,
        bytes,
        deadlineMs: call?.deadlineMs ?? 0,
      },
      local.name,
    );
  }
}
