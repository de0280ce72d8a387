/** Checks a whole store: has each partition verify itself, compares names with inodes across them, and names the damage. */
import { type ByteString, fromByteString } from '../base/bytes.js';
import { coded, codeOf, messageOf } from '../base/errors.js';
import { BLOCK_BYTES } from '../base/limits.js';
import { type Op, spawn, wait } from '../base/op.js';
import {
  type CheckSlice,
  type Finding,
  type LinkCount,
  MAX_PROBLEMS,
  type NameRecord,
  TALLIES,
  tallyOf,
  weightOf,
} from '../protocol/check.js';
import type { Link } from '../protocol/link.js';
import type { Request } from '../protocol/messages.js';
import { Kind, ROOT_INO } from '../protocol/nodes.js';

export interface Problem {
  /** The partition where it was found. */
  partition?: string;
  /** The file or directory that suffers. Absent if none does, or if the names that led to it are lost. */
  path?: string;
  ino?: number;
  message: string;
}

export interface CheckReport {
  ok: boolean;
  problems: Problem[];
  /** Index and data read from the devices and verified. */
  checkedBytes: number;
}

export interface CheckHooks {
  partitionName(id: number): string;
  /** A name as it is written in a path. */
  showName?(name: ByteString): string;
  /** Called after each slice. It may throw, to stop the check. */
  onSlice?(checkedBytes: number): void;
}

const ATTEMPTS = 3;
/**
 * How many tallies (protocol/check.ts) that do not cancel are traced in one pass. Their names are all held in memory.
 */
const TALLIES_AT_ONCE = 256;
const INOS_AT_ONCE = 16_384;

class Stopped {
  constructor(readonly reason: unknown) {}
}

class StoreCheck {
  readonly #link: Link;
  readonly #hooks: CheckHooks;
  /** By partition. One that is out of service has none. */
  readonly #checkIds = new Map<number, number>();
  readonly #findings: (Finding & { partition?: number })[] = [];
  readonly #parents = new Map<number, number>();
  readonly #tallies = new Int32Array(TALLIES);
  #checkedBytes = 0;

  constructor(link: Link, hooks: CheckHooks) {
    this.#link = link;
    this.#hooks = hooks;
  }

  *run(): Op<CheckReport> {
    const partitions = this.#link.partitionIds();
    try {
      yield* this.#begin(partitions);
      if (this.#link.partitionIds().some((id) => !partitions.includes(id)))
        throw coded('EAGAIN', 'a partition was added');
      yield* this.#pass({ type: 'verify' }, (slice, partition) => this.#absorb(slice, partition));
      // Without one of the partitions, every name that leads to it and every inode named from it would be reported.
      if (this.#checkIds.size === partitions.length) {
        yield* this.#compareLinks();
        this.#findCycles();
      }
      const problems = yield* this.#name(this.#findings.slice(0, MAX_PROBLEMS));
      if (this.#findings.length >= MAX_PROBLEMS) problems.push({ message: 'there may be more problems than these' });
      return { ok: problems.length === 0, problems, checkedBytes: this.#checkedBytes };
    } finally {
      for (const [partition, id] of this.#checkIds) this.#link.send(partition, 'endCheck', { id });
    }
  }

  /** Has each partition take a checkpoint to check. Transactions between partitions pause meanwhile, so these agree. */
  *#begin(partitions: number[]): Op {
    const link = this.#link;
    try {
      for (const paused of partitions.map((id) => link.send(id, 'pause', { paused: true }))) yield paused;
      yield* this.#onEach(partitions, function* (this: StoreCheck, partition: number): Op {
        this.#checkIds.set(partition, yield* wait(link.send(partition, 'beginCheck', undefined)));
      });
    } finally {
      for (const id of partitions) link.send(id, 'pause', { paused: false });
    }
  }

  /** Runs `work` on all partitions at once. A partition that fails is a finding, and is left out from then on. */
  *#onEach(partitions: number[], work: (this: StoreCheck, partition: number) => Op): Op {
    const works = partitions.map((partition) => spawn(work.call(this, partition)));
    for (const each of works) yield each;
    for (const [index, partition] of partitions.entries()) {
      try {
        works[index].result();
      } catch (error) {
        if (error instanceof Stopped) throw error.reason;
        if (!['ECORRUPT', 'EIO', 'ENOSPC', 'ENOENT', 'EINVAL', 'ENOTSUP'].includes(codeOf(error) ?? '')) throw error;
        const id = this.#checkIds.get(partition);
        if (id !== undefined) this.#link.send(partition, 'endCheck', { id });
        this.#checkIds.delete(partition);
        this.#findings.push({ partition, message: `it cannot be checked: ${messageOf(error)}` });
      }
    }
  }

