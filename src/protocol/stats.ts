/** The counters and latencies that `stats()` gives. Plain JSON; counters run from the start of a partition's worker. */
import type { IoClass } from '../base/settings.js';

/** `fenced`: a sync failed, and it stays out of service until the store is reopened. `failed`: it is being retried. */
export type PartitionState = 'ready' | 'full' | 'fenced' | 'corrupt' | 'failed';

/** From the call's entering the ring to its reply. Cached reads and posted writes, which wait for none, are not in it. */
export interface LatencyStats {
  count: number;
  sumMs: number;
  meanMs: number;
  p50Ms: number;
  p99Ms: number;
  maxMs: number;
  /** Cumulative: how many calls took at most `upToMs`. */
  buckets: { upToMs: number; count: number }[];
}

export interface StreamStats {
  /** 0 is the store's own, and 1 what other partitions ask for transactions; each view has another. */
  stream: number;
  /** 'store', 'partitions', or the view's name. */
  name: string;
  io: IoClass;
  requests: number;
  errors: number;
  /** In requests and replies. */
  bytes: number;
  deadlineMisses: number;
  latency: LatencyStats;
}

/** Views without a name are each given one of their own, and share a metric. */
export const metricNameOf = (name: string): string => (/^view-\d+$/.test(name) ? 'unnamed' : name);

export interface MirrorStats {
  copies: {
    path: string;
    state: 'in-sync' | 'rebuilding' | 'stale' | 'missing' | 'failed';
    /** The share already rebuilt, from 0 to 1. */
    progress?: number;
    /** Why it is not in sync. */
    reason?: string;
  }[];
  /** Blocks rewritten from the other copy. */
  healedBlocks: number;
}

export interface StorageStats {
  mirror?: MirrorStats;
  /** Reads that failed because a block did not match its checksum. `check()` names the files. */
  checksumFailures: number;
  /** @internal The journal record that recovery left out, since it was not whole. */
  cutRecord?: number;
  /** @internal In a salvage: the damage that was passed over. */
  skipped?: string[];
  space: {
    /** Null where the partition grows as far as the host lets it. */
    capacityBytes: number | null;
    usedBytes: number;
    /** What only snapshots still have. It is in neither `usedBytes` nor `freeBytes`. */
    snapshotBytes: number;
    freeBytes: number;
    /** The part of `freeBytes` that is the host's, and that other partitions without a capacity may take. */
    hostFreeBytes: number;
    indexBytes: number;
    containerBytes: number;
  };
  cache: {
    budgetBytes: number;
    usedBytes: number;
    dirtyBytes: number;
    /** Blocks of file data found in the cache, and read from the device. Inline values count as hits. */
    hits: number;
    misses: number;
    hitRate: number;
    /** Reads of data answered on callers' threads. */
    callerHits: number;
    pageMisses: number;
    evictions: number;
  };
  journal: {
    mode: string;
    sizeBytes: number;
    usedBytes: number;
    records: number;
    checkpoints: number;
    /** Writes that came through the intake. */
    postedWrites: number;
  };
  /** The worker's calls. Blocks that callers read for themselves count only as misses of the cache. */
  device: { reads: number; writes: number; syncs: number; readBytes: number; writtenBytes: number };
}

export interface PartitionStats extends Partial<StorageStats> {
  name: string;
  state: PartitionState;
  /** Why it is out of service. */
  error?: string;
  /** How often its worker died and was started again. */
  restarts: number;
  /** The processors that its worker is pinned to. */
  cpus?: number[];
  streams: StreamStats[];
  /** The streams that have closed, if any have: one sum for each name. */
  closedStreams?: StreamStats[];
}

/** Something that `open` found, and that may mean lost data. */
export interface StoreWarning {
  code: 'BLADEFS_COPIED_OPEN' | 'BLADEFS_JOURNAL_CUT';
  partition: string;
  message: string;
}

export interface StoreStats {
  /** On the store itself, if there are any. */
  warnings?: StoreWarning[];
  partitions: PartitionStats[];
  /** Features that are off because the platform lacks a call. */
  missingFeatures: string[];
}
