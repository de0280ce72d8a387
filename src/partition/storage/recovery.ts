/**
 * Makes a new partition, and brings an existing one back from its checkpoint and journal.
 *
 * Recovery writes only to blocks that neither of those uses, and to the places of journaled blocks. It
 * takes effect with its closing checkpoint, so it can be cut at any point and run again.
 */
import { Allocator } from '../../allocator/allocator.js';
import { ownedCopy } from '../../base/bytes.js';
import { coded } from '../../base/errors.js';
import { BLOCK_BYTES } from '../../base/limits.js';
import { Arena } from '../../cache/arena.js';
import type { Device } from '../../device/device.js';
import { hasFeature, withFeature } from '../../format/features.js';
import { type CounterValues, readBody } from '../../format/journal-record.js';
import { Key, MAX_TREE_KEY_BYTES } from '../../format/key.js';
import { MAX_KEY_AND_VALUE_BYTES } from '../../format/page.js';
import { attributeBytes, PREFIX_BYTES, RecordKey, RecordType, writeInode } from '../../format/records.js';
import {
  type DeviceIdentity,
  encodeSuperblock,
  FORMAT_VERSION,
  FROM_BACKUP,
  newSuperblock,
  RING_BLOCK,
  readSuperblock,
  type Superblock,
} from '../../format/superblock.js';
import { scanJournal } from '../../journal/scan.js';
import { Queries } from '../../lookup/queries.js';
import { Kind, ROOT_INO } from '../../protocol/nodes.js';
import { newInode } from '../namespace/inodes.js';
import { CountedDevice } from './counted-device.js';
import { allocatorFor, MAX_BLOCKS, ringOf } from './geometry.js';
import { Storage, type StorageCounts, type StorageSetup } from './storage.js';

/** Callers may have seen inode numbers and versions that a crash then lost. None of them is given out again. */
const SKIPPED_AFTER_CRASH = 2 ** 22;

/** Format 1 cannot tell a backup from a store that crashed. */
const mayBeCopy = (superblock: Superblock, fingerprint: number): boolean =>
  superblock.format === 1 ? !superblock.clean : superblock.fingerprint !== 0 && superblock.fingerprint !== fingerprint;

/**
 * Each copy of a device goes on from a random version, so that no two give the same one to different values. It takes a
 * share of the room below 2^52, which therefore lasts through any number of copies of copies.
 */
const versionsSkippedByCopy = (version: number, random: number): number =>
  Math.floor((random * Math.max(0, 2 ** 52 - version)) / 64);

export interface FormatOptions {
  storeId: string;
  id: number;
  journalBytes: number;
  capacityBytes?: number;
  /** Makes the root directory here. */
  root?: { nowMs: number; uid: number; gid: number };
}

export const newCounts = (): StorageCounts => ({
  hits: 0,
  misses: 0,
  pageMisses: 0,
  checksumFailures: 0,
  records: 0,
  checkpoints: 0,
});

/** Some 64 containers at least, and few enough on a large device for their records to load quickly. */
function containerBlocksFor(capacityBytes: number): number {
  // The first is taken from the host at once, so it is small.
  if (capacityBytes === Number.POSITIVE_INFINITY) return 256;
  if (capacityBytes >= 2 ** 38) return 4096;
  return Math.min(512, Math.max(32, 2 ** Math.floor(Math.log2(capacityBytes / BLOCK_BYTES / 64))));
}

export function formatPartition(device: Device, options: FormatOptions): void {
  const capacityBytes = Math.min(options.capacityBytes ?? Number.POSITIVE_INFINITY, device.limitBytes);
  const superblock = newSuperblock({
    storeId: options.storeId,
    partition: options.id,
    ringBlocks: Math.ceil(options.journalBytes / BLOCK_BYTES),
    containerBlocks: containerBlocksFor(capacityBytes),
    sequence: 1,
    nextSerial: 1,
    clean: 1,
  });
  const arena = Arena.create(16 * BLOCK_BYTES);
  const setup: StorageSetup = {
    device: new CountedDevice(device),
    arena,
    mode: 'none',
    capacityBytes,
    counts: newCounts(),
  };
  const allocator = allocatorFor(setup, superblock);
  if (!device.reserve(0, RING_BLOCK * BLOCK_BYTES) || !allocator.ensure(1)) {
    throw coded('ENOSPC', `there is no room for a journal of ${options.journalBytes} bytes and the first data`);
  }
  const storage = new Storage(setup, superblock, allocator);
  if (options.root !== undefined) {
    const root = newInode(Kind.directory, 0o755, '', options.root.nowMs, options.root);
    const key = new RecordKey().start(ROOT_INO, RecordType.inode);
    const at = storage.beginPut(key, attributeBytes(root));
    writeInode(storage.body.bytes, storage.body.view, at, root);
    storage.endPut(key, at, attributeBytes(root));
  }
  storage.checkpoint(true);
}

