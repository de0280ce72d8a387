/** The memory that all threads of an open store share: its settings, and each partition's doorbell and status. */

import { randomInt } from 'node:crypto';
import { threadId as nodeThreadId } from 'node:worker_threads';
import { assert } from '../../base/errors.js';
import { hostLimits } from '../../base/host-limits.js';
import { MAX_PARTITION_IDS } from '../../base/limits.js';
import { discardMemory } from '../../base/platform/index.js';
import type { StoreConfig } from '../../base/settings.js';
import { IO_MEMORY_BYTES, IoMemory } from '../../scheduler/memory.js';
import { Barrier } from './barrier.js';
import { Doorbell } from './doorbell.js';

/** A running partition's status is positive: it counts the starts of its worker. */
export const Status = { absent: 0, starting: -1, down: -2, closed: -3 } as const;

const Word = {
  instance: 0,
  readOnly: 1,
  owner: 2,
  cores: 3,
  edition: 4,
  configBytes: 5,
  watchers: 6,
  barrier: 7,
  feeds: 8,
  modelsPaused: 14,
  instants: 15,
} as const;
const Counter = { rotation: 16, channel: 17 } as const;
const HEADER_WORDS = 32;

/** Three cache lines: what callers write, what seldom changes, and what the worker writes. */
const Slot = { doorbell: 0, status: 16, stopping: 17, thread: 18, arrivals: 19, freeBytes: 32, activity: 34 } as const;
const SLOT_WORDS = 48;

const CONFIG_AT = 4 * (HEADER_WORDS + MAX_PARTITION_IDS * SLOT_WORDS);
/** Far more than settings take. */
const CONFIG_BYTES = 4 * 1024 * 1024;
const IO_AT = CONFIG_AT + CONFIG_BYTES;

const slotAt = (partition: number): number => HEADER_WORDS + partition * SLOT_WORDS;

export class Control {
  readonly io: IoMemory;
  readonly barrier: Barrier;
  /** One word, which counts the instants at which snapshots have been taken. */
  readonly instants: Int32Array;
  readonly #words: Int32Array;
  readonly #doubles: Float64Array;
  readonly #configText: Buffer;
  readonly #doorbells: Doorbell[] = [];
  #config: StoreConfig | undefined;
  #edition = -1;

