/** A store's settings after checking: sizes in bytes, levels as numbers, paths absolute, defaults filled in. */

export type JournalMode = 'data' | 'metadata' | 'none';

/** Attribute to level. Low, medium and high are 0, 1 and 2. */
export type QosLevels = Record<string, number>;

export interface Scoring {
  under: number;
  over: number;
  weights: Record<string, number>;
}

/** What the profiler measured on a device. */
export interface DiskProfile {
  readBytesPerSecond: number;
  writeBytesPerSecond: number;
  /** The cost of a small read at a random position. */
  accessMs: number;
  syncMs: number;
  /** Whether distance costs, so that ordering requests by position pays. */
  seeks: boolean;
}

/** A modelled disk: a built-in one, or one with these figures. Seeks are longest across `spanBytes`. */
export type ModelSetting = 'hdd' | 'flash' | (DiskProfile & { spanBytes?: number });

/** `fifo` serves requests as they came, whatever their class. `no-elevator` is `fair`, but never orders by position. */
export type SchedulerPolicy = 'fair' | 'fifo' | 'no-elevator';

export interface PartitionConfig {
  /** Never reused within a store. */
  id: number;
  name: string;
  path: string;
  mirror?: string;
  /** Absent: as much as the host or the block device gives. */
  capacityBytes?: number;
  /** The latest capacities that it has been raised from, so that options which still give one keep working. */
  earlierCapacities?: number[];
  cacheBytes: number;
  /** `given`: the user asked for a size that equals the default. `fitted`: the default was shrunk to fit the host. */
  cacheOrigin?: 'given' | 'fitted';
  /** Fixed when the partition is created. */
  journalBytes: number;
  journal: JournalMode;
  direct: boolean;
  cpus?: number[];
  numaNode?: number;
  /** Absent: the tier of the partition's own name, if there is one. */
  tier?: string;
  exclusive: boolean;
  /** Runs the device at the pace of a modelled disk, for experiments. */
  model?: ModelSetting;
  /** Partitions with the same value share one disk budget. Absent: found from the host's device number. */
  disk?: string;
  profile?: DiskProfile;
  /** Being removed: it takes nothing new. */
  draining?: boolean;
  /** Creation may overwrite a block device that holds other data. Forgotten once the partition exists. */
  force?: boolean;
}

/** Which optional parts of the format are in use: see `format/features.ts`. */
export interface FeatureMasks {
  mayIgnore: number;
  mayOnlyRead: number;
  mustRefuse: number;
}

export interface StoreConfig {
  /** 32 hexadecimal digits. */
  storeId: string;
  partitions: PartitionConfig[];
  /** The id of the partition that holds the root directory. */
  rootPartition: number;
  nextPartitionId: number;
  /** How many partitions the store was created with: those with lower ids than this. */
  foundingPartitions?: number;
  /** The names of removed partitions, so that options which still list them keep working. */
  removedNames?: string[];
  tiers: Record<string, QosLevels>;
  scoring: Scoring;
  migration: 'manual' | 'idle';
  /** Absent: `fair`. */
  scheduler?: SchedulerPolicy;
  /** The store's folder, while it is open. The manifest does not keep it. */
  folder?: string;
  /** Present while other processes may connect: whether some may come from an earlier owner. The manifest does not keep it. */
  served?: 'afresh' | 'after another';
  /** Absent in format 1. */
  features?: FeatureMasks;
}

/** The most that a stream gets, however idle the disk. */
export interface IoCeilings {
  maxBytesPerSecond?: number;
  maxCallsPerSecond?: number;
}

/** How a view's requests are scheduled. */
export type IoClass = IoCeilings &
  (
    | { class: 'realtime' }
    | { class: 'idle' }
    | { class: 'best-effort'; weight: number }
    | { class: 'reserved'; bytesPerSecond: number; burstBytes: number; deadlineMs: number }
  );
