/**
 * Runs the steps of a transaction in two passes: `check` may refuse and changes nothing, `apply` cannot refuse.
 *
 * On one partition the passes follow each other at once. Across partitions the first runs at prepare and the second at
 * commit, with what the steps touch locked in between.
 */
import { isDeepStrictEqual } from 'node:util';
import { assert, coded } from '../../base/errors.js';
import { RecordKey, RecordType } from '../../format/records.js';
import { type Entry, InodeFlag, Kind } from '../../protocol/nodes.js';
import { type Step, type StepOf, subjectOf } from '../../protocol/steps.js';
import type { Demand } from '../namespace/space.js';
import { checkAllow, checkConfigure, configure } from '../quotas/requests.js';
import type { State } from '../state.js';
import { expectCount, expectKey, expectVersion } from './expectations.js';
import type { LockSet } from './locks.js';
import { changed, checkVersion, type Found, isDelete, NOTHING, Puts, RECORD_BYTES } from './puts.js';

/** Whether the steps only free space, and so may use the reserve. A rename counts, since it may replace a file. */
export const freesSpace = (steps: Step[]): boolean =>
  steps.every((step) => {
    if (step.type === 'put') return isDelete(step);
    if (step.type === 'bind') return step.entry === undefined || step.expectIno !== 0;
    return step.type === 'link' ? step.delta <= 0 : step.type !== 'arrive';
  });

/** A step of `Demand` covers a name together with its inode. A guard changes no page. */
function shareOf({ type }: Step): number {
  if (type === 'bind' || type === 'link' || type === 'allow' || type === 'configure') return 0.5;
  return type === 'put' || type === 'depart' || type === 'arrive' ? 1 : 0;
}

/** The most that a change which frees space may take of the reserve at once: a rename over a file. */
export const RESERVED_STEPS = 2;

/** Whether the steps are deletes of keys and nothing else, as those of a batch are. */
export const areRemovals = (steps: Step[]): boolean =>
  steps.every((step) => (step.type === 'put' ? isDelete(step) : step.type === 'link' && step.delta < 0));

/** How many keys the steps delete. */
export function removedBy(steps: Step[], found: Found[]): number {
  let removed = 0;
  for (let index = 0; index < steps.length; index++) {
    const step = steps[index];
    if (step.type === 'put' && isDelete(step) && found[index].entry !== undefined) removed++;
  }
  return removed;
}

export class Steps {
  readonly puts: Puts;
  /** Changes when versions here stop telling what is new: an inode arrives with its own, and a recovery may reuse some. */
  era: number;
  readonly #state: State;
  readonly #key = new RecordKey();

  constructor(state: State, era: number) {
    this.era = era;
    this.#state = state;
    this.puts = new Puts(state);
  }

