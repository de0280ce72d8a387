/** Verifies one checkpoint: the tree's shape, each inode against its records, allocation, and every data checksum. */

import { Bitmap } from '../../allocator/bitmap.js';
import { dataViewOf } from '../../base/bytes.js';
import { BLOCK_BYTES, MAX_EXTENT_BLOCKS, PIECE_BYTES } from '../../base/limits.js';
import type { Device } from '../../device/device.js';
import { addCharge, addInode, type Charges, readAccount } from '../../format/accounts.js';
import {
  attributeBytes,
  INLINE_BYTES,
  inoOfKey,
  issuerOf,
  isWellFormedRecord,
  numberFrom,
  PREFIX_BYTES,
  RecordType,
  readEntry,
  readInode,
  WINDOW_SLOT_BYTES,
} from '../../format/records.js';
import { areSoundBlocks } from '../../format/soundness.js';
import { RING_BLOCK, type Superblock } from '../../format/superblock.js';
import { type CheckSlice, hashOf, MAX_PROBLEMS, TALLIES, tallyOf, weightOf } from '../../protocol/check.js';
import { type Inode, InodeFlag, Kind } from '../../protocol/nodes.js';
import { damageIn, type TreeRecord, walkCheckpoint } from './check-walk.js';

/** The inode whose records are passing, and what they have added up to. */
interface Subject {
  ino: number;
  inode: Inode | undefined;
  blocks: number;
  subdirectories: number;
  hasMetadata: boolean;
  damagedBlocks: number;
  firstDamage: string;
  /** Some of its records may be in a lost page, so the sums say nothing. */
  partial: boolean;
}

export const inoOf = (key: Buffer): number => inoOfKey(dataViewOf(Buffer.concat([key], PREFIX_BYTES)), 0);
const expiryHash = (atMs: number, dir: number, ino: number): number => hashOf(atMs, hashOf(dir, hashOf(ino, 0)));

export class Verification {
  readonly #device: Device;
  readonly #superblock: Superblock;
  /** Where findings go; the caller empties it between slices. */
  readonly #slice: CheckSlice;
  readonly #firstBlock: number;
  readonly #totalBlocks: number;
  readonly #recorded = new Bitmap();
  readonly #reached = new Bitmap();
  readonly #tallies = new Int32Array(TALLIES);
  readonly #orphans = new Set<number>();
  /** What the inodes count for, less what the accounts say. */
  readonly #usage: Charges = new Map();
  readonly #data = Buffer.allocUnsafe(PIECE_BYTES);
  #subject: Subject | undefined;
  #expirySum = 0;
  #findings = 0;
  #lostPages = 0;
  /** Records of inodes up to this one may be in a lost page. */
  #lostUpTo = -1;
  #lostOwnRecords = false;

  constructor(device: Device, superblock: Superblock, slice: CheckSlice) {
    this.#device = device;
    this.#superblock = superblock;
    this.#slice = slice;
    this.#firstBlock = RING_BLOCK + superblock.ringBlocks;
    this.#totalBlocks = superblock.containers * superblock.containerBlocks;
    this.#recorded.grow(this.#totalBlocks);
    this.#reached.grow(this.#totalBlocks);
  }

  /** The blocks that it has met, from the first container on. */
  get reached(): Bitmap {
    return this.#reached;
  }

