/** Turns an experiment as it was written into the trials to run: one for each setup at each point of the sweep. */

import type { IoOptions } from 'bladefs';
import { defaultPartitions } from '#dist/api/options/defaults.js';
import type { CheckedOpenOptions, CheckedPartitionOptions } from '#dist/api/options/options.js';
import { suggest } from '#dist/api/options/shapes.js';
import { coded, codeOf, messageOf } from '#dist/base/errors.js';
import { hostLimits } from '#dist/base/host-limits.js';
import { GIB, MIB } from '#dist/base/units.js';
import { installAdvice, isInstalled } from '../harness/optional.js';
import type { PeerName } from '../stores/peers.js';
import { valueText } from './labels.js';
import { copyOf, isFields, setField } from './paths.js';
import { withProfiles } from './profiles.js';
import * as shape from './shape.js';
import { checkTimeline } from './timeline.js';
import type { Arrivals, Experiment } from './types.js';
import { WORKLOADS, type WorkloadName } from './workloads/all.js';

export interface PlannedTenant {
  name: string;
  workload: WorkloadName;
  settings: unknown;
  /** How many calls may be under way at once. */
  callers: number;
  /** Absent under closed load. Without a rate, the workload has times of its own. */
  open?: { callsPerSecond?: number; arrivals: Arrivals };
  copies: number;
  io?: IoOptions;
  place?: string[];
}

export interface Trial {
  name: string;
  sweep?: Record<string, unknown>;
  seconds: number;
  warmUpSeconds: number;
  rounds: number;
  seed: number;
  alone: boolean;
  tenants: PlannedTenant[];
  timeline: shape.CheckedEvent[];
  /** A trial has one of these two. */
  store?: Omit<CheckedOpenOptions, 'partitions'> & { partitions: CheckedPartitionOptions[] };
  peer?: { name: PeerName; cacheBytes: number };
}

export interface Plan {
  /** As written, with the defaults that shape the figures, and with profiles read in. */
  settings: Experiment;
  trials: Trial[];
}

const DEFAULTS = { seconds: 5, rounds: 3, seed: 1, setups: [{ name: 'bladefs' }] };
const USUAL_IN_FLIGHT = 256;
const PEER_CACHE_BYTES = 64 * MIB;
const MOST_TRIALS = 1000;
/** What the shapes call the whole file. Messages leave it out before a field. */
const ROOT = 'experiment';

const invalid = (message: string): Error => coded('EINVAL', message);

function requireUnique(items: Array<{ name: string }>, what: string): void {
  const twice = items.find(({ name }, index) => items.findIndex((other) => other.name === name) !== index);
  if (twice) throw invalid(`${what} has the name '${twice.name}' twice`);
}

async function planTenant(given: shape.CheckedTenant, what: string, folder: string): Promise<PlannedTenant> {
  const { name, workload, callers, callsPerSecond, arrivals, maxInFlight, copies = 1, io, ...own } = given;
  const kind = WORKLOADS[workload];
  if (callers !== undefined && callsPerSecond !== undefined) {
    throw invalid(
      `${what} has both callers and callsPerSecond; for open load keep the rate, and bound it by maxInFlight`,
    );
  }
  const isOpen = callsPerSecond !== undefined || (callers === undefined && kind.hasOwnTimes);
  if (arrivals !== undefined && callsPerSecond === undefined) throw invalid(`${what}.arrivals needs callsPerSecond`);
  if (maxInFlight !== undefined && !isOpen) throw invalid(`${what}.maxInFlight needs callsPerSecond`);
  if (kind.needs && !isInstalled(kind.needs)) {
    throw coded('ENOTSUP', `${what} cannot run ${workload}: ${installAdvice(kind.needs)}`);
  }
  const settings = await kind.settle(own, what, folder);
  const load = isOpen
    ? {
        callers: maxInFlight ?? (kind.isSerial ? 1 : USUAL_IN_FLIGHT),
        open: { callsPerSecond, arrivals: arrivals ?? 'even' },
      }
    : { callers: callers ?? 1 };
  return { name, workload, settings, copies, io, ...load };
}

function storeOf({ store = {}, cache, model }: shape.CheckedSetup, what: string): NonNullable<Trial['store']> {
  if (store.shared)
    throw invalid(`${what}.store.shared is for several processes, and an experiment's tenants are threads`);
  const { partitions: given = defaultPartitions(hostLimits()) } = store;
  const listed = typeof given === 'number' ? Array.from({ length: given }, (_, id) => ({ name: `p${id}` })) : given;
  const each = cache && Math.floor(cache / listed.length);
  if (each && (each < MIB || each > 4 * GIB)) {
    throw invalid(`${what}.cache must give each of its ${listed.length} partitions from 1 MiB to 4 GiB`);
  }
  return {
    ...store,
    partitions: listed.map((own) => ({ ...(each && { cache: each }), ...(model && { model }), ...own })),
  };
}

