/** The text of `bladefs.json`: a format version, and a store's partitions and settings under a checksum. */
import { dirname } from 'node:path';
import { checksum } from '../base/checksum.js';
import { coded, messageOf } from '../base/errors.js';
import type { StoreConfig } from '../base/settings.js';
import { NO_FEATURES, requireReadable } from './features.js';
import { FORMAT_VERSION } from './superblock.js';

/** Stands in for the manifest of a backup until the copy is whole. */
export const UNFINISHED_BACKUP = '"unfinished backup"\n';

export interface Manifest {
  bladefs: number;
  /** Of the compact JSON of `store`, so that white space and line ends may change. */
  checksum: number;
  store: StoreConfig & { creating?: true };
}

const checksumOf = (store: Manifest['store']): number => checksum(Buffer.from(JSON.stringify(store)));

export function encodeManifest(given: Manifest['store']): string {
  const store = { ...given, features: given.features ?? NO_FEATURES };
  const manifest: Manifest = { bladefs: FORMAT_VERSION, checksum: checksumOf(store), store };
  return `${JSON.stringify(manifest, null, 2)}\n`;
}

export function decodeManifest(text: string, path: string): Manifest {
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
  if (
    !Number.isInteger(manifest.bladefs) ||
    manifest.bladefs < 1 ||
    !manifest.store ||
    manifest.checksum !== checksumOf(manifest.store)
  ) {
    throw coded('ECORRUPT', `${path} is damaged or was edited; settings are changed through the options of open`);
  }
  requireReadable(manifest.store.features, path);
  return manifest;
}
