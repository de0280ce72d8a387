/** Gives the profiler something safe to measure in a partition's place. */
import { randomFillSync, randomUUID } from 'node:crypto';
import { closeSync, openSync, rmSync, statfsSync, statSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { realClock, VirtualClock } from '../../base/clock.js';
import { coded, codeOf } from '../../base/errors.js';
import { fadvise } from '../../base/platform/index.js';
import type { ModelSetting } from '../../base/settings.js';
import { formatSize, MIB } from '../../base/units.js';
import type { Device } from '../../device/device.js';
import { alignedBuffer, openFileDevice } from '../../device/file.js';
import { diskModelOf, ModelDevice } from '../../device/model.js';
import type { Subject } from './measure.js';

export const MIN_SCRATCH_BYTES = 4 * MIB;

export function modelSubject(setting: ModelSetting): Subject {
  const model = diskModelOf(setting);
  const clock = new VirtualClock();
  return {
    device: new ModelDevice(model, clock),
    spanBytes: model.spanBytes,
    clock,
    close() {},
  };
}

/** A block device itself; for a file, a scratch file beside it that has no name and so cannot be left behind. */
export function hostSubject(path: string, scratchBytes: number): Subject {
  if (statSync(path).isBlockDevice()) {
    const device = openFileDevice(path, { direct: true });
    return { device, spanBytes: device.limitBytes, clock: realClock, close: () => device.close() };
  }
  const folder = dirname(path);
  const { bavail, bsize } = statfsSync(folder);
  const spanBytes = Math.floor(Math.min(scratchBytes, (bavail * bsize) / 2) / MIB) * MIB;
  if (spanBytes < MIN_SCRATCH_BYTES) {
    throw coded('ENOSPC', `measuring the disk of ${path} needs ${formatSize(2 * MIN_SCRATCH_BYTES)} free in ${folder}`);
  }
  const subject = { ...openScratch(join(folder, `.profile-${randomUUID()}`)), spanBytes, clock: realClock };
  try {
    const noise = randomFillSync(alignedBuffer(MIB));
    for (let at = 0; at < spanBytes; at += MIB) subject.device.write(noise, at);
    subject.device.sync();
    return subject;
  } catch (error) {
    subject.close();
    throw error;
  }
}

function openScratch(path: string): Pick<Subject, 'device' | 'forget' | 'close'> {
  const fd = openSync(path, 'wx', 0o600);
  try {
    const device = openUncached(path);
    const close = () => {
      device.close();
      closeSync(fd);
    };
    return { device, forget: () => fadvise(fd, 0, 0, 'dontneed'), close };
  } catch (error) {
    closeSync(fd);
    throw error;
  } finally {
    rmSync(path);
  }
}

function openUncached(path: string): Device {
  try {
    return openFileDevice(path, { direct: true });
  } catch (error) {
    if (codeOf(error) !== 'ENOTSUP') throw error;
    return openFileDevice(path);
  }
}
