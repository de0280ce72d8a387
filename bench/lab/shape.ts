/** The shape of an experiment file: each field's check, and the JSON Schema that follows from them. */

import { checkName, checkOpenOptions, diskModel, optionsJsonSchema } from '#dist/api/options/options.js';
import {
  type Checked,
  described,
  dictionary,
  flag,
  type JsonSchema,
  list,
  mustBe,
  number,
  object,
  oneOf,
  type Shape,
  size,
  text,
} from '#dist/api/options/shapes.js';
import { coded } from '#dist/base/errors.js';
import { MIB } from '#dist/base/units.js';
import { anything, count, filePath, io, label, seconds } from './fields.js';
import { WORKLOADS, type WorkloadName } from './workloads/all.js';

export const MOST_THREADS = 256;

const NAMES = Object.keys(WORKLOADS) as WorkloadName[];
const workload = oneOf(...NAMES);

const common = {
  name: label,
  workload,
  callers: described('Closed load: each caller waits for its last call. Default: 1.', count(10_000)),
  callsPerSecond: described('Open load: latency counts from when a call was due.', number(0.001, 1e6)),
  arrivals: described('Of open load. Default: even.', oneOf('even', 'in-step', 'poisson')),
  maxInFlight: described('Under open load, a call that finds this many under way waits.', count(10_000)),
  copies: described('Run this many of it, each with a thread, a view and data of its own.', count(MOST_THREADS)),
  io: described('Its class. A peer has none.', io),
};
const commonShape = object(common, ['name', 'workload']);

const tenantOf = (name: WorkloadName) =>
  object({ ...common, ...WORKLOADS[name].fields }, [
    'name',
    'workload',
    ...((WORKLOADS[name].required ?? []) as never[]),
  ]);

/** With its workload's own fields beside the common ones. */
export type CheckedTenant = Checked<typeof commonShape> & Record<string, unknown>;

const tenant: Shape<CheckedTenant> = {
  check(value, what) {
    if (typeof value !== 'object' || value === null || Array.isArray(value)) throw mustBe(what, 'an object', value);
    const given = (value as CheckedTenant).workload;
    if (given === undefined) throw coded('EINVAL', `${what}.workload is missing; the choices are ${NAMES.join(', ')}`);
    return tenantOf(workload.check(given, `${what}.workload`)).check(value, what) as CheckedTenant;
  },
  schema: {
    type: 'object',
    required: ['name', 'workload'],
    properties: { workload: workload.schema },
    allOf: NAMES.map((name) => ({
      if: { properties: { workload: { const: name } } },
      // biome-ignore lint/suspicious/noThenProperty: it is a keyword of JSON Schema
      then: tenantOf(name).schema,
    })),
  },
};

const { $schema: DRAFT, title: _title, ...storeSchema } = optionsJsonSchema();
const store = { check: checkOpenOptions, schema: storeSchema };

const partitionName: Shape<string> = { check: checkName, schema: { type: 'string' } };
const partitionList = list(partitionName, MOST_THREADS);
const partitionNames: Shape<string[]> = {
  check: (value, what) => (Array.isArray(value) ? partitionList.check(value, what) : [checkName(value, what)]),
  schema: { anyOf: [partitionName.schema, partitionList.schema] },
};

/** It is replaced by the figures in its file before the experiment is checked. */
export const profileReference = object(
  {
    profile: described("A file from bladefs profile --json, from the experiment file's folder.", filePath),
    partition: described('Whose disk to take, where the file has several.', partitionName),
  },
  ['profile'],
);

const setup = object(
  {
    name: label,
    store: described('The options of open.', store),
    peer: described('Another store, with an instance for each tenant.', oneOf('files', 'lmdb', 'leveldb', 'sqlite')),
    place: described('The partition of each tenant.', dictionary(label, partitionNames, MOST_THREADS)),
    io: described("Classes that replace the tenants' own.", dictionary(label, io, MOST_THREADS)),
    cache: described("Shared equally by the partitions, or by a peer's instances.", size(MIB, 2 ** 50)),
    model: described('A modelled disk for each partition that names none.', {
      check: diskModel.check,
      schema: { anyOf: [diskModel.schema, profileReference.schema] },
    }),
  },
  ['name'],
);

const event = object(
  {
    at: described('Seconds into the run together.', seconds(0)),
    start: described('The tenant to start. One that is first started does not run until then.', label),
    stop: described('The tenant to stop.', label),
    tenant: described('The tenant whose class changes to io.', label),
    io,
    fail: described('The partition to take out of service.', partitionName),
    recover: described('The partition to bring back.', partitionName),
  },
  ['at'],
);

export const sweep = dictionary(text(/^.+$/, 'the path of a field'), list(anything, 100), 3);

export const experiment = object(
  {
    $schema: text(/^/, 'text'),
    title: label,
    description: text(/^/, 'text'),
    seconds: described('How long each run is measured. Default: 5.', seconds(0.01)),
    warmUpSeconds: described('Before each run. Default: a quarter of seconds, at most 0.5.', seconds(0)),
    rounds: described('How often each setup is repeated, on a new store. Default: 3.', count(100)),
    seed: described('Default: 1.', number(0, 2 ** 31 - 1, 'integer')),
    alone: described('Whether each tenant also runs alone. Default: true.', flag),
    tenants: list(tenant, MOST_THREADS),
    setups: described('Default: one store with the default options.', list(setup, 100)),
    timeline: list(event, 1000),
    sweep: described('Values by field, as in tenants.upload.callers: [1, 2, 4]. Every combination runs.', sweep),
  },
  ['tenants'],
);

export type CheckedExperiment = Checked<typeof experiment>;
export type CheckedSetup = Checked<typeof setup>;
export type CheckedEvent = Checked<typeof event>;

export function experimentJsonSchema(): JsonSchema {
  return { $schema: DRAFT, title: 'bladefs experiment', ...experiment.schema };
}
