/** Where a new inode goes: its pin, the best QoS score with room, the next in the rotation under the root, or its parent's. */
import { coded } from '../../base/errors.js';
import type { QosLevels, StoreConfig } from '../../base/settings.js';
import { livePin, type Policy } from '../../qos/policy.js';
import { blockCost, deliveredBy } from '../../qos/score.js';

export interface PlacementRequest {
  /** Never changed in place: rankings are cached by its identity. */
  config: StoreConfig;
  /** -1 for a partition that has failed. */
  freeBytes: (partition: number) => number;
  policy: Policy;
  parentPartition: number;
  isDirectoryUnderRoot: boolean;
  /** A counter that rises with every call. */
  nextInRotation: () => number;
  sizeBytes: number;
}

const NO_TARGET: QosLevels = {};
const rankings = new WeakMap<StoreConfig, WeakMap<QosLevels, number[][]>>();

/** The partitions that take unpinned data, in groups of equal cost, cheapest first. */
function ranking(config: StoreConfig, wanted: QosLevels): number[][] {
  let byTarget = rankings.get(config);
  if (byTarget === undefined) {
    byTarget = new WeakMap();
    rankings.set(config, byTarget);
  }
  let groups = byTarget.get(wanted);
  if (groups === undefined) {
    const byCost = new Map<number, number[]>();
    for (const partition of config.partitions) {
      if (partition.exclusive || partition.draining) continue;
      const cost = blockCost(wanted, deliveredBy(config, partition), config.scoring);
      byCost.set(cost, [...(byCost.get(cost) ?? []), partition.id]);
    }
    groups = [...byCost].sort(([a], [b]) => a - b).map(([, ids]) => ids);
    byTarget.set(wanted, groups);
  }
  return groups;
}

/** Only the partition of an evicting bucket's directory can evict, so its values go there while that one stays. */
function staysWithBucket(config: StoreConfig, { bucket }: Policy, partition: number): boolean {
  return bucket !== undefined && livePin(config, { pin: partition }) !== undefined;
}

/** Whether a file with this policy would go to its directory's partition, provided that has room. */
export function suits(config: StoreConfig, policy: Policy, partition: number): boolean {
  if (staysWithBucket(config, policy, partition)) return true;
  const pin = livePin(config, policy);
  return pin === undefined
    ? ranking(config, policy.qos ?? NO_TARGET)[0]?.includes(partition) === true
    : pin === partition;
}

/**
 * Partition ids to try in order, never none. Free space is only an estimate, so those that seem full or failed come last
 * and are not left out: the partition itself gives the error.
 */
export function candidates(request: PlacementRequest): number[] {
  const { config, policy, freeBytes, sizeBytes } = request;
  if (staysWithBucket(config, policy, request.parentPartition)) return [request.parentPartition];
  const pin = livePin(config, policy);
  if (pin !== undefined) return [pin];
  const groups = ranking(config, policy.qos ?? NO_TARGET);
  if (groups.length === 0) {
    throw coded('ENOSPC', 'every partition is exclusive, so new data must be pinned to one with the partition option');
  }
  const rotation = request.isDirectoryUnderRoot ? request.nextInRotation() : undefined;
  const order: number[] = [];
  let full: number[] | undefined;
  for (const group of groups) {
    const first = rotation ?? Math.max(0, group.indexOf(request.parentPartition));
    for (let i = 0; i < group.length; i++) {
      const id = group[(first + i) % group.length];
      if (freeBytes(id) > sizeBytes) order.push(id);
      else if (full === undefined) full = [id];
      else full.push(id);
    }
  }
  return full === undefined ? order : order.concat(full.sort((a, b) => freeBytes(b) - freeBytes(a)));
}
