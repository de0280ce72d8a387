/**
 * A partition's side of `check()`. A check takes a checkpoint, keeps its blocks from being reused, and reads it from the
 * device a slice at each request, so the partition serves others meanwhile. It gives way when space runs short.
 */
import { dataViewOf } from '../../base/bytes.js';
import { coded } from '../../base/errors.js';
import type { Device } from '../../device/device.js';
import { requireUnderstood } from '../../format/features.js';
import { isWellFormedRecord, PREFIX_BYTES, RecordType, readEntry, readInode } from '../../format/records.js';
import type { SnapshotRecord } from '../../format/snapshot-records.js';
import type { Superblock } from '../../format/superblock.js';
import { type CheckSlice, tallyOf } from '../../protocol/check.js';
import type { Request } from '../../protocol/messages.js';
import { InodeFlag } from '../../protocol/nodes.js';
import type { Caller } from '../namespace/holds.js';
import type { Storage } from '../storage/storage.js';
import { verifySnapshots } from './check-snapshots.js';
import { inoOf, Verification } from './check-verify.js';
import { walkCheckpoint } from './check-walk.js';

const SLICE_BLOCKS = 64;
const SLICE_STEPS = 256;
/** Keeps a reply well under the size of a piece. */
const SLICE_ITEMS = 64;

interface Check {
  readonly caller: Caller;
  readonly superblock: Superblock;
  readonly snapshots: ReadonlyMap<number, SnapshotRecord>;
  readonly slice: CheckSlice;
  pass?: Generator<void>;
}

const emptySlice = (): CheckSlice => ({
  done: false,
  blocks: 0,
  findings: [],
  parents: [],
  tallies: [],
  names: [],
  inodes: [],
});

/** Lists the names and inodes that `isWanted` picks by number. */
function* search(device: Device, { superblock, slice }: Check, isWanted: (ino: number) => boolean): Generator<void> {
  let stagedIno = 0;
  for (const visit of walkCheckpoint(device, superblock)) {
    slice.blocks++;
    for (const { key, value } of visit.damage === undefined ? visit.records : []) {
      if (!isWellFormedRecord(key, value)) continue;
      const owner = inoOf(key);
      if (key[PREFIX_BYTES - 1] === RecordType.inode) {
        const { kind, nlink, flags } = readInode(value, dataViewOf(value), 0);
        if (flags & InodeFlag.staged) stagedIno = owner;
        if (isWanted(owner)) slice.inodes.push({ ino: owner, kind, nlink });
      } else if (key[PREFIX_BYTES - 1] === RecordType.entry && owner !== stagedIno) {
        const { ino, kind } = readEntry(dataViewOf(value), 0, value.length);
        if (isWanted(ino)) slice.names.push({ dir: owner, name: key.toString('latin1', PREFIX_BYTES), ino, kind });
      }
    }
    yield;
  }
}

export class Checks {
  readonly #storage: Storage;
  readonly #device: Device;
  readonly #running = new Map<number, Check>();

  constructor(storage: Storage, device: Device) {
    this.#storage = storage;
    this.#device = device;
  }

  /** Gives the check's id: the generation of its checkpoint, which no other has. It reads `root` if that is given. */
  begin(caller: Caller, root?: Pick<Superblock, 'rootBlock' | 'rootChecksum' | 'treePages'>): number {
    const storage = this.#storage;
    requireUnderstood(storage.superblock, 'the partition');
    storage.checkpoint();
    storage.holdCheckpoint();
    const superblock = { ...storage.superblock, ...root };
    const snapshots = new Map(storage.catalog.snapshots);
    this.#running.set(superblock.generation, { caller, superblock, snapshots, slice: emptySlice() });
    return superblock.generation;
  }

  advance({ id, start }: Request<'advanceCheck'>): CheckSlice {
    const check = this.#running.get(id);
    if (check === undefined) throw coded('EAGAIN', 'the check was given up, for lack of space or after an error');
    const { slice } = check;
    if (start?.type === 'verify') check.pass = this.#verify(check);
    else if (start?.type === 'search') {
      const [tallies, inos] = [new Set(start.tallies), new Set(start.inos)];
      check.pass = search(this.#device, check, (ino) => inos.has(ino) || tallies.has(tallyOf(ino)));
    }
    Object.assign(slice, emptySlice());
    const items = (): number => slice.findings.length + slice.names.length + slice.inodes.length;
    const { redundancy } = this.#device;
    // Both copies of a mirror are read, so that damage to either is healed before the other can fail too.
    if (redundancy) redundancy.comparing = true;
    try {
      for (let steps = 0; !slice.done && steps < SLICE_STEPS; steps++) {
        slice.done = check.pass?.next().done ?? true;
        if (slice.blocks >= SLICE_BLOCKS || items() >= SLICE_ITEMS) break;
      }
    } finally {
      if (redundancy) redundancy.comparing = false;
    }
    return { ...slice };
  }

  *#verify({ superblock, snapshots, slice }: Check): Generator<void> {
    const verification = new Verification(this.#device, superblock, slice);
    yield* verification.run();
    yield* verifySnapshots(this.#device, this.#storage, snapshots, verification.reached, slice);
  }

  /** Undefined once the check has ended or been given up. */
  checkpointOf(id: number): Superblock | undefined {
    return this.#running.get(id)?.superblock;
  }

  end(id: number): void {
    if (this.#running.delete(id)) this.#storage.releaseCheckpoint();
  }

  /** Ends one caller's checks, or all. True if there were any. */
  abandon(caller?: Caller): boolean {
    const before = this.#running.size;
    for (const [id, check] of this.#running) if (check.caller === (caller ?? check.caller)) this.end(id);
    return this.#running.size < before;
  }
}