  #pass(start: Request<'advanceCheck'>['start'], take: (slice: CheckSlice, partition: number) => void): Op {
    return this.#onEach([...this.#checkIds.keys()], function* (this: StoreCheck, partition: number): Op {
      const id = this.#checkIds.get(partition)!;
      for (let slice: CheckSlice | undefined; !slice?.done; ) {
        slice = yield* wait(this.#link.send(partition, 'advanceCheck', { id, start: slice ? undefined : start }));
        take(slice, partition);
        try {
          this.#hooks.onSlice?.(this.#checkedBytes);
        } catch (reason) {
          throw new Stopped(reason);
        }
      }
    });
  }

  #absorb({ blocks, findings, parents, tallies }: CheckSlice, partition: number): void {
    this.#checkedBytes += blocks * BLOCK_BYTES;
    for (const finding of findings) this.#findings.push({ ...finding, partition });
    for (let i = 0; i < parents.length; i += 2) this.#parents.set(parents[i], parents[i + 1]);
    for (let i = 0; i < tallies.length; i += 2) this.#tallies[tallies[i]] += tallies[i + 1];
  }

  *#compareLinks(): Op {
    // The root has a link, and no name.
    this.#tallies[tallyOf(ROOT_INO)] += weightOf(ROOT_INO, Kind.directory);
    const unbalanced = [...this.#tallies.keys()].filter((index) => this.#tallies[index] !== 0);
    while (unbalanced.length > 0 && this.#findings.length < MAX_PROBLEMS) {
      const tallies = unbalanced.splice(0, TALLIES_AT_ONCE);
      const seen = new Map<number, { kinds: Kind[]; inodes: (LinkCount & { partition: number })[] }>();
      const of = (ino: number) => seen.get(ino) ?? seen.set(ino, { kinds: [], inodes: [] }).get(ino)!;
      if (tallies.includes(tallyOf(ROOT_INO))) of(ROOT_INO).kinds.push(Kind.directory);
      yield* this.#pass({ type: 'search', tallies, inos: [] }, ({ names, inodes }, partition) => {
        for (const { ino, kind } of names) of(ino).kinds.push(kind);
        for (const inode of inodes) of(inode.ino).inodes.push({ ...inode, partition });
      });
      for (const [ino, { kinds, inodes }] of seen) {
        const message = mismatchOf(kinds, inodes);
        if (message !== undefined) this.#findings.push({ ino, partition: inodes[0]?.partition, message });
      }
    }
  }

  #findCycles(): void {
    const rooted = new Set<number>();
    for (const start of this.#parents.keys()) {
      const trail = new Set<number>();
      let ino: number | undefined = start;
      for (; ino !== undefined && !rooted.has(ino) && !trail.has(ino); ino = this.#parents.get(ino)) trail.add(ino);
      if (ino !== undefined && trail.has(ino)) this.#findings.push({ ino, message: 'the directory is inside itself' });
      for (const each of trail) rooted.add(each);
    }
  }

  /** One problem for each path that leads to a damaged inode. */
  *#name(findings: (Finding & { partition?: number })[]): Op<Problem[]> {
    const names = new Map<number, NameRecord[]>();
    for (let wanted = findings.flatMap(({ ino }) => ino ?? []); wanted.length > 0; ) {
      const inos: number[] = [];
      for (let ino of wanted) {
        for (; ino !== ROOT_INO && !names.has(ino); ino = this.#parents.get(ino) ?? ROOT_INO) {
          names.set(ino, []);
          inos.push(ino);
        }
      }
      wanted = [];
      while (inos.length > 0) {
        yield* this.#pass({ type: 'search', tallies: [], inos: inos.splice(0, INOS_AT_ONCE) }, (slice) => {
          for (const name of slice.names) names.get(name.ino)?.push(name);
          for (const { dir } of slice.names) if (!names.has(dir)) wanted.push(dir);
        });
      }
    }
    const show = this.#hooks.showName ?? fromByteString;
    const pathOf = (last: NameRecord): string | undefined => {
      let path = '';
      for (let name: NameRecord | undefined = last, depth = 0; name && depth <= names.size; depth++) {
        path = `/${show(name.name)}${path}`;
        if (name.dir === ROOT_INO) return path;
        name = names.get(name.dir)?.[0];
      }
      return undefined;
    };
    return findings.flatMap(({ partition, ino, message }) => {
      const paths = ino === ROOT_INO ? ['/'] : (names.get(ino ?? 0) ?? []).flatMap((name) => pathOf(name) ?? []);
      const problem: Problem = { message };
      if (partition !== undefined) problem.partition = this.#hooks.partitionName(partition);
      if (ino !== undefined) problem.ino = ino;
      return paths.length === 0 ? [problem] : paths.map((path) => ({ path, ...problem }));
    });
  }
}

function mismatchOf(kinds: Kind[], inodes: LinkCount[]): string | undefined {
  if (inodes.length === 0) return 'its inode is lost';
  if (inodes.length > 1) return `it is on ${inodes.length} partitions`;
  const [{ kind, nlink }] = inodes;
  if (kinds.length !== nlink)
    return kinds.length ? `it has ${kinds.length} names, and counts ${nlink}` : 'its name is lost';
  return kinds.every((each) => each === kind) ? undefined : 'its name and its inode disagree on what it is';
}

/** A partition gives a check up when it needs the space that the check holds, so this tries again. */
export function* checkStore(link: Link, hooks: CheckHooks): Op<CheckReport> {
  for (let attempt = 1; ; attempt++) {
    try {
      return yield* new StoreCheck(link, hooks).run();
    } catch (error) {
      if (codeOf(error) !== 'EAGAIN') throw error;
      if (attempt === ATTEMPTS) throw coded('EBUSY', 'a partition is too full to be checked while it is written to');
    }
  }
}
