/**
 * The tasks that a host runs on its worker thread. `start` returns before the loop takes the thread over, since a task
 * that never returned would keep the process alive.
 *
 * The build joins this file and all that it imports into one, which a new thread loads in a fraction of the time.
 */

import { statfsSync } from 'node:fs';
import { dirname } from 'node:path';
import { realClock } from '../../base/clock.js';
import { coded, codeOf, messageOf } from '../../base/errors.js';
import { adviseHugePages, cpusOfNumaNode, missingFeatures, pinThread } from '../../base/platform/index.js';
import type { PartitionConfig } from '../../base/settings.js';
import { dateMs, setImmediate } from '../../base/timers.js';
import { Arena } from '../../cache/arena.js';
import { ClaimedDevice } from '../../device/claimed.js';
import type { Device } from '../../device/device.js';
import { fingerprintAt } from '../../device/file.js';
import { diskModelOf, ModelDevice } from '../../device/model.js';
import { createPartitionDevice } from '../../device/open.js';
import { sideFileAt } from '../../device/side-file.js';
import { takeOverDevice } from '../../device/take-over.js';
import { INTAKE_MAGIC, intakePathOf } from '../../journal/intake-entry.js';
import { formatPartition } from '../../partition/storage/recovery.js';
import { Control } from '../ipc/control.js';
import { assemble } from './assemble.js';
import { Syncer } from './syncer.js';

export interface StartTask {
  control: SharedArrayBuffer;
  config: PartitionConfig;
  /** Makes the device first. */
  create: boolean;
  salvage: boolean;
  status: number;
  ownerThread: number;
}

/** An error's code would not survive the way back from a task. */
export type TaskFailure = { code: string; message: string } | undefined;

const owner = { uid: process.getuid?.() ?? 0, gid: process.getgid?.() ?? 0 };
let closeRunning: (() => void) | undefined;

function attempt(task: () => void): TaskFailure {
  try {
    task();
    return undefined;
  } catch (error) {
    return { code: codeOf(error) ?? 'EINTERNAL', message: messageOf(error) };
  }
}

/** Gives the processors that the thread is now confined to. */
function pin({ name, cpus, numaNode }: PartitionConfig): number[] | undefined {
  if ((cpus === undefined && numaNode === undefined) || missingFeatures().includes('cpu pinning')) return undefined;
  const ofNode = numaNode === undefined ? undefined : cpusOfNumaNode(numaNode);
  const chosen = cpus?.filter((cpu) => ofNode?.includes(cpu) ?? true) ?? ofNode!;
  if (pinThread(chosen)) return chosen;
  const wanted = [cpus && `cpus ${cpus.join(', ')}`, ofNode && `numaNode ${numaNode}`].filter(Boolean).join(' and ');
  throw coded('EINVAL', `partition '${name}' asks for ${wanted}, and this process may use no such processor`);
}

function createDevice({ storeId, rootPartition }: Control['config'], config: PartitionConfig): void {
  const { id, journalBytes, capacityBytes, force } = config;
  const root = id === rootPartition ? { nowMs: dateMs(), ...owner } : undefined;
  const format = (device: Device): void => formatPartition(device, { storeId, id, journalBytes, capacityBytes, root });
  createPartitionDevice(storeId, config, format, { force });
}

function hostFreeBytes(path: string): number {
  try {
    const { bavail, bsize } = statfsSync(dirname(path));
    return bavail * bsize;
  } catch {
    return 0;
  }
}

function boot({ config, create, salvage, status, ownerThread, control: memory }: StartTask): void {
  const control = new Control(memory);
  const { readOnly } = control;
  const { id, name, path, model } = config;
  const identity = { storeId: control.config.storeId, id, name, path };
  const cpus = pin(config);
  const arena = Arena.create(config.cacheBytes);
  adviseHugePages(arena.bytes);
  // Memory comes from the node of the thread that first touches it.
  if (cpus !== undefined) arena.bytes.fill(0, arena.offsetOf(0));

  if (create) createDevice(control.config, config);
  const stored = takeOverDevice(identity, config, readOnly);

  const modelClock = { ...realClock, sleepUntil: (ms: number) => control.areModelsPaused || realClock.sleepUntil(ms) };
  const device: Device = model === undefined ? stored : new ModelDevice(diskModelOf(model), modelClock, stored);
  const { descriptor } = device;
  const isPlainFile = descriptor !== undefined && device.limitBytes === Number.POSITIVE_INFINITY;
  const doorbell = control.doorbell(id);
  const syncer = isPlainFile ? new Syncer(path, descriptor, doorbell) : undefined;
  const running = assemble({
    control,
    config,
    status,
    ownerThread,
    cpus,
    salvage,
    arena,
    device,
    sideFile: sideFileAt(intakePathOf(path), INTAKE_MAGIC),
    fingerprint: fingerprintAt(path),
    backgroundSync: syncer && stored instanceof ClaimedDevice ? stored.guard(syncer) : syncer,
    owner,
    clock: realClock,
    dateMs,
    random: Math.random,
    hostFreeBytes: () => hostFreeBytes(path),
    pause(untilMs: number, stillBlocked: () => boolean): void {
      const seen = doorbell.count;
      if (stillBlocked()) doorbell.wait(seen, Math.max(0, untilMs - realClock.nowMs()));
    },
  });
  setImmediate(() => running.loop.run());
  closeRunning = running.close;
}

export function start(task: StartTask): TaskFailure {
  return attempt(() => boot(task));
}

/** Runs once the loop has seen its `stopping` flag, and has let go of the thread. */
export function stop(): TaskFailure {
  return attempt(() => closeRunning?.());
}
