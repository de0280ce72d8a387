/**
 * A stream's two ceilings, which all its clients spend from. Each is one number in shared memory: the time up to which
 * its allowance is spent (the generic cell rate algorithm).
 */
import { FIRST_VIEW_SLOT, type IoMemory, isTenantStream, Stream, slotOf, streamAt } from './memory.js';

/** How much unused allowance is kept. It makes up for late timers, and adds at most 5% to any one second. */
const BURST_MS = 50;

export class Ceilings {
  readonly #ints: Int32Array;
  readonly #doubles: Float64Array;
  readonly #stream: number;
  readonly #at: number;

  constructor({ ints, doubles }: IoMemory, stream: number) {
    this.#ints = ints;
    this.#doubles = doubles;
    this.#stream = stream;
    this.#at = streamAt(slotOf(stream));
  }

  /** Whether there is anything to look at before a call. */
  get isPaced(): boolean {
    return this.#ints[this.#at * 2 + Stream.int.isPaced] !== 0;
  }

  /** Whether it is the stream of a tenant that has been deleted. */
  get isRevoked(): boolean {
    return !this.#isOpen && isTenantStream(this.#stream);
  }

  /** It moves when the ceilings do. */
  get edition(): number {
    return this.#doubles[this.#at + Stream.edition];
  }

  get limitsBytes(): boolean {
    return this.#rate(Stream.maxBytesPerSecond) > 0;
  }

  get limitsCalls(): boolean {
    return this.#rate(Stream.maxCallsPerSecond) > 0;
  }

  /** Spends only if there is enough now. */
  take(calls: number, bytes: number, nowMs: number): boolean {
    const callsDueMs = this.#callsDueMs(calls, nowMs);
    const bytesDueMs = this.#bytesDueMs(bytes, nowMs);
    if (callsDueMs > nowMs || bytesDueMs > nowMs) return false;
    this.#spend(callsDueMs, bytesDueMs);
    return true;
  }

  /** Spends ahead, and gives the time at which that is covered. */
  book(calls: number, bytes: number, nowMs: number): number {
    const callsDueMs = this.#callsDueMs(calls, nowMs);
    const bytesDueMs = this.#bytesDueMs(bytes, nowMs);
    this.#spend(callsDueMs, bytesDueMs);
    return Math.max(callsDueMs, bytesDueMs);
  }

  get #isOpen(): boolean {
    return this.#stream < FIRST_VIEW_SLOT || this.#ints[this.#at * 2 + Stream.int.id] === this.#stream;
  }

  /** The slot of a stream that has closed may be another's by now. */
  #rate(field: number): number {
    return this.#isOpen ? this.#doubles[this.#at + field] : 0;
  }

  /** 0 if nothing is to be spent. However low the ceiling, a stream that has been quiet may make one call at once. */
  #callsDueMs(calls: number, nowMs: number): number {
    const rate = this.#rate(Stream.maxCallsPerSecond);
    if (calls === 0 || rate === 0) return 0;
    const spentMs = this.#doubles[this.#at + Stream.callsSpentUntilMs];
    return Math.max(spentMs, nowMs - Math.max(BURST_MS, 1000 / rate)) + (calls * 1000) / rate;
  }

  #bytesDueMs(bytes: number, nowMs: number): number {
    const rate = this.#rate(Stream.maxBytesPerSecond);
    if (bytes === 0 || rate === 0) return 0;
    return Math.max(this.#doubles[this.#at + Stream.bytesSpentUntilMs], nowMs - BURST_MS) + (bytes * 1000) / rate;
  }

  #spend(callsDueMs: number, bytesDueMs: number): void {
    if (callsDueMs !== 0) this.#doubles[this.#at + Stream.callsSpentUntilMs] = callsDueMs;
    if (bytesDueMs !== 0) this.#doubles[this.#at + Stream.bytesSpentUntilMs] = bytesDueMs;
  }
}
