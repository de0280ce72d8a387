/** Finds which physical disk a partition is on, so that the partitions of one disk can share its budget. */

import { statSync } from 'node:fs';
import { wholeDisk } from '../base/platform/index.js';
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
