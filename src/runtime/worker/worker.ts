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
import { adviseHugePages, cpusOfNumaNode, missingFeatures, pinThread } from '../../base/libc.js';
import type { PartitionConfig } from '../../base/settings.js';
import { dateMs, setImmediate } from '../../base/timers.js';
import { Arena, Header } from '../../cache/arena.js';
import type { Device } from '../../device/device.js';
import { DISK_MODELS, ModelDevice } from '../../device/model.js';
import { createPartitionDevice, openPartitionDevice } from '../../device/open.js';
import { sideFileAt } from '../../device/side-file.js';
import { readSuperblock } from '../../format/superblock.js';
import { INTAKE_MAGIC, intakePathOf } from '../../journal/intake-entry.js';
import { IntakeMemory, ringBytesFor } from '../../journal/intake-memory.js';
import { Partition } from '../../partition/partition.js';
import { formatPartition } from '../../partition/storage/recovery.js';
import { GatedDevice } from '../../scheduler/gated-device.js';
import { Scheduler } from '../../scheduler/scheduler.js';
import { PEER_STREAM, StreamTable } from '../../scheduler/streams.js';
import { Control } from '../ipc/control.js';
import { diskOf } from '../ipc/disks.js';
import { Pump } from '../ipc/pump.js';
import { RingLink } from '../ipc/ring-link.js';
import { threadId } from '../ipc/threads.js';
import { Loop } from './loop.js';
import { Syncer } from './syncer.js';
import type { WorkerEnd } from './worker-end.js';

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

/** Opening the intake takes a file and some megabytes of the disk, which a few writes do not repay. */
const INTAKE_DEMAND = 16;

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

function schedulerFor(control: Control, config: PartitionConfig): Scheduler<WorkerEnd> {
  const { id: disk, profile } = diskOf(config);
  const doorbell = control.doorbell(config.id);
  return new Scheduler({
    memory: control.io,
    partition: config.id,
    disk,
    profile,
    clock: realClock,
    wake: (partition) => control.doorbell(partition).ring(),
    pause(untilMs: number, stillBlocked: () => boolean): void {
      const seen = doorbell.count;
      if (stillBlocked()) doorbell.wait(seen, Math.max(0, untilMs - realClock.nowMs()));
    },
  });
}

function boot({ config, create, salvage, status, ownerThread, control: memory }: StartTask): void {
  const control = new Control(memory);
  const { readOnly } = control;
  const { id, name, path, model, journal, capacityBytes } = config;
  const identity = { storeId: control.config.storeId, id, name, path };
  const cpus = pin(config);
  const arena = Arena.create(config.cacheBytes);
  adviseHugePages(arena.bytes);
  // Memory comes from the node of the thread that first touches it.
  if (cpus !== undefined) arena.bytes.fill(0, arena.offsetOf(0));

  if (create) createDevice(control.config, config);
  const stored = openPartitionDevice(identity.storeId, config, { readOnly });
  try {
    // The wrong file refuses the whole store; damage further in fails this partition alone.
    readSuperblock(stored, identity, { readOnly });
  } catch (error) {
    stored.close();
    throw error;
  }

  const scheduler = schedulerFor(control, config);
  const paced: Device = model === undefined ? stored : new ModelDevice(DISK_MODELS[model], realClock, stored);
  arena.header[Header.device] = (paced.descriptor ?? -1) + 1;
  const isPlainFile = paced.descriptor !== undefined && paced.limitBytes === Number.POSITIVE_INFINITY;
  const intake = IntakeMemory.create(ringBytesFor(capacityBytes));
  const streams = new StreamTable(control.io);
  // With one stream and nobody tracing it, the scheduler need not see every request and every sync.
  const isUnscheduled = (): boolean => isPlainFile && scheduler.trace === undefined && !streams.hasViews;
  const device = new GatedDevice(paced, scheduler, realClock, { buffered: !config.direct && model === undefined });
  const maySyncBeside = (): boolean => isUnscheduled() && !device.owesFailure;
  const pump = new Pump(control.doorbell(id));
  const peers = new RingLink(control, pump, PEER_STREAM, 'peer');
  const partition = new Partition({
    identity,
    device,
    arena,
    intake: {
      memory: intake,
      file: sideFileAt(intakePathOf(path), INTAKE_MAGIC),
      demand: INTAKE_DEMAND,
    },
    backgroundSync: isPlainFile ? new Syncer(path, paced.descriptor!, control.doorbell(id), maySyncBeside) : undefined,
    isUnscheduled,
    journal,
    capacityBytes,
    readOnly,
    salvage,
    owner,
    peers,
    clock: realClock,
    dateMs,
    random: Math.random,
    hostFreeBytes: () => hostFreeBytes(path),
  });
  const loop = new Loop({ control, id, status, ownerThread, cpus, partition, scheduler }, pump);
  control.set(id, 'thread', threadId);
  control.setFreeBytes(id, partition.freeBytes);
  control.set(id, 'status', status);
  setImmediate(() => loop.run());
  closeRunning = () => {
    try {
      partition.close();
    } finally {
      scheduler.close();
      loop.close();
      arena.discard();
      intake.discard();
    }
  };
}

export function start(task: StartTask): TaskFailure {
  return attempt(() => boot(task));
}

/** Runs once the loop has seen its `stopping` flag, and has let go of the thread. */
export function stop(): TaskFailure {
  return attempt(() => closeRunning?.());
}
