/** A partition's end of one channel: a queue for the scheduler, and a caller for the engine. */
import { realClock } from '../../base/clock.js';
import type { Caller } from '../../partition/namespace/holds.js';
import { type Call, peekId, readCall, writeFailure, writeReply } from '../../protocol/frames.js';
import type { PartitionStats } from '../../protocol/stats.js';
import type { RequestQueue } from '../../scheduler/lane.js';
import { ChannelMemory, type ChannelOffer, type Role } from '../ipc/channel.js';
import { Doorbell } from '../ipc/doorbell.js';
import type { RingReader, RingWriter } from '../ipc/ring.js';
import type { Latency } from './latency.js';

export class WorkerEnd implements RequestQueue, Caller {
  readonly stream: number;
  readonly role: Role;
  readonly thread: number;
  readonly doorbell: Doorbell;
  /** The request at the head has met a lock. */
  blocked = false;
  /** The request at the head, after `hasRequest`. Its data lies in the ring until `finish`. */
  head: Call | undefined;
  /** The size of the head request, and of its reply if that has been sent. */
  headBytes = 0;
  headAnswered = false;
  readonly #memory: ChannelMemory;
  readonly #requests: RingReader;
  readonly #replies: RingWriter;
  readonly #latency: Latency;
  readonly #completeStats: (stats: PartitionStats) => PartitionStats;

  constructor(offer: ChannelOffer, latency: Latency, completeStats: (stats: PartitionStats) => PartitionStats) {
    this.stream = offer.stream;
    this.role = offer.role;
    this.thread = offer.thread;
    this.doorbell = new Doorbell(offer.doorbell);
    this.#memory = new ChannelMemory(offer.memory);
    const rings = this.#memory.workerRings(() => this.doorbell.ring());
    this.#requests = rings.requests;
    this.#replies = rings.replies;
    this.#latency = latency;
    this.#completeStats = completeStats;
  }

  get isClosed(): boolean {
    return this.#memory.isClosed;
  }

  /** A client that does not take its replies gets no more service, so what waits for it stays bounded. */
  hasRequest(): boolean {
    while (!this.blocked && !this.#replies.isBacklogged) {
      if (this.head !== undefined) return true;
      const input = this.#requests.peek();
      if (input === undefined) break;
      const id = peekId(input);
      this.headBytes = input.end - input.at;
      this.headAnswered = false;
      try {
        this.head = readCall(input);
      } catch (error) {
        this.#requests.drop();
        writeFailure(this.#replies.begin(), id, error);
        this.#send();
      }
    }
    return false;
  }

  issuedMs(): number {
    return this.head?.issuedMs ?? 0;
  }

  finish(): void {
    this.head = undefined;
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
    const whole = call.type === 'stats' ? this.#completeStats(reply as PartitionStats) : reply;
    writeReply(this.#replies.begin(), call.id, call.type, whole);
    this.#answer(call);
  }

  fail(call: Call, error: unknown): void {
    this.#latency.errors++;
    writeFailure(this.#replies.begin(), call.id, error);
    this.#answer(call);
  }

  #answer(call: Call): void {
    const length = this.#send();
    if (call === this.head) {
      this.headBytes += length;
      this.headAnswered = true;
    }
    if (call.type !== 'stats') this.#latency.record(Math.max(0, realClock.nowMs() - call.issuedMs));
  }

  #send(): number {
    const length = this.#replies.end();
    this.doorbell.ring();
    return length;
  }
}
