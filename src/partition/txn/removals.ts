/**
 * Applies a large batch of deletes on a partition that has no room to copy all the pages that it changes.
 *
 * The batch is first noted in an intent, at 13 bytes for a key however long, which the reserve has room for. It is then
 * applied in slices with checkpoints between them, each of which gives back the pages that the slice before had copied.
 * The intent's locks hide the slices from readers, and a recovery finishes what a crash has cut, so it stays atomic.
 *
 * Names go first and inodes second, each in the tree's order, so that no page is written twice.
 */
import { type ByteString, readByteString } from '../../base/bytes.js';
import { checksum } from '../../base/checksum.js';
import { assert, coded, codeOf, messageOf } from '../../base/errors.js';
import { CHUNK_BYTES, PREFIX_BYTES, RecordKey, RecordType, readEntry } from '../../format/records.js';
import { type Decoded, decode, encode, flag, list, struct, u32, whole } from '../../protocol/codec.js';
import type { Step } from '../../protocol/steps.js';
import { type Demand, ONE_STEP, pagesForChunks } from '../namespace/space.js';
import type { State } from '../state.js';
import type { LockSet } from './locks.js';
import type { Found } from './puts.js';

/** The start of the record, which is rewritten with each slice. */
const progress = {
  /** Always 0, where any other intent has its count of steps. */
  steps: u32,
  /** The transaction's, once it is known to have committed; until then 0. */
  version: whole,
  /** How many of the inodes, in ascending order, have been unlinked. */
  unlinked: u32,
};

const progressCodec = struct(progress);
/** This is on the disk, so it is part of the format. */
const recordCodec = struct({
  ...progress,
  /** A name is known by its inode and its checksum. `isLocal`: that inode is here, and is unlinked too. */
  directories: list(struct({ dir: whole, names: list(struct({ ino: whole, checksum: u32, isLocal: flag })) })),
  /** Inodes whose names are on other partitions. */
  inos: list(whole),
});

type RemovalsRecord = Decoded<typeof recordCodec>;

const checksumOf = (name: ByteString): number => checksum(Buffer.from(name, 'latin1'));

export const isRemovalsRecord = (intent: Buffer): boolean => intent.length > 4 && intent.readUInt32LE(0) === 0;

export class Removals {
  readonly locks: LockSet;
  /** The encoded record. */
  readonly bytes: Buffer;
  readonly #state: State;
  readonly #record: RemovalsRecord;
  readonly #inos: number[];

  private constructor(state: State, record: RemovalsRecord, names: LockSet['names']) {
    this.#state = state;
    this.#record = record;
    this.bytes = encode(recordCodec, record);
    const local = record.directories.flatMap((directory) => directory.names.filter(({ isLocal }) => isLocal));
    this.#inos = [...record.inos, ...local.map(({ ino }) => ino)].sort((a, b) => a - b);
    names.sort((a, b) => a.dir - b.dir || (a.name < b.name ? -1 : 1));
    this.locks = { names, inodes: this.#inos.slice(record.unlinked) };
  }

  /** From steps that have passed their check. `version` is 0 if another partition decides. */
  static of(state: State, steps: Step[], found: Found[], version: number): Removals {
    const directories = new Map<number, RemovalsRecord['directories'][number]>();
    const names: LockSet['names'] = [];
    const inos: number[] = [];
    for (const [index, step] of steps.entries()) {
      if (step.type === 'link') inos.push(step.node.ino);
      if (step.type !== 'put') continue;
      const { entry, file } = found[index];
      const directory = directories.get(step.dir.ino) ?? { dir: step.dir.ino, names: [] };
      directories.set(directory.dir, directory);
      names.push({ dir: directory.dir, name: step.name });
      if (entry) directory.names.push({ ino: entry.ino, checksum: checksumOf(step.name), isLocal: file !== undefined });
    }
    return new Removals(state, { steps: 0, version, unlinked: 0, directories: [...directories.values()], inos }, names);
  }

  /** Finds the names that are still to go by reading their directories through. */
  static restore(state: State, intent: Buffer): Removals {
    const record = decode(recordCodec, intent);
    const { bytes, view } = state.queries.tree;
    const remaining: LockSet['names'] = [];
    for (const { dir, names } of record.directories) {
      const inos = new Set(names.map(({ ino }) => ino));
      const marks = new Set(names.map((name) => `${name.ino} ${name.checksum}`));
      state.queries.scan(new RecordKey().start(dir, RecordType.entry), (key, keyLength, value, length) => {
        const { ino } = readEntry(view, value, length);
        if (!inos.has(ino)) return true;
        const name = readByteString(bytes, key + PREFIX_BYTES, keyLength - PREFIX_BYTES);
        if (marks.has(`${ino} ${checksumOf(name)}`)) remaining.push({ dir, name });
        return true;
      });
    }
    const removals = new Removals(state, record, remaining);
    // The record does not list the keys that were absent, and they must stay so.
    for (const { dir } of record.directories) removals.locks.inodes.push(dir);
    return removals;
  }

  get version(): number {
    return this.#record.version;
  }

  /** The room for the record, and for one removal beside it. */
  get demand(): Demand {
    return { steps: 1, dataBlocks: pagesForChunks(this.bytes.length), recordBytes: 0 };
  }

  /** Leaves the last slice's transaction open, for the caller to delete the intent in. */
  apply(version: number, intentKey: RecordKey): void {
    const { inodes, queries } = this.#state;
    const record = this.#record;
    const nowMs = queries.nowMs();
    assert(record.version === 0 || record.version === version, 'a transaction commits at one version');
    record.version = version;
    for (const { dir, name } of this.locks.names) {
      const entry = queries.entry(dir, name);
      if (entry === undefined) continue;
      this.#makeRoom(intentKey);
      inodes.setEntry(dir, name, entry, undefined, nowMs);
    }
    for (; record.unlinked < this.#inos.length; record.unlinked++) {
      this.#makeRoom(intentKey);
      const file = inodes.load(this.#inos[record.unlinked]);
      assert(file.inode.nlink > 0, 'an inode is unlinked once for each name');
      inodes.unlink(file, nowMs);
    }
    this.#makeRoom(intentKey);
  }

  /** A slice ends only together with a note of how far the batch has got, since an unlink must not be repeated. */
  #makeRoom(intentKey: RecordKey): void {
    const { space, storage } = this.#state;
    if (space.hasRoomNow(ONE_STEP, true)) return;
    this.bytes.set(encode(progressCodec, this.#record));
    storage.putChunks(intentKey, this.bytes.subarray(0, CHUNK_BYTES));
    storage.endTransaction();
    try {
      space.admit(ONE_STEP, true);
    } catch (error) {
      // ENOSPC would promise that nothing has changed.
      throw codeOf(error) === 'ENOSPC' ? coded('EIO', `deletes are waiting for room: ${messageOf(error)}`) : error;
    }
  }
}
