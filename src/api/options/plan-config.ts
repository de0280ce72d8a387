/** Turns checked options, and what a store remembers, into the settings that it runs with. */
import { randomBytes } from 'node:crypto';
import { existsSync, statSync } from 'node:fs';
import { homedir } from 'node:os';
import { join, resolve } from 'node:path';
import { coded } from '../../base/errors.js';
import { hostLimits } from '../../base/host-limits.js';
import { BLOCK_BYTES, MAX_PARTITION_IDS, MAX_PARTITIONS } from '../../base/limits.js';
import type { PartitionConfig, StoreConfig } from '../../base/settings.js';
import { formatSize, KIB, MIB } from '../../base/units.js';
import { NO_FEATURES, withFeature } from '../../format/features.js';
import { TOP_NAMES_FILE } from '../../format/top-names.js';
import { DEFAULT_SCORING } from '../../qos/score.js';
import { manifestPath } from '../admin/manifest.js';
import { DEFAULT_CACHE_BYTES, defaultPartitions } from './defaults.js';
import type { CheckedOpenOptions, CheckedPartitionOptions } from './options.js';
import { suggest } from './shapes.js';

const DEFAULT_JOURNAL_BYTES = 16 * MIB;
const MIN_JOURNAL_BYTES = 256 * KIB;
const MAX_EARLIER_CAPACITIES = 64;

const wholeBlocks = (bytes: number): number => bytes - (bytes % BLOCK_BYTES);

function devicePath(dir: string, path: string): string {
  return path.startsWith('~/') ? join(homedir(), path.slice(2)) : resolve(dir, path);
}

/** The settings that may differ from one open to the next, as far as the options give them. */
function runtimeSettings(dir: string, options: CheckedPartitionOptions): Partial<PartitionConfig> {
  const { name: _name, journalSize: _journalSize, force: _force, path, mirror, capacity, cache, ...same } = options;
  return {
    ...same,
    ...(path !== undefined && { path: devicePath(dir, path) }),
    ...(mirror !== undefined && { mirror: devicePath(dir, mirror) }),
    ...(capacity !== undefined && { capacityBytes: wholeBlocks(capacity) }),
    ...(cache !== undefined && { cacheBytes: wholeBlocks(cache) }),
    ...(cache === DEFAULT_CACHE_BYTES && { cacheOrigin: 'given' }),
  };
}

function newPartition(dir: string, id: number, options: CheckedPartitionOptions): PartitionConfig {
  const { name, capacity = Infinity, journalSize } = options;
  if (journalSize !== undefined && journalSize > capacity / 2) {
    throw coded(
      'EINVAL',
      `the journalSize of partition '${name}' is over half of its capacity, ${formatSize(capacity)}`,
    );
  }
  const scaledJournal = Math.min(DEFAULT_JOURNAL_BYTES, Math.max(MIN_JOURNAL_BYTES, capacity / 32));
  return {
    id,
    name,
    path: resolve(dir, `${name}.blade`),
    cacheBytes: DEFAULT_CACHE_BYTES,
    journalBytes: wholeBlocks(journalSize ?? scaledJournal),
    journal: 'metadata',
    direct: false,
    exclusive: false,
    ...(options.force && { force: true }),
    ...runtimeSettings(dir, options),
  };
}

/** The settings that change when a partition is given this capacity. */
export function raisedTo(capacity: number, known: PartitionConfig): Partial<PartitionConfig> {
  const capacityBytes = wholeBlocks(capacity);
  if (capacityBytes === known.capacityBytes) return {};
  const leastBytes = known.capacityBytes ?? statSync(known.path, { throwIfNoEntry: false })?.size ?? 0;
  if (capacityBytes < leastBytes)
    throw coded('EINVAL', `partition '${known.name}' cannot lower its capacity below ${formatSize(leastBytes)}`);
  if (known.capacityBytes === undefined) return { capacityBytes };
  // The first is the likeliest to stand in a config file.
  const [first, ...later] = [...(known.earlierCapacities ?? []), known.capacityBytes];
  return { capacityBytes, earlierCapacities: [first, ...later.slice(1 - MAX_EARLIER_CAPACITIES)] };
}

function reopenedPartition(dir: string, known: PartitionConfig, options: CheckedPartitionOptions): PartitionConfig {
  const conflict = (cause: string): Error => coded('EINVAL', `partition '${known.name}' ${cause}`);
  const next = { ...known, ...runtimeSettings(dir, options) };
  if (options.journalSize !== undefined && wholeBlocks(options.journalSize) !== known.journalBytes) {
    throw conflict(`was created with a journalSize of ${formatSize(known.journalBytes)}, which cannot change`);
  }
  // Were the new path followed, a copy of a store opened with the original's options would write to the original.
  if (next.path !== known.path && existsSync(known.path) && !isSameFile(known.path, next.path)) {
    throw conflict(`is at ${known.path}, not at the path ${next.path}; to relocate it, move the file first`);
  }
  if (known.earlierCapacities?.includes(next.capacityBytes!)) next.capacityBytes = known.capacityBytes;
  if (next.capacityBytes !== undefined)
    Object.assign(next, raisedTo(next.capacityBytes, { ...known, path: next.path }));
  if (options.cpus !== undefined && options.numaNode === undefined) delete next.numaNode;
  if (options.numaNode !== undefined && options.cpus === undefined) delete next.cpus;
  return next;
}

