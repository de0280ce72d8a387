/** Relative QoS: what it costs to keep a block on a partition that delivers other levels than it wants. */
import type { PartitionConfig, QosLevels, Scoring, StoreConfig } from '../base/settings.js';

export const LEVEL_NAMES: readonly string[] = ['low', 'medium', 'high'];
export const STANDARD_ATTRIBUTES: readonly string[] = ['read', 'write', 'reliability'];
export const DEFAULT_SCORING: Scoring = { under: 2, over: 1, weights: {} };

/** Users choose the keys, so `constructor` must not find Object's. */
function own<T>(record: Record<string, T>, key: string): T | undefined {
  return Object.hasOwn(record, key) ? record[key] : undefined;
}

/** A tier delivers the lowest level of an attribute that it does not mention. */
export function levelOf(delivered: QosLevels, attribute: string): number {
  return own(delivered, attribute) ?? 0;
}

export function deliveredBy(config: StoreConfig, partition: PartitionConfig): QosLevels {
  return own(config.tiers, partition.tier ?? partition.name) ?? {};
}

/** The cost of one block in one attribute, given what is delivered less what is wanted. */
export function attributeCost(attribute: string, difference: number, scoring: Scoring): number {
  const weight = own(scoring.weights, attribute) ?? 1;
  return weight * Math.abs(difference) * (difference < 0 ? scoring.under : scoring.over);
}

/** The cost of one block; zero is a perfect match. Only the attributes that it asks for count. */
export function blockCost(wanted: QosLevels, delivered: QosLevels, scoring: Scoring): number {
  let cost = 0;
  for (const [attribute, level] of Object.entries(wanted)) {
    cost += attributeCost(attribute, levelOf(delivered, attribute) - level, scoring);
  }
  return cost;
}

/** Levels as users give them: 0, 1 and 2 by name. */
export type NamedLevels = Record<string, 'low' | 'medium' | 'high' | number>;

/** Read, write and reliability first, then the user's own by name. */
export function inUsualOrder<T>(entries: Array<[string, T]>): Array<[string, T]> {
  const rank = (attribute: string) => STANDARD_ATTRIBUTES.indexOf(attribute) + 1 || Infinity;
  return entries.toSorted(([a], [b]) => rank(a) - rank(b) || (a < b ? -1 : 1));
}

export function namedLevels(levels: QosLevels): NamedLevels {
  const named = inUsualOrder(Object.entries(levels)).map(([attribute, level]) => [
    attribute,
    LEVEL_NAMES[level] ?? level,
  ]);
  return Object.fromEntries(named);
}

/** As the command line takes them: `read=high reliability=low`. */
export function formatLevels(levels: NamedLevels): string {
  return Object.entries(levels)
    .map(([attribute, level]) => `${attribute}=${level}`)
    .join(' ');
}
