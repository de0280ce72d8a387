/** Profiles the disks of a store and proposes tier levels from how they compare. */
import { setImmediate } from 'node:timers/promises';
import { PIECE_BYTES } from '../../base/limits.js';
import type { DiskProfile, PartitionConfig, QosLevels, StoreConfig } from '../../base/settings.js';
import { MIB } from '../../base/units.js';
import { physicalDiskOf } from '../../device/physical-disk.js';
import { engineBytesPerSecond } from './engine-rate.js';
import { MEASURE_STEPS, type Measurement, measureDevice } from './measure.js';
import { hostSubject, modelSubject } from './subjects.js';

export const DEFAULT_SCRATCH_BYTES = 256 * MIB;
/** Disks whose speeds are within this factor of each other get the same level. */
const ALIKE = 1.5;
const Level = { low: 0, medium: 1, high: 2 } as const;

export interface DiskReport extends Measurement {
  /** The device that was measured, or that the scratch file lay beside. */
  path: string;
  model?: PartitionConfig['model'];
  partitions: string[];
}

export interface ProfileReport {
  disks: DiskReport[];
  /** What a partition would move on an infinitely fast disk. Absent if every disk is modelled. */
  engineBytesPerSecond?: number;
  /** By partition name: what it delivers, which is less than its disk does. */
  profiles: Record<string, DiskProfile>;
  /** Every tier that has a partition, with read and write as measured and its other levels as they were. */
  tiers: Record<string, QosLevels>;
}

export interface ProfileOptions {
  scratchBytes?: number;
  signal?: AbortSignal;
  onProgress?(done: number, total: number): void;
}

/** The caller holds the store's lock and has not opened its devices. Each physical disk is measured once. */
export async function profileStore(config: StoreConfig, options: ProfileOptions = {}): Promise<ProfileReport> {
  const { scratchBytes = DEFAULT_SCRATCH_BYTES, signal, onProgress } = options;
  const sites = new Map<string, { path: string; model: PartitionConfig['model']; partitions: Set<string> }>();
  for (const partition of config.partitions) {
    const { model, mirror, name } = partition;
    const copies = [partition];
    if (mirror !== undefined && model === undefined) copies.push({ ...partition, path: mirror, disk: undefined });
    for (const copy of copies) {
      const disk = model === undefined ? physicalDiskOf(copy) : JSON.stringify(model);
      if (!sites.has(disk)) sites.set(disk, { path: copy.path, model, partitions: new Set() });
      sites.get(disk)!.partitions.add(name);
    }
  }

  const disks: DiskReport[] = [];
  let done = 0;
  for (const { path, model, partitions } of sites.values()) {
    const subject = model === undefined ? hostSubject(path, scratchBytes) : modelSubject(model);
    try {
      const measurement = await measureDevice(subject, async () => {
        onProgress?.(++done, sites.size * MEASURE_STEPS);
        await setImmediate();
        signal?.throwIfAborted();
      });
      disks.push({ path, model, partitions: [...partitions], ...measurement });
    } finally {
      subject.close();
    }
  }

  const engineRate = disks.some(({ model }) => model === undefined) ? await engineBytesPerSecond() : undefined;
  const profileOf = (name: string): DiskProfile => {
    const own = disks.filter((disk) => disk.partitions.includes(name));
    return own[0].model === undefined ? throughEngine(slowestOf(own), engineRate!) : slowestOf(own);
  };
  const profiles = Object.fromEntries(config.partitions.map(({ name }) => [name, profileOf(name)]));
  return { disks, engineBytesPerSecond: engineRate, profiles, tiers: proposeTiers(config, profiles) };
}

export function withProfile(config: StoreConfig, { profiles, tiers }: ProfileReport): StoreConfig {
  const partitions = config.partitions.map((partition) => ({ ...partition, profile: profiles[partition.name] }));
  return { ...config, partitions, tiers: { ...config.tiers, ...tiers } };
}

/** A worker waits for its disk and then works on the bytes, so the two times add. */
function throughEngine(disk: DiskProfile, engineRate: number): DiskProfile {
  const delivered = (diskRate: number) => Math.round(1 / (1 / diskRate + 1 / engineRate));
  return {
    ...disk,
    readBytesPerSecond: delivered(disk.readBytesPerSecond),
    writeBytesPerSecond: delivered(disk.writeBytesPerSecond),
  };
}

/** A mirror is as slow as its slower copy. */
function slowestOf(disks: DiskReport[]): DiskProfile {
  const each = (field: Exclude<keyof DiskProfile, 'seeks'>) => disks.map((disk) => disk.profile[field]);
  return {
    readBytesPerSecond: Math.min(...each('readBytesPerSecond')),
    writeBytesPerSecond: Math.min(...each('writeBytesPerSecond')),
    accessMs: Math.max(...each('accessMs')),
    syncMs: Math.max(...each('syncMs')),
    seeks: disks.some((disk) => disk.profile.seeks),
  };
}

/** Levels are relative: the store's fastest disk is high and its slowest low, unless they are all alike. */
export function proposeTiers(config: StoreConfig, profiles: Record<string, DiskProfile>): Record<string, QosLevels> {
  const all = config.partitions.map(({ name }) => profiles[name]);
  const readMs = (profile: DiskProfile) => profile.accessMs + (1000 * PIECE_BYTES) / profile.readBytesPerSecond;
  const writeMs = (profile: DiskProfile) =>
    profile.accessMs + profile.syncMs + (1000 * PIECE_BYTES) / profile.writeBytesPerSecond;

  const tierOf = (partition: PartitionConfig) => partition.tier ?? partition.name;
  const proposals = [...new Set(config.partitions.map(tierOf))].map((tier) => {
    const members = config.partitions.filter((partition) => tierOf(partition) === tier);
    const level = (costMs: typeof readMs) =>
      Math.min(...members.map(({ name }) => levelAmong(costMs(profiles[name]), all.map(costMs))));
    const reliability = Math.min(...members.map(reliabilityOf));
    const known = Object.hasOwn(config.tiers, tier) ? config.tiers[tier] : {};
    return [tier, { reliability, ...known, read: level(readMs), write: level(writeMs) }] as const;
  });
  return Object.fromEntries(proposals);
}

function levelAmong(costMs: number, allMs: number[]): number {
  const nearFastest = costMs <= Math.min(...allMs) * ALIKE;
  const nearSlowest = costMs >= Math.max(...allMs) / ALIKE;
  if (nearFastest === nearSlowest) return Level.medium;
  return nearFastest ? Level.high : Level.low;
}

/** Not measured, but told by the settings. */
function reliabilityOf({ journal, mirror }: PartitionConfig): number {
  if (journal === 'none') return Level.low;
  return mirror === undefined ? Level.medium : Level.high;
}