function isSameFile(a: string, b: string): boolean {
  const [first, second] = [a, b].map((path) => statSync(path, { bigint: true, throwIfNoEntry: false }));
  return first !== undefined && first.dev === second?.dev && first.ino === second.ino;
}

/** The options that created a store open it for ever: they may list removed partitions and leave out added ones. */
function reopenedPartitions(
  dir: string,
  store: StoreConfig,
  given: CheckedOpenOptions['partitions'],
): PartitionConfig[] {
  if (given === undefined) return store.partitions;
  const names = store.partitions.map(({ name }) => name);
  const founding = store.foundingPartitions ?? names.length;
  const conflict = (cause: string): Error =>
    coded(
      'EINVAL',
      `options.partitions ${cause}, but the store has ${names.length}: ${names.join(', ')}. ` +
        'Leave the option out, or use addPartition and removePartition',
    );
  if (typeof given === 'number') {
    if (given !== founding && given !== names.length) throw conflict(`is ${given}`);
    return store.partitions;
  }
  const stranger = given.find(({ name }) => !names.includes(name) && !store.removedNames?.includes(name));
  if (stranger) throw conflict(`lists '${stranger.name}'`);
  return store.partitions.map((known) => {
    const options = given.find(({ name }) => name === known.name);
    if (options) return reopenedPartition(dir, known, options);
    if (known.id < founding && !known.draining) throw conflict(`leaves out '${known.name}'`);
    return known;
  });
}

function newStore(dir: string, given: CheckedOpenOptions['partitions']): StoreConfig {
  const wanted = given ?? defaultPartitions(hostLimits());
  const list = typeof wanted === 'number' ? Array.from({ length: wanted }, (_, id) => ({ name: `p${id}` })) : wanted;
  const partitions = list.map((options, id) => newPartition(dir, id, options));
  return {
    storeId: randomBytes(16).toString('hex'),
    partitions,
    rootPartition: partitions.find(({ exclusive }) => !exclusive)?.id ?? 0,
    nextPartitionId: partitions.length,
    foundingPartitions: partitions.length,
    tiers: {},
    scoring: DEFAULT_SCORING,
    migration: 'idle',
    features: NO_FEATURES,
  };
}

function checkWhole(dir: string, config: StoreConfig): StoreConfig {
  const users = new Map([
    [manifestPath(dir), "the store's manifest"],
    [resolve(dir, TOP_NAMES_FILE), "the store's list of top-level names"],
  ]);
  for (const { name, path, mirror, tier } of config.partitions) {
    for (const [role, file] of Object.entries({ path, mirror })) {
      if (file === undefined) continue;
      const user = `the ${role} of partition '${name}'`;
      if (users.has(file)) throw coded('EINVAL', `${file} is both ${users.get(file)} and ${user}`);
      users.set(file, user);
    }
    if (tier !== undefined && !Object.hasOwn(config.tiers, tier)) {
      const hint = suggest(tier, Object.keys(config.tiers));
      throw coded('EINVAL', `partition '${name}' has the tier '${tier}', which is not among the tiers; ${hint}`);
    }
  }
  return config;
}

/** What the options give overrides what the store remembers; what they leave out stays as it was. */
export function planConfig(dir: string, options: CheckedOpenOptions, existing?: StoreConfig): StoreConfig {
  const base = existing ?? newStore(dir, options.partitions);
  return checkWhole(dir, {
    ...base,
    partitions: existing ? reopenedPartitions(dir, existing, options.partitions) : base.partitions,
    tiers: { ...base.tiers, ...options.tiers },
    scoring: { ...base.scoring, ...options.scoring },
    migration: options.migration ?? base.migration,
    ...(options.serve && !options.readOnly && { features: withFeature(base.features ?? NO_FEATURES, 'receipts') }),
    ...(options.scheduler !== undefined && { scheduler: options.scheduler }),
  });
}

/** The settings with one more partition, which comes last. */
export function withPartition(dir: string, config: StoreConfig, options: CheckedPartitionOptions): StoreConfig {
  if (config.partitions.some(({ name }) => name === options.name)) {
    throw coded('EEXIST', `the store already has a partition '${options.name}'`);
  }
  if (config.partitions.length >= MAX_PARTITIONS || config.nextPartitionId >= MAX_PARTITION_IDS) {
    throw coded('EINVAL', `a store has at most ${MAX_PARTITIONS} partitions, and ${MAX_PARTITION_IDS} in its life`);
  }
  return checkWhole(dir, {
    ...config,
    partitions: [...config.partitions, newPartition(dir, config.nextPartitionId, options)],
    nextPartitionId: config.nextPartitionId + 1,
  });
}