  /** Yields after each piece of work. */
  *run(): Generator<void> {
    let pages = 0;
    for (const visit of walkCheckpoint(this.#device, this.#superblock)) {
      pages++;
      this.#slice.blocks++;
      this.#reach(visit.block, undefined);
      if (visit.damage === undefined) for (const record of visit.records) yield* this.#record(record);
      else this.#lose(`the index page in block ${visit.block} ${visit.damage}`, visit.from, visit.below);
      yield;
    }
    this.#finishSubject();
    this.#tallies.forEach((sum, index) => void (sum !== 0 && this.#slice.tallies.push(index, sum)));
    if (this.#lostPages > 0) return;
    const { treePages } = this.#superblock;
    if (pages !== treePages) this.#report(undefined, `the index has ${pages} pages, and counts ${treePages}`);
    if (this.#expirySum !== 0) this.#report(undefined, 'the index of expiry times does not match the keys');
    for (const [ino, { bytes, files }] of this.#usage) {
      if (bytes !== 0 || files !== 0)
        this.#report(ino, `its usage is miscounted by ${-bytes || 0} bytes and ${-files || 0} files`);
    }
    for (const ino of this.#orphans) this.#report(ino, 'it is listed for removal, and does not exist');
    yield* this.#compareAllocation();
  }

  #report(ino: number | undefined, message: string): void {
    if (this.#findings++ < MAX_PROBLEMS) this.#slice.findings.push({ ino, message });
  }

  /** Names that lead into the lost range show up in the tallies; the inodes at its ends keep theirs. */
  #lose(message: string, from: Buffer | undefined, below: Buffer | undefined): void {
    const subject = this.#subject;
    const first = from === undefined ? 0 : inoOf(from);
    this.#lostPages++;
    this.#lostOwnRecords ||= first === 0;
    this.#lostUpTo = below === undefined ? Number.POSITIVE_INFINITY : inoOf(below);
    this.#report(undefined, message);
    if (subject?.ino !== first || subject.partial) return;
    subject.partial = true;
    this.#report(first, `some of its records may be lost: ${message}`);
  }

  #reach(block: number, ino: number | undefined): boolean {
    const at = block - this.#firstBlock;
    const isInside = at >= 0 && at < this.#totalBlocks;
    if (!isInside) this.#report(ino, `block ${block} is outside the partition`);
    else if (this.#reached.has(at)) this.#report(ino, `block ${block} is used twice`);
    else this.#reached.fill(at, 1, true);
    return isInside;
  }

  *#record({ key, value }: TreeRecord): Generator<void> {
    const ino = inoOf(key);
    if (!isWellFormedRecord(key, value)) return this.#report(ino || undefined, 'a record in the index is malformed');
    const type = key[PREFIX_BYTES - 1];
    if (ino === 0) return this.#ownRecord(type, key, value);
    if (type === RecordType.forward) return;
    const subject = this.#subjectFor(ino, type, value);
    const { inode } = subject;
    if (type === RecordType.inode) {
      const body = value.subarray(attributeBytes(inode!));
      if (inode!.size > INLINE_BYTES) yield* this.#window(subject, 0, body);
    } else if (type === RecordType.window) yield* this.#window(subject, key.readUInt32BE(PREFIX_BYTES), value);
    else if (type === RecordType.metadata) subject.hasMetadata = true;
    else this.#entry(subject, value);
  }

  #ownRecord(type: number, key: Buffer, value: Buffer): void {
    const number = (index: number): number => key.readDoubleBE(PREFIX_BYTES + 8 * index);
    if (type === RecordType.orphan) this.#orphans.add(number(0));
    else if (type === RecordType.expiry) this.#expirySum ^= expiryHash(number(0), number(1), number(2));
    else if (type === RecordType.account) {
      const { id, used } = readAccount(dataViewOf(value), 0, number(0));
      addCharge(this.#usage, id, -used.bytes, -used.files);
    } else if (type === RecordType.container) {
      const { containers, containerBlocks } = this.#superblock;
      const container = key.readUInt32BE(PREFIX_BYTES);
      if (container < containers && value.length === 1 + containerBlocks / 8) {
        this.#recorded.bytes(container * containerBlocks, containerBlocks).set(value.subarray(1));
      } else this.#report(undefined, `the allocation record of container ${container} is malformed`);
    }
  }

  #subjectFor(ino: number, type: number, value: Buffer): Subject {
    if (this.#subject?.ino === ino) return this.#subject;
    this.#finishSubject();
    const inode = type === RecordType.inode ? readInode(value, dataViewOf(value), 0) : undefined;
    const sums = { blocks: 0, subdirectories: 0, hasMetadata: false, damagedBlocks: 0, firstDamage: '' };
    this.#subject = { ino, inode, ...sums, partial: inode === undefined };
    if (inode !== undefined) this.#inode(ino, inode);
    else if (ino > this.#lostUpTo) this.#report(ino, 'it has records, and no inode');
    return this.#subject;
  }

  #inode(ino: number, inode: Inode): void {
    const { partition, nextSerial, version } = this.#superblock;
    addInode(this.#usage, ino, inode, 1);
    this.#tallies[tallyOf(ino)] -= Math.imul(inode.nlink, weightOf(ino, inode.kind));
    if (this.#orphans.delete(ino) !== (inode.nlink === 0) && !this.#lostOwnRecords) {
      this.#report(ino, inode.nlink === 0 ? 'it has no name, and will never be freed' : 'it is listed for removal');
    }
    const isAhead = issuerOf(ino) === partition && ino >= numberFrom(nextSerial, partition);
    if (isAhead || inode.version > version) this.#report(ino, 'its number or version has not been issued yet');
  }

  #entry(subject: Subject, value: Buffer): void {
    const { ino: dir, inode } = subject;
    const { ino, kind, expiresAtMs } = readEntry(dataViewOf(value), 0, value.length);
    if (inode !== undefined && inode.kind !== Kind.directory) this.#report(dir, 'it has entries, and is no directory');
    // The copy of a directory that is being moved repeats the names of the original, and they do not expire yet.
    if (inode !== undefined && inode.flags & InodeFlag.staged) return;
    if (expiresAtMs !== 0) this.#expirySum ^= expiryHash(expiresAtMs, dir, ino);
    this.#tallies[tallyOf(ino)] += weightOf(ino, kind);
    if (kind !== Kind.directory) return;
    subject.subdirectories++;
    this.#slice.parents.push(ino, dir);
  }

  *#window(subject: Subject, index: number, map: Buffer): Generator<void> {
    const slots = map.length / WINDOW_SLOT_BYTES;
    const blockAt = (slot: number): number => map.readInt32LE(slot * WINDOW_SLOT_BYTES);
    const size = subject.inode?.size ?? Number.POSITIVE_INFINITY;
    if (slots > 0 && (size <= INLINE_BYTES || (index * MAX_EXTENT_BLOCKS + slots - 1) * BLOCK_BYTES >= size)) {
      this.#report(subject.ino, 'it has blocks past its end');
    }
    for (let slot = 0, count = 1; slot < slots; slot += count, count = 1) {
      const block = blockAt(slot);
      if (block === 0 || !this.#reach(block, subject.ino)) continue;
      while (slot + count < slots && blockAt(slot + count) === block + count) this.#reach(block + count++, subject.ino);
      subject.blocks += count;
      this.#slice.blocks += count;
      if (this.#damageInRun(map, slot, count) === undefined) continue;
      for (let each = slot; each < slot + count; each++) {
        const damage = this.#damageInRun(map, each, 1);
        if (damage === undefined || subject.damagedBlocks++ > 0) continue;
        subject.firstDamage = `its data at byte ${(index * MAX_EXTENT_BLOCKS + each) * BLOCK_BYTES} ${damage}`;
      }
    }
    yield;
  }

  #damageInRun(map: Buffer, slot: number, count: number): string | undefined {
    const data = this.#data.subarray(0, count * BLOCK_BYTES);
    const sumOf = (index: number): number => map.readInt32LE((slot + index) * WINDOW_SLOT_BYTES + 4);
    return damageIn(this.#device, data, map.readInt32LE(slot * WINDOW_SLOT_BYTES), () =>
      areSoundBlocks(data, 0, count, sumOf),
    );
  }

  #finishSubject(): void {
    if (this.#subject === undefined) return;
    const { ino, inode, blocks, subdirectories, hasMetadata, damagedBlocks, firstDamage, partial } = this.#subject;
    if (damagedBlocks > 0) {
      this.#report(ino, damagedBlocks === 1 ? firstDamage : `${firstDamage}; ${damagedBlocks} blocks are damaged`);
    }
    if (inode === undefined || partial) return;
    if (blocks !== inode.blocks) this.#report(ino, `it has ${blocks} blocks, and counts ${inode.blocks}`);
    if (hasMetadata !== ((inode.flags & InodeFlag.metadata) !== 0)) this.#report(ino, 'its metadata is incomplete');
    if (subdirectories !== inode.subdirectories && !(inode.flags & InodeFlag.staged)) {
      this.#report(ino, `it has ${subdirectories} subdirectories, and counts ${inode.subdirectories}`);
    }
  }

  *#compareAllocation(): Generator<void> {
    const size = this.#superblock.containerBlocks;
    let leaked = 0;
    let unrecorded = 0;
    for (let start = 0; start < this.#totalBlocks; start += size) {
      if (Buffer.compare(this.#recorded.bytes(start, size), this.#reached.bytes(start, size)) !== 0) {
        for (let at = start; at < start + size; at++) {
          if (this.#recorded.has(at) && !this.#reached.has(at)) leaked++;
          if (this.#reached.has(at) && !this.#recorded.has(at)) unrecorded++;
        }
      }
      yield;
    }
    if (leaked > 0) this.#report(undefined, `${leaked} blocks are allocated, and nothing uses them`);
    if (unrecorded > 0) this.#report(undefined, `${unrecorded} blocks are in use, and marked free`);
  }
}