export interface RecoveryOptions {
  identity: DeviceIdentity;
  /** The device keeps its writes in memory, so the closing checkpoint is left out. */
  readOnly: boolean;
  /** With `readOnly`: lost pages read as empty, and the journal counts up to its first damage. */
  salvage?: boolean;
  /** Whether receipts may be written. */
  served?: boolean;
  epoch: number;
}

export function recover(setup: StorageSetup, options: RecoveryOptions): Storage {
  const { redundancy } = setup.device;
  if (redundancy) redundancy.comparing = true;
  try {
    return rebuild(setup, options);
  } finally {
    if (redundancy) redundancy.comparing = false;
  }
}

function rebuild(setup: StorageSetup, { identity, readOnly, salvage, served, epoch }: RecoveryOptions): Storage {
  const { device } = setup;
  // What a dead process wrote may be only in the host's cache, and must not be built on until it is on the disk.
  device.sync();
  const { superblock, staleBlock } = readSuperblock(device, identity);
  if (staleBlock !== undefined) {
    // The older copy reaches blocks that are about to be reused.
    device.write(encodeSuperblock(superblock), staleBlock * BLOCK_BYTES);
    device.sync();
  }

  const scan = superblock.clean ? undefined : scanJournal(device, ringOf(superblock), superblock);
  if (scan?.damagedSequence !== undefined && !salvage) {
    throw coded('ECORRUPT', `record ${scan.damagedSequence} of the journal was synced, and is now damaged`);
  }
  const bodies = scan?.bodies ?? [];
  const allocator = salvage ? allocatorPast(superblock, bodies) : allocatorFor(setup, superblock);
  device.cutRecord ??= scan?.cutSequence;
  const { fingerprint = 0 } = identity;
  const declared = served ? withFeature(superblock, 'receipts') : superblock;
  // The closing checkpoint upgrades an older device. It empties the ring, which so never holds records of two formats.
  const storage = new Storage(
    setup,
    withFeature(withFeature({ ...declared, format: FORMAT_VERSION, fingerprint }, 'deviceMarks'), 'parallelCommit'),
    allocator,
  );
  const sequence = superblock.sequence + bodies.length - 1;
  const origin = { generation: superblock.generation, sequence, clean: scan === undefined };
  if (salvage) {
    storage.blocks.skipped = new Set();
    if (scan?.damagedSequence !== undefined) {
      storage.blocks.skipped.add('the journal is damaged, and the latest changes are lost');
    }
  } else loadAllocator(storage);
  const { catalog } = storage;
  // A backup has the records of the original's snapshots, and none of their blocks.
  const isBackup = superblock.fingerprint === FROM_BACKUP;
  const hasSnapshots = hasFeature(superblock, 'snapshots');
  const loadSnapshots = (): void => {
    if (!hasSnapshots || isBackup) return;
    catalog.load();
    if (!salvage) catalog.pin();
  };
  loadSnapshots();
  if (scan !== undefined) {
    if (!salvage) replayAllocation(allocator, bodies);
    replayChanges(storage, device, bodies);
    if (bodies.length > 0) loadSnapshots();
    storage.counters.takeSerials(SKIPPED_AFTER_CRASH);
    storage.counters.takeVersions(SKIPPED_AFTER_CRASH);
  }
  if (mayBeCopy(superblock, fingerprint))
    storage.counters.takeVersions(versionsSkippedByCopy(storage.counters.version, epoch / 2 ** 53));
  storage.restartJournal({ epoch, sequence: 1, position: scan?.endPosition ?? superblock.position }, origin);
  if (hasSnapshots && isBackup) catalog.replace(new Map(), undefined);
  for (const { name, partitions } of catalog.snapshots.values()) {
    if (partitions[0] === identity.id) storage.blocks.skipped?.add(`snapshot '${name}' is not copied`);
  }
  if (catalog.pendingRollback?.version) return rollBack(setup, storage);
  if (!readOnly) storage.checkpoint();
  return storage;
}

/**
 * Makes a rollback that has committed. One checkpoint puts the snapshot's tree in place of the live one, with today's
 * counters and today's list of snapshots. A partition that is younger than the snapshot is emptied.
 */
