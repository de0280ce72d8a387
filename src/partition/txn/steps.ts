/**
 * Runs the steps of a transaction in two passes: `check` may refuse and changes nothing, `apply` cannot refuse.
 *
 * On one partition the passes follow each other at once. Across partitions the first runs at prepare and the second at
 * commit, with what the steps touch locked in between.
 */
import { isDeepStrictEqual } from 'node:util';
import { type ByteString, NO_BYTES } from '../../base/bytes.js';
import { coded } from '../../base/errors.js';
import { INLINE_BYTES, RecordKey, RecordType } from '../../format/records.js';
import { type Entry, InodeFlag, Kind } from '../../protocol/nodes.js';
import type { Put, Step, StepOf } from '../../protocol/steps.js';
import type { StoredInode } from '../namespace/held-versions.js';
import { newInode } from '../namespace/inodes.js';
import { blocksForValue, type Demand, ONE_STEP } from '../namespace/space.js';
import type { State } from '../state.js';
import type { LockSet } from './locks.js';

/** What a step finds at its name: the entry and, for a put that releases it, the inode. */
export interface Found {
  entry: Entry | undefined;
  file: StoredInode | undefined;
}

const NOTHING: Found = { entry: undefined, file: undefined };
/** An inode, an entry and an expiry record, without the name, the policy and the content. */
const RECORD_BYTES = 200;

const changed = (what: string): Error => coded('EAGAIN', `${what} changed meanwhile`);
const isDelete = (put: Put): boolean => put.value === undefined && put.staged === undefined;

function checkVersion(expected: number | undefined, actual: number | undefined): void {
  if (expected === undefined || expected === actual) return;
  const found = actual === undefined ? 'does not exist' : `is at version ${actual}`;
  throw coded('ECONFLICT', `the key ${found}, and version ${expected} was required`);
}

/** Whether the steps only free space, and so may use the reserve. A rename counts, since it may replace a file. */
export const freesSpace = (steps: Step[]): boolean =>
  steps.every((step) => {
    if (step.type === 'put') return isDelete(step);
    if (step.type === 'bind') return step.entry === undefined || step.expectIno !== 0;
    return step.type === 'link' ? step.delta <= 0 : step.type !== 'arrive';
  });

export const removedBy = (step: Step, found: Found): number =>
  step.type === 'put' && isDelete(step) && found.entry !== undefined ? 1 : 0;

export class Steps {
  readonly #state: State;
  readonly #key = new RecordKey();

  constructor(state: State) {
    this.#state = state;
  }

  check(step: Step): Found {
    const { inodes, locks, queries } = this.#state;
    switch (step.type) {
      case 'put':
        return this.checkPut(step);
      case 'bind': {
        const entry = this.claimName(step.dir.ino, step.name, step.expectIno);
        if ((entry?.ino ?? 0) !== step.expectIno) throw changed('the name');
        return { entry, file: undefined };
      }
      case 'guard':
        locks.readName(step.dir.ino, step.name);
        if (queries.lookup(step.dir.ino, step.name)?.ino !== step.ino) throw changed('a directory on the path');
        return NOTHING;
      case 'guardExpiry':
        locks.readName(step.dir.ino, step.name);
        if (queries.lookup(step.dir.ino, step.name)?.expiresAtMs !== step.expiresAtMs)
          throw changed("the key's expiry");
        return NOTHING;
      case 'link':
        this.#checkLink(step);
        return NOTHING;
      case 'depart':
        locks.readDirectory(step.node.ino);
        if (!isDeepStrictEqual(queries.stat(step.node.ino), step.expect)) {
          throw coded('EBUSY', 'the file changed while it was being copied');
        }
        return NOTHING;
      case 'arrive':
        locks.readInode(step.ino);
        if (!(inodes.load(step.node.ino).inode.flags & InodeFlag.staged))
          throw coded('EINVAL', 'the copy is not staged');
        return NOTHING;
    }
  }

