/** Where a Level database lies: in a store of its own, or in a bucket of the caller's. */
import { closeSync, existsSync, readdirSync, rmdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { checkFolder, discardDevices } from '../../api/admin/folder.js';
import { manifestPath, readManifest } from '../../api/admin/manifest.js';
import { lockFolder } from '../../api/admin/owner.js';
import { open } from '../../api/open.js';
import { DEFAULT_CACHE_BYTES } from '../../api/options/defaults.js';
import { checkBucketName, checkCount } from '../../api/options/key-arguments.js';
import type { PartitionOptions } from '../../api/options/options.js';
import { mustBe } from '../../api/options/shapes.js';
import type { Store } from '../../api/store.js';
import type { View } from '../../api/view.js';
import { coded } from '../../base/errors.js';
import type { Op } from '../../base/op.js';
import { TOP_NAMES_FILE } from '../../format/top-names.js';
import { openShards, type Shard } from '../../vfs/bucket/shards.js';
import { unescapeName } from '../../vfs/fs/escape.js';

export const BUCKET = 'level';

export interface StoreOptions {
  createIfMissing?: boolean;
  errorIfExists?: boolean;
  /** The partition's cache in bytes, where that is more than the default of 64 MiB. */
  cacheSize?: number;
  /** Settings of the store's one partition, such as `capacity` or `mirror`. */
  partition?: Omit<PartitionOptions, 'name'>;
  /** Opens a database that exists, and refuses writes. Several processes may do so at once. */
  readOnly?: boolean;
}

/** Opened as a store it would look like a database that has lost its data. */
function refuseLevelDb(dir: string): void {
  if (!existsSync(join(dir, 'CURRENT')) || !readdirSync(dir).some((name) => name.startsWith('MANIFEST-'))) return;
  throw coded('EINVAL', `${dir} holds LevelDB's files, which bladefs cannot read; copy the entries to a new folder`);
}

function checkPresence(
  what: string,
  exists: boolean,
  { createIfMissing, errorIfExists, readOnly }: StoreOptions,
): void {
  if (!exists && (!createIfMissing || readOnly)) throw coded('ENOENT', `the database ${what} does not exist`);
  if (exists && errorIfExists) throw coded('EEXIST', `the database ${what} exists`);
}

export function openBucket(
  view: View,
  location: string,
  options: StoreOptions,
): Promise<{ ino: number; shards: Shard[] }> {
  const session = view?.session;
  if (session === undefined) throw mustBe('options.store', 'an open store or view', view);
  const name = unescapeName(checkBucketName(location));
  function* opening(): Op<{ ino: number; shards: Shard[] }> {
    checkPresence(location, (yield* session.names.lookup(session.root, name)) !== undefined, options);
    return yield* openShards(session, name, { spread: false });
  }
  return session.run(opening());
}

export async function openStore(location: string, options: StoreOptions): Promise<Store> {
  const dir = checkFolder(location);
  const { readOnly } = options;
  const manifest = existsSync(manifestPath(dir)) ? readManifest(dir) : undefined;
  const known = manifest?.creating ? undefined : manifest?.config.partitions;
  if (known === undefined) refuseLevelDb(dir);
  checkPresence(dir, known !== undefined, options);
  // LevelDB keeps its index and its latest writes apart from its cache, so a size that suits it may be far too small here.
  const cache = checkCount(options.cacheSize, 'cacheSize') ?? 0;
  const settings = { ...(cache > DEFAULT_CACHE_BYTES && { cache }), ...options.partition };
  const partitions = (known ?? [{ name: 'p0' }]).map(({ name }, index) => ({ ...(index === 0 && settings), name }));
  return open(dir, { partitions, readOnly });
}

/** Removes the store's files, and its folder if that leaves it empty. */
export async function destroyStore(location: string): Promise<void> {
  const dir = checkFolder(location);
  if (!existsSync(manifestPath(dir))) return existsSync(dir) ? refuseLevelDb(dir) : undefined;
  await requireOnlyLevel(dir);
  const lock = lockFolder(dir, false);
  try {
    const manifest = readManifest(dir);
    if (manifest !== undefined) discardDevices(manifest.config);
    for (const path of [join(dir, TOP_NAMES_FILE), manifestPath(dir)]) rmSync(path, { force: true });
  } finally {
    closeSync(lock);
  }
  if (readdirSync(dir).length === 0) rmdirSync(dir);
}

/** A store that does not open, being damaged or half removed, is taken at the caller's word. */
async function requireOnlyLevel(dir: string): Promise<void> {
  await using store = await open(dir, { readOnly: true }).catch(() => undefined);
  const other = (await store?.fs.promises.readdir('/').catch(() => []))?.find((name) => name !== BUCKET);
  if (other !== undefined) throw coded('ENOTEMPTY', `the store ${dir} holds more than a database, such as /${other}`);
}
