/** Opens a damaged store for reading, with whatever partitions still answer, even if its manifest is lost. */
import { mkdtempSync, readdirSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, join } from 'node:path';
import { readManifest, writeManifest } from '../../api/admin/manifest.js';
import { Owner } from '../../api/admin/owner.js';
import { storeOf } from '../../api/open.js';
import { checkOpenOptions } from '../../api/options/options.js';
import { planConfig } from '../../api/options/plan-config.js';
import type { Store } from '../../api/store.js';
import { coded, codeOf } from '../../base/errors.js';
import { BLOCK_BYTES } from '../../base/limits.js';
import type { StoreConfig } from '../../base/settings.js';
import { openFileDevice } from '../../device/file.js';
import { decodeSuperblock, SUPERBLOCKS, type Superblock } from '../../format/superblock.js';

const EXTENSION = '.blade';

function superblockOf(path: string): Superblock | undefined {
  const device = openFileDevice(path, { readOnly: true });
  try {
    const block = Buffer.alloc(BLOCK_BYTES);
    for (const at of SUPERBLOCKS) {
      device.read(block, at * BLOCK_BYTES);
      const superblock = decodeSuperblock(block, path);
      if (superblock !== undefined) return superblock;
    }
    return undefined;
  } finally {
    device.close();
  }
}

/** Settings made up from the devices in the folder. The root is then found by asking each partition for it. */
function guessConfig(dir: string): StoreConfig {
  const found = new Map<number, { name: string; superblock: Superblock }>();
  for (const file of readdirSync(dir).sort()) {
    const superblock = file.endsWith(EXTENSION) ? superblockOf(join(dir, file)) : undefined;
    if (superblock === undefined || found.has(superblock.partition)) continue;
    found.set(superblock.partition, { name: basename(file, EXTENSION), superblock });
  }
  const devices = [...found.values()];
  if (devices.length === 0) throw coded('ENOENT', `there is no store in ${dir}: it has no manifest and no devices`);
  const config = planConfig(dir, checkOpenOptions({ partitions: devices.map(({ name }) => ({ name })) }));
  const ids = [...found.keys()];
  return {
    ...config,
    storeId: devices[0].superblock.storeId,
    partitions: config.partitions.map((partition, index) => ({ ...partition, id: ids[index] })),
    rootPartition: Math.min(...ids),
    nextPartitionId: Math.max(...ids) + 1,
  };
}

function hasManifest(dir: string): boolean {
  try {
    return readManifest(dir) !== undefined;
  } catch (error) {
    if (codeOf(error) !== 'ECORRUPT') throw error;
    return false;
  }
}

export async function openDamaged(dir: string): Promise<{ store: Store; guessed: boolean }> {
  const open = async (folder: string): Promise<Store> =>
    storeOf(await Owner.open(folder, checkOpenOptions({ readOnly: true }), { tolerant: true, salvage: true }));
  if (hasManifest(dir)) return { store: await open(dir), guessed: false };
  const config = guessConfig(dir);
  const standIn = mkdtempSync(join(tmpdir(), 'bladefs-salvage-'));
  try {
    writeManifest(standIn, config);
    return { store: await open(standIn), guessed: true };
  } finally {
    rmSync(standIn, { recursive: true, force: true });
  }
}
