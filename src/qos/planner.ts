/**
 * Plans a migration: which whole files move where, and in what order, so that each fits by the time it moves.
 *
 * The cheapest layout of loose blocks gives quotas between partitions. Files that gain fill them, largest first, while
 * there are still small ones to shift out of their way. Any other file moves only to make room, and a stretch of moves
 * that does not lower the total is taken back. Partitions are numbered from 0 here, not by their ids.
 */
import { cheapestLayout } from './flows.js';

/** What each partition costs the files that share a QoS target. */
export interface TargetCosts {
  /** Per block, by partition: whole numbers, or Infinity where they may not go. */
  costs: readonly number[];
  /** By partition: among layouts of equal cost, the one with the fewest unmatched attributes is preferred. */
  mismatches: readonly number[];
  /** Outside the path being migrated: it may be moved to make room, but not for its own sake. */
  bystander: boolean;
}

export interface Item {
  target: TargetCosts;
  partition: number;
  blocks: number;
}

export interface Move<T extends Item> {
  item: T;
  from: number;
  to: number;
}

interface Piece<T> {
  item: T;
  at: number;
  /** Found immovable; the next quotas are worked out without it. */
  stuck: boolean;
}

/** How many blocks of files with one target may move from one partition to another. */
interface Quota<T> {
  target: TargetCosts;
  /** The files that may fill it, smallest first; shared by the quotas of the same target and origin. */
  pool: Piece<T>[];
  from: number;
  to: number;
  grantedBlocks: number;
  leftBlocks: number;
}

interface Step<T> {
  piece: Piece<T>;
  quota: Quota<T>;
  to: number;
}

const MAX_PASSES = 12;
/** A failed search for room can be long. After this many, only much smaller files are tried for that partition. */
const MAX_FAILURES = 16;
/** Bounds the search for one file's room, which could otherwise try every path through the partitions. */
const MAX_DEAD_ENDS = 64;
/** Cost outranks mismatches, and they outrank the trouble of moving. A mismatch also outweighs rounding of costs. */
const COST_RANK = 256;
const MISMATCH_RANK = 1024;

/** How many files of a pool have at most so many blocks. */
function countUpTo<T extends Item>(pool: Piece<T>[], blocks: number): number {
  let low = 0;
  for (let high = pool.length; low < high; ) {
    const middle = (low + high) >>> 1;
    if (pool[middle].item.blocks <= blocks) low = middle + 1;
    else high = middle;
  }
  return low;
}

function gain({ costs, bystander }: TargetCosts, from: number, to: number): number {
  return bystander ? Math.min(0, costs[from] - costs[to]) : costs[from] - costs[to];
}

function rankedCost(target: TargetCosts, from: number, to: number): number {
  if (to === from) return 0;
  const mismatches = target.mismatches[to] - target.mismatches[from];
  const counted = target.bystander ? Math.max(0, mismatches) : mismatches;
  return -gain(target, from, to) * COST_RANK + counted * MISMATCH_RANK + 1;
}

class Planner<T extends Item> {
  readonly steps: Step<T>[] = [];
  /** Smallest first. */
  readonly #pieces: Piece<T>[];
  readonly #free: number[];
  /** By origin, most gainful first. */
  #quotas: Quota<T>[][] = [];
  #deadEnds = 0;

  constructor(items: readonly T[], freeBlocks: readonly number[]) {
    this.#pieces = items.map((item) => ({ item, at: item.partition, stuck: false }));
    this.#pieces.sort((a, b) => a.item.blocks - b.item.blocks);
    this.#free = [...freeBlocks];
  }

