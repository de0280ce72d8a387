/** `bladefs.json`: the file in a store's folder that lists its partitions and settings. */
import { readFileSync, renameSync, rmSync } from 'node:fs';
import { join, resolve, sep } from 'node:path';
import { codeOf } from '../../base/errors.js';
import { syncDirectory } from '../../base/platform/index.js';
import type { StoreConfig } from '../../base/settings.js';
import { writeSyncedFile } from '../../device/synced-file.js';
import { requireUnderstood } from '../../format/features.js';
import { decodeManifest, encodeManifest, type Manifest } from '../../format/manifest.js';
import { withoutFittedCache } from '../options/defaults.js';

export const MANIFEST_NAME = 'bladefs.json';

export function manifestPath(dir: string): string {
  return resolve(dir, MANIFEST_NAME);
}

function mapPaths(config: StoreConfig, map: (path: string) => string): StoreConfig {
  const partitions = config.partitions.map((partition) => ({
    ...partition,
    path: map(partition.path),
    ...(partition.mirror !== undefined && { mirror: map(partition.mirror) }),
  }));
  return { ...config, partitions };
}

/** The store in a folder, if there is one. `creating` says that its creation was cut, and nothing was ever stored. */
export function readManifest(dir: string): { config: StoreConfig; creating: boolean; format: number } | undefined {
  const path = manifestPath(dir);
  let text: string;
  try {
    text = readFileSync(path, 'utf8');
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return undefined;
    throw error;
  }
  const { bladefs: format, store } = decodeManifest(text, path);
  const { creating = false, ...stored } = store;
  return { config: mapPaths(stored, (file) => resolve(dir, file)), creating, format };
}

export function manifestText(dir: string, config: StoreConfig, creating = false): string {
  // Paths inside the folder are kept relative, so that the folder can be moved or copied.
  const inside = join(resolve(dir), sep);
  const store: Manifest['store'] = mapPaths(config, (file) =>
    file.startsWith(inside) ? file.slice(inside.length) : file,
  );
  store.partitions = store.partitions.map(withoutFittedCache);
  delete store.folder;
  delete store.served;
  if (creating) store.creating = true;
  else for (const partition of store.partitions) delete partition.force;
  return encodeManifest(store);
}

/** Replaces the manifest atomically and durably. The caller holds the store's lock. */
export function writeManifest(dir: string, config: StoreConfig, { creating = false } = {}): void {
  requireUnderstood(config.features, manifestPath(dir));
  const text = manifestText(dir, config, creating);
  const temporary = `${manifestPath(dir)}.tmp`;
  try {
    writeSyncedFile(temporary, text);
    renameSync(temporary, manifestPath(dir));
  } catch (error) {
    rmSync(temporary, { force: true });
    throw error;
  }
  syncDirectory(dir);
}
