/** The options of `open`, partitions, QoS and views: their public types, their checks and their JSON Schema. */
import { coded } from '../../base/errors.js';
import { MAX_PARTITIONS } from '../../base/limits.js';
import type { IoClass, ModelSetting, QosLevels } from '../../base/settings.js';
import { GIB, KIB, MIB } from '../../base/units.js';
import { LEVEL_NAMES, STANDARD_ATTRIBUTES } from '../../qos/score.js';
import type { Checked, JsonSchema, Shape } from './shapes.js';
import { checkKeys, described, dictionary, flag, list, mustBe, number, object, oneOf, size, text } from './shapes.js';

export { checkKeys };

/** Bytes, or text such as `'64MiB'` or `'1.5 GB'`. */
export type Size = number | string;

/** Levels by attribute: `read`, `write`, `reliability`, or your own. Low, medium and high count 0, 1 and 2. */
export type Qos = Record<string, 'low' | 'medium' | 'high' | number>;

/** A modelled disk's figures, named as `bladefs profile --json` names those of a real one. */
export interface DiskFigures {
  readBytesPerSecond: Size;
  /** Default: the rate of reads. */
  writeBytesPerSecond?: Size;
  /** The mean cost of going to a random position. Default: 0. */
  accessMs?: number;
  /** Default: 0. */
  syncMs?: number;
  /** Whether that cost rises with the distance. Default: no. */
  seeks?: boolean;
  /** The length of the longest seek. Default: 500 GB. */
  spanBytes?: Size;
}

export interface PartitionOptions {
  name: string;
  /** A file or a block device, absolute or relative to the store's folder. Default: `<name>.blade`. */
  path?: string;
  /** Where to keep a second copy. */
  mirror?: string;
  /** Default: as much as the host gives. It can be raised later, but not lowered. */
  capacity?: Size;
  /** At most 4 GiB. Default: 64 MiB, or less where memory is short. */
  cache?: Size;
  /** Default: 16 MiB, or less on a small partition. Fixed at creation. */
  journalSize?: Size;
  /** Default: `'metadata'`. */
  journal?: 'data' | 'metadata' | 'none';
  /** Bypass the host's page cache. */
  direct?: boolean;
  cpus?: number[];
  numaNode?: number;
  /** A key of `tiers`. Default: the tier of the partition's own name, if there is one. */
  tier?: string;
  /** Take only what is pinned here. */
  exclusive?: boolean;
  /** Run at the pace of a modelled disk, for experiments. */
  model?: 'hdd' | 'flash' | DiskFigures;
  /** Partitions with the same label share one disk budget. Default: the host's device number. */
  disk?: string;
  /** Create the partition even on a block device that holds other data. */
  force?: boolean;
}

export interface OpenOptions {
  /** Default: one per core and per 256 MiB of memory, at most 4. The store remembers its partitions. */
  partitions?: number | PartitionOptions[];
  /** What each tier delivers. */
  tiers?: Record<string, Qos>;
  /** The cost of a level too few (default 2), of one too many (1), and each attribute's weight (1). */
  scoring?: { under?: number; over?: number; weights?: Record<string, number> };
  /** Whether misplaced data moves by itself while the store is idle. Default: `'idle'`. */
  migration?: 'manual' | 'idle';
  /** Baselines for experiments: `'fifo'` ignores classes, and `'no-elevator'` positions. Default: `'fair'`. */
  scheduler?: 'fair' | 'fifo' | 'no-elevator';
  readOnly?: boolean;
  /** Serve the other partitions when a device is missing, unreadable, outdated or not this store's. */
  degraded?: boolean;
  /** Let other processes `connect(dir)`. */
  serve?: boolean;
  /** Any number of processes may make this same call. One owns the store, and another takes over when it goes. */
  shared?: boolean | WaitOptions;
  /** With `false`, a missing store is ENOENT. */
  create?: boolean;
}

export interface WaitOptions {
  /** How long calls wait while the store has no owner. Default: 10 seconds. */
  waitMs?: number;
}

export interface ConnectOptions {
  /** Carry on with the next owner when this one goes. */
  reconnect?: boolean | WaitOptions;
}

/** How a view's requests are scheduled. */
export type IoOptions = {
  /** A ceiling on the data that is read and written, from the cache too. Calls beyond it wait. */
  maxBytesPerSecond?: Size;
  maxCallsPerSecond?: number;
} & (
  | { class: 'realtime' | 'idle' }
  | { class?: 'best-effort'; weight?: number }
  | { class: 'reserved'; bytesPerSecond: Size; burstBytes?: Size; deadlineMs?: number }
);

const MAX_ATTRIBUTES = 32;
const MAX_TIERS = 64;
const MAX_LEVEL = 1e15;

const name = text(
  /^[A-Za-z0-9][\w.-]{0,63}$/,
  "up to 64 letters, digits, '_', '.' or '-', starting with a letter or digit",
);
const hostPath = text(/^[^\0]{1,4096}$/, 'a path');
const factor = number(0, 1e9);