  constructor(readonly buffer: SharedArrayBuffer) {
    this.#words = new Int32Array(buffer, 0, CONFIG_AT / 4);
    this.#doubles = new Float64Array(buffer, 0, CONFIG_AT / 8);
    this.#configText = Buffer.from(buffer, CONFIG_AT, CONFIG_BYTES);
    this.io = new IoMemory(buffer, IO_AT);
    this.barrier = new Barrier(this.#words.subarray(Word.barrier, Word.barrier + 1));
    this.instants = this.#words.subarray(Word.instants, Word.instants + 1);
  }

  static create(config: StoreConfig, readOnly: boolean): Control {
    const buffer = new SharedArrayBuffer(IO_AT + IO_MEMORY_BYTES);
    // Little of it is ever used, but glibc touches all of a block that it takes from its heap, to clear it.
    discardMemory(new Uint8Array(buffer));
    const control = new Control(buffer);
    const words = control.#words;
    words[Word.instance] = randomInt(2 ** 31);
    // A client that has outlasted the last owner must not find another snapshot under the number of its own.
    words[Word.instants] = config.served ? randomInt(2 ** 30) : 0;
    // A client may outlive the store's owner, and must not find another's snapshot under the number of its own.
    words[Word.instants] = randomInt(2 ** 31);
    words[Word.readOnly] = Number(readOnly);
    words[Word.owner] = nodeThreadId;
    words[Word.cores] = hostLimits().cores;
    control.publish(config);
    return control;
  }

  get readOnly(): boolean {
    return this.#words[Word.readOnly] !== 0;
  }

  /** Whether this thread opened the store. Only its event loop can restart a worker. */
  get isOwnerThread(): boolean {
    return this.#words[Word.owner] === nodeThreadId;
  }

  /** The same object until the settings change. */
  get config(): StoreConfig {
    while (this.#words[Word.edition] !== this.#edition) {
      const edition = Atomics.load(this.#words, Word.edition);
      const text = this.#configText.toString('utf8', 0, this.#words[Word.configBytes]);
      // An add, since on arm64 the plain loads above could pass an atomic load.
      if (edition & 1 || Atomics.add(this.#words, Word.edition, 0) !== edition) continue;
      this.#config = JSON.parse(text);
      this.#edition = edition;
    }
    return this.#config!;
  }

  /** For the owner's thread alone. */
  publish(config: StoreConfig): void {
    const text = JSON.stringify(config);
    assert(Buffer.byteLength(text) <= CONFIG_BYTES, 'the limits on options bound the size of the settings');
    Atomics.add(this.#words, Word.edition, 1);
    // On arm64 a plain store may become visible before the add. It cannot pass this load, nor the load the add.
    Atomics.load(this.#words, Word.edition);
    this.#words[Word.configBytes] = this.#configText.write(text);
    Atomics.add(this.#words, Word.edition, 1);
  }

  /** The name of one of this store's broadcast channels. */
  topic(subject: string): string {
    return `bladefs ${this.config.storeId} ${this.#words[Word.instance]} ${subject}`;
  }

  /** Adds to a counter, and gives what it was. */
  count(counter: keyof typeof Counter, amount = 1): number {
    return Atomics.add(this.#words, Counter[counter], amount) >>> 0;
  }

  /** While this is set, modelled disks take no time. An experiment sets it while it fills them. */
  get areModelsPaused(): boolean {
    return Atomics.load(this.#words, Word.modelsPaused) !== 0;
  }

  set areModelsPaused(paused: boolean) {
    Atomics.store(this.#words, Word.modelsPaused, Number(paused));
  }

  get isWatched(): boolean {
    return this.#words[Word.watchers] > 0;
  }

  get watchers(): number {
    return this.#words[Word.watchers];
  }

  /** How many threads announce changes or watch for them. */
  get feeds(): number {
    return this.#words[Word.feeds];
  }

  addFeeds(amount: number): void {
    Atomics.add(this.#words, Word.feeds, amount);
  }

  addWatchers(amount: number): void {
    Atomics.add(this.#words, Word.watchers, amount);
  }

  /** Whether the workers that are awake leave a core for a caller. If not, nobody should poll. */
  get hasSpareCore(): boolean {
    let awake = 0;
    for (const { id } of this.config.partitions) if (!this.doorbell(id).isAsleep) awake++;
    return awake < this.#words[Word.cores];
  }

  doorbell(partition: number): Doorbell {
    const at = slotAt(partition) + Slot.doorbell;
    this.#doorbells[partition] ??= new Doorbell(this.#words.subarray(at, at + 1));
    return this.#doorbells[partition];
  }

  get(partition: number, field: 'status' | 'stopping' | 'thread' | 'arrivals' | 'activity'): number {
    return Atomics.load(this.#words, slotAt(partition) + Slot[field]);
  }

  set(partition: number, field: 'status' | 'stopping' | 'thread', value: number): void {
    Atomics.store(this.#words, slotAt(partition) + Slot[field], value);
  }

  /** `arrivals` counts new channels, and `activity` the turns in which a partition served its users. */
  raise(partition: number, field: 'arrivals' | 'activity'): void {
    Atomics.add(this.#words, slotAt(partition) + Slot[field], 1);
  }

  status(partition: number): number {
    return Atomics.load(this.#words, slotAt(partition) + Slot.status);
  }

  /** An estimate for placement; -1 while the partition is out of service. */
  freeBytes(partition: number): number {
    return this.status(partition) > 0 ? this.#doubles[(slotAt(partition) + Slot.freeBytes) / 2] : -1;
  }

  setFreeBytes(partition: number, bytes: number): void {
    this.#doubles[(slotAt(partition) + Slot.freeBytes) / 2] = bytes;
  }
}
