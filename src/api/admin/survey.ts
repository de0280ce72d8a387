/**
 * Compares a store's devices with each other before any is used, and leaves the marks that the next comparison needs.
 *
 * A mark is written only after its checkpoint is durable, and a device never goes back. So a device that is behind a
 * mark has been replaced, and marks need no sync: one that is lost only says less.
 */
import { closeSync, constants, openSync, readSync, writeSync } from 'node:fs';
import { type CodedError, coded } from '../../base/errors.js';
import { BLOCK_BYTES } from '../../base/limits.js';
import type { PartitionConfig, StoreConfig } from '../../base/settings.js';
import { alignedBuffer, fingerprintAt } from '../../device/file.js';
import { decodeMarks, encodeMarks, MARKS_BLOCK, type Marks } from '../../format/marks.js';
import { decodeSuperblock, FROM_BACKUP, SUPERBLOCKS, type Superblock } from '../../format/superblock.js';

export interface Survey {
  marks: Marks;
  /** By partition id: why a device must not be used. */
  outdated: Map<number, CodedError>;
  /** The partitions whose files are copies of ones that were in use, or had not been closed. */
  copiedOpen: PartitionConfig[];
  /** Whether every device had been closed. */
  isClean: boolean;
}

/** The first blocks of one copy of a partition's device. */
interface Head {
  path: string;
  superblocks: Superblock[];
  marks: Marks;
}

/** What is wrong with a device is for its worker to report. */
function tryFile<T>(path: string, { direct }: PartitionConfig, access: number, use: (fd: number) => T): T | undefined {
  try {
    // A cached write beside the worker's direct ones could carry stale neighbours along.
    const fd = openSync(path, access | constants.O_NONBLOCK | (direct ? constants.O_DIRECT : 0));
    try {
      return use(fd);
    } finally {
      closeSync(fd);
    }
  } catch {
    return undefined;
  }
}

function headsOf(storeId: string, partition: PartitionConfig): Head[] {
  return [partition.path, partition.mirror ?? []].flat().flatMap((path) => {
    const head = tryFile(path, partition, constants.O_RDONLY, (fd): Head => {
      const bytes = alignedBuffer((SUPERBLOCKS[1] + 1) * BLOCK_BYTES);
      readSync(fd, bytes, 0, bytes.length, 0);
      const blockAt = (block: number): Buffer => bytes.subarray(block * BLOCK_BYTES, (block + 1) * BLOCK_BYTES);
      const superblocks = SUPERBLOCKS.flatMap((block) => decodeSuperblock(blockAt(block), path) ?? []).filter(
        (superblock) => superblock.storeId === storeId && superblock.partition === partition.id,
      );
      return { path, superblocks, marks: decodeMarks(storeId, blockAt(MARKS_BLOCK)) };
    });
    return head !== undefined && head.superblocks.length > 0 ? [head] : [];
  });
}

function raise(marks: Marks, id: number, generation: number): void {
  marks.set(id, Math.max(marks.get(id) ?? 0, generation));
}

/** A mirror's labels already say which of its copies is current. */
function isCopiedOpen({ path, mirror }: PartitionConfig, { clean, fingerprint }: Superblock): boolean {
  if (clean || mirror !== undefined || fingerprint === 0 || fingerprint === FROM_BACKUP) return false;
  return ![0, fingerprint].includes(fingerprintAt(path));
}

export function surveyDevices({ storeId, partitions, nextPartitionId }: StoreConfig): Survey {
  const heads = partitions.map((partition) => headsOf(storeId, partition));
  const survey: Survey = { marks: new Map(), outdated: new Map(), copiedOpen: [], isClean: true };
  for (const { path, marks } of heads.flat()) {
    for (const [id, generation] of marks) raise(survey.marks, id, generation);
    if ([...marks.keys()].every((id) => id < nextPartitionId)) continue;
    throw coded('ECORRUPT', `the manifest is older than ${path}, which knows of a partition that was added later`);
  }
  for (const [index, partition] of partitions.entries()) {
    const [latest] = heads[index].flatMap((head) => head.superblocks).sort((a, b) => b.generation - a.generation);
    if (latest === undefined) continue;
    survey.isClean &&= latest.clean === 1;
    if (isCopiedOpen(partition, latest)) survey.copiedOpen.push(partition);
    const mark = survey.marks.get(partition.id) ?? 0;
    if (latest.generation >= mark) continue;
    const message =
      `the device of partition '${partition.name}', ${partition.path}, is older than the store's others: it has ` +
      `checkpoint ${latest.generation}, and they have seen ${mark}. Put the current file back, or use salvage`;
    survey.outdated.set(partition.id, coded('ECORRUPT', message));
  }
  return survey;
}

/** Raises `marks` to where these partitions are, and writes them to each. Their workers may be running. */
export function markDevices(storeId: string, partitions: PartitionConfig[], marks: Marks): void {
  const heads = partitions.map((partition) => headsOf(storeId, partition));
  for (const [index, { id }] of partitions.entries()) {
    const pairs = heads[index].filter(({ superblocks }) => superblocks.length === SUPERBLOCKS.length);
    const generations = pairs.flatMap(({ superblocks }) => superblocks.map(({ generation }) => generation));
    // The first superblock is synced before the second is written, so the older of the two is durable.
    if (generations.length > 0) raise(marks, id, Math.min(...generations));
  }
  const block = alignedBuffer(BLOCK_BYTES);
  block.set(encodeMarks(storeId, marks));
  for (const [index, partition] of partitions.entries()) {
    for (const { path } of heads[index]) {
      tryFile(path, partition, constants.O_WRONLY, (fd) =>
        writeSync(fd, block, 0, BLOCK_BYTES, MARKS_BLOCK * BLOCK_BYTES),
      );
    }
  }
}
