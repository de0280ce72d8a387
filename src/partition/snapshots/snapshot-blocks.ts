/** Which blocks a named snapshot has. Its own tree says so, in the allocator's records of its checkpoint. */

import type { Geometry } from '../../allocator/allocator.js';
import { Bitmap } from '../../allocator/bitmap.js';
import { coded } from '../../base/errors.js';
import type { Device } from '../../device/device.js';
import { PREFIX_BYTES, RecordKey, RecordType } from '../../format/records.js';
import type { SnapshotRecord } from '../../format/snapshot-records.js';
import { dataBlocksOf, UNREADABLE, type Visit, walkCheckpoint } from '../inspect/check-walk.js';

/** The records of containers come first in a tree, and this key is above them. */
const PAST_CONTAINERS = new RecordKey().start(0, RecordType.container + 1).bytes.subarray(0, PREFIX_BYTES);

export class SnapshotBlocks {
  /** Counted from the first block of the first container. */
  readonly blocks = new Bitmap();
  readonly #device: Device;
  readonly #geometry: Geometry;
  /** Snapshots share most pages, and each is read once. */
  readonly #readPages = new Set<number>();

  constructor(device: Device, geometry: Geometry) {
    this.#device = device;
    this.#geometry = geometry;
  }

  /** False if some of the snapshot's records are damaged. It then has every block that can still be reached. */
  add(snapshot: SnapshotRecord): boolean {
    const { containerBlocks } = this.#geometry;
    const pages: number[] = [];
    const enters = (block: number, from: Buffer | undefined): boolean =>
      !this.#readPages.has(block) && (from === undefined || from.compare(PAST_CONTAINERS) < 0);
    for (const visit of walkCheckpoint(this.#device, snapshot, enters)) {
      if (visit.damage !== undefined) {
        this.#addReached(snapshot);
        return false;
      }
      pages.push(visit.block);
      for (const { key, value } of visit.records) {
        if (key.compare(PAST_CONTAINERS) >= 0) break;
        const start = key.readUInt32BE(PREFIX_BYTES) * containerBlocks;
        this.blocks.grow(start + containerBlocks);
        const bytes = this.blocks.bytes(start, containerBlocks);
        for (let i = 0; i < bytes.length; i++) bytes[i] |= value[1 + i];
      }
    }
    for (const page of pages) this.#readPages.add(page);
    return true;
  }

  #addReached(snapshot: SnapshotRecord): void {
    for (const visit of walkCheckpoint(this.#device, snapshot)) {
      requireRead(visit, snapshot);
      const data = visit.damage === undefined ? visit.records.flatMap(dataBlocksOf) : [];
      for (const { block } of [visit, ...data]) {
        const at = block - this.#geometry.firstBlock;
        this.blocks.grow(at + 1);
        this.blocks.fill(at, 1, true);
      }
    }
  }
}

/** A read that fails may work later, so the blocks below that page must not be taken for free. */
function requireRead({ block, damage }: Visit, { name }: SnapshotRecord): void {
  if (damage === UNREADABLE) throw coded('EIO', `block ${block} of snapshot '${name}' ${damage}`);
}
