/** Migration: surveys a tree, plans, and moves, in rounds until one finds nothing to gain. */
import { BLOCK_BYTES } from '../../base/limits.js';
import { type Future, type Op, spawn, waitAll } from '../../base/op.js';
import type { StoreConfig } from '../../base/settings.js';
import { Kind, ROOT_INO } from '../../protocol/nodes.js';
import { type Item, type Move, planMoves, type TargetCosts } from '../../qos/planner.js';
import { encodePolicy, type Policy } from '../../qos/policy.js';
import { type TargetGroup, targetCostsOf } from '../../qos/target-costs.js';
import { HEADROOM_BYTES, partitionsFor } from '../placement/placing.js';
import { type Candidate, Findings } from './findings.js';
import type { Job, Moved } from './job.js';
import { lookAt, type Seen } from './survey.js';

/**
 * A limit, since writers can keep a migration busy for ever. Rounds that found more than they could list do not count.
 */
const MAX_ROUNDS = 6;
/** The most data in moves that run together. A larger file moves alone. */
const WAVE_BLOCKS = 1024;
/** The part of free space that is left for the index of what arrives. */
const INDEX_SHARE = 1 / 128;

interface Planned extends Item {
  candidate: Candidate;
}

/** With `leaving`, only what is on that partition moves for its own sake. */
export function* migrate(job: Job, path: string, leaving?: number): Op<Moved> {
  const { session } = job;
  for (let rounds = 0; rounds < MAX_ROUNDS; ) {
    const top = yield* lookAt(session, path);
    const before = job.inodes;
    const round = new Round(job, leaving);
    yield* round.run(top);
    if (!round.findings.overflowed) rounds++;
    if (job.inodes > before || round.isOutdated) continue;
    if (top.entry.ino === ROOT_INO && job.failure === undefined) yield* dropForwardingRecords(job);
    break;
  }
  return job.result();
}

/** Safe once a survey has corrected every name. A name that it missed still works: every partition is then asked. */
function* dropForwardingRecords(job: Job): Op {
  const { transport } = job.session;
  for (const partition of transport.partitionIds().filter((id) => transport.freeBytes(id) >= 0)) {
    yield* job.inventory(partition, function* (page) {
      const records = page.filter(({ ino, inode }) => inode === undefined && ino !== ROOT_INO);
      yield* waitAll(records.map(({ ino }) => transport.send(partition, 'forget', { ino })));
    });
  }
}

/** Partitions are numbered by their place in the settings here, as the planner numbers them. */
class Round {
  readonly findings: Findings;
  readonly #job: Job;
  readonly #config: StoreConfig;
  readonly #leaving: number | undefined;
  #failed: number[] = [];

