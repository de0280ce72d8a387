/**
 * A channel: the request ring and the reply ring between one client and one partition, and how the two meet.
 *
 * The client makes the memory and broadcasts it; the worker broadcasts its cache and intake in return. Both read those messages
 * synchronously, so neither needs its own event loop, or the owner's.
 */
import { discardMemory } from '../../base/platform/index.js';
import type { ArenaMemory } from '../../cache/arena.js';
import { RingReader, RingWriter, ringBytes } from './ring.js';

/** Each takes a piece, with all that can go with it, in one frame. */
const REQUEST_BYTES = 2 * 1024 * 1024;
const REPLY_BYTES = 1024 * 1024;
const REQUESTS_AT = 64;
const REPLIES_AT = REQUESTS_AT + ringBytes(REQUEST_BYTES);

/** Who sends on a channel: a user, the store's own upkeep, or another partition. */
export type Role = 'user' | 'upkeep' | 'peer';

export interface ChannelOffer {
  id: number;
  memory: SharedArrayBuffer;
  doorbell: Int32Array;
  stream: number;
  role: Role;
  /** The kernel's id of the client's thread. */
  thread: number;
  /** Node's id of it. */
  nodeThread: number;
  /** The status of the worker that it is meant for. */
  status: number;
  /** The client has that worker's `Welcome` from another channel, and needs only the scratch area. */
  isWelcomed: boolean;
}

/** The worker's answer to an offer. */
export interface Welcome {
  arena: ArenaMemory;
  /** The thread's scratch area in the arena; 0 if all are taken, and it must ask the worker for everything. */
  scratchArea: number;
  intake: SharedArrayBuffer;
}

/** Indexes into a channel's words. The client counts its posts, for the scheduler to charge them to its stream. */
const Word = { closed: 0, released: 1, scratchArea: 2, postedWrites: 8, postedBytes: 9 } as const;

function newMemory(): SharedArrayBuffer {
  const buffer = new SharedArrayBuffer(REPLIES_AT + ringBytes(REPLY_BYTES));
  // glibc touches all of a block that it takes from its heap, to clear it.
  discardMemory(new Uint8Array(buffer));
  return buffer;
}

export class ChannelMemory {
  readonly #words: Int32Array;

  constructor(readonly buffer: SharedArrayBuffer = newMemory()) {
    this.#words = new Int32Array(buffer, 0, REQUESTS_AT / 4);
  }

  notePost(bytes: number): void {
    Atomics.add(this.#words, Word.postedBytes, bytes);
    Atomics.add(this.#words, Word.postedWrites, 1);
  }

  /** What has been posted since the last call. */
  takePosts(): { writes: number; bytes: number } {
    const writes = Atomics.exchange(this.#words, Word.postedWrites, 0);
    return { writes, bytes: Atomics.exchange(this.#words, Word.postedBytes, 0) };
  }

  get isClosed(): boolean {
    return Atomics.load(this.#words, Word.closed) !== 0;
  }

  close(): void {
    Atomics.store(this.#words, Word.closed, 1);
  }

  /** The worker sets it before its first reply. */
  get scratchArea(): number {
    return Atomics.load(this.#words, Word.scratchArea);
  }

  set scratchArea(area: number) {
    Atomics.store(this.#words, Word.scratchArea, area);
  }

  /** The worker has let go of it. */
  release(): void {
    Atomics.store(this.#words, Word.released, 1);
  }

  /** Makes it as new, if the worker has let go of it. */
  renew(): boolean {
    if (Atomics.load(this.#words, Word.released) === 0) return false;
    for (const at of [REQUESTS_AT, REPLIES_AT]) new Uint8Array(this.buffer, at, ringBytes(0)).fill(0);
    this.#words.fill(0);
    return true;
  }

  callerRings(wakeWorker: () => void): { requests: RingWriter; replies: RingReader } {
    return {
      requests: new RingWriter(this.buffer, REQUESTS_AT, REQUEST_BYTES),
      replies: new RingReader(this.buffer, REPLIES_AT, REPLY_BYTES, true, wakeWorker),
    };
  }

  workerRings(wakeCaller: () => void): { requests: RingReader; replies: RingWriter } {
    return {
      requests: new RingReader(this.buffer, REQUESTS_AT, REQUEST_BYTES, false, wakeCaller),
      replies: new RingWriter(this.buffer, REPLIES_AT, REPLY_BYTES),
    };
  }
}

/**
 * The memory of tenants' channels that closed with no reply due, by store. Those come and go by the thousand, and a
 * worker frees a channel's memory only at a full garbage collection, which it seldom needs.
 */
const spares = new WeakMap<object, ChannelMemory[]>();
const MAX_SPARES = 512;

export function keepSpare(store: object, memory: ChannelMemory): void {
  const kept = spares.get(store) ?? [];
  spares.set(store, kept);
  if (kept.push(memory) > MAX_SPARES) kept.shift();
}

export function takeSpare(store: object): ChannelMemory | undefined {
  const kept = spares.get(store) ?? [];
  const index = kept.findIndex((memory) => memory.renew());
  return index < 0 ? undefined : kept.splice(index, 1)[0];
}

export const offersTopic = (partition: number): string => `offers ${partition}`;
export const cacheTopic = (channel: number): string => `cache ${channel}`;