const attributeName = text(
  /^\p{L}[\p{L}\p{N}_.-]{0,63}$/u,
  "up to 64 letters, digits, '_', '.' or '-', starting with a letter",
);
const attribute: Shape<string> = {
  check(value, what) {
    const given = attributeName.check(value, what);
    return STANDARD_ATTRIBUTES.find((standard) => standard === given.toLowerCase()) ?? given;
  },
  schema: { type: 'string', maxLength: 64, examples: STANDARD_ATTRIBUTES },
};

const level: Shape<number> = {
  check(value, what) {
    let amount = value;
    if (typeof value === 'string') {
      const word = value.trim().toLowerCase();
      amount = /^\d+(\.\d+)?$/.test(word) ? Number(word) : LEVEL_NAMES.indexOf(word);
    }
    if (typeof amount === 'number' && amount >= 0 && amount <= MAX_LEVEL) return Math.abs(amount);
    throw mustBe(what, "'low', 'medium', 'high' or a number from 0 to 1e15", value);
  },
  schema: { anyOf: [{ enum: LEVEL_NAMES }, { type: 'number', minimum: 0, maximum: MAX_LEVEL }] },
};

const qos = dictionary(attribute, level, MAX_ATTRIBUTES);

const capacity = size(2 * MIB, 2 ** 44);
const diskRate = size(KIB, 2 ** 48);
const diskDelayMs = number(0, 10_000);
const builtInModel = oneOf('hdd', 'flash');
const diskFigures = object(
  {
    readBytesPerSecond: diskRate,
    writeBytesPerSecond: described('Default: the rate of reads.', diskRate),
    accessMs: described('The mean cost of going to a random position. Default: 0.', diskDelayMs),
    syncMs: described('Default: 0.', diskDelayMs),
    seeks: described('Whether the cost of an access rises with the distance.', flag),
    spanBytes: described('The length of the longest seek. Default: 500 GB.', size(MIB, 2 ** 50)),
  } satisfies Record<keyof DiskFigures, unknown>,
  ['readBytesPerSecond'],
);

export const diskModel: Shape<ModelSetting> = {
  check(value, what) {
    if (typeof value !== 'object') return builtInModel.check(value, what);
    const figures = diskFigures.check(value, what);
    return { writeBytesPerSecond: figures.readBytesPerSecond, accessMs: 0, syncMs: 0, seeks: false, ...figures };
  },
  schema: { anyOf: [builtInModel.schema, diskFigures.schema] },
};

const partition = object(
  {
    name: described('Names the partition in pins, reports and errors.', name),
    path: described("A file or a block device, absolute or relative to the store's folder.", hostPath),
    mirror: described('Where to keep a second copy.', hostPath),
    capacity: described("The most space that the partition's device may take.", capacity),
    cache: described('Memory for cached blocks. Default: 64 MiB, or less where memory is short.', size(MIB, 4 * GIB)),
    journalSize: described('The size of the journal, fixed at creation. Default: 16 MiB.', size(256 * KIB, GIB)),
    journal: described('What goes through the journal. Default: metadata.', oneOf('data', 'metadata', 'none')),
    direct: described("Bypass the host's page cache.", flag),
    cpus: described("The cores that the partition's thread may run on.", list(number(0, 1023, 'integer'), 1024)),
    numaNode: described('Run on the cores of this NUMA node.', number(0, 1023, 'integer')),
    tier: described('The key in tiers that says what this partition delivers.', name),
    exclusive: described('Take only what is pinned here.', flag),
    model: described('Run at the pace of a modelled disk, for experiments.', diskModel),
    disk: described('Partitions with the same label share one disk budget.', text(/^.{1,64}$/, 'a short label')),
    force: described('Create the partition even on a block device that holds other data.', flag),
  } satisfies Record<keyof PartitionOptions, unknown>,
  ['name'],
);

/** Partition options with sizes in bytes. */
export type CheckedPartitionOptions = Checked<typeof partition>;

const partitionCount = number(1, MAX_PARTITIONS, 'integer');
const partitionList = list(partition, MAX_PARTITIONS);
const partitions: Shape<number | CheckedPartitionOptions[]> = {
  check(value, what) {
    if (typeof value === 'number') return partitionCount.check(value, what);
    if (!Array.isArray(value)) throw mustBe(what, 'a number or a list of partitions', value);
    const checked = partitionList.check(value, what);
    const twice = checked.find((one, index) => checked.findIndex((other) => other.name === one.name) !== index);
    if (twice) throw coded('EINVAL', `${what} has the name '${twice.name}' twice`);
    return checked;
  },
  schema: { anyOf: [partitionCount.schema, partitionList.schema] },
};

const DEFAULT_WAIT_MS = 10_000;
const waitOptions = object({
  waitMs: described('How long calls wait for an owner. Default: 10000.', number(0, 3.6e6)),
});
const waiting: Shape<boolean | WaitOptions> = {
  check: (value, what) => (typeof value === 'object' ? waitOptions : flag).check(value, what),
  schema: { anyOf: [flag.schema, waitOptions.schema] },
};

/** Undefined if the option is off. */
export function waitMsOf(option: boolean | WaitOptions | undefined): number | undefined {
  return option === true ? DEFAULT_WAIT_MS : option ? (option.waitMs ?? DEFAULT_WAIT_MS) : undefined;
}

