/** The step that sets or deletes a key, and the claim on a name that it shares with other steps. */

import { type ByteString, NO_BYTES } from '../../base/bytes.js';
import { coded } from '../../base/errors.js';
import { INLINE_BYTES } from '../../format/records.js';
import { type Entry, InodeFlag, Kind } from '../../protocol/nodes.js';
import type { Put } from '../../protocol/steps.js';
import { fillFile } from '../namespace/file-changes.js';
import type { StoredInode } from '../namespace/held-versions.js';
import { newInode } from '../namespace/inodes.js';
import { blocksForValue, type Demand, ONE_STEP } from '../namespace/space.js';
import type { State } from '../state.js';

/** What a step finds at its name: the entry and, for a put that releases it, the inode. */
export interface Found {
  entry: Entry | undefined;
  file: StoredInode | undefined;
}

export const NOTHING: Found = { entry: undefined, file: undefined };
/** An inode, an entry and an expiry record, without the name, the policy and the content. */
export const RECORD_BYTES = 200;

export const changed = (what: string): Error => coded('EAGAIN', `${what} changed meanwhile`);
export const isDelete = (put: Put): boolean => put.value === undefined && put.staged === undefined;

export function checkVersion(expected: number | undefined, actual: number | undefined): void {
  if (expected === undefined || expected === actual) return;
  const found = actual === undefined ? 'does not exist' : `is at version ${actual}`;
  throw coded('ECONFLICT', `the key ${found}, and version ${expected} was required`);
}

export class Puts {
  /** How often names have been removed or pointed elsewhere. While it stands still, an absent key has been absent all along. */
  removals = 0;
  readonly #state: State;

  constructor(state: State) {
    this.#state = state;
  }

  addPut(demand: Demand, put: Put): Demand {
    if (isDelete(put)) return demand;
    const length = put.value?.length ?? 0;
    const bodyBytes = length <= INLINE_BYTES ? length : length / 512;
    demand.dataBlocks += blocksForValue(length);
    demand.recordBytes += RECORD_BYTES + 2 * put.name.length + put.policy.length + put.metadata.length + bodyBytes;
    return demand;
  }

  /** The entry at a name that is about to change. An expired one, other than `keepIno`, is cleared away first. */
  claimName(dir: number, name: ByteString, keepIno: number): Entry | undefined {
    const { inodes, locks, queries } = this.#state;
    if (name === '') throw coded('EINVAL', 'a name cannot be empty');
    locks.changeName(dir, name);
    inodes.directory(dir);
    const entry = queries.entry(dir, name);
    if (entry === undefined || entry.ino === keepIno || !queries.isExpired(dir, entry)) return entry;
    if (!this.expire(dir, name, entry)) throw coded('EAGAIN', 'the name has expired, and is being removed');
    return undefined;
  }

  /** Removes an expired name in a transaction of its own. False if its inode is on another partition. */
  expire(dir: number, name: ByteString, entry: Entry): boolean {
    const { inodes, locks, space, storage, queries } = this.#state;
    locks.changeName(dir, name);
    locks.changeInode(entry.ino);
    const file = inodes.find(entry.ino);
    if (file === undefined) return false;
    space.admit(ONE_STEP, true);
    this.removals++;
    inodes.setEntry(dir, name, entry, undefined, queries.nowMs());
    inodes.unlink(file, queries.nowMs());
    storage.endTransaction();
    return true;
  }

  checkPut(put: Put): Found {
    const { inodes, locks } = this.#state;
    const entry = this.claimName(put.dir.ino, put.name, 0);
    if (!isDelete(put) && inodes.directory(put.dir.ino).inode.policy !== put.policy) throw changed("the bucket's QoS");
    if (put.remoteIno !== 0 && put.remoteIno !== entry?.ino) throw changed('the key');
    if (entry === undefined) {
      checkVersion(put.ifVersion, undefined);
      return NOTHING;
    }
    if (entry.kind === Kind.directory) throw coded('EISDIR', 'the key is a directory');
    if (put.ifAbsent) throw coded('ECONFLICT', 'the key exists, and was required not to');
    if (put.remoteIno !== 0) return { entry, file: undefined };
    locks.changeInode(entry.ino);
    const file = inodes.find(entry.ino);
    if (file === undefined) throw coded('EREMOTE', "the key's value is on another partition");
    checkVersion(put.ifVersion, file.inode.version);
    return { entry, file };
  }

  applyPut(put: Put, { entry: before, file: old }: Found, version: number, nowMs: number): void {
    const { inodes, holds, queries, owner } = this.#state;
    const { value, staged, expiresAtMs } = put;
    const isPlain = old?.inode.kind === Kind.file && (old.inode.flags & InodeFlag.renamed) === 0;
    const reused = value !== undefined && isPlain && old.inode.nlink === 1 && !holds.has(old.ino);
    // Loaded again, because an earlier step may have released another name of the same inode.
    if (old !== undefined && !reused) inodes.unlink(old.inode.nlink === 1 ? old : inodes.load(old.ino), nowMs);

    let entry: Entry | undefined;
    if (value !== undefined) {
      const file = reused
        ? old
        : { ino: inodes.newNumber(), inode: newInode(Kind.file, 0o644, put.policy, nowMs, owner), body: NO_BYTES };
      file.inode.mtimeMs = file.inode.ctimeMs = nowMs;
      fillFile(this.#state, file, value, put.metadata, version);
      if (reused && before!.expiresAtMs === expiresAtMs) return;
      entry = { partition: queries.partition, ino: file.ino, kind: Kind.file, expiresAtMs };
    } else if (staged !== undefined) {
      entry = { partition: staged.partition, ino: staged.ino, kind: Kind.file, expiresAtMs };
    }
    if (entry === undefined && before !== undefined) this.removals++;
    if (entry !== undefined || before !== undefined) inodes.setEntry(put.dir.ino, put.name, before, entry, nowMs);
  }
}
