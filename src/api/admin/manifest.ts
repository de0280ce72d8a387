/** `bladefs.json`: the file in a store's folder that lists its partitions and settings. */
import { closeSync, fsyncSync, openSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join, resolve, sep } from 'node:path';
import { checksum } from '../../base/checksum.js';
import { coded, codeOf, messageOf } from '../../base/errors.js';
import type { StoreConfig } from '../../base/settings.js';

export const MANIFEST_NAME = 'bladefs.json';
const FORMAT_VERSION = 1;
/** Stands in for the manifest of a backup until the copy is whole. */
export const UNFINISHED_BACKUP = '"unfinished backup"\n';

interface Manifest {
  bladefs: number;
  /** Of the compact JSON of `store`, so that white space and line ends may change. */
  checksum: number;
  store: StoreConfig & { creating?: true };
}

export function manifestPath(dir: string): string {
  return resolve(dir, MANIFEST_NAME);
}

const checksumOf = (store: Manifest['store']): number => checksum(Buffer.from(JSON.stringify(store)));

function mapPaths(config: StoreConfig, map: (path: string) => string): StoreConfig {
  const partitions = config.partitions.map((partition) => ({
    ...partition,
    path: map(partition.path),
    ...(partition.mirror !== undefined && { mirror: map(partition.mirror) }),
  }));
  return { ...config, partitions };
}

function decode(path: string, text: string): Manifest {
  if (text === UNFINISHED_BACKUP) throw coded('ECORRUPT', `${dirname(path)} is a backup that was never finished`);
  let manifest: Manifest | null;
  try {
    manifest = JSON.parse(text.replace(/^\uFEFF/, ''));
  } catch (error) {
    throw coded('ECORRUPT', `${path} is damaged: ${messageOf(error)}`, error);
  }
  if (typeof manifest?.bladefs !== 'number') throw coded('ECORRUPT', `${path} is not the manifest of a bladefs store`);
  if (manifest.bladefs > FORMAT_VERSION) {
    throw coded('ENOTSUP', `${path} has format version ${manifest.bladefs}, which needs a newer bladefs`);
  }
  if (manifest.bladefs !== FORMAT_VERSION || !manifest.store || manifest.checksum !== checksumOf(manifest.store)) {
    throw coded('ECORRUPT', `${path} is damaged or was edited; settings are changed through the options of open`);
  }
  return manifest;
}

/** The store in a folder, if there is one. `creating` says that its creation was cut, and nothing was ever stored. */
export function readManifest(dir: string): { config: StoreConfig; creating: boolean } | undefined {
  const path = manifestPath(dir);
  let text: string;
  try {
    text = readFileSync(path, 'utf8');
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return undefined;
    throw error;
  }
  const { creating = false, ...stored } = decode(path, text).store;
  return { config: mapPaths(stored, (file) => resolve(dir, file)), creating };
}

function withSynced(path: string, flags: string, use?: (descriptor: number) => void): void {
  const descriptor = openSync(path, flags);
  try {
    use?.(descriptor);
    fsyncSync(descriptor);
  } finally {
    closeSync(descriptor);
  }
}

export function encodeManifest(dir: string, config: StoreConfig, creating = false): string {
  // Paths inside the folder are kept relative, so that the folder can be moved or copied.
  const inside = join(resolve(dir), sep);
  const store: Manifest['store'] = mapPaths(config, (file) =>
    file.startsWith(inside) ? file.slice(inside.length) : file,
  );
  if (creating) store.creating = true;
  else for (const partition of store.partitions) delete partition.force;
  const manifest: Manifest = { bladefs: FORMAT_VERSION, checksum: checksumOf(store), store };
  return `${JSON.stringify(manifest, null, 2)}\n`;
}

/** Replaces the manifest atomically and durably. The caller holds the store's lock. */
export function writeManifest(dir: string, config: StoreConfig, { creating = false } = {}): void {
  const text = encodeManifest(dir, config, creating);
  const temporary = `${manifestPath(dir)}.tmp`;
  try {
    withSynced(temporary, 'w', (descriptor) => writeFileSync(descriptor, text));
    renameSync(temporary, manifestPath(dir));
  } catch (error) {
    rmSync(temporary, { force: true });
    throw error;
  }
  withSynced(dir, 'r');
}
