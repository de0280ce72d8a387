/** Opens a partition's device for its worker: refuses the wrong file, and makes a writer the only one. */
import { statfsSync, statSync } from 'node:fs';
import { realClock } from '../base/clock.js';
import { fadvise } from '../base/platform/index.js';
import { type DeviceIdentity, readSuperblock } from '../format/superblock.js';
import { ClaimedDevice } from './claimed.js';
import type { Device } from './device.js';
import { openFileDevice } from './file.js';
import { sleep } from './lock.js';
import { type DeviceConfig, openPartitionDevice } from './open.js';

/** Reading the claim takes microseconds from the host's cache, and may take milliseconds from a disk or a server. */
const CACHED_TERM_MS = 4;
const UNCACHED_TERM_MS = 100;
/** NFS, SMB, CIFS, FUSE and virtiofs, 9P, CephFS and VirtualBox's shared folders, as `statfs` numbers them. */
const SHARED_FILE_SYSTEMS = [0x6969, 0xfe534d42, 0xff534d42, 0x65735546, 0x01021997, 0x00c36400, 0x786f4256];

/** Undefined where no other host can write to the device, or where its cache cannot be passed by. */
function openUncached({ path, mirror }: DeviceConfig): Device | undefined {
  // Either copy of a mirror may be stale, so only the mirror can say what the claim is.
  if (mirror !== undefined) return undefined;
  try {
    const isShared = statSync(path).isBlockDevice() || SHARED_FILE_SYSTEMS.includes(statfsSync(path).type);
    return isShared ? openFileDevice(path, { direct: true, readOnly: true }) : undefined;
  } catch {
    return undefined;
  }
}

export function takeOverDevice(identity: DeviceIdentity, config: DeviceConfig, readOnly: boolean): Device {
  const device = openPartitionDevice(identity.storeId, config, { readOnly });
  let uncached: Device | undefined;
  try {
    // The wrong file refuses the whole store; damage further in fails this partition alone.
    readSuperblock(device, identity, { readOnly });
    if (readOnly) return device;
    uncached = openUncached(config);
    const termMs = uncached !== undefined || config.direct ? UNCACHED_TERM_MS : CACHED_TERM_MS;
    const claimed = new ClaimedDevice(device, { path: config.path, termMs, clock: realClock, sleep, uncached });
    // What this host has cached may be from before the last writer stopped.
    if (uncached !== undefined && device.descriptor !== undefined) fadvise(device.descriptor, 0, 0, 'dontneed');
    return claimed;
  } catch (error) {
    uncached?.close();
    device.close();
    throw error;
  }
}