  /** What `check` found, for steps that passed it earlier and have been locked since. */
  recall(step: Step): Found {
    if (step.type !== 'put' && step.type !== 'bind') return NOTHING;
    const entry = this.#state.queries.entry(step.dir.ino, step.name);
    const releases = step.type === 'put' && entry !== undefined && step.remoteIno === 0;
    return { entry, file: releases ? this.#state.inodes.load(entry.ino) : undefined };
  }

  locksFor(steps: Step[], found: Found[]): LockSet {
    const locks: LockSet = { names: [], inodes: [] };
    for (const [index, step] of steps.entries()) {
      if ('dir' in step) locks.names.push({ dir: step.dir.ino, name: step.name });
      else locks.inodes.push(step.node.ino);
      if (step.type === 'arrive') locks.inodes.push(step.ino);
      if (found[index].file !== undefined) locks.inodes.push(found[index].file.ino);
    }
    return locks;
  }

  demandOf(steps: Step[]): Demand {
    const demand = { steps: steps.length, dataBlocks: 0, recordBytes: 0 };
    for (const step of steps) {
      if (step.type === 'put') this.addPut(demand, step);
      else if (step.type === 'bind') demand.recordBytes += 2 * step.name.length + RECORD_BYTES;
      else if (step.type === 'arrive') demand.recordBytes += this.#state.inodes.recordBytes(step.node.ino);
    }
    return demand;
  }

  addPut(demand: Demand, put: Put): Demand {
    if (isDelete(put)) return demand;
    const length = put.value?.length ?? 0;
    const bodyBytes = length <= INLINE_BYTES ? length : length / 512;
    demand.dataBlocks += blocksForValue(length);
    demand.recordBytes += RECORD_BYTES + 2 * put.name.length + put.policy.length + put.metadata.length + bodyBytes;
    return demand;
  }

  /** Every file whose content or names the transaction changes gets its `version`. */
  apply(step: Step, found: Found, version: number, nowMs: number): void {
    if (step.type === 'put') this.applyPut(step, found, version, nowMs);
    else if (step.type === 'bind') this.#applyBind(step, found.entry, nowMs);
    else if (step.type === 'link') this.#applyLink(step, version, nowMs);
    else if (step.type === 'depart') this.#depart(step);
    else if (step.type === 'arrive') this.#arrive(step);
  }

  /** The entry at a name that is about to change. An expired one, other than `keepIno`, is cleared away first. */
  claimName(dir: number, name: ByteString, keepIno: number): Entry | undefined {
    const { inodes, locks, queries } = this.#state;
    if (name === '') throw coded('EINVAL', 'a name cannot be empty');
    locks.changeName(dir, name);
    inodes.directory(dir);
    const entry = queries.entry(dir, name);
    if (entry === undefined || entry.ino === keepIno || !queries.isExpired(entry)) return entry;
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
    const { inodes, contents, holds, queries, owner } = this.#state;
    const { value, staged, expiresAtMs } = put;
    const reused = value !== undefined && old?.inode.kind === Kind.file && old.inode.nlink === 1 && !holds.has(old.ino);
    // Loaded again, because an earlier step may have released another name of the same inode.
    if (old !== undefined && !reused) inodes.unlink(old.inode.nlink === 1 ? old : inodes.load(old.ino), nowMs);

    let entry: Entry | undefined;
    if (value !== undefined) {
      const file = reused
        ? old
        : { ino: inodes.newNumber(), inode: newInode(Kind.file, 0o644, put.policy, nowMs, owner), body: NO_BYTES };
      contents.resize(file, 0);
      contents.write(file, 0, value);
      inodes.setMetadata(file, put.metadata);
      file.inode.mtimeMs = file.inode.ctimeMs = nowMs;
      file.inode.version = version;
      inodes.save(file);
      if (reused && before!.expiresAtMs === expiresAtMs) return;
      entry = { partition: queries.partition, ino: file.ino, kind: Kind.file, expiresAtMs };
    } else if (staged !== undefined) {
      entry = { partition: staged.partition, ino: staged.ino, kind: Kind.file, expiresAtMs };
    }
    if (entry !== undefined || before !== undefined) inodes.setEntry(put.dir.ino, put.name, before, entry, nowMs);
  }

  #applyBind({ dir, name, entry }: StepOf<'bind'>, before: Entry | undefined, nowMs: number): void {
    const { inodes } = this.#state;
    if (entry === undefined || entry.ino !== before?.ino) inodes.setEntry(dir.ino, name, before, entry, nowMs);
    else inodes.putEntry(dir.ino, name, { ...before, partition: entry.partition });
  }

  #checkLink({ node, delta, ifVersion }: StepOf<'link'>): void {
    const { locks, queries } = this.#state;
    if (delta !== -1 && delta !== 0 && delta !== 1) throw coded('EINVAL', 'a link count changes by one at most');
    locks.changeInode(node.ino);
    const inode = queries.stat(node.ino);
    const adopts = delta > 0 && (inode.flags & InodeFlag.staged) !== 0;
    if (inode.nlink === 0 && !adopts) throw changed('the file');
    checkVersion(ifVersion, inode.version);
    if (inode.kind !== Kind.directory || adopts) return;
    if (delta > 0) throw coded('EPERM', 'a directory cannot have two names');
    if (delta === 0) return;
    locks.readDirectory(node.ino);
    if (queries.hasEntries(node.ino)) throw coded('ENOTEMPTY', 'the directory is not empty');
  }

  #applyLink({ node, delta }: StepOf<'link'>, version: number, nowMs: number): void {
    const { inodes, contents } = this.#state;
    const file = inodes.load(node.ino);
    if (delta < 0) {
      inodes.unlink(file, nowMs);
      return;
    }
    const { inode } = file;
    if (inode.flags & InodeFlag.staged) contents.units.release(node.ino);
    inode.flags &= ~InodeFlag.staged;
    inode.nlink += delta;
    inode.ctimeMs = nowMs;
    // The new name may be a key that has had a later version than this file's.
    inode.version = version;
    inodes.save(file);
    inodes.setOrphan(node.ino, false);
  }

  #depart({ node: { ino }, to, named }: StepOf<'depart'>): void {
    const { inodes, holds, storage, queries } = this.#state;
    inodes.erase(inodes.load(ino));
    holds.frozen.delete(ino);
    if (to === queries.partition || !(named || holds.has(ino))) return;
    storage.put(this.#key.start(ino, RecordType.forward), Uint8Array.of(to, Number(named)));
  }

  #arrive({ node, ino, inode }: StepOf<'arrive'>): void {
    const { inodes, holds, storage } = this.#state;
    storage.delete(this.#key.start(ino, RecordType.forward));
    inodes.renumber(inodes.load(node.ino), ino, inode);
    holds.endRelay(ino);
  }
}
