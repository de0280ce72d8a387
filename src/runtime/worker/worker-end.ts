/** A partition's end of one channel: a queue for the scheduler, and a caller for the engine. */
import type { Clock } from '../../base/clock.js';
import { CACHE_USERS } from '../../cache/arena-layout.js';
import type { Caller } from '../../partition/namespace/holds.js';
import {
  type Call,
  type PutRun,
  peekId,
  readCall,
  writeFailure,
  writeReply,
  writeRunReply,
} from '../../protocol/frames.js';
import { CALL_FIELDS, CALL_ISSUED } from '../../protocol/put-layout.js';
import { plainPutBytes } from '../../protocol/put-runs.js';
import type { PartitionStats } from '../../protocol/stats.js';
import type { RequestQueue } from '../../scheduler/lane.js';
import { isTenantStream, slotOf } from '../../scheduler/memory.js';
import { ChannelMemory, type ChannelOffer, type Role } from '../ipc/channel.js';
import { Doorbell } from '../ipc/doorbell.js';
import type { RingReader, RingWriter } from '../ipc/ring.js';
import type { Latency } from './latency.js';

export class WorkerEnd implements RequestQueue, Caller {
  readonly stream: number;
  readonly isTenant: boolean;
  readonly cacheUser: number;
  readonly role: Role;
  readonly thread: number;
  readonly nodeThread: number;
  readonly doorbell: Doorbell;
  readonly memory: ChannelMemory;
  /** The request at the head has met a lock. */
  blocked = false;
  /** The size of the head request, and of its reply if that has been sent. */
  headBytes = 0;
  headAnswered = false;
  /** The request at the head, once it is decoded. Its data lies in the ring until `finish`. */
  #head: Call | undefined;
  readonly #requests: RingReader;
  readonly #replies: RingWriter;
  readonly #latency: Latency;
  readonly #clock: Clock;
  readonly #completeStats: (stats: PartitionStats, brief: boolean) => PartitionStats;

  constructor(
    offer: ChannelOffer,
    latency: Latency,
    clock: Clock,
    completeStats: (stats: PartitionStats, brief: boolean) => PartitionStats,
  ) {
    this.stream = offer.stream;
    this.isTenant = isTenantStream(offer.stream);
    this.cacheUser = this.isTenant ? 1 + (slotOf(offer.stream) % (CACHE_USERS - 1)) : 0;
    this.role = offer.role;
    this.thread = offer.thread;
    this.nodeThread = offer.nodeThread;
    this.doorbell = new Doorbell(offer.doorbell);
    this.memory = new ChannelMemory(offer.memory);
    const rings = this.memory.workerRings(() => this.doorbell.ring());
    this.#requests = rings.requests;
    this.#replies = rings.replies;
    this.#latency = latency;
    this.#clock = clock;
    this.#completeStats = completeStats;
  }

  /** A client that does not take its replies gets no more service, so what waits for it stays bounded. */
  hasRequest(): boolean {
    return !this.blocked && !this.#replies.isBacklogged && this.#requests.peek() !== undefined;
  }

  issuedMs(): number {
    if (this.#head !== undefined) return this.#head.issuedMs;
    const input = this.#requests.peek();
    if (input === undefined || input.end - input.at < CALL_FIELDS) return 0;
    return input.view.getFloat64(input.at + CALL_ISSUED, true);
  }

  /** The plain puts that the requests start with, if they do, as they lie in the ring. */
  plainPuts(maxCount: number, maxBytes: number, maxValueBytes: number): Uint8Array | undefined {
    const requests = this.#requests;
    const { at } = requests;
    if (this.#head !== undefined || at < 0) return undefined;
    const length = plainPutBytes(requests.view, at, Math.min(maxBytes, requests.readyBytes), maxCount, maxValueBytes);
    return length === 0 ? undefined : requests.part(at, length);
  }

  /** Takes frames that `plainPuts` gave out of the ring. */
  finishPuts(bytes: number): void {
    this.#requests.dropFrames(bytes);
  }

  /** The request at the head, after `hasRequest`. One that is malformed is refused here. */
  head(): Call | undefined {
    if (this.#head !== undefined) return this.#head;
    const input = this.#requests.peek()!;
    const id = peekId(input);
    this.headBytes = input.end - input.at;
    this.headAnswered = false;
    try {
      this.#head = readCall(input);
    } catch (error) {
      this.#requests.drop();
      writeFailure(this.#replies.begin(), id, error);
      this.#send();
    }
    return this.#head;
  }

  finish(): void {
    this.#head = undefined;
    this.#requests.drop();
  }

  /** For a client that has left or died. */
  discardRings(): void {
    this.#requests.discard();
    this.#replies.discard();
  }

  /** Sends the replies that had found the ring full. */
  flush(): void {
    if (this.#replies.isBacklogged && this.#replies.flush()) this.doorbell.ring();
  }

  reply(call: Call, reply: unknown): void {
    const whole =
      call.type === 'stats' ? this.#completeStats(reply as PartitionStats, call.request?.brief === true) : reply;
    writeReply(this.#replies.begin(), call.id, call.type, whole);
    this.#answer(call);
  }

  fail(call: Call, error: unknown): void {
    this.#latency.errors++;
    writeFailure(this.#replies.begin(), call.id, error);
    this.#answer(call);
  }

  answerRun(run: PutRun, error: unknown): void {
    writeRunReply(this.#replies.begin(), run, error);
    this.#send();
    const { outcomes } = run;
    const latency = this.#latency;
    const nowMs = this.#clock.nowMs();
    for (let at = 1; at < outcomes.length; at += 2) latency.record(nowMs - outcomes[at]);
    if (error !== undefined) latency.errors += run.count;
  }

  #answer(call: Call): void {
    const length = this.#send();
    if (call === this.#head) {
      this.headBytes += length;
      this.headAnswered = true;
    }
    if (call.type !== 'stats') this.#latency.record(this.#clock.nowMs() - call.issuedMs);
  }

  #send(): number {
    const length = this.#replies.end();
    this.doorbell.ring();
    return length;
  }
}
