/** Works out what a trial needs of the machine, and refuses one that needs more than there is. */

import { existsSync, statfsSync, statSync } from 'node:fs';
import { freemem } from 'node:os';
import { dirname, resolve } from 'node:path';
import { DEFAULT_CACHE_BYTES } from '#dist/api/options/defaults.js';
import { coded } from '#dist/base/errors.js';
import { hostLimits } from '#dist/base/host-limits.js';
import { formatSize, MIB } from '#dist/base/units.js';
import { expandHome } from '#dist/tools/data-file.js';
import { labelOf } from './labels.js';
import { type Trial, threadsOf } from './plan.js';
import { WORKLOADS } from './workloads/all.js';

const THREAD_BYTES = 32 * MIB;
const JOURNAL_BYTES = 16 * MIB;
/** For indexes, and for old versions whose space is not yet reused. */
const DISK_MARGIN = 1.25;

const sum = (amounts: number[]): number => amounts.reduce((total, amount) => total + amount, 0);

export function demandOf({ tenants, store, peer }: Trial): { diskBytes: number; memoryBytes: number } {
  const partitions = store?.partitions ?? [];
  const demands = tenants.flatMap(({ workload, settings, callers, copies }) =>
    Array(copies).fill(WORKLOADS[workload].demand(settings, callers)),
  );
  const copiesOfData = partitions.some(({ mirror }) => mirror !== undefined) ? 2 : 1;
  const journalBytes = sum(partitions.map(({ journalSize = JOURNAL_BYTES }) => journalSize));
  const cacheBytes = sum(partitions.map(({ cache = DEFAULT_CACHE_BYTES }) => cache + THREAD_BYTES));
  const threadBytes = threadsOf(tenants) * (THREAD_BYTES + (peer?.cacheBytes ?? 0));
  return {
    diskBytes: copiesOfData * (DISK_MARGIN * sum(demands.map(({ diskBytes }) => diskBytes)) + journalBytes),
    memoryBytes: cacheBytes + threadBytes + sum(demands.map(({ memoryBytes }) => memoryBytes)),
  };
}

/** The files and block devices that a trial's partitions name, if its store is in `directory`. */
export function namedDevices({ store }: Trial, directory: string): string[] {
  const paths = (store?.partitions ?? []).flatMap(({ path, mirror }) => [path ?? [], mirror ?? []].flat());
  return paths.map((path) => resolve(directory, expandHome(path)));
}

const existingAbove = (path: string): string => (existsSync(path) ? path : existingAbove(dirname(path)));

/** On all the file systems that hold these paths. A block device's size is the store's to check. */
function freeBytesAt(paths: string[]): number {
  const found = paths.map(existingAbove);
  if (found.some((path) => statSync(path).isBlockDevice())) return Number.POSITIVE_INFINITY;
  const fileSystems = new Map(found.map((path) => [statSync(path).dev, statfsSync(path)]));
  return sum([...fileSystems.values()].map(({ bavail, bsize }) => bavail * bsize));
}

export function requireRoom(trial: Trial, directory: string): void {
  const setup = `the setup '${labelOf(trial)}'`;
  const storeFolder = resolve(directory, 'scratch', 'store');
  const devices = namedDevices(trial, storeFolder);
  const taken = devices.find((path) => existsSync(path) && !statSync(path).isBlockDevice());
  if (taken) throw coded('EEXIST', `${setup} would make and then remove ${taken}, which already exists`);

  const { diskBytes, memoryBytes } = demandOf(trial);
  const isAllElsewhere = trial.store?.partitions.every(({ path }) => path !== undefined);
  const freeBytes = freeBytesAt(isAllElsewhere ? devices : [...devices, storeFolder]);
  const shortOf = (what: string, needed: number, free: number) =>
    `${setup} needs about ${formatSize(needed)} of ${what}, and ${formatSize(free)} is free`;
  if (diskBytes > freeBytes) throw coded('ENOSPC', shortOf('disk', diskBytes, freeBytes));
  const freeMemory = Math.min(freemem(), hostLimits().memoryBytes - process.memoryUsage.rss());
  if (memoryBytes > freeMemory) throw coded('ENOMEM', shortOf('memory', memoryBytes, freeMemory));
}
