/**
 * Raises a store of an older format to the present one, in two steps that may each be cut anywhere.
 *
 * 1. The manifest is replaced, here. From then on an older release refuses the whole store.
 * 2. Each partition replays its old journal, and the checkpoint that ends its recovery is in the new format.
 *
 * So a new manifest may list old devices for any length of time, and an old one never lists a new device.
 */
import type { PartitionConfig, StoreConfig } from '../../base/settings.js';
import { openPartitionDevice } from '../../device/open.js';
import { readSuperblock } from '../../format/superblock.js';
import { writeManifest } from './manifest.js';

/** An open that is going to be refused for one of the `required` devices leaves the store to the release that wrote it. */
export function upgradeManifest(dir: string, existing: StoreConfig, required: PartitionConfig[]): void {
  const { storeId } = existing;
  for (const partition of required) {
    const device = openPartitionDevice(storeId, partition, { readOnly: true });
    try {
      readSuperblock(device, { storeId, ...partition });
    } finally {
      device.close();
    }
  }
  writeManifest(dir, existing);
}
