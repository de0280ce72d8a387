/** The table of a store's open streams and their I/O classes, which every thread can read and change. */
import { coded } from '../base/errors.js';
import type { IoCeilings, IoClass } from '../base/settings.js';
import { admit, type DiskDescription, type Reservation } from './admission.js';
import {
  Account,
  accountAt,
  FIRST_TENANT_SLOT,
  FIRST_VIEW_SLOT,
  Header,
  type IoMemory,
  isTenantStream,
  MAX_DISKS,
  MAX_STREAM_NAME_BYTES,
  MAX_TENANT_STREAMS,
  MAX_VIEWS,
  STREAM_SLOTS,
  Stream,
  slotOf,
  streamAt,
  TENANTS_AT,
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
const CEILINGS = ['maxBytesPerSecond', 'maxCallsPerSecond'] as const;
/** A new reservation starts with this much of its rate in hand. */
const SAVED_MS = 1000;
const NO_OWNER = -1;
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

  /** It moves whenever a stream changes its class or closes. */
  get edition(): number {
    return Atomics.load(this.#memory.ints, Header.int.edition);
  }

  /** Gives the new stream's id. Throws EADMISSION for a reservation that cannot be kept. */
  open(options: StreamOptions, nowMs: number): number {
    const { io, disks } = options;
    const slot = this.#claimSlot(FIRST_VIEW_SLOT, FIRST_TENANT_SLOT, Header.int.slotsUsed);
    if (slot < 0) throw coded('EMFILE', `a store can have ${MAX_VIEWS} views open at once; close one first`);
    // Published before the admission test, so that two threads that reserve at once cannot both miss the other.
    const id = this.#publish(slot, options, nowMs);
    try {
      this.admit(io, disks, id);
    } catch (error) {
      this.close(id);
      throw error;
    }
    return id;
  }

  /** The stream of the tenant with this root, or 0. */
  ofTenant(ino: number): number {
    const { ints, doubles } = this.#memory;
    const used = Math.max(0, Atomics.load(ints, Header.int.tenantSlotsUsed) - FIRST_TENANT_SLOT);
    const index = doubles.subarray(TENANTS_AT, TENANTS_AT + used).indexOf(ino);
    return index < 0 ? 0 : this.#int(FIRST_TENANT_SLOT + index, Stream.int.id);
  }

  /** Only the partition that has the tenant's root calls this, so no tenant gets two. Its class was admitted when set. */
  openForTenant(ino: number, options: Omit<StreamOptions, 'owner'>, nowMs: number): number {
    const unused = Math.max(FIRST_TENANT_SLOT, Atomics.load(this.#memory.ints, Header.int.tenantSlotsUsed));
    let slot = this.#claimSlot(unused, STREAM_SLOTS, Header.int.tenantSlotsUsed);
    if (slot < 0) slot = this.#claimSlot(FIRST_TENANT_SLOT, STREAM_SLOTS, Header.int.tenantSlotsUsed);
    if (slot < 0) throw coded('EMFILE', `an open store can serve ${MAX_TENANT_STREAMS} tenants`);
    const id = this.#publish(slot, { ...options, owner: NO_OWNER }, nowMs);
    this.#memory.doubles[TENANTS_AT + slot - FIRST_TENANT_SLOT] = ino;
    return id;
  }

  /** Throws EADMISSION unless the class can be kept beside those of all streams but `except`. */
  admit(io: IoClass, disks: DiskDescription[], except: number): void {
    if (io.class === 'reserved') admit(io, disks, (disk) => this.#reservations(disk, except));
  }

  /** Gives an open stream another class and other ceilings. Ask `admit` first. */
  setIo(id: number, io: IoClass, disks: DiskDescription[], nowMs: number): void {
    this.#fillClass(slotOf(id), io, disks, nowMs);
    Atomics.add(this.#memory.ints, Header.int.edition, 1);
  }

  /** Says which disks a stream's reservation counts against. */
  setDisks(id: number, disks: DiskDescription[]): void {
    this.#memory.ints[streamAt(slotOf(id)) * 2 + Stream.int.disk] = disks.length === 1 ? disks[0].id : EVERY_DISK;
  }

  close(id: number): void {
    const { ints, doubles } = this.#memory;
    if (id < FIRST_VIEW_SLOT || !this.isOpen(id)) return;
    if (isTenantStream(id)) doubles[TENANTS_AT + slotOf(id) - FIRST_TENANT_SLOT] = 0;
    Atomics.compareExchange(ints, streamAt(slotOf(id)) * 2 + Stream.int.id, id, FREE);
    Atomics.add(ints, Header.int.edition, 1);
  }

  closeOwnedBy(owner: number): void {
    for (const id of this.#openIds()) if (this.#int(id, Stream.int.owner) === owner) this.close(id);
  }

  isOpen(id: number): boolean {
    return id < FIRST_VIEW_SLOT || this.#int(id, Stream.int.id) === id;
  }

  /** It moves whenever the stream is given a class. */
  editionOf(id: number): number {
    return this.#memory.doubles[streamAt(slotOf(id)) + Stream.edition];
  }

  /** A stream that has closed is described as the store's own. */
  describe(id: number): StreamDescription {
    if (!this.isOpen(id)) return this.describe(STORE_STREAM);
    if (id < FIRST_VIEW_SLOT)
      return this.editionOf(id) === 0 ? BUILT_IN[id] : { ...BUILT_IN[id], io: this.#classOf(id) };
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
    const ceilings: IoCeilings = {};
    for (const name of CEILINGS) if (doubles[at + Stream[name]] > 0) ceilings[name] = doubles[at + Stream[name]];
    if (kind === 'best-effort') return { class: kind, weight: doubles[at + Stream.weight], ...ceilings };
    if (kind !== 'reserved') return { class: kind, ...ceilings };
    return {
      class: kind,
      bytesPerSecond: doubles[at + Stream.bytesPerSecond],
      burstBytes: doubles[at + Stream.burstBytes],
      deadlineMs: doubles[at + Stream.deadlineMs],
      ...ceilings,
    };
  }

  /** The first free slot from `from` up to `end`, or -1. `used` is the header's count of that range. */
  #claimSlot(from: number, end: number, used: number): number {
    for (let slot = from; slot < end; slot++) {
      const index = streamAt(slot) * 2 + Stream.int.id;
      if (Atomics.compareExchange(this.#memory.ints, index, FREE, BEING_FILLED) !== FREE) continue;
      this.#memory.raise(used, slot + 1);
      return slot;
    }
    return -1;
  }

  #publish(slot: number, { io, name, owner, disks }: StreamOptions, nowMs: number): number {
    const { ints, doubles, bytes } = this.#memory;
    const at = streamAt(slot);
    const serial = Atomics.add(ints, Header.int.streamsOpened, 1) >>> 0;
    const id = ((serial % GENERATIONS) + 1) * STREAM_SLOTS + slot;
    const label = name ?? `view-${serial + 1}`;
    ints[at * 2 + Stream.int.owner] = owner;
    ints[at * 2 + Stream.int.nameBytes] = bytes.write(label, (at + Stream.name) * 8, MAX_STREAM_NAME_BYTES);
    doubles[at + Stream.bytesSpentUntilMs] = doubles[at + Stream.callsSpentUntilMs] = 0;
    this.#fillClass(slot, io, disks, nowMs);
    Atomics.store(ints, at * 2 + Stream.int.id, id);
    return id;
  }

  /** The class is set after its figures, so that a reader never finds one without them. */
  #fillClass(slot: number, io: IoClass, disks: DiskDescription[], nowMs: number): void {
    const { ints, doubles } = this.#memory;
    const at = streamAt(slot);
    if (io.class === 'best-effort') doubles[at + Stream.weight] = io.weight;
    if (io.class === 'reserved') {
      doubles[at + Stream.bytesPerSecond] = io.bytesPerSecond;
      doubles[at + Stream.burstBytes] = io.burstBytes;
      doubles[at + Stream.deadlineMs] = io.deadlineMs;
    }
    // A slot's accounts are left untouched until it has a past or a reservation, so that an idle tenant takes no memory for them.
    for (let disk = 0; disk < MAX_DISKS && (io.class === 'reserved' || doubles[at + Stream.edition] > 0); disk++) {
      doubles[accountAt(slot, disk) + Account.solventAtMs] = nowMs - SAVED_MS;
      doubles[accountAt(slot, disk) + Account.virtualMs] = 0;
    }
    for (const name of CEILINGS) doubles[at + Stream[name]] = io[name] ?? 0;
    // What was booked at the old rates is booked again at the new.
    for (const spent of [Stream.bytesSpentUntilMs, Stream.callsSpentUntilMs])
      doubles[at + spent] = Math.min(doubles[at + spent], nowMs);
    const isPaced = slot >= FIRST_TENANT_SLOT || CEILINGS.some((name) => io[name] !== undefined);
    ints[at * 2 + Stream.int.isPaced] = Number(isPaced);
    this.setDisks(slot, disks);
    Atomics.store(ints, at * 2 + Stream.int.class, CLASSES.indexOf(io.class));
    doubles[at + Stream.edition]++;
  }

  #openIds(): number[] {
    const ids = [];
    const ranges = [
      [FIRST_VIEW_SLOT, Header.int.slotsUsed],
      [FIRST_TENANT_SLOT, Header.int.tenantSlotsUsed],
    ];
    for (const [first, used] of ranges) {
      for (let slot = first, end = Atomics.load(this.#memory.ints, used); slot < end; slot++) {
        const id = this.#int(slot, Stream.int.id);
        if (id > 0) ids.push(id);
      }
    }
    return ids;
  }

  #reservations(disk: number, except: number): Reservation[] {
    return [STORE_STREAM, ...this.#openIds()]
      .filter((id) => id !== except && [EVERY_DISK, disk].includes(this.#int(id, Stream.int.disk)))
      .map((id) => this.#classOf(id))
      .filter((io) => io.class === 'reserved');
  }
}