  constructor(job: Job, leaving: number | undefined) {
    this.#job = job;
    this.#config = job.session.transport.config;
    this.#leaving = leaving;
    this.findings = new Findings(job, this.#config);
  }

  /** Tiers or partitions have changed since the round began. */
  get isOutdated(): boolean {
    return this.#job.session.transport.config !== this.#config;
  }

  *run(top: Seen): Op {
    const { findings } = this;
    const leaving = this.#leaving;
    const concerns = leaving === undefined ? undefined : (seen: Seen) => seen.entry.partition === leaving;
    yield* findings.gather({ top, concerns });
    // Directories first, so that their files can follow them.
    yield* this.#moveDataless(findings.dataless);
    if (findings.misplaced.length === 0 || this.isOutdated) return;

    const free = yield* this.#freeBlocks();
    let { items, moves } = yield* this.#plan(free);
    if (top.entry.ino !== ROOT_INO && leavesGains(items, moves)) {
      yield* findings.gather({ top: yield* lookAt(this.#job.session, '/'), concerns: () => false }, top);
      ({ moves } = yield* this.#plan(free));
    }
    this.#preferParents(moves, free);
    yield* this.#carryOut(moves, free);
  }

  *#freeBlocks(): Op<number[]> {
    const all = yield* this.#job.session.partitionStats();
    const spaces = this.#config.partitions.map(({ name }) => all.find((stats) => stats.name === name)?.space);
    this.#failed = this.#config.partitions.filter((_, index) => spaces[index] === undefined).map(({ id }) => id);
    const usable = (bytes: number): number => Math.floor((bytes * (1 - INDEX_SHARE) - HEADROOM_BYTES) / BLOCK_BYTES);
    return spaces.map((space) => Math.max(0, usable(space?.freeBytes ?? 0)));
  }

  #indexOf(partition: number): number {
    return this.#config.partitions.findIndex(({ id }) => id === partition);
  }

  /** Candidates that have the same QoS target and the same partition share one `TargetCosts`. */
  #itemsOf(candidates: Candidate[]): Planned[] {
    const known = candidates.filter(({ entry }) => this.#indexOf(entry.partition) >= 0);
    const groups: TargetGroup[] = [];
    const byPolicy = new Map<Policy, number[]>();
    const indexes = known.map(({ policy, entry: { partition }, bystander }) => {
      const slots = byPolicy.get(policy) ?? [];
      byPolicy.set(policy, slots);
      const slot = 2 * partition + Number(bystander);
      slots[slot] ??= groups.push({ policy, partition, bystander }) - 1;
      return slots[slot];
    });
    const targets: TargetCosts[] = targetCostsOf(this.#config, groups, this.#failed);
    return known.map((candidate, at) => ({
      candidate,
      target: targets[indexes[at]],
      partition: this.#indexOf(candidate.entry.partition),
      blocks: candidate.blocks,
    }));
  }

  *#plan(free: number[]): Op<{ items: Planned[]; moves: Move<Planned>[] }> {
    const items = this.#itemsOf([...this.findings.misplaced, ...this.findings.others]);
    const planning = planMoves(items, free);
    for (let step = planning.next(); ; step = planning.next()) {
      if (step.done) return { items, moves: step.value };
      yield* this.#job.pace();
    }
  }

  /** Among partitions of equal cost, a file is best beside its name, if the plan leaves room there. */
  #preferParents(moves: Move<Planned>[], free: number[]): void {
    const slack = [...free];
    const counts = new Map<Planned, number>();
    for (const { item, to } of moves) {
      slack[to] -= item.blocks;
      counts.set(item, (counts.get(item) ?? 0) + 1);
    }
    for (const move of moves) {
      const { candidate, target, blocks } = move.item;
      const beside = this.#indexOf(candidate.parent?.entry.partition ?? -1);
      const isEqual = beside !== move.from && target.costs[beside] === target.costs[move.to];
      if (!isEqual || counts.get(move.item) !== 1 || slack[beside] < blocks) continue;
      slack[move.to] += blocks;
      slack[beside] -= blocks;
      move.to = beside;
    }
  }

  /** A wave takes the next moves for as long as they fit in the room that earlier waves have left. */
  *#carryOut(moves: Move<Planned>[], free: number[]): Op {
    const job = this.#job;
    const ids = this.#config.partitions.map(({ id }) => id);
    for (const { item } of moves) job.expect(item.candidate.bytes);
    let next = 0;
    while (next < moves.length && !this.isOutdated) {
      const wave = new Map<Planned, Move<Planned>>();
      for (let blocks = 0; next < moves.length && wave.size < job.width; next++) {
        const { item, to } = moves[next];
        blocks += item.blocks;
        if (wave.size > 0 && (blocks > WAVE_BLOCKS || item.blocks > free[to] || wave.has(item))) break;
        free[to] -= item.blocks;
        wave.set(item, moves[next]);
      }
      const running = [...wave.values()].map(({ item: { candidate }, to }) =>
        spawn(job.move(candidate, Kind.file, ids[to], candidate.bytes)),
      );
      yield* waitAll(running);
      for (const { item, from } of wave.values()) free[from] += item.blocks;
      yield* job.pace();
    }
    for (const { item } of moves.slice(next)) job.expect(item.candidate.bytes, -1);
  }

  /**
   * Moves inodes without data to where new ones would go. A directory moves alone, since it blocks moves of its
   * entries.
   */
  *#moveDataless(candidates: Candidate[]): Op {
    const job = this.#job;
    const { transport } = job.session;
    const wave: Future<boolean>[] = [];
    for (const { candidate, target, partition } of this.#itemsOf(candidates)) {
      const { parent, entry, policy, isInRotation } = candidate;
      const isDirectory = entry.kind === Kind.directory;
      if (isDirectory || wave.length >= job.width) {
        yield* waitAll(wave.splice(0));
        yield* job.pace();
      }
      if (this.isOutdated) break;
      const isBetter = (id: number): boolean =>
        target.costs[this.#indexOf(id)] < target.costs[partition] && transport.freeBytes(id) > HEADROOM_BYTES;
      if (!transport.partitionIds().some(isBetter)) continue;
      const nextInRotation = isInRotation ? () => transport.nextInRotation() : undefined;
      const to = partitionsFor(
        transport,
        encodePolicy({ pin: policy.pin, qos: policy.qos }),
        parent?.entry.partition ?? -1,
        0,
        nextInRotation,
      ).find(isBetter);
      if (to === undefined) continue;
      if (isDirectory) yield* job.move(candidate, entry.kind, to);
      else wave.push(spawn(job.move(candidate, entry.kind, to)));
    }
    yield* waitAll(wave);
  }
}

/** Whether a file that is being migrated is left short of its best partition. */
function leavesGains(items: Planned[], moves: Move<Planned>[]): boolean {
  const ends = new Map(moves.map(({ item, to }) => [item, to]));
  return items.some((item) => item.target.costs[ends.get(item) ?? item.partition] > Math.min(...item.target.costs));
}
