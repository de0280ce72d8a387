/** The public types of `bladefs/lab`: an experiment, its result, and a workload of the user's own. */

import type hostFs from 'node:fs';
import type { IoOptions, OpenOptions, PartitionOptions, Size, View } from 'bladefs';

/** `even` calls start at a random phase. With `in-step`, tenants at one rate all call at the same instants. */
export type Arrivals = 'even' | 'in-step' | 'poisson';

export interface Tenant {
  name: string;
  workload: 'key-file' | 'kfsmark' | 'make-many-files' | 'sequential' | 'tpch' | 'tpcw' | 'replay' | 'module';
  /** Closed load: each caller waits for its last call. Default: 1. */
  callers?: number;
  /** Open load: calls fall due at this rate, and their latency counts from then. */
  callsPerSecond?: number;
  arrivals?: Arrivals;
  /** Under open load, a call that finds this many under way waits. */
  maxInFlight?: number;
  /** Runs this many of it, each with a thread, a view and data of its own. Their figures are added together. */
  copies?: number;
  io?: IoOptions;
  /** The workload's own fields. */
  [field: string]: unknown;
}

export interface Setup {
  name: string;
  store?: OpenOptions;
  peer?: 'files' | 'lmdb' | 'leveldb' | 'sqlite';
  /** The partition of each tenant. A tenant's copies take a list of them in turn. */
  place?: Record<string, string | string[]>;
  /** Classes that replace the tenants' own. */
  io?: Record<string, IoOptions>;
  /** Shared equally by the partitions, or by a peer's instances. */
  cache?: Size;
  /** A modelled disk for each partition. `profile` names a file from `bladefs profile --json`. */
  model?: PartitionOptions['model'] | { profile: string };
}

/** `at` is in seconds, from the start of the run together. */
export type TimelineEvent = { at: number } & (
  | { start: string }
  | { stop: string }
  | { tenant: string; io: IoOptions }
  | { fail: string }
  | { recover: string }
);

export interface Experiment {
  title?: string;
  description?: string;
  /** How long each run is measured. Default: 5. */
  seconds?: number;
  warmUpSeconds?: number;
  /** Default: 3. */
  rounds?: number;
  seed?: number;
  /** With `false`, tenants run only together. */
  alone?: boolean;
  tenants: Tenant[];
  /** Default: one store with the default options. */
  setups?: Setup[];
  timeline?: TimelineEvent[];
  /** Values by field, as in `{ 'tenants.upload.callers': [1, 2, 4] }`. Every combination runs. */
  sweep?: Record<string, unknown[]>;
}

export interface ExperimentOptions {
  /** A directory on the disk to measure. Default: the working directory. */
  dir?: string;
  /** Fields to replace, by their paths. */
  set?: Record<string, unknown>;
  /** Ends the run early. It then resolves with what was finished, marked `interrupted`. */
  signal?: AbortSignal;
  /** Called as each run of tenants begins. */
  onProgress?(progress: { done: number; total: number; label: string }): void;
  /** Called with all that is known so far, whenever a round of a setup has ended. */
  onResult?(result: ExperimentResult): void;
}

/** The latencies are NaN, or null in JSON, where no call succeeded. */
export interface RoundFigures {
  callsPerSecond: number;
  bytesPerSecond: number;
  meanMs: number;
  p50Ms: number;
  p99Ms: number;
  maxMs: number;
}

/** The median of the rounds, except that `maxMs` is their highest. Counts are of all rounds. */
export interface RunFigures extends RoundFigures {
  calls: number;
  /** Failed calls by error code. They are in no rate or latency. */
  errors: Record<string, number>;
  /** Calls that were due and had not begun at the end. Their wait until then counts as their latency. */
  unserved: number;
  /** Calls that took longer than the deadline of the reserved class that the tenant began with. */
  late?: number;
  rounds: RoundFigures[];
  /** Of the calls of all rounds. */
  percentiles: Array<{ percent: number; ms: number }>;
  /** Each interval's middle, and the calls that ended in it. */
  overTime: Array<{ seconds: number; callsPerSecond: number; bytesPerSecond: number; meanMs: number; maxMs: number }>;
}

export interface TenantResult {
  name: string;
  /** These three are absent with `alone: false`. */
  alone?: RunFigures;
  /** The mean latency together, as a multiple of that alone. */
  slowdown?: number;
  /** The same in each round. */
  slowdowns?: number[];
  together: RunFigures;
}

export interface SetupResult {
  name: string;
  /** The values of the swept fields. */
  sweep?: Record<string, unknown>;
  modelled: boolean;
  /** What happened in the run together, in words. */
  timeline?: Array<{ at: number; event: string }>;
  tenants: TenantResult[];
}

export interface ExperimentResult {
  title: string;
  date: string;
  /** Of bladefs. */
  version: string;
  machine: { cpu: string; cores: number; memoryBytes: number; system: string; node: string; fileSystem: string };
  seed: number;
  /** The experiment as it ran. Saved as a file, it repeats the run. */
  settings: Experiment;
  setups: SetupResult[];
  /** Setups whose peer is not installed. */
  leftOut: Array<{ setup: string; reason: string }>;
  /** Setups that could not be measured. */
  failures: Array<{ setup: string; code?: string; reason: string }>;
  /** Set until every round has run. */
  interrupted?: true;
}

export interface WorkloadContext {
  /** The tenant's `view.fs`, or `node:fs` on a peer. */
  fs: typeof hostFs;
  /** The tenant's own directory, without a closing slash. On a store it is empty, since the view is rooted there. */
  root: string;
  /** Absent on a peer. */
  view?: View;
  /** The tenant's `options`. */
  // biome-ignore lint/suspicious/noExplicitAny: it is whatever the user's file holds.
  options: any;
  /** Seeded numbers in [0, 1). */
  random(): number;
}

/** One call. It may give the bytes that it moved. Calls that are under way at once have different `caller` numbers. */
export type Call = (caller: number) => unknown;

export interface Workload {
  call: Call;
  close?(): unknown;
}

/** The default export of a workload's module. What it does before it returns is not timed. */
export type OpenWorkload = (context: WorkloadContext) => Call | Workload | Promise<Call | Workload>;