function planSetup(
  setup: shape.CheckedSetup,
  what: string,
  all: PlannedTenant[],
): Pick<Trial, 'tenants' | 'store' | 'peer'> {
  const names = all.map(({ name }) => name);
  for (const field of ['place', 'io'] as const) {
    const stranger = Object.keys(setup[field] ?? {}).find((name) => !names.includes(name));
    if (stranger !== undefined) {
      throw invalid(`${what}.${field} names '${stranger}', which is no tenant; ${suggest(stranger, names)}`);
    }
  }
  if (setup.peer !== undefined) {
    const extra = (['store', 'place', 'io', 'model'] as const).find((field) => setup[field] !== undefined);
    if (extra) throw invalid(`${what} has a peer, and so can have no ${extra}`);
    const unfit = setup.peer === 'files' ? undefined : all.find(({ workload }) => !WORKLOADS[workload].usesKeys);
    if (unfit)
      throw invalid(`${what}: ${setup.peer} cannot run the ${unfit.workload} of '${unfit.name}'; the peer 'files' can`);
    const cacheBytes = setup.cache === undefined ? PEER_CACHE_BYTES : Math.floor(setup.cache / threadsOf(all));
    return { tenants: all, peer: { name: setup.peer, cacheBytes } };
  }
  const store = storeOf(setup, what);
  const partitions = store.partitions.map(({ name }) => name);
  const [places, classes] = [new Map(Object.entries(setup.place ?? {})), new Map(Object.entries(setup.io ?? {}))];
  for (const [tenant, wanted] of places) {
    const stranger = wanted.find((name) => !partitions.includes(name));
    if (stranger !== undefined) {
      throw invalid(`${what}.place.${tenant} names '${stranger}', but the partitions are ${partitions.join(', ')}`);
    }
  }
  const tenants = all.map((one) => ({ ...one, place: places.get(one.name), io: classes.get(one.name) ?? one.io }));
  return { tenants, store };
}

export const threadsOf = (tenants: PlannedTenant[]): number => tenants.reduce((sum, { copies }) => sum + copies, 0);

async function trialsOf(fields: unknown, folder: string, sweep?: Trial['sweep']): Promise<Trial[]> {
  const checked = { ...DEFAULTS, ...shape.experiment.check(fields, ROOT) };
  const { seconds, warmUpSeconds = Math.min(0.5, seconds / 4), rounds, seed, alone = true, setups } = checked;
  requireUnique(checked.tenants, 'tenants');
  requireUnique(setups, 'setups');
  const tenants: PlannedTenant[] = [];
  for (const [index, tenant] of checked.tenants.entries())
    tenants.push(await planTenant(tenant, `tenants[${index}]`, folder));
  if (threadsOf(tenants) > shape.MOST_THREADS)
    throw invalid(`tenants and their copies number over ${shape.MOST_THREADS}`);
  return setups.map((setup, index) => {
    const planned = planSetup(setup, `setups[${index}]`, tenants);
    const scope = { seconds, setup: setup.name, tenants, partitions: planned.store?.partitions };
    const timeline = checkTimeline(checked.timeline ?? [], scope);
    return { name: setup.name, sweep, seconds, warmUpSeconds, rounds, seed, alone, timeline, ...planned };
  });
}

/** Every combination of the values, with the first field changing fastest. */
function pointsOf(sweep: Record<string, unknown[]>): Array<Record<string, unknown>> {
  return Object.entries(sweep).reduce<Array<Record<string, unknown>>>(
    (points, [field, values]) => values.flatMap((value) => points.map((point) => ({ ...point, [field]: value }))),
    [{}],
  );
}

function within(context: string, error: unknown): Error {
  const message = messageOf(error).replace(
    new RegExp(`(?<=^| in )${ROOT}\\.(?=[\\w$]+(?:[[.;]| must| is| gives))`),
    '',
  );
  return coded(codeOf(error) ?? 'EINVAL', `${context}${message}`, error);
}

async function plan(given: unknown, folder: string, set: Record<string, unknown>): Promise<Plan> {
  if (!isFields(given)) throw invalid('an experiment must hold settings by name, such as "tenants:"');
  let fields: Record<string, unknown> = { ...DEFAULTS, ...copyOf(given) };
  for (const [path, value] of Object.entries(set)) fields = setField(fields, path, value);
  for (const field of ['setups', 'sweep'])
    if (field in fields) fields[field] = await withProfiles(fields[field], folder);
  const settings = fields as unknown as Experiment;
  const sweep = fields.sweep === undefined ? {} : shape.sweep.check(fields.sweep, 'sweep');
  if (Object.keys(sweep).length === 0) return { settings, trials: await trialsOf(fields, folder) };

  const trials: Trial[] = [];
  for (const [field, values] of Object.entries(sweep)) {
    requireUnique(
      values.map((value) => ({ name: valueText(value) })),
      `sweep.${field}`,
    );
  }
  for (const point of pointsOf(sweep)) {
    const entries = Object.entries(point);
    const varied = entries.reduce((each, [path, value]) => setField(each, path, value), fields);
    const where = entries.map(([path, value]) => `${path} = ${valueText(value)}`).join(', ');
    trials.push(
      ...(await trialsOf(varied, folder, point).catch((error) => Promise.reject(within(`with ${where}: `, error)))),
    );
    if (trials.length > MOST_TRIALS) throw invalid(`the sweep makes over ${MOST_TRIALS} setups`);
  }
  return { settings, trials };
}

/** `source` names the file in messages, and the paths in it start at `folder`. */
export function planExperiment(
  given: unknown,
  { source, folder, set = {} }: { source?: string; folder: string; set?: Record<string, unknown> },
): Promise<Plan> {
  return plan(given, folder, set).catch((error) => Promise.reject(within(source ? `${source}: ` : '', error)));
}
