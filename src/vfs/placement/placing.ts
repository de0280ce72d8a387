/** Applies the placement rules to a live store: a new inode's policy, and the partitions to try for it. */
import type { ByteString } from '../../base/bytes.js';
import { coded, codeOf } from '../../base/errors.js';
import type { Op } from '../../base/op.js';
import type { QosLevels } from '../../base/settings.js';
import { NO_PARTITION } from '../../protocol/relocate.js';
import { decodePolicy, encodePolicy } from '../../qos/policy.js';
import type { Transport } from '../../runtime/client/transport.js';
import { candidates, suits } from './rules.js';

/** A partition with only this much free takes no new data, so that it still has room for its directories' entries. */
export const HEADROOM_BYTES = 256 * 1024;

export interface PlacementOptions {
  partition?: string;
  qos?: QosLevels;
}

/** The same for a partition that exists and one that does not. */
const notForTenants = (): Error => coded('EPERM', "a tenant's partition and QoS are set with store.tenants.set");

export function partitionNamed({ config, tenant }: Transport, name: string): number {
  const found = config.partitions.find((partition) => partition.name === name && !partition.draining);
  if (tenant !== undefined && (found === undefined || found.id !== tenant.pin)) throw notForTenants();
  if (found !== undefined) return found.id;
  const names = config.partitions.map((partition) => partition.name).join(', ');
  throw coded('EINVAL', `the store has no partition '${name}'; it has ${names}`);
}

/** The parent's policy, overridden by what is asked for. */
export function policyUnder(
  transport: Transport,
  parent: ByteString,
  { partition, qos }: PlacementOptions,
): ByteString {
  if (partition === undefined && qos === undefined) return parent;
  const inherited = decodePolicy(parent);
  const pin = partition === undefined ? inherited.pin : partitionNamed(transport, partition);
  if (transport.tenant !== undefined && (qos !== undefined || pin !== inherited.pin)) throw notForTenants();
  return encodePolicy({ ...inherited, pin, qos: { ...inherited.qos, ...qos } });
}

/** With `nextInRotation` the choice among equals goes round-robin, and otherwise to the parent's partition. */
export function partitionsFor(
  transport: Transport,
  policy: ByteString,
  parentPartition: number,
  sizeBytes: number,
  nextInRotation?: () => number,
): number[] {
  return candidates({
    config: transport.config,
    freeBytes: (partition) => transport.freeBytes(partition),
    policy: decodePolicy(policy),
    parentPartition,
    isDirectoryUnderRoot: nextInRotation !== undefined,
    nextInRotation: nextInRotation ?? Number,
    sizeBytes: sizeBytes + HEADROOM_BYTES,
  });
}

/** A quick way to know that `partitionsFor` would put the parent's partition first. */
export function staysBeside(transport: Transport, policy: ByteString, partition: number, sizeBytes: number): boolean {
  return (
    suits(transport.config, decodePolicy(policy), partition) &&
    transport.freeBytes(partition) > sizeBytes + HEADROOM_BYTES
  );
}

/** Tries each partition in order for as long as they are full. The error is that of the last that was. */
export function onFirstWithRoom<T>(partitions: number[], attempt: (partition: number) => Op<T>): Op<T> {
  return partitions.length === 1 ? attempt(partitions[0]) : onEachInOrder(partitions, attempt);
}

function* onEachInOrder<T>(partitions: number[], attempt: (partition: number) => Op<T>): Op<T> {
  let full: unknown;
  for (const partition of partitions) {
    try {
      return yield* attempt(partition);
    } catch (error) {
      if (codeOf(error) === NO_PARTITION) continue;
      if (full === undefined && codeOf(error) !== 'ENOSPC') throw error;
      if (codeOf(error) !== 'ENOSPC' && codeOf(error) !== 'EIO' && codeOf(error) !== 'ECORRUPT') throw error;
      if (codeOf(error) === 'ENOSPC') full = error;
    }
  }
  throw full ?? coded('EAGAIN', 'the partition was removed meanwhile');
}