  check(step: Step): Found {
    const { holds, inodes, locks, queries } = this.#state;
    switch (step.type) {
      case 'put':
        return this.puts.checkPut(step);
      case 'bind': {
        const entry = this.puts.claimName(step.dir.ino, step.name, step.expectIno);
        if ((entry?.ino ?? 0) !== step.expectIno) throw changed('the name');
        return { entry, file: undefined };
      }
      case 'guard':
        locks.readName(step.dir.ino, step.name);
        if (queries.lookup(step.dir.ino, step.name)?.ino !== step.ino) throw changed('a name on the path');
        return NOTHING;
      case 'guardExpiry':
        locks.readName(step.dir.ino, step.name);
        if (queries.lookup(step.dir.ino, step.name)?.expiresAtMs !== step.expiresAtMs)
          throw changed("the key's expiry");
        return NOTHING;
      case 'guardExpired': {
        locks.readName(step.dir.ino, step.name);
        const entry = queries.entry(step.dir.ino, step.name);
        if (entry === undefined || !queries.isExpired(step.dir.ino, entry)) throw changed("the key's expiry");
        return NOTHING;
      }
      case 'dropMetadata':
        locks.changeInode(step.node.ino);
        queries.requireInode(step.node.ino);
        return NOTHING;
      case 'link':
        this.#checkLink(step);
        return NOTHING;
      case 'depart':
        locks.removeInode(step.node.ino);
        if (!isDeepStrictEqual(queries.stat(step.node.ino), step.expect)) {
          throw coded('EBUSY', 'the file changed while it was being copied');
        }
        // A directory's inode does not show every change of its names, and a freeze ends with the worker.
        if (step.expect.kind === Kind.directory && !holds.frozen.has(step.node.ino))
          throw coded('EBUSY', 'the directory was open to changes while it was being copied');
        return NOTHING;
      case 'arrive':
        locks.readInode(step.ino);
        if (!(inodes.load(step.node.ino).inode.flags & InodeFlag.staged))
          throw coded('EINVAL', 'the copy is not staged');
        return NOTHING;
      case 'allow':
        checkAllow(this.#state, step);
        return NOTHING;
      case 'configure':
        checkConfigure(this.#state, step);
        return NOTHING;
      case 'expectKey':
        expectKey(this.#state, step);
        return NOTHING;
      case 'expectVersion':
        expectVersion(this.#state, step.node.ino, step.version);
        return NOTHING;
      case 'expectCount':
        expectCount(this.#state, step);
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
    const names: LockSet['names'] = [];
    const inodes: number[] = [];
    const shared: LockSet['shared'] = [];
    for (let index = 0; index < steps.length; index++) {
      const step = steps[index];
      if (step.type === 'expectKey') {
        shared.push({ ino: step.dir.ino, name: step.name });
        if (step.version !== 0) shared.push({ ino: step.ino, name: '' });
      } else if (step.type === 'expectVersion' || step.type === 'expectCount') {
        shared.push({ ino: subjectOf(step).ino, name: '' });
      } else {
        if ('dir' in step) names.push({ dir: step.dir.ino, name: step.name });
        else inodes.push(step.node.ino);
        if (step.type === 'arrive') inodes.push(step.ino);
        const { file } = found[index];
        if (file !== undefined) inodes.push(file.ino);
      }
    }
    return { names, inodes, shared };
  }

  demandOf(steps: Step[]): Demand {
    const demand = { steps: 0, dataBlocks: 0, recordBytes: 0 };
    for (const step of steps) {
      demand.steps += shareOf(step);
      if (step.type === 'put') this.puts.addPut(demand, step);
      else if (step.type === 'bind') demand.recordBytes += 2 * step.name.length + RECORD_BYTES;
      else if (step.type === 'arrive') demand.recordBytes += this.#state.inodes.recordBytes(step.node.ino);
    }
    demand.steps = Math.ceil(demand.steps);
    return demand;
  }

  /** Every file whose content or names the transaction changes gets its `version`. */
  applyAll(steps: Step[], found: Found[], version: number, nowMs: number): void {
    for (let index = 0; index < steps.length; index++) this.#apply(steps[index], found[index], version, nowMs);
  }

  #apply(step: Step, found: Found, version: number, nowMs: number): void {
    if (step.type === 'put') this.puts.applyPut(step, found, version, nowMs);
    else if (step.type === 'bind') this.#applyBind(step, found.entry, nowMs);
    else if (step.type === 'link') this.#applyLink(step, version, nowMs);
    else if (step.type === 'depart') this.#state.quotas.move(step.node.ino, step.expect, -1, () => this.#depart(step));
    else if (step.type === 'arrive') this.#state.quotas.move(step.ino, step.inode, 1, () => this.#arrive(step));
    else if (step.type === 'allow') this.#state.quotas.allow(step.node.ino, step.amount);
    else if (step.type === 'configure') configure(this.#state, step);
    else if (step.type === 'dropMetadata') this.#dropMetadata(step);
  }

  #applyBind({ dir, name, expectIno, entry }: StepOf<'bind'>, before: Entry | undefined, nowMs: number): void {
    const { inodes } = this.#state;
    assert((before?.ino ?? 0) === expectIno, 'a name stays as it was checked');
    if (before !== undefined) this.puts.removals++;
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
    locks.removeInode(node.ino);
    if (queries.hasEntries(node.ino)) throw coded('ENOTEMPTY', 'the directory is not empty');
  }

  #applyLink({ node, delta }: StepOf<'link'>, version: number, nowMs: number): void {
    const { inodes, contents } = this.#state;
    const file = inodes.load(node.ino);
    if (delta < 0) {
      assert(file.inode.nlink > 0, 'an inode is unlinked once for each name');
      inodes.unlink(file, nowMs);
      return;
    }
    const { inode } = file;
    if (inode.flags & InodeFlag.staged) contents.units.release(node.ino);
    else if (inode.kind === Kind.file) inode.flags |= InodeFlag.renamed;
    inode.flags &= ~InodeFlag.staged;
    inode.nlink += delta;
    inode.ctimeMs = nowMs;
    // The new name may be a key that has had a later version than this file's.
    assert(version >= inode.version, "a file's version never falls");
    inode.version = version;
    inodes.save(file);
    inodes.setOrphan(node.ino, false);
  }

  #dropMetadata({ node }: StepOf<'dropMetadata'>): void {
    const { inodes } = this.#state;
    const file = inodes.load(node.ino);
    if (file.inode.nlink !== 1 || !(file.inode.flags & InodeFlag.metadata)) return;
    inodes.setMetadata(file, '');
    inodes.save(file);
  }

  #depart({ node: { ino }, to, named }: StepOf<'depart'>): void {
    const { inodes, holds, storage, queries } = this.#state;
    inodes.erase(inodes.load(ino));
    holds.frozen.delete(ino);
    if (to === queries.partition || !(named || holds.has(ino))) return;
    storage.put(this.#key.start(ino, RecordType.forward), Uint8Array.of(to, Number(named)));
  }

  #arrive({ node, ino, inode }: StepOf<'arrive'>): void {
    const { inodes, holds, storage, queries } = this.#state;
    storage.delete(this.#key.start(ino, RecordType.forward));
    const copy = inodes.load(node.ino);
    // The original may have stopped being a key since its metadata was copied.
    if (!(inode.flags & InodeFlag.metadata)) inodes.setMetadata(copy, '');
    assert(queries.findInode(ino) < 0, 'an inode is on one partition');
    inodes.renumber(copy, ino, inode);
    holds.endRelay(ino);
    this.era++;
  }
}
