/** Adds up how well blocks are placed: by store, partition, container and attribute. */
import type { QosLevels, StoreConfig } from '../base/settings.js';
import {
  attributeCost,
  blockCost,
  deliveredBy,
  inUsualOrder,
  levelOf,
  type NamedLevels,
  namedLevels,
} from './score.js';

export const FITS = ['veryUnder', 'under', 'matched', 'over', 'veryOver'] as const;
export type Fit = (typeof FITS)[number];

export const FIT_NAMES: Record<Fit, string> = {
  veryUnder: 'very under',
  under: 'under',
  matched: 'matched',
  over: 'over',
  veryOver: 'very over',
};

/** The five classes are shares, from 0 to 1, of the blocks that ask for the attribute. */
export type AttributeReport = Record<Fit, number> & { score: number; blocks: number };

export interface QosFigures {
  /** The total cost; 0 is perfect. */
  score: number;
  /** The share of blocks × attributes that get exactly what they want; 1 if nothing is wanted. */
  matched: number;
  /** Blocks of file data, with a QoS target or without. */
  blocks: number;
  attributes: Record<string, AttributeReport>;
}

export interface PartitionReport extends QosFigures {
  name: string;
  tier: string | undefined;
  delivers: NamedLevels;
  containerBlocks: number;
  containerCount: number;
  /** Those that hold file data. Files small enough to live in the index are in none. */
  containers: Array<QosFigures & { index: number }>;
}

export interface PlacedPath {
  path: string;
  partition: string;
  wants: NamedLevels;
  size: number;
  score: number;
}

export interface QosReport extends QosFigures {
  partitions: PartitionReport[];
  /** The files with the highest cost, highest first. */
  worst: PlacedPath[];
}

export interface Geometry {
  containerBlocks: number;
  containerCount: number;
}

const WORST_PATHS = 20;

/** Blocks by QoS target. Decoded policies are shared, so there are few keys. */
type Tally = Map<QosLevels | undefined, number>;

function count(tally: Tally, wanted: QosLevels | undefined, blocks: number): void {
  tally.set(wanted, (tally.get(wanted) ?? 0) + blocks);
}

/** "Very" is more than half of the scale away: two levels, or over half of the most that a tier delivers. */
export function fitOf(difference: number, highestDelivered: number): Fit {
  if (difference === 0) return 'matched';
  const very = Math.abs(difference) > Math.max(2, highestDelivered) / 2;
  if (difference < 0) return very ? 'veryUnder' : 'under';
  return very ? 'veryOver' : 'over';
}

interface PartitionTally {
  index: number;
  delivered: QosLevels;
  tally: Tally;
  containers: Map<number, Tally>;
}

export class ReportBuilder {
  readonly #config: StoreConfig;
  readonly #partitions = new Map<number, PartitionTally>();
  readonly #worst: PlacedPath[] = [];

  constructor(config: StoreConfig) {
    this.#config = config;
    config.partitions.forEach((partition, index) => {
      const delivered = deliveredBy(config, partition);
      this.#partitions.set(partition.id, { index, delivered, tally: new Map(), containers: new Map() });
    });
  }

  /** `path` is called only for a file that is among the worst so far. */
  addFile(partition: number, wanted: QosLevels | undefined, blocks: number, size: number, path: () => string): void {
    const place = this.#partitions.get(partition);
    if (place === undefined) return;
    count(place.tally, wanted, blocks);
    if (wanted === undefined) return;
    const score = blocks * blockCost(wanted, place.delivered, this.#config.scoring);
    if (score <= (this.#worst[WORST_PATHS - 1]?.score ?? 0)) return;
    const { name } = this.#config.partitions[place.index];
    this.#worst.push({ path: path(), partition: name, wants: namedLevels(wanted), size, score });
    this.#worst.sort((a, b) => b.score - a.score).splice(WORST_PATHS);
  }

  /** Says in which container some of a file's blocks are. */
  addBlocks(partition: number, wanted: QosLevels | undefined, container: number, blocks: number): void {
    const containers = this.#partitions.get(partition)?.containers;
    if (containers === undefined) return;
    if (!containers.has(container)) containers.set(container, new Map());
    count(containers.get(container)!, wanted, blocks);
  }

  finish(geometryOf: (partition: number) => Geometry): QosReport {
    const partitions = this.#config.partitions.map(({ id, name, tier }) => {
      const { delivered, tally, containers } = this.#partitions.get(id)!;
      return {
        name,
        tier: tier ?? (Object.hasOwn(this.#config.tiers, name) ? name : undefined),
        delivers: namedLevels(delivered),
        ...this.#figures([{ delivered, tally }]),
        ...geometryOf(id),
        containers: [...containers]
          .sort(([a], [b]) => a - b)
          .map(([index, inside]) => ({ index, ...this.#figures([{ delivered, tally: inside }]) })),
      };
    });
    return { ...this.#figures([...this.#partitions.values()]), partitions, worst: this.#worst };
  }

  #figures(places: Array<{ delivered: QosLevels; tally: Tally }>): QosFigures {
    const { tiers, scoring } = this.#config;
    const attributes = new Map<string, AttributeReport>();
    let blocks = 0;
    for (const { delivered, tally } of places) {
      for (const [wanted, amount] of tally) {
        blocks += amount;
        for (const [attribute, level] of Object.entries(amount > 0 ? (wanted ?? {}) : {})) {
          const sums = attributes.get(attribute) ?? {
            score: 0,
            blocks: 0,
            veryUnder: 0,
            under: 0,
            matched: 0,
            over: 0,
            veryOver: 0,
          };
          const difference = levelOf(delivered, attribute) - level;
          const highest = Math.max(...Object.values(tiers).map((levels) => levelOf(levels, attribute)));
          sums.score += amount * attributeCost(attribute, difference, scoring);
          sums.blocks += amount;
          sums[fitOf(difference, highest)] += amount;
          attributes.set(attribute, sums);
        }
      }
    }
    const total = (field: keyof AttributeReport) =>
      [...attributes.values()].reduce((sum, sums) => sum + sums[field], 0);
    const matched = attributes.size === 0 ? 1 : total('matched') / total('blocks');
    for (const sums of attributes.values()) for (const fit of FITS) sums[fit] /= sums.blocks;
    return { score: total('score'), matched, blocks, attributes: Object.fromEntries(inUsualOrder([...attributes])) };
  }
}
