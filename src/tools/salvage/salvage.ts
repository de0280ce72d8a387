/** Copies all that can be read of a damaged store into a new one. The original is only ever opened read-only. */

import { existsSync, readdirSync, realpathSync } from 'node:fs';
import { basename, dirname, join, sep } from 'node:path';
import { checkFolder, countsAsEmpty } from '../../api/admin/folder.js';
import { open } from '../../api/open.js';
import type { OpenOptions } from '../../api/options/options.js';
import type { Store } from '../../api/store.js';
import { coded } from '../../base/errors.js';
import type { StoreConfig } from '../../base/settings.js';
import { clearInterval, setInterval } from '../../base/timers.js';
import { Copier, type Loss, type SalvageReport } from './copier.js';
import { openDamaged } from './source.js';

export interface SalvageOptions {
  onProgress?: (progress: { files: number; bytes: number }) => void;
  signal?: AbortSignal;
}

const PROGRESS_MS = 100;

const realPathOf = (path: string): string =>
  existsSync(path) ? realpathSync(path) : join(realPathOf(dirname(path)), basename(path));

function checkTarget(dir: string, target: string): void {
  if (join(realPathOf(target), sep).startsWith(join(realPathOf(dir), sep))) {
    throw coded('EINVAL', `the new store must lie outside ${dir}`);
  }
  if (existsSync(target) && !countsAsEmpty(readdirSync(target))) {
    throw coded('EEXIST', `${target} is not empty; give a new folder`);
  }
}

/** The same partitions and tiers, with every device inside the new folder. */
function optionsLike({ partitions, tiers, scoring, migration }: StoreConfig): OpenOptions {
  return {
    partitions: partitions.map(({ name, journal, journalBytes, cacheBytes, tier, exclusive }) => {
      return { name, journal, journalSize: journalBytes, cache: cacheBytes, tier, exclusive };
    }),
    tiers,
    scoring,
    migration,
  };
}

async function partitionLosses(source: Store): Promise<Loss[]> {
  return (await source.stats()).partitions.flatMap(({ name, error, skipped = [] }) => {
    if (error === undefined) return skipped.map((message) => ({ message: `partition '${name}': ${message}` }));
    const id = source.owner.control.config.partitions.find((partition) => partition.name === name)!.id;
    return {
      message: `nothing of partition '${name}' can be read: ${source.owner.hosts.get(id)?.failure?.message ?? error}`,
    };
  });
}

export async function salvage(
  from: string | URL,
  to: string | URL,
  options: SalvageOptions = {},
): Promise<SalvageReport> {
  const [dir, target] = [checkFolder(from), checkFolder(to)];
  checkTarget(dir, target);
  const { store: source, guessed } = await openDamaged(dir);
  let copy: Store | undefined;
  let timer: NodeJS.Timeout | undefined;
  try {
    copy = await open(target, optionsLike(source.owner.control.config));
    const copier = new Copier(source.session, copy.session, options.signal);
    const { report } = copier;
    timer = setInterval(() => options.onProgress?.({ files: report.files, bytes: report.bytes }), PROGRESS_MS);
    await copy.session.run(copier.run());
    report.losses.unshift(...(await partitionLosses(source)));
    if (guessed) report.losses.unshift({ message: 'the manifest is lost, and with it the tiers and the settings' });
    return report;
  } finally {
    clearInterval(timer);
    await source.close().finally(() => copy?.close());
  }
}
