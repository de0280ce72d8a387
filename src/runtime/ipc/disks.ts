/** The disks under a store's partitions, as the schedulers know them. */

import type { PartitionConfig } from '../../base/settings.js';
import { diskModelOf, modelProfile } from '../../device/model.js';
import { physicalDiskOf } from '../../device/physical-disk.js';
import type { DiskDescription } from '../../scheduler/admission.js';
import { diskId } from '../../scheduler/costs.js';

export function diskOf(partition: PartitionConfig): DiskDescription {
  const { name, model, profile } = partition;
  return {
    id: diskId(physicalDiskOf(partition)),
    label: `the disk of partition '${name}'`,
    profile: model === undefined ? profile : modelProfile(diskModelOf(model)),
  };
}

export function disksOf(partitions: PartitionConfig[]): DiskDescription[] {
  return [...new Map(partitions.map(diskOf).map((disk) => [disk.id, disk])).values()];
}
