/** What a kind of workload is: its fields, what it needs, and how a tenant's thread opens it. */

import type { Checked, Shape } from '#dist/api/options/shapes.js';
import type { PeerName } from '../../stores/peers.js';
import type { Workload, WorkloadContext } from '../types.js';

export type Fields = Record<string, Shape<unknown>>;

export interface Site extends Omit<WorkloadContext, 'options'> {
  seed: number;
  /** How many calls may be under way at once. */
  callers: number;
  /** Set where the setup is a peer's. */
  peer?: { name: PeerName; cacheBytes: number };
}

export interface OpenedWorkload extends Workload {
  /** Comes after each run, and is not timed. */
  rest?(): unknown;
  /** The gaps between calls, for a workload that has times of its own. */
  gapsMs?(): () => number;
}

export interface WorkloadKind<Own extends Fields = Fields, Settings = unknown> {
  fields: Own;
  required?: Array<keyof Own & string>;
  /** It is one sequence of calls, so that under open load each waits for the last. */
  isSerial?: boolean;
  /** Without `callers` or `callsPerSecond`, it runs at times of its own. */
  hasOwnTimes?: boolean;
  /** It runs on every peer, and not only on `files`. */
  usesKeys?: boolean;
  /** An optional package. */
  needs?: string;
  /** Fills in the defaults, and checks what no one field shows. `what` names the tenant, and paths start at `folder`. */
  settle(
    given: { [Name in keyof Own]?: Checked<Own[Name]> },
    what: string,
    folder: string,
  ): Settings | Promise<Settings>;
  /** The most that it stores, and the memory that its calls take. */
  demand(settings: Settings, callers: number): { diskBytes: number; memoryBytes: number };
  open(settings: Settings, site: Site): Promise<OpenedWorkload>;
}

export function defineWorkload<Own extends Fields, Settings>(kind: WorkloadKind<Own, Settings>): WorkloadKind {
  return kind as unknown as WorkloadKind;
}
