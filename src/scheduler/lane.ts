/**
 * What the scheduler keeps for one queue of requests: its rank, the call at its head, and its recent sizes and pauses.
 */
import { BLOCK_BYTES } from '../base/limits.js';
import type { IoClass } from '../base/settings.js';
import { Priority, type StreamAccount } from './account.js';
import type { DiskCosts } from './costs.js';
import type { SweepEntry } from './elevator.js';
import { Activity, type Claim } from './gate.js';

/** One client's requests for one stream, served in order. */
export interface RequestQueue {
  readonly stream: number;
  hasRequest(): boolean;
  /** When the call that the head request belongs to began; the same for all its pieces. 0 if the client did not say. */
  issuedMs(): number;
}

export interface StreamCounters {
  requests: number;
  bytes: number;
  /** Calls of a reserved stream that completed after their deadline. */
  deadlineMisses: number;
}

/** What a partition keeps for a stream, however many clients share it. */
export interface LocalStream {
  readonly id: number;
  readonly name: string;
  io: IoClass;
  account: StreamAccount;
  /** The stream's edition when those two were read. */
  edition: number;
  readonly counters: StreamCounters;
  isOpen(): boolean;
}

/** One call of a reserved stream. */
export interface Call {
  readonly issuedMs: number;
  readonly deadlineMs: number;
  /** It began while its stream had tokens, so it keeps its priority even if they run out. */
  funded: boolean;
  missed: boolean;
  servedMs: number;
  bytes: number;
  paidBytes: number;
}

/** The requests that a lane has had since it was last chosen. */
export interface Run {
  startMs: number;
  requests: number;
  /** In requests and replies. */
  payloadBytes: number;
  /** From the device. */
  readBytes: number;
  /** Device reads that did not continue the lane's previous one. */
  jumps: number;
}

/** A stream whose requests average less than this is taken to be latency-sensitive. */
const LIGHT_BYTES = 16 * 1024;
/** Bounds how long data that was read ahead is remembered as paid for. */
const MAX_PREPAID_BYTES = 4 * 2 ** 20;
/** Each request is charged this much on top of its data, for its overhead. */
const REQUEST_BYTES = 2048;
const RECENT_CALLS = 64;
/** A stream that pauses for longer than this does not count as active during its pauses. */
const LONGEST_PAUSE_MS = 15_000;
/** Nor does one with more requests than this between pauses: a long sync would delay under 1% of them. */
const BURST_REQUESTS = 100;

export class Lane<Q extends RequestQueue = RequestQueue> implements Claim, SweepEntry {
  readonly queue: Q;
  local: LocalStream;
  priority: Priority = Priority.bestEffort;
  key = 0;
  lead = 0;
  call: Call | undefined;
  positionBytes = 0;
  /** Since when the head request has been waiting; -1 while there is none. */
  waitingSinceMs = -1;
  servedAtMs = 0;
  /** Whether its last read continued the one before. */
  sequential = false;
  readonly #costs: DiskCosts;
  /**
   * By time of issue, since the requests of concurrent calls arrive interleaved. Not an `lru-cache`, which takes 4 to
   * 8 ms to load, and `open` waits for a worker's start.
   */
  readonly #recentCalls = new Map<number, Call>();
  #meanRequestBytes = 0;
  /** From the end of one call to the start of the next. */
  #thinkMs = Number.POSITIVE_INFINITY;
  #lastIssuedMs = 0;
  #prepaidBytes = 0;
  #usualCallMs = 0;
  #usedDiskAtMs = Number.NEGATIVE_INFINITY;
  /** Its longest recent pause, when that ended, and how many requests have come since. */
  #pauseMs = 0;
  #pausedUntilMs = 0;
  #requestsSincePause = 0;

  constructor(queue: Q, local: LocalStream, costs: DiskCosts) {
    this.queue = queue;
    this.local = local;
    this.#costs = costs;
  }

  get stream(): number {
    return this.local.id;
  }

  get deadlineMs(): number {
    return this.call?.deadlineMs ?? Number.POSITIVE_INFINITY;
  }