function rollBack(setup: StorageSetup, before: Storage): Storage {
  const { allocator, catalog, blocks } = before;
  const rollback = catalog.pendingRollback!;
  const snapshot = catalog.snapshots.get(rollback.snapshot);
  before.checkpoint();
  if (blocks.skipped === undefined) allocator.replaceLive(catalog.blocksOf(snapshot));
  const { rootBlock = 0, rootChecksum = 0, treePages = 0 } = snapshot ?? {};
  const storage = new Storage(setup, { ...before.superblock, rootBlock, rootChecksum, treePages }, allocator);
  storage.blocks.skipped = blocks.skipped;
  storage.restartJournal(before.superblock, before.origin);
  storage.counters.noteVersionTaken(rollback.version);
  storage.catalog.replace(catalog.snapshots, rollback);
  storage.checkpoint();
  return storage;
}

function loadAllocator({ tree, allocator, superblock }: Storage): void {
  new Queries(tree, superblock.partition, () => 0).scan(
    new RecordKey().start(0, RecordType.container),
    (key, _, value, length) => {
      const container = tree.view.getUint32(key + PREFIX_BYTES);
      if (container >= superblock.containers || !allocator.load(container, ownedCopy(tree.bytes, value, length))) {
        throw coded('ECORRUPT', `the allocation record of container ${container} is malformed`);
      }
      return true;
    },
  );
}

/** For salvage, where the records of allocation may be lost: every block that could be in use counts as live. */
function allocatorPast({ ringBlocks, containerBlocks, containers }: Superblock, bodies: Buffer[]): Allocator {
  const firstBlock = RING_BLOCK + ringBlocks;
  const maxContainers = Math.floor((MAX_BLOCKS - firstBlock) / containerBlocks);
  const allocator = new Allocator(
    { firstBlock, containerBlocks, maxContainers },
    { reserve: () => true, discard() {} },
  );
  let end = firstBlock + containers * containerBlocks;
  const allocate = (block: number, count: number): void => {
    end = Math.max(end, block + count);
  };
  for (const body of bodies) readBody(body, { allocate });
  const full = Buffer.alloc(1 + containerBlocks / 8, 0xff).fill(0, 0, 1);
  for (let index = 0; firstBlock + index * containerBlocks < end; index++) allocator.load(index, full);
  return allocator;
}

const outside = (block: number): Error => coded('ECORRUPT', `the journal names block ${block}, outside the partition`);

function claimRun(allocator: Allocator, block: number, count: number): void {
  const { firstBlock, containerBlocks } = allocator.geometry;
  if (block + count > firstBlock + allocator.totalBlocks) throw outside(block);
  for (let at = block, end = block + count; at < end; ) {
    const length = Math.min(end - at, containerBlocks - ((at - firstBlock) % containerBlocks));
    if (!allocator.claimAt(at, length)) throw coded('ECORRUPT', `the journal allocates block ${at}, which is in use`);
    at += length;
  }
}

/** This comes first: pages get their blocks afresh in replay, and must not take one that a record gives to a file. */
function replayAllocation(allocator: Allocator, bodies: Buffer[]): void {
  for (const body of bodies) {
    readBody(body, {
      allocate(block: number, count: number): void {
        claimRun(allocator, block, count);
        allocator.commit(block, count);
      },
      free(block: number, count: number): void {
        if (!allocator.isLiveRun(block, count))
          throw coded('ECORRUPT', `the journal frees block ${block}, which is free`);
        allocator.uncommit(block, count);
        allocator.retire(block, count);
      },
    });
  }
}

function replayChanges(storage: Storage, device: Device, bodies: Buffer[]): void {
  const { tree, allocator } = storage;
  const { firstBlock, containerBlocks } = allocator.geometry;
  const key = new Key();
  const keyOf = (bytes: Uint8Array, valueBytes = 0): Key => {
    if (bytes.length > MAX_TREE_KEY_BYTES || bytes.length + valueBytes > MAX_KEY_AND_VALUE_BYTES) {
      throw coded('ECORRUPT', 'a journal record has an overlong key or value');
    }
    storage.relieve();
    return key.set(bytes);
  };
  for (const body of bodies) {
    readBody(body, {
      put: (bytes, value) => tree.put(keyOf(bytes, value.length), value, 0, value.length),
      delete: (bytes) => tree.delete(keyOf(bytes)),
      data(block: number, content: Uint8Array): void {
        if (block < firstBlock || block >= firstBlock + allocator.containers * containerBlocks) throw outside(block);
        device.write(content, block * BLOCK_BYTES);
      },
      counters(counters: CounterValues): void {
        if (!Object.values(counters).every((count) => Number.isSafeInteger(count) && count >= 0)) {
          throw coded('ECORRUPT', 'a journal record has counters that are not whole numbers');
        }
        storage.counters.restore(counters);
      },
    });
  }
}
