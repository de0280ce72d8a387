/** The table of a store's open streams and their I/O classes, which every thread can read and change. */
import { coded } from '../base/errors.js';
import type { IoClass } from '../base/settings.js';
import { admit, type DiskDescription, type Reservation } from './admission.js';
import {
  Account,
  accountAt,
  FIRST_VIEW_SLOT,
  Header,
  type IoMemory,
  MAX_DISKS,
  MAX_STREAM_NAME_BYTES,
  MAX_VIEWS,
  STREAM_SLOTS,
  Stream,
  slotOf,
  streamAt,
} from './memory.js';

/** The stream of calls made on the store itself. It also takes over the clients of a view that has closed. */
export const STORE_STREAM = 0;

/**
 * What partitions ask of each other, for a transaction that its coordinator has scheduled already. These requests
 * hold locks that any class may be waiting for, so they go ahead of the rest of best effort.
 */
export const PEER_STREAM = 1;

/** The rebuilding of a mirror's copy. */
export const REBUILD_STREAM = 2;

const BUILT_IN: StreamDescription[] = [
  { id: STORE_STREAM, name: 'store', io: { class: 'best-effort', weight: 1 } },
  { id: PEER_STREAM, name: 'partitions', io: { class: 'best-effort', weight: 1000 } },
  { id: REBUILD_STREAM, name: 'mirror rebuild', io: { class: 'best-effort', weight: 1 } },
];
const CLASSES = ['best-effort', 'realtime', 'reserved', 'idle'] as const;
const FREE = 0;
const BEING_FILLED = -1;
const EVERY_DISK = 0;
/** An id is a slot plus a generation, so that one which outlives its stream is not mistaken for the next. */
const GENERATIONS = Math.floor(2 ** 31 / STREAM_SLOTS) - 1;

export interface StreamOptions {
  io: IoClass;
  name?: string;
  /** The client whose death closes the stream. */
  owner: number;
  /** Every disk that the stream can reach. */
  disks: DiskDescription[];
}

export interface StreamDescription {
  id: number;
  name: string;
  io: IoClass;
}

export class StreamTable {
  readonly #memory: IoMemory;

  constructor(memory: IoMemory) {
    this.#memory = memory;
  }

  /** Gives the new stream's id. Throws EADMISSION for a reservation that cannot be kept. */
  open(options: StreamOptions, nowMs: number): number {
    const { io, disks } = options;
    const { ints } = this.#memory;
    const slot = this.#claimSlot();
    const serial = Atomics.add(ints, Header.int.streamsOpened, 1) >>> 0;
    const id = ((serial % GENERATIONS) + 1) * STREAM_SLOTS + slot;
    this.#fill(slot, options, options.name ?? `view-${serial + 1}`, nowMs);
    // Published before the admission test, so that two threads that reserve at once cannot both miss the other.
    Atomics.store(ints, streamAt(slot) * 2 + Stream.int.id, id);
    try {
      if (io.class === 'reserved') admit(io, disks, (disk) => this.#reservations(disk, id));
    } catch (error) {
      this.close(id);
      throw error;
    }
    return id;
  }

  close(id: number): void {
    if (id >= FIRST_VIEW_SLOT)
      Atomics.compareExchange(this.#memory.ints, streamAt(slotOf(id)) * 2 + Stream.int.id, id, FREE);
  }

  closeOwnedBy(owner: number): void {
    for (const id of this.#openIds()) if (this.#int(id, Stream.int.owner) === owner) this.close(id);
  }

  isOpen(id: number): boolean {
    return id < FIRST_VIEW_SLOT || this.#int(id, Stream.int.id) === id;
  }

  /** A stream that has closed is described as the store's own. */
  describe(id: number): StreamDescription {
    if (id < FIRST_VIEW_SLOT) return BUILT_IN[id];
    if (!this.isOpen(id)) return BUILT_IN[STORE_STREAM];
    const nameAt = (streamAt(slotOf(id)) + Stream.name) * 8;
    const name = this.#memory.bytes.toString('utf8', nameAt, nameAt + this.#int(id, Stream.int.nameBytes));
    return { id, name, io: this.#classOf(id) };
  }

  list(): StreamDescription[] {
    return [STORE_STREAM, ...this.#openIds()].map((id) => this.describe(id));
  }

  #int(id: number, field: number): number {
    return Atomics.load(this.#memory.ints, streamAt(slotOf(id)) * 2 + field);
  }

  #classOf(id: number): IoClass {
    const { doubles } = this.#memory;
    const at = streamAt(slotOf(id));
    const kind = CLASSES[this.#int(id, Stream.int.class)];
    if (kind === 'best-effort') return { class: kind, weight: doubles[at + Stream.weight] };
    if (kind !== 'reserved') return { class: kind };
    return {
      class: kind,
      bytesPerSecond: doubles[at + Stream.bytesPerSecond],
      burstBytes: doubles[at + Stream.burstBytes],
      deadlineMs: doubles[at + Stream.deadlineMs],
    };
  }

  #claimSlot(): number {
    for (let slot = FIRST_VIEW_SLOT; slot < STREAM_SLOTS; slot++) {
      const index = streamAt(slot) * 2 + Stream.int.id;
      if (Atomics.compareExchange(this.#memory.ints, index, FREE, BEING_FILLED) !== FREE) continue;
      this.#memory.raise(Header.int.slotsUsed, slot + 1);
      return slot;
    }
    throw coded('EMFILE', `a store can have ${MAX_VIEWS} views open at once; close one first`);
  }

  #fill(slot: number, { io, owner, disks }: StreamOptions, name: string, nowMs: number): void {
    const { ints, doubles, bytes } = this.#memory;
    const at = streamAt(slot);
    ints[at * 2 + Stream.int.class] = CLASSES.indexOf(io.class);
    ints[at * 2 + Stream.int.owner] = owner;
    ints[at * 2 + Stream.int.disk] = disks.length === 1 ? disks[0].id : EVERY_DISK;
    ints[at * 2 + Stream.int.nameBytes] = bytes.write(name, (at + Stream.name) * 8, MAX_STREAM_NAME_BYTES);
    let savedMs = 0;
    if (io.class === 'best-effort') doubles[at + Stream.weight] = io.weight;
    if (io.class === 'reserved') {
      doubles[at + Stream.bytesPerSecond] = io.bytesPerSecond;
      doubles[at + Stream.burstBytes] = io.burstBytes;
      doubles[at + Stream.deadlineMs] = io.deadlineMs;
      savedMs = 1000;
    }
    for (let disk = 0; disk < MAX_DISKS; disk++) {
      doubles[accountAt(slot, disk) + Account.solventAtMs] = nowMs - savedMs;
      doubles[accountAt(slot, disk) + Account.virtualMs] = 0;
    }
  }

  #openIds(): number[] {
    const ids = [];
    const slots = Atomics.load(this.#memory.ints, Header.int.slotsUsed);
    for (let slot = FIRST_VIEW_SLOT; slot < slots; slot++) {
      const id = this.#int(slot, Stream.int.id);
      if (id > 0) ids.push(id);
    }
    return ids;
  }

  #reservations(disk: number, except: number): Reservation[] {
    return this.#openIds()
      .filter((id) => id !== except && [EVERY_DISK, disk].includes(this.#int(id, Stream.int.disk)))
      .map((id) => this.#classOf(id))
      .filter((io) => io.class === 'reserved');
  }
}