  *plan(): Generator<void, void> {
    for (let pass = 0; pass < MAX_PASSES; pass++) {
      const start = this.steps.length;
      yield* this.#grantQuotas();
      const foundStuck = yield* this.#fillQuotas();
      const blamed = this.#keepBestPrefix(start);
      if (this.steps.length === start && !foundStuck && !blamed) break;
    }
    while (yield* this.#takeDirectGains());
  }

  *#grantQuotas(): Generator<void, void> {
    const pools = new Map<TargetCosts, Piece<T>[][]>();
    for (const piece of this.#pieces) {
      if (piece.stuck) continue;
      const { target } = piece.item;
      if (!pools.has(target))
        pools.set(
          target,
          Array.from(this.#free, () => []),
        );
      pools.get(target)![piece.at].push(piece);
    }
    const supplies = [...pools]
      .flatMap(([target, byPartition]) => byPartition.map((pool, partition) => ({ target, pool, partition })))
      .filter(({ pool }) => pool.length > 0)
      .map((supply) => ({
        ...supply,
        blocks: supply.pool.reduce((sum, { item }) => sum + item.blocks, 0),
        costs: this.#free.map((_, to) => rankedCost(supply.target, supply.partition, to)),
      }));
    const layout = yield* cheapestLayout(supplies, this.#free);
    this.#quotas = this.#free.map(() => []);
    supplies.forEach(({ target, pool, partition: from }, index) => {
      layout[index].forEach((blocks, to) => {
        if (to === from || blocks === 0) return;
        this.#quotas[from].push({ target, pool, from, to, grantedBlocks: blocks, leftBlocks: blocks });
      });
    });
    for (const quotas of this.#quotas) {
      quotas.sort((a, b) => gain(b.target, b.from, b.to) - gain(a.target, a.from, a.to));
    }
  }

  /** Whether it found a file that cannot move. */
  *#fillQuotas(): Generator<void, boolean> {
    const failures = this.#free.map(() => ({ count: 0, blocks: Infinity }));
    const queue = this.#pieces.filter(({ stuck }) => !stuck).reverse();
    let foundStuck = false;
    for (const piece of queue) {
      const { target, blocks } = piece.item;
      const gainful = this.#quotas[piece.at].filter((q) => q.target === target && gain(target, q.from, q.to) > 0);
      const quota = gainful.find(
        (q) => q.leftBlocks >= blocks && q.pool.includes(piece, countUpTo(q.pool, blocks - 1)),
      );
      if (quota === undefined) {
        piece.stuck = gainful.length > 0 && gainful.every(({ grantedBlocks }) => grantedBlocks < blocks);
      } else {
        const failed = failures[quota.to];
        if (failed.count >= MAX_FAILURES && blocks > failed.blocks / 2 && blocks > this.#free[quota.to]) continue;
        const start = this.steps.length;
        this.#deadEnds = 0;
        this.#withdraw(piece, quota);
        if (this.#makeRoom(quota.to, blocks, [quota.to])) {
          this.#move(piece, quota, quota.to);
          for (const step of this.steps.slice(start)) if (step.to !== step.quota.to) queue.push(this.#resume(step));
        } else {
          this.#undo(start);
          quota.leftBlocks += blocks;
          piece.stuck = true;
          failures[quota.to] = { count: failed.count + 1, blocks };
        }
        yield;
      }
      foundStuck ||= piece.stuck;
    }
    return foundStuck;
  }

  /** Gives a file that `#park` left on a third partition a quota for the move to its real destination. */
  #resume({ piece, quota, to }: Step<T>): Piece<T> {
    const { blocks } = piece.item;
    this.#quotas[to].push({ ...quota, pool: [piece], from: to, grantedBlocks: blocks, leftBlocks: blocks });
    return piece;
  }

  /** Shifts files off a partition, never onto a `closed` one, until it has so many free blocks. */
  #makeRoom(partition: number, blocks: number, closed: number[]): boolean {
    if (blocks > this.#free.reduce((sum, free) => sum + free)) return false;
    const tried = new Set<number>();
    while (this.#free[partition] < blocks) {
      const lacking = blocks - this.#free[partition];
      const quotas = this.#quotas[partition].filter(({ leftBlocks, pool }) => leftBlocks > 0 && pool.length > 0);
      const open = quotas.filter(({ to }) => !closed.includes(to));
      if (open.some((quota) => this.#shift(quota, quota.to, lacking))) continue;
      const cleared = open.some(({ to, pool }) => {
        if (tried.has(to) || this.#deadEnds >= MAX_DEAD_ENDS) return false;
        const start = this.steps.length;
        if (this.#makeRoom(to, pool[0].item.blocks, [...closed, to])) return true;
        this.#undo(start);
        tried.add(to);
        this.#deadEnds++;
        return false;
      });
      if (!cleared && !quotas.some((quota) => this.#park(quota, lacking, closed))) return false;
    }
    return true;
  }

  /** Moves a file to a third partition for a while, since two full ones cannot swap files directly. */
  #park(quota: Quota<T>, lacking: number, closed: number[]): boolean {
    const { costs } = quota.target;
    return [...costs.keys()]
      .filter((to) => costs[to] < Infinity && !closed.includes(to))
      .sort((a, b) => costs[a] - costs[b])
      .some((to) => this.#shift(quota, to, lacking));
  }

  /** Moves one file of a quota that fits: the largest if it gains anyway, otherwise no larger than is needed. */
  #shift(quota: Quota<T>, to: number, lacking: number): boolean {
    const { pool } = quota;
    const fitting = countUpTo(pool, this.#free[to]);
    if (fitting === 0) return false;
    const gains = to === quota.to && gain(quota.target, quota.from, to) > 0;
    const withinQuota = countUpTo(pool, quota.leftBlocks) - 1;
    const wanted = gains ? withinQuota : Math.min(countUpTo(pool, lacking - 1), withinQuota + 1);
    const piece = pool[Math.max(0, Math.min(wanted, fitting - 1))];
    this.#withdraw(piece, quota);
    this.#move(piece, quota, to);
    return true;
  }

  #withdraw(piece: Piece<T>, quota: Quota<T>): void {
    const { pool } = quota;
    pool.splice(pool.lastIndexOf(piece, countUpTo(pool, piece.item.blocks) - 1), 1);
    quota.leftBlocks -= piece.item.blocks;
  }

  #move(piece: Piece<T>, quota: Quota<T>, to: number): void {
    this.#free[piece.at] += piece.item.blocks;
    this.#free[to] -= piece.item.blocks;
    piece.at = to;
    this.steps.push({ piece, quota, to });
  }

  #undo(length: number): void {
    while (this.steps.length > length) {
      const { piece, quota, to } = this.steps.pop()!;
      const { blocks } = piece.item;
      this.#free[to] += blocks;
      this.#free[quota.from] -= blocks;
      piece.at = quota.from;
      quota.leftBlocks += blocks;
      quota.pool.splice(countUpTo(quota.pool, blocks), 0, piece);
    }
  }

  /**
   * Takes back the moves after the lowest total. Whether there were any: the costliest of them is then left in place.
   */
  #keepBestPrefix(start: number): boolean {
    const change = ({ piece, quota, to }: Step<T>) => rankedCost(quota.target, quota.from, to) * piece.item.blocks;
    let [total, lowest, length] = [0, 0, start];
    for (let index = start; index < this.steps.length; index++) {
      total += change(this.steps[index]);
      if (total < lowest) [lowest, length] = [total, index + 1];
    }
    const dropped = this.steps.slice(length);
    this.#undo(length);
    if (dropped.length > 0) dropped.reduce((a, b) => (change(b) > change(a) ? b : a)).piece.stuck = true;
    return dropped.length > 0;
  }

  /** The last pass: moves any file that fits on a cheaper partition without displacing another. */
  *#takeDirectGains(): Generator<void, boolean> {
    const start = this.steps.length;
    for (const piece of this.#pieces.toReversed()) {
      const { target, blocks } = piece.item;
      const from = piece.at;
      let to = from;
      this.#free.forEach((free, other) => {
        if (free >= blocks && gain(target, from, other) > gain(target, from, to)) to = other;
      });
      if (to === from) continue;
      this.#move(piece, { target, pool: [], from, to, grantedBlocks: blocks, leftBlocks: 0 }, to);
      yield;
    }
    return this.steps.length > start;
  }
}

/** The moves, in order; none unless the total cost falls. It yields now and then, so that its caller can pause. */
export function* planMoves<T extends Item>(
  items: readonly T[],
  freeBlocks: readonly number[],
): Generator<void, Move<T>[]> {
  const planner = new Planner(items, freeBlocks);
  yield* planner.plan();
  const moves = planner.steps.map(({ piece, quota, to }) => ({ item: piece.item, from: quota.from, to }));
  const saved = moves.reduce(
    (sum, { item, from, to }) => sum + (item.target.costs[from] - item.target.costs[to]) * item.blocks,
    0,
  );
  return saved > 0 ? moves : [];
}