export function checkConnectOptions(options: unknown): ConnectOptions {
  return options === undefined ? {} : object({ reconnect: waiting }).check(options, 'options');
}

export function checkCapacity(value: unknown): number {
  return capacity.check(value, 'the capacity');
}

const openOptions = object({
  partitions: described('How many partitions, or each one. Default: one per core, at most 4.', partitions),
  tiers: described('What each tier delivers.', dictionary(name, qos, MAX_TIERS)),
  scoring: object({
    under: described('The cost of a level less than wanted. Default: 2.', factor),
    over: described('The cost of a level more than wanted. Default: 1.', factor),
    weights: described('How much each attribute counts. Default: 1.', dictionary(attribute, factor, MAX_ATTRIBUTES)),
  }),
  migration: described('Whether misplaced data moves by itself when idle. Default: idle.', oneOf('manual', 'idle')),
  scheduler: described('How requests are ordered. Default: fair.', oneOf('fair', 'fifo', 'no-elevator')),
  readOnly: described('Open without writing a byte.', flag),
  degraded: described('Serve the other partitions when a device cannot be used.', flag),
  serve: described('Let other processes connect.', flag),
  shared: described('Let any number of processes open the store, and own it in turn.', waiting),
  create: described('Create the store where it is missing. Default: true.', flag),
} satisfies Record<keyof OpenOptions, unknown>);

/** Options with sizes in bytes and levels as numbers. Defaults are filled in by `planConfig`. */
export type CheckedOpenOptions = Checked<typeof openOptions>;

export function checkOpenOptions(options: unknown, what = 'options'): CheckedOpenOptions {
  return options === undefined ? {} : openOptions.check(options, what);
}

export function checkPartitionOptions(options: unknown, what = 'partition'): CheckedPartitionOptions {
  return partition.check(options, what);
}

export function checkQos(levels: unknown, what = 'qos'): QosLevels {
  return qos.check(levels, what);
}

/** Checks the name of a partition or a tier. */
export function checkName(value: unknown, what: string): string {
  return name.check(value, what);
}

/** The size that a bucket stays under, or `false` for none. */
export type Evict = { maxBytes: Size } | false;

const eviction = object({ maxBytes: size(1, 2 ** 50) }, ['maxBytes']);

export function checkEvict(evict: unknown, what: string): { maxBytes?: number } {
  return evict === false ? {} : eviction.check(evict, what);
}

const ioClass = oneOf('realtime', 'reserved', 'best-effort', 'idle');
const bestEffort = object({ class: ioClass, weight: number(0.001, 1e6) });
const reserved = object(
  { class: ioClass, bytesPerSecond: size(1, 2 ** 48), burstBytes: size(1, 2 ** 48), deadlineMs: number(0.001, 3.6e6) },
  ['bytesPerSecond'],
);
const ceilings = object({ maxBytesPerSecond: size(1, 2 ** 48), maxCallsPerSecond: number(0.001, 1e9) });
const CLASS_KEYS = ['class', 'weight', 'bytesPerSecond', 'burstBytes', 'deadlineMs'];

/** No options mean best effort at weight 1. A reservation's burst defaults to one second's worth. */
export function checkIo(io: unknown, what = 'io'): IoClass {
  if (io === undefined) return { class: 'best-effort', weight: 1 };
  checkKeys(io, [...CLASS_KEYS, 'maxBytesPerSecond', 'maxCallsPerSecond'], what);
  const { maxBytesPerSecond, maxCallsPerSecond, ...rest } = io as IoOptions;
  const limits = ceilings.check({ maxBytesPerSecond, maxCallsPerSecond }, what);
  if (Object.keys(limits).length > 0) rest.class ??= 'best-effort';
  const checked = { ...checkIoClass(rest, what), ...limits };
  if (checked.class === 'reserved' && checked.bytesPerSecond > (limits.maxBytesPerSecond ?? checked.bytesPerSecond))
    throw coded('EINVAL', `${what}.maxBytesPerSecond is less than the rate that is reserved`);
  return checked;
}

function checkIoClass(io: unknown, what: string): IoClass {
  const kind = ioClass.check((io as IoOptions).class, `${what}.class`);
  if (kind === 'best-effort') return { class: kind, weight: bestEffort.check(io, what).weight ?? 1 };
  if (kind === 'reserved') {
    const { bytesPerSecond, burstBytes = bytesPerSecond, deadlineMs = 1000 } = reserved.check(io, what);
    return { class: kind, bytesPerSecond, burstBytes, deadlineMs };
  }
  checkKeys(io, ['class'], `${what} of class '${kind}'`);
  return { class: kind };
}

/** The JSON Schema of a config file: the options of `open`, and `$schema` for editors. */
export function optionsJsonSchema(): JsonSchema {
  return {
    $schema: 'http://json-schema.org/draft-07/schema#',
    title: 'bladefs store options',
    ...openOptions.schema,
    properties: { $schema: { type: 'string' }, ...(openOptions.schema.properties as JsonSchema) },
  };
}
