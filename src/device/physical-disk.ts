/** Finds which physical disk a partition is on, so that the partitions of one disk can share its budget. */
import { existsSync, readFileSync, statSync } from 'node:fs';
import type { ModelSetting } from '../base/settings.js';

export interface DiskSettings {
  id: number;
  path: string;
  disk?: string;
  model?: ModelSetting;
}

/** Equal for partitions on one disk. A modelled disk is a partition's own unless a label says otherwise. */
export function physicalDiskOf({ id, path, disk, model }: DiskSettings): string {
  if (disk !== undefined) return `label ${disk}`;
  if (model !== undefined) return `model ${id}`;
  try {
    const stats = statSync(path, { bigint: true });
    return `device ${wholeDisk(stats.isBlockDevice() ? stats.rdev : stats.dev)}`;
  } catch {
    // Opening the device reports what is wrong with it.
    return `path ${path}`;
  }
}

/** The `major:minor` of a device, or on Linux of the disk that it is a slice of. */
function wholeDisk(device: bigint): string {
  const major = ((device >> 8n) & 0xfffn) | ((device >> 32n) & 0xfffff000n);
  const minor = (device & 0xffn) | ((device >> 12n) & 0xffffff00n);
  const node = `/sys/dev/block/${major}:${minor}`;
  return existsSync(`${node}/partition`) ? readFileSync(`${node}/../dev`, 'utf8').trim() : `${major}:${minor}`;
}
