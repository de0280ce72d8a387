/** A partition's records of named snapshots and of rollbacks, and the pins that keep the snapshots' blocks. */
import type { Allocator } from '../../allocator/allocator.js';
import type { Bitmap } from '../../allocator/bitmap.js';
import { ownedCopy } from '../../base/bytes.js';
import { coded } from '../../base/errors.js';
import type { Device } from '../../device/device.js';
import type { Key } from '../../format/key.js';
import { PREFIX_BYTES, RecordKey, RecordType } from '../../format/records.js';
import {
  RollbackKey,
  type RollbackRecord,
  rollbackRecord,
  type SnapshotRecord,
  snapshotRecord,
} from '../../format/snapshot-records.js';
import { decode, encode } from '../../protocol/codec.js';
import { snapshotGone } from '../../protocol/snapshots.js';
import type { Tree } from '../../tree/tree.js';
import { SnapshotBlocks } from './snapshot-blocks.js';

/** What it needs of the partition's storage. */
export interface Host {
  readonly tree: Tree;
  readonly allocator: Allocator;
  put(key: Key, value: Uint8Array): void;
  delete(key: Key): boolean;
}

export class Catalog {
  /** By id. */
  readonly snapshots = new Map<number, SnapshotRecord>();
  /** While there is one, the partition serves nobody. */
  pendingRollback: RollbackRecord | undefined;
  /** It stays until the next, for the partitions that have still to ask how it ended. */
  lastRollback: RollbackRecord | undefined;
  /** How many snapshots have been removed since the recovery. */
  removals = 0;
  readonly #host: Host;
  readonly #device: Device;
  readonly #key = new RecordKey();

  constructor(host: Host, device: Device) {
    this.#host = host;
    this.#device = device;
  }

  /** Reads the records from the tree. */
  load(): void {
    const { tree } = this.#host;
    const prefix = new RecordKey().start(0, RecordType.snapshot);
    this.snapshots.clear();
    tree.scan(prefix, (key, keyLength, value, length) => {
      if (!prefix.isPrefixOf(tree.view, key, keyLength)) return false;
      const record = decode(snapshotRecord, ownedCopy(tree.bytes, value, length));
      this.snapshots.set(tree.view.getFloat64(key + PREFIX_BYTES), record);
      return true;
    });
    [this.pendingRollback, this.lastRollback] = [RollbackKey.pending, RollbackKey.lastMade].map((which) => {
      const at = tree.find(this.#rollbackKey(which));
      return at < 0 ? undefined : decode(rollbackRecord, ownedCopy(tree.bytes, at, tree.valueLength));
    });
  }

  /** Pins the blocks of all snapshots, and no others. */
  pin(): void {
    this.#host.allocator.setPins(this.#blocksOfAllBut(undefined));
  }

  require(id: number): SnapshotRecord {
    const snapshot = this.snapshots.get(id);
    if (snapshot === undefined) throw snapshotGone('it has been deleted');
    return snapshot;
  }

  /** None for a snapshot that is older than the partition. */
  blocksOf(snapshot: SnapshotRecord | undefined): Bitmap {
    const found = new SnapshotBlocks(this.#device, this.#host.allocator.geometry);
    if (snapshot === undefined || found.add(snapshot)) return found.blocks;
    throw coded('ECORRUPT', `snapshot '${snapshot.name}' is damaged; its files may still be copied out of it`);
  }

  /** The blocks that it has, and the live tree has not. */
  heldBlocksOf(snapshot: SnapshotRecord): number {
    const { allocator } = this.#host;
    const found = new SnapshotBlocks(this.#device, allocator.geometry);
    found.add(snapshot);
    return allocator.countHeld(found.blocks);
  }

  /** The caller pins a new one's blocks. */
  set(id: number, snapshot: SnapshotRecord): void {
    this.#host.put(this.#key.start(0, RecordType.snapshot).number(id), encode(snapshotRecord, snapshot));
    this.snapshots.set(id, snapshot);
  }

  /** Its blocks are retired, and so are reused only after a checkpoint that lacks the record. */
  remove(id: number): void {
    const others = this.#blocksOfAllBut(id);
    this.#erase(id);
    this.#host.allocator.setPins(others);
    this.removals++;
  }

  setPendingRollback(rollback: RollbackRecord | undefined): void {
    this.#setRollback(RollbackKey.pending, rollback);
    this.pendingRollback = rollback;
  }

  /** For a tree that has come from a snapshot or a backup, with the records of its own time. The pins stay. */
  replace(snapshots: ReadonlyMap<number, SnapshotRecord>, lastRollback: RollbackRecord | undefined): void {
    this.load();
    for (const id of this.snapshots.keys()) if (!snapshots.has(id)) this.#erase(id);
    for (const [id, snapshot] of snapshots) this.set(id, snapshot);
    this.#setRollback(RollbackKey.lastMade, lastRollback);
    this.lastRollback = lastRollback;
  }

  #erase(id: number): void {
    this.#host.delete(this.#key.start(0, RecordType.snapshot).number(id));
    this.snapshots.delete(id);
  }

  #setRollback(which: number, rollback: RollbackRecord | undefined): void {
    if (rollback === undefined) this.#host.delete(this.#rollbackKey(which));
    else this.#host.put(this.#rollbackKey(which), encode(rollbackRecord, rollback));
  }

  #rollbackKey(which: number): Key {
    return this.#key.start(0, RecordType.rollback).index(which);
  }

  #blocksOfAllBut(leftOut: number | undefined): Bitmap | undefined {
    let found: SnapshotBlocks | undefined;
    for (const [id, snapshot] of this.snapshots) {
      if (id === leftOut) continue;
      found ??= new SnapshotBlocks(this.#device, this.#host.allocator.geometry);
      found.add(snapshot);
    }
    return found?.blocks;
  }
}
