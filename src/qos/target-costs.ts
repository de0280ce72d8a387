/** Turns policies into what the planner works with: whole-number costs by partition, with pins and drains folded in. */
import type { StoreConfig } from '../base/settings.js';
import type { TargetCosts } from './planner.js';
import { livePin, type Policy } from './policy.js';
import { attributeCost, blockCost, deliveredBy, levelOf } from './score.js';

/** The highest cost of a survey is scaled to about this, by a power of two so that ties stay exact. */
const COST_BITS = 22;
/** The cost of staying where a file must not be; above any that QoS gives. */
const MUST_LEAVE = 2 ** (COST_BITS + 8);

export interface TargetGroup {
  policy: Policy;
  /** The id of the partition that the files are on. */
  partition: number;
  bystander: boolean;
}

/** Whether a partition may be given data with this policy. */
export function admits(config: StoreConfig, policy: Policy, partition: number): boolean {
  const pin = livePin(config, policy);
  if (pin !== undefined) return pin === partition;
  return config.partitions.some(({ id, exclusive, draining }) => id === partition && !exclusive && !draining);
}

/** Whether data has to leave a partition whatever that costs. An exclusive one keeps what it had before it was so. */
function mustLeave(config: StoreConfig, policy: Policy, partition: number): boolean {
  const pin = livePin(config, policy);
  return pin === undefined
    ? config.partitions.some(({ id, draining }) => id === partition && draining)
    : pin !== partition;
}

function costOn(config: StoreConfig, { qos = {} }: Policy, index: number): number {
  return blockCost(qos, deliveredBy(config, config.partitions[index]), config.scoring);
}

/** Whether the files would be better off on another partition, if it had room. */
export function isMisplaced(config: StoreConfig, policy: Policy, partition: number): boolean {
  if (mustLeave(config, policy, partition)) return true;
  const here = costOn(
    config,
    policy,
    config.partitions.findIndex(({ id }) => id === partition),
  );
  return config.partitions.some(({ id }, index) => costOn(config, policy, index) < here && admits(config, policy, id));
}

/** Costs are indexed like `config.partitions`. Those in `failed` take nothing. */
export function targetCostsOf(
  config: StoreConfig,
  groups: readonly TargetGroup[],
  failed: readonly number[] = [],
): TargetCosts[] {
  const exact = groups.map(({ policy }) => config.partitions.map((_, index) => costOn(config, policy, index)));
  const highest = exact.reduce((most, costs) => Math.max(most, ...costs), 0);
  const scale = highest === 0 ? 1 : 2 ** (COST_BITS - Math.ceil(Math.log2(highest)));
  return groups.map(({ policy, partition: home, bystander }, group) => ({
    bystander,
    costs: config.partitions.map(({ id }, index) => {
      if (id === home && mustLeave(config, policy, id)) return MUST_LEAVE;
      const allowed = id === home || (admits(config, policy, id) && !failed.includes(id));
      return allowed ? Math.round(exact[group][index] * scale) : Infinity;
    }),
    mismatches: config.partitions.map((partition) => {
      const delivered = deliveredBy(config, partition);
      const costly = ([attribute, level]: [string, number]) =>
        attributeCost(attribute, levelOf(delivered, attribute) - level, config.scoring) > 0;
      return Object.entries(policy.qos ?? {}).filter(costly).length;
    }),
  }));
}
