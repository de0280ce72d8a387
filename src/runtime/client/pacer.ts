/**
 * Holds one client to its stream's ceilings. Requests that are not covered yet wait here, in their order and not yet
 * encoded, and meanwhile the client neither reads the cache nor posts.
 *
 * Data that is written is paid for before it is sent. Data that is read is paid for before it is handed over, since only
 * then is its length known, and a window bounds how many such replies there are.
 */
import { NO_BYTES } from '../../base/bytes.js';
import { realClock } from '../../base/clock.js';
import { Future, type Op, spawn } from '../../base/op.js';
import type { Meter } from '../../lookup/cache-reader.js';
import { type MessageType, messages, type Request } from '../../protocol/messages.js';
import type { Ceilings } from '../../scheduler/ceilings.js';
import { PendingCall, storeClosed } from '../ipc/caller-end.js';
import { clientPump } from './client-pump.js';

type Send = (
  partition: number,
  type: MessageType,
  request: unknown,
  into?: Buffer,
  issuedMs?: number,
) => Future<unknown>;

const READ_WINDOW = 32;
/** A wait looks this often whether the ceilings have changed. */
const LOOK_MS = 50;
/** These change or report on the stream, and must not wait behind its calls. */
const NEVER_WAITS: ReadonlySet<MessageType> = new Set(['setIo', 'joinTenant', 'admitTenant', 'stats']);
/** These are only ever a part of some call. */
const NO_CALLS: ReadonlySet<MessageType> = new Set(['lookup', 'release']);

class HeldCall extends PendingCall {
  partition = 0;
  /** The calls that began since the request before it. */
  calls = 0;
}

/** The file data in a request or a reply. */
function dataBytesIn(value: unknown): number {
  if (typeof value !== 'object' || value === null) return 0;
  if (ArrayBuffer.isView(value)) return value.byteLength;
  let bytes = 0;
  for (const part of Object.values(value)) bytes += dataBytesIn(part);
  return bytes;
}

export class Pacer implements Meter {
  readonly #ceilings: Ceilings;
  readonly #send: Send;
  #first: HeldCall | undefined;
  #last: HeldCall | undefined;
  /** Calls that have begun and are not paid for. The next request waits for them. */
  #owedCalls = 0;
  /** A client that does not say where its calls begin, as the relay of a socket cannot, pays for each request. */
  #isToldOfCalls = false;
  #reads = 0;
  #readEnded: Future | undefined;
  #isClosed = false;

  constructor(ceilings: Ceilings, send: Send) {
    this.#ceilings = ceilings;
    this.#send = send;
  }

  /** Whether the client may read the cache and post. */
  get allowsShortcuts(): boolean {
    const ceilings = this.#ceilings;
    if (this.#first !== undefined || ceilings.isRevoked) return false;
    return this.#isToldOfCalls ? this.#pays(0) : !ceilings.limitsCalls;
  }

  countCall(): void {
    this.#isToldOfCalls = true;
    if (!this.#ceilings.limitsCalls) return;
    this.#owedCalls++;
    if (this.#first === undefined) this.#pays(0);
  }

  takes(bytes: number): boolean {
    return !this.#ceilings.limitsBytes || this.#ceilings.take(0, bytes, realClock.nowMs());
  }

  send(partition: number, type: MessageType, request: unknown, into?: Buffer, issuedMs?: number): Future<unknown> {
    if (NEVER_WAITS.has(type) || this.#isClosed) return this.#send(partition, type, request, into, issuedMs);
    if (!this.#isToldOfCalls && this.#ceilings.limitsCalls && !NO_CALLS.has(type)) this.#owedCalls++;
    if (this.#first === undefined && this.#reads < READ_WINDOW && this.#pays(this.#bytesOf(type, request)))
      return this.#forward(partition, type, request, into, issuedMs);

    const call = new HeldCall(type, request, into, 0);
    call.partition = partition;
    call.isQueued = true;
    call.calls = this.#owedCalls;
    this.#owedCalls = 0;
    const last = this.#last;
    this.#last = call;
    if (last !== undefined) last.next = call;
    else {
      this.#first = call;
      spawn(this.#drain());
    }
    return call;
  }

  close(): void {
    this.#isClosed = true;
    for (let call: PendingCall | undefined = this.#first; call !== undefined; call = call.next)
      call.reject(storeClosed());
  }

  /** Pays for the calls that are owed and for `bytes`, if both are covered now. */
  #pays(bytes: number): boolean {
    if (this.#owedCalls + bytes > 0 && !this.#ceilings.take(this.#owedCalls, bytes, realClock.nowMs())) return false;
    this.#owedCalls = 0;
    return true;
  }

  #bytesOf(type: MessageType, request: unknown): number {
    if (!this.#ceilings.limitsBytes) return 0;
    return type === 'put' ? ((request as Request<'put'>).value?.length ?? 0) : dataBytesIn(request);
  }

  *#drain(): Op {
    for (let call = this.#first; call !== undefined; call = this.#first) {
      if (!call.settled) yield* this.#payFor(call.calls, this.#bytesOf(call.type, call.request));
      while (this.#reads >= READ_WINDOW) {
        this.#readEnded = new Future();
        yield this.#readEnded;
      }
      call.isQueued = false;
      if (!call.settled) call.follow(this.#forward(call.partition, call.type, call.request, call.into));
      this.#first = call.next as HeldCall | undefined;
      call.next = undefined;
    }
    this.#last = undefined;
  }

  *#payFor(calls: number, bytes: number): Op {
    const ceilings = this.#ceilings;
    for (let edition = -1, dueMs = 0; !this.#isClosed && !ceilings.isRevoked; ) {
      const nowMs = realClock.nowMs();
      if (edition !== ceilings.edition) dueMs = ceilings.book(calls, bytes, nowMs);
      edition = ceilings.edition;
      if (dueMs <= nowMs) return;
      yield clientPump.sleep(Math.min(LOOK_MS, Math.ceil(dueMs - nowMs)));
    }
  }

  #forward(partition: number, type: MessageType, request: unknown, into?: Buffer, issuedMs?: number): Future<unknown> {
    const isMetered = this.#ceilings.limitsBytes && !messages[type].writes;
    // With a map the caller would read the device by itself, past the ceiling.
    if (isMetered && type === 'locate') return spawn(noMap());
    const answer = this.#send(partition, type, request, into, issuedMs);
    return isMetered ? spawn(this.#handOver(answer)) : answer;
  }

  *#handOver(answer: Future<unknown>): Op<unknown> {
    this.#reads++;
    try {
      yield answer;
      yield* this.#payFor(0, dataBytesIn(answer.result()));
      return answer.result();
    } finally {
      this.#reads--;
      this.#readEnded?.resolve();
    }
  }
}

// biome-ignore lint/correctness/useYield: it has nothing to wait for.
function* noMap(): Op<unknown> {
  return NO_BYTES;
}