  get isLight(): boolean {
    return this.#meanRequestBytes < LIGHT_BYTES;
  }

  /** How much care other streams owe it while it uses the disk. A stream of the idle class is owed none. */
  get activity(): Activity | undefined {
    const kind = this.local.io.class;
    if (kind === 'idle') return undefined;
    if (kind === 'realtime') return Activity.realtime;
    return kind === 'reserved' || this.isLight ? Activity.sensitive : Activity.any;
  }

  /** Until when the disk should idle for its next request. 0 unless it reads sequentially, with short gaps. */
  get expectedUntilMs(): number {
    const { anticipationMs } = this.#costs;
    return this.sequential && this.#thinkMs < anticipationMs ? this.servedAtMs + anticipationMs : 0;
  }

  /**
   * Notes that it uses the disk now, and gives until when others should expect it back. A realtime or reserved stream
   * that calls every few seconds would otherwise always find a long sync in its way.
   */
  activeUntilMs(nowMs: number): number {
    const pauseMs = nowMs - this.#usedDiskAtMs;
    this.#usedDiskAtMs = nowMs;
    const isOutdated = nowMs - this.#pausedUntilMs > 4 * this.#pauseMs || this.#requestsSincePause > BURST_REQUESTS;
    if ((pauseMs >= this.#pauseMs || isOutdated) && this.local.io.class !== 'best-effort') {
      this.#pauseMs = pauseMs <= LONGEST_PAUSE_MS ? pauseMs : 0;
      this.#pausedUntilMs = nowMs;
      this.#requestsSincePause = 0;
    }
    return nowMs + Math.max(this.#costs.activeMs, 2 * this.#pauseMs);
  }

  remainingMs(): number {
    return Math.max(this.#costs.pieceMs - this.#costs.accessMs, this.#usualCallMs - (this.call?.servedMs ?? 0));
  }

  noteWaiting(nowMs: number): void {
    if (this.waitingSinceMs >= 0) return;
    this.waitingSinceMs = nowMs;
    if (!this.#costs.seeks) return;
    const issuedMs = this.queue.issuedMs() || nowMs;
    if (issuedMs !== this.#lastIssuedMs) this.#thinkMs = issuedMs - this.servedAtMs;
    this.#lastIssuedMs = issuedMs;
  }

  /** Follows the lane's reads over the disk; true for a jump. A lone page of metadata does not break a sequence. */
  noteRead(positionBytes: number, lengthBytes: number): boolean {
    const jumped = positionBytes !== this.positionBytes;
    if (jumped && this.sequential && lengthBytes === BLOCK_BYTES) return true;
    this.sequential = !jumped;
    this.positionBytes = positionBytes + lengthBytes;
    return jumped;
  }

  /** Sets `priority`, `key` and `lead`, for the head request or, if there is none, for more of the last call. */
  rank(hasRequest: boolean, lastStream: number, nowMs: number): void {
    const { io, account } = this.local;
    if (io.class === 'reserved') {
      const call = hasRequest ? this.#headCall(io, nowMs) : this.call;
      if (call !== undefined && (call.funded || account.solventAtMs <= nowMs)) {
        this.priority = Priority.reserved;
        this.key = call.deadlineMs;
        this.lead = 0;
        return;
      }
    }
    this.priority = account.fairPriority;
    // Where a change of stream costs a seek, the stream under the head keeps it until it has used up its lead.
    const { seeks } = this.#costs;
    this.key = account.virtualMs - (seeks && this.sequential && lastStream === this.local.id ? account.lead : 0);
    this.lead = seeks ? 0 : account.lead;
  }

  count(requests: number, payloadBytes: number, readBytes: number): void {
    const { counters } = this.local;
    counters.requests += requests;
    counters.bytes += payloadBytes;
    this.#requestsSincePause += requests;
    // A short run is one sample of the mean, or the small requests around each large value would make it `isLight`.
    const weight = Math.min(1, Math.max(1 / 8, requests / 128));
    this.#meanRequestBytes += (Math.max(payloadBytes, readBytes) / requests - this.#meanRequestBytes) * weight;
  }

  charge(run: Run, nowMs: number): void {
    const { account } = this.local;
    const costs = this.#costs;
    // What was read ahead is paid for when it is read, and not again when it is asked for.
    const bytes = Math.max(run.readBytes, run.payloadBytes - this.#prepaidBytes);
    this.#prepaidBytes = Math.min(MAX_PREPAID_BYTES, this.#prepaidBytes + bytes - run.payloadBytes);
    this.count(run.requests, run.payloadBytes, run.readBytes);
    this.servedAtMs = nowMs;
    this.waitingSinceMs = -1;

    if (this.priority !== Priority.reserved) {
      account.spendTime((bytes + run.requests * REQUEST_BYTES) / costs.bytesPerMs + run.jumps * costs.accessMs);
    }
    const { call } = this;
    if (call === undefined) return;
    // Admission allowed for few seeks: scattered small reads would take the whole disk for a handful of tokens.
    const seekBytes = Math.min(costs.accessMs * costs.bytesPerMs, this.#bytesPerDeadline);
    const leastBytes = costs.seeks && run.jumps > 0 ? seekBytes : 0;
    call.bytes += bytes;
    const owedBytes = Math.max(0, Math.max(call.bytes, leastBytes) - call.paidBytes);
    account.spendTokens(owedBytes, this.priority === Priority.spare, call.issuedMs, nowMs);
    call.paidBytes += owedBytes;
    call.servedMs += nowMs - run.startMs;
    call.funded = this.priority === Priority.reserved;
    // A call that overdraws the token bucket ends here. Its remaining requests are a new call, with a later deadline.
    if (!account.isOverdrawn(nowMs)) return;
    this.#recentCalls.delete(call.issuedMs);
    this.#endCall();
  }

  /** For work that a caller did by itself under the lease. A reserved stream pays as for service beyond its rate. */
  chargeAfterwards(requests: number, bytes: number, nowMs: number): void {
    const { account, io, counters } = this.local;
    if (requests > 0) this.count(requests, bytes, 0);
    else counters.bytes += bytes;
    account.spendTime((bytes + requests * REQUEST_BYTES) / this.#costs.bytesPerMs);
    if (io.class === 'reserved') account.spendTokens(bytes, true, nowMs, nowMs);
  }

  /** The largest call that a reservation's deadline is promised for. */
  get #bytesPerDeadline(): number {
    const { io } = this.local;
    return io.class === 'reserved' ? Math.min(io.burstBytes, (io.bytesPerSecond * io.deadlineMs) / 1000) : 0;
  }

  #headCall(io: IoClass & { class: 'reserved' }, nowMs: number): Call {
    const issuedMs = this.queue.issuedMs() || this.waitingSinceMs;
    if (this.call?.issuedMs === issuedMs) return this.call;
    this.#endCall();
    this.call = this.#recentCalls.get(issuedMs);
    if (this.call !== undefined) return this.call;
    this.#usualCallMs ||= this.#costs.accessMs + this.#bytesPerDeadline / this.#costs.bytesPerMs;
    const deadlineMs = Math.max(Math.min(issuedMs, nowMs), this.local.account.solventAtMs) + io.deadlineMs;
    this.call = { issuedMs, deadlineMs, funded: false, missed: false, servedMs: 0, bytes: 0, paidBytes: 0 };
    if (this.#recentCalls.size === RECENT_CALLS) this.#recentCalls.delete(this.#recentCalls.keys().next().value!);
    this.#recentCalls.set(issuedMs, this.call);
    return this.call;
  }

  #endCall(): void {
    const servedMs = this.call?.servedMs ?? 0;
    // Quick to rise and slow to fall: an estimate that is too low misses deadlines.
    if (servedMs > 0) this.#usualCallMs = Math.max(servedMs, (3 * this.#usualCallMs + servedMs) / 4);
    this.call = undefined;
  }
}
