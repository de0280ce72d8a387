import type { PartitionConfig } from '../../base/settings.js';
import { Header } from '../../cache/arena.js';
import type { BackgroundSync } from '../../device/device.js';
import type { SideFile } from '../../device/side-file.js';
import { IntakeMemory, ringBytesFor } from '../../journal/intake-memory.js';
import type { Environment } from '../../partition/engine.js';
import { Partition } from '../../partition/partition.js';
import { GatedDevice } from '../../scheduler/gated-device.js';
import type { SchedulerOptions } from '../../scheduler/scheduler.js';
import { Scheduler } from '../../scheduler/scheduler.js';
import { PEER_STREAM } from '../../scheduler/streams.js';
import { diskOf } from '../ipc/disks.js';
import { Pump } from '../ipc/pump.js';
import { RingLink } from '../ipc/ring-link.js';
import { threadId } from '../ipc/threads.js';
import type { ClientsSetup } from './clients.js';
import { Loop } from './loop.js';
import type { WorkerEnd } from './worker-end.js';

export interface Parts
  extends Pick<ClientsSetup, 'control' | 'status' | 'ownerThread' | 'cpus'>,
    Pick<Environment, 'arena' | 'device' | 'salvage' | 'owner' | 'clock' | 'dateMs' | 'random' | 'hostFreeBytes'>,
    Pick<SchedulerOptions, 'pause'> {
  config: PartitionConfig;
  /** Of the device's file. */
  fingerprint?: number;
  /** The intake's file. */
  sideFile: SideFile;
  backgroundSync: BackgroundSync | undefined;
  /** How many requests that could have been posted come before the intake is offered. */
  intakeDemand?: number;
}

export interface Running {
  partition: Partition;
  loop: Loop;
  /** Checkpoints the partition, and gives its memory back. */
  close(): void;
}

/** Opening the intake takes a file and some megabytes of the disk, which a few writes do not repay. */
const INTAKE_DEMAND = 16;

/** Recovers the partition, and tells its clients that it takes requests. */
export function assemble(parts: Parts): Running {
  const { control, config, arena, clock, status } = parts;
  const { id, name, path, model, journal, capacityBytes } = config;
  const { id: disk, profile } = diskOf(config);
  const scheduler = new Scheduler<WorkerEnd>({
    memory: control.io,
    partition: id,
    disk,
    profile,
    policy: control.config.scheduler,
    clock,
    wake: (partition) => control.doorbell(partition).ring(),
    pause: parts.pause,
  });
  arena.header[Header.device] = (parts.device.descriptor ?? -1) + 1;
  // A block device has no folder of its own for the intake's file.
  const demand = Number.isFinite(parts.device.limitBytes)
    ? Number.POSITIVE_INFINITY
    : (parts.intakeDemand ?? INTAKE_DEMAND);
  const intake = IntakeMemory.create(ringBytesFor(capacityBytes));
  const hasLease = (): boolean => scheduler.hasLease;
  const buffered = !config.direct && model === undefined;
  const device = new GatedDevice(parts.device, scheduler, clock, { buffered });
  const pump = new Pump(control.doorbell(id));
  const partition = new Partition({
    identity: { storeId: control.config.storeId, id, name, path, fingerprint: parts.fingerprint },
    device,
    arena,
    intake: { memory: intake, file: parts.sideFile, demand },
    backgroundSync: parts.backgroundSync && device.gate(parts.backgroundSync),
    hasLease,
    instants: control.instants,
    journal,
    capacityBytes,
    readOnly: control.readOnly,
    salvage: parts.salvage,
    served: control.config.served !== undefined,
    inherits: control.config.served === 'after another',
    owner: parts.owner,
    peers: new RingLink(control, pump, PEER_STREAM, 'peer'),
    clock,
    dateMs: parts.dateMs,
    random: parts.random,
    hostFreeBytes: parts.hostFreeBytes,
  });
  const { ownerThread, cpus } = parts;
  const loop = new Loop({ control, id, status, ownerThread, cpus, clock, partition, scheduler }, pump);
  control.set(id, 'thread', threadId);
  control.setFreeBytes(id, partition.freeBytes);
  control.set(id, 'status', status);
  const close = (): void => {
    try {
      partition.close();
    } finally {
      scheduler.close();
      loop.close();
      arena.discard();
      intake.discard();
    }
  };
  return { partition, loop, close };
}
