/** The defaults that depend on how much of the host this process may use. */
import type { HostLimits } from '../../base/host-limits.js';
import { BLOCK_BYTES } from '../../base/limits.js';
import type { PartitionConfig, StoreConfig } from '../../base/settings.js';
import { MIB } from '../../base/units.js';

export const DEFAULT_CACHE_BYTES = 64 * MIB;
const MIN_CACHE_BYTES = MIB;
const MAX_DEFAULT_PARTITIONS = 4;
/** A partition's threads, rings and cache take less than half of this. The rest is the program's. */
const MEMORY_PER_PARTITION = 256 * MIB;
const CACHES_SHARE = 1 / 8;

export function defaultPartitions({ cores, memoryBytes }: HostLimits): number {
  return Math.max(1, Math.min(MAX_DEFAULT_PARTITIONS, cores, Math.floor(memoryBytes / MEMORY_PER_PARTITION)));
}

/** The partition as the manifest keeps it, so that the next host fits its cache anew. */
export function withoutFittedCache({ cacheOrigin, ...partition }: PartitionConfig): PartitionConfig {
  if (cacheOrigin === 'fitted') return { ...partition, cacheBytes: DEFAULT_CACHE_BYTES };
  return cacheOrigin === undefined ? partition : { ...partition, cacheOrigin };
}

/** Shrinks the caches whose size nobody chose, where the host is short of memory. */
export function fitCaches(config: StoreConfig, { memoryBytes }: HostLimits): StoreConfig {
  const share = Math.max(MIN_CACHE_BYTES, (memoryBytes * CACHES_SHARE) / config.partitions.length);
  const cacheBytes = share - (share % BLOCK_BYTES);
  if (cacheBytes >= DEFAULT_CACHE_BYTES) return config;
  const partitions = config.partitions.map((partition): PartitionConfig => {
    const isDefault = partition.cacheBytes === DEFAULT_CACHE_BYTES && partition.cacheOrigin === undefined;
    return isDefault ? { ...partition, cacheBytes, cacheOrigin: 'fitted' } : partition;
  });
  return { ...config, partitions };
}
