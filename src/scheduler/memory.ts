/**
 * The layout of the memory that a store's schedulers share: its streams, their accounts, and a gate for each disk.
 *
 * Nothing here is ever locked, so no thread can die holding a lock. Slots are claimed by compare-and-swap. Times and
 * accounts are single aligned doubles: a race between two partitions loses one charge at worst, and never tears.
 */
import { MAX_PARTITIONS } from '../base/limits.js';

/** The store's own stream takes one slot, that between partitions another, and each open view one of the rest. */
export const FIRST_VIEW_SLOT = 3;
export const MAX_VIEWS = 4095;
/** A tenant takes a slot when it is first used, and keeps it until it is deleted or the store closes. */
export const FIRST_TENANT_SLOT = FIRST_VIEW_SLOT + MAX_VIEWS;
export const MAX_TENANT_STREAMS = 32_768;
export const STREAM_SLOTS = FIRST_TENANT_SLOT + MAX_TENANT_STREAMS;
export const MAX_STREAM_NAME_BYTES = 64;
export const MAX_DISKS = MAX_PARTITIONS;
export const SEATS_PER_DISK = MAX_PARTITIONS;

/** Each record is a run of doubles. Its integer fields, indexed as Int32, overlay the first of them. */
export const Header = {
  /** `edition` moves whenever a stream changes its class or closes. */
  int: { slotsUsed: 0, streamsOpened: 1, tenantSlotsUsed: 2, edition: 3 },
  doubles: 2,
} as const;

export const Stream = {
  /** `isPaced`: it has a ceiling or is a tenant's, so its clients must look before each call. */
  int: { id: 0, class: 1, owner: 2, disk: 3, nameBytes: 4, isPaced: 5 },
  weight: 3,
  bytesPerSecond: 4,
  burstBytes: 5,
  deadlineMs: 6,
  /** How often it has been given a class. */
  edition: 7,
  /** 0 for no ceiling. */
  maxBytesPerSecond: 8,
  maxCallsPerSecond: 9,
  /** The times up to which each ceiling's allowance is spent. */
  bytesSpentUntilMs: 10,
  callsSpentUntilMs: 11,
  name: 12,
  doubles: 12 + MAX_STREAM_NAME_BYTES / 8,
} as const;

/** One for each stream on each disk. */
export const Account = { solventAtMs: 0, virtualMs: 1, doubles: 2 } as const;

export const Disk = {
  int: { id: 0, seatsUsed: 1, lastStream: 2 },
  rescuedAtMs: 2,
  bulkAtMs: 3,
  /** Three records of recent activity, each two streams and until when they count as active. */
  activity: 4,
  /** The least virtual time that a stream is taken to have, one for each priority. */
  virtualFloorMs: 16,
  switchedAtMs: 22,
  doubles: 24,
} as const;

/** A partition's place at its disk's gate. */
export const Seat = {
  int: { partition: 0, state: 1, stream: 2, priority: 3 },
  key: 2,
  expiresAtMs: 3,
  doubles: 8,
} as const;

const STREAMS_AT = Header.doubles;
/** For each tenant's slot, the inode number of that tenant's root. */
export const TENANTS_AT = STREAMS_AT + STREAM_SLOTS * Stream.doubles;
const DISKS_AT = TENANTS_AT + MAX_TENANT_STREAMS;
const SEATS_AT = DISKS_AT + MAX_DISKS * Disk.doubles;
const ACCOUNTS_AT = SEATS_AT + MAX_DISKS * SEATS_PER_DISK * Seat.doubles;

/** About 44 MB of addresses, of which a store touches a few pages. */
export const IO_MEMORY_BYTES = (ACCOUNTS_AT + STREAM_SLOTS * MAX_DISKS * Account.doubles) * 8;

export const slotOf = (stream: number): number => stream % STREAM_SLOTS;
export const isTenantStream = (stream: number): boolean => slotOf(stream) >= FIRST_TENANT_SLOT;
export const streamAt = (slot: number): number => STREAMS_AT + slot * Stream.doubles;
export const diskAt = (disk: number): number => DISKS_AT + disk * Disk.doubles;
export const seatAt = (disk: number, seat: number): number => SEATS_AT + (disk * SEATS_PER_DISK + seat) * Seat.doubles;
export const accountAt = (slot: number, disk: number): number =>
  ACCOUNTS_AT + (slot * MAX_DISKS + disk) * Account.doubles;

export function createIoMemory(): SharedArrayBuffer {
  return new SharedArrayBuffer(IO_MEMORY_BYTES);
}

export class IoMemory {
  readonly doubles: Float64Array;
  readonly ints: Int32Array;
  readonly bytes: Buffer;

  /** `byteOffset` is a multiple of 8. */
  constructor(buffer: SharedArrayBuffer = createIoMemory(), byteOffset = 0) {
    this.doubles = new Float64Array(buffer, byteOffset, IO_MEMORY_BYTES / 8);
    this.ints = new Int32Array(buffer, byteOffset, IO_MEMORY_BYTES / 4);
    this.bytes = Buffer.from(buffer, byteOffset, IO_MEMORY_BYTES);
  }

  /** Raises an integer to at least `value`. */
  raise(index: number, value: number): void {
    for (let seen = Atomics.load(this.ints, index); seen < value; seen = Atomics.load(this.ints, index)) {
      Atomics.compareExchange(this.ints, index, seen, value);
    }
  }
}
