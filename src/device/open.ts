/** Makes or opens the device that a partition's settings describe: one file, or a mirror of two. */
import { coded } from '../base/errors.js';
import { type Owner, Role } from '../format/mirror-label.js';
import type { Device } from './device.js';
import { createDeviceFile, openFileDevice } from './file.js';
import { createMirror, MirrorDevice } from './mirror.js';
import { belongsTo, GENERATION_SLACK, LabelSlots, lastSharedGeneration } from './mirror-label.js';
import type { Site } from './mirror-side.js';
import { OverlayDevice } from './overlay.js';

/** The part of a partition's settings that concerns its device. */
export interface DeviceConfig {
  id: number;
  path: string;
  mirror?: string;
  direct?: boolean;
}

function sitesOf(config: DeviceConfig, options: { readOnly?: boolean; force?: boolean }): [Site, Site] {
  const siteAt = (path: string): Site => ({
    path,
    open: () => openFileDevice(path, { direct: config.direct, readOnly: options.readOnly }),
    create: (format) => createDeviceFile(path, format, { force: options.force }),
  });
  return [siteAt(config.path), siteAt(config.mirror!)];
}

export function createPartitionDevice(
  storeId: string,
  config: DeviceConfig,
  format: (device: Device) => void,
  { force = false } = {},
): void {
  if (config.mirror === undefined) createDeviceFile(config.path, format, { force });
  else createMirror(sitesOf(config, { force }), { storeId, partitionId: config.id }, format);
}

/** A former copy of a mirror, opened by itself, records that: its partner may be given back to it one day. */
function openSingle(config: DeviceConfig, owner: Owner, readOnly: boolean): Device {
  const device = openFileDevice(config.path, { direct: config.direct, readOnly });
  try {
    const slots = new LabelSlots(device);
    const label = slots.current;
    if (label === undefined || !belongsTo(label, owner)) return device;
    if (label.role === Role.unfinished) {
      throw coded('ECORRUPT', `${config.path} is a copy of a mirror that was never fully rebuilt`);
    }
    const generation = label.generation + GENERATION_SLACK + 1;
    if (!readOnly) slots.replace({ ...label, role: Role.alone, generation, forkedAt: lastSharedGeneration(label) });
    return device;
  } catch (error) {
    device.close();
    throw error;
  }
}

/** With `readOnly` the device takes writes, but keeps them in memory. */
export function openPartitionDevice(storeId: string, config: DeviceConfig, { readOnly = false } = {}): Device {
  const owner = { storeId, partitionId: config.id };
  const device =
    config.mirror === undefined
      ? openSingle(config, owner, readOnly)
      : new MirrorDevice(sitesOf(config, { readOnly }), owner, { readOnly });
  return readOnly ? new OverlayDevice(device) : device;
}
