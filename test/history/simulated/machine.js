/**
 * Runs a store's workers on the simulated host, over simulated disks. Beside the loader's few edits, this is all that
 * the checker knows of the store's insides: it stands in for `Owner`, `Host` and the worker's `start`.
 */
import { storeOf } from '#dist/api/open.js';
import { checkOpenOptions } from '#dist/api/options/options.js';
import { planConfig } from '#dist/api/options/plan-config.js';
import { intakePathOf } from '#dist/journal/intake-entry.js';
import { ringBytesFor } from '#dist/journal/intake-memory.js';
import { renewPump } from '#dist/runtime/client/client-pump.js';
import { Control, Status } from '#dist/runtime/ipc/control.js';
import { threadId } from '#dist/runtime/ipc/threads.js';
import { SimulatedDisk } from '../../simulator/disk.js';
import { SimulatedSideFile } from '../../simulator/side-file.js';
import { host } from './host.js';

const onWorker = (file) => import(`${import.meta.resolve(`#dist/${file}.js`)}?worker`);
const { Arena } = await onWorker('cache/arena');
const { formatPartition } = await onWorker('partition/storage/recovery');
const { Control: WorkerControl } = await onWorker('runtime/ipc/control');
const { assemble } = await onWorker('runtime/worker/assemble');

const OWNER = { uid: 0, gid: 0 };
const NEVER = Number.POSITIVE_INFINITY;
/** Also bounds the intake's file, of which the simulation keeps copies. */
const DEFAULT_CAPACITY = '24MiB';

const clock = {
  nowMs: () => host.nowMs(),
  sleepUntil: (timeMs) => void host.block(() => false, timeMs - host.timeMs),
};

/** Stands for the thread that syncs a device while its worker goes on. */
class SyncThread {
  dueMs = NEVER;
  hasFailed = false;
  #disk;
  #doorbell;
  #end;

  constructor(disk, doorbell) {
    this.#disk = disk;
    this.#doorbell = doorbell;
  }

  get isUnderWay() {
    return this.dueMs !== NEVER;
  }

  get isReady() {
    return !this.isUnderWay;
  }

  begin() {
    this.#end = this.#disk.beginSync();
    this.dueMs = host.timeMs + host.random.pick([0.01, 0.1, 1]);
  }

  finish() {}

  step() {
    this.dueMs = NEVER;
    this.#end();
    this.#doorbell.ring();
  }
}

export class Machine {
  /** When the process stopped, while it is down. */
  haltedMs;
  /** It stops after this many more calls to a disk and steps of a thread. */
  untilHalt = NEVER;
  #config;
  #control;
  #drives;
  #running = [];

  constructor(partitions) {
    const { random } = host;
    const disk = (name) => (random.chance(0.5) ? 'shared' : name);
    const given = partitions.map((partition) => ({
      capacity: DEFAULT_CAPACITY,
      disk: disk(partition.name),
      ...partition,
    }));
    const storeId = '5a'.repeat(16);
    this.#config = { ...planConfig('/simulated', checkOpenOptions({ partitions: given })), storeId };
    this.#drives = this.#config.partitions.map((config) => {
      const { id, journalBytes, capacityBytes } = config;
      const disk = new SimulatedDisk(random.fork());
      const root = id === this.#config.rootPartition ? { nowMs: Date.now(), ...OWNER } : undefined;
      formatPartition(disk, { storeId, id, journalBytes, capacityBytes, root });
      disk.sync();
      disk.onCall = () => (this.#mayHalt() ? 'halt' : undefined);
      const isHalted = () => this.haltedMs !== undefined;
      return {
        config,
        disk,
        sideFile: new SimulatedSideFile(2 * ringBytesFor(capacityBytes), random.fork(), isHalted),
      };
    });
    globalThis.openSimulatedWriter = (path, header) =>
      this.#drives
        .find(({ config }) => intakePathOf(config.path) === path)
        .sideFile.open(header, () => void host.mayPreempt());
    renewPump();
  }

  /** Starts the process, which recovers what the disks hold, and gives its store. */
  boot() {
    this.haltedMs = undefined;
    this.untilHalt = NEVER;
    const control = Control.create(this.#config, false);
    this.#control = control;
    for (const { id } of this.#config.partitions) control.set(id, 'status', Status.starting);
    this.#running = this.#drives.map((drive) => host.runOn(drive, () => this.#startWorker(drive)));
    host.shuffle();
    return storeOf({
      control,
      hosts: new Map(),
      survey: { isClean: true },
      warnings: [],
      reconfigure: (config) => control.publish(config),
      close: async () => this.#stop(),
    });
  }

  /** Nothing reaches a disk from now on. Calls that are under way fail, which nobody would have lived to see. */
  halt() {
    this.haltedMs ??= host.nowMs();
    for (const { disk } of this.#drives) disk.halted = true;
    host.threads = [];
    for (const { id } of this.#config.partitions) this.#control.set(id, 'status', Status.closed);
  }

  /** Between a halt and the next boot. */
  restore(losesPower) {
    for (const { disk, sideFile } of this.#drives) {
      disk.revive();
      if (losesPower) for (const medium of [disk, sideFile]) medium.powerCut();
    }
  }

  #mayHalt() {
    if (--this.untilHalt === 0) this.halt();
    return this.haltedMs !== undefined;
  }

  #stop() {
    for (const running of this.#running.splice(0)) host.runOn(running, () => this.#untilHalted(running.close));
    this.halt();
  }

  #untilHalted(work) {
    try {
      work();
    } catch (error) {
      if (this.haltedMs === undefined) throw error;
    }
  }

  #addThread(hasWork, dueMs, step) {
    host.threads.push({ hasWork, dueMs, step: () => this.#mayHalt() || this.#untilHalted(step) });
  }

  #startWorker({ config, disk, sideFile }) {
    const { random } = host;
    const control = new WorkerControl(this.#control.buffer);
    const doorbell = control.doorbell(config.id);
    const syncer = random.chance(0.85) ? new SyncThread(disk, doorbell) : undefined;
    const running = assemble({
      control,
      config,
      status: 1,
      ownerThread: threadId,
      salvage: false,
      // Some caches are far smaller than the options allow, so that reads miss.
      arena: Arena.create(random.chance(0.25) ? 256 * 1024 : config.cacheBytes),
      device: disk,
      sideFile,
      backgroundSync: syncer,
      intakeDemand: random.pick([1, 4, 16]),
      owner: OWNER,
      clock,
      dateMs: Date.now,
      random: Math.random,
      hostFreeBytes: () => 2 ** 40,
      pause(untilMs, stillBlocked) {
        const seen = doorbell.count;
        if (stillBlocked()) doorbell.wait(seen, Math.max(0, untilMs - clock.nowMs()));
      },
    });

    let seen;
    let dueMs = 0;
    const step = () => {
      seen = doorbell.count;
      const sleepMs = running.loop.step();
      dueMs = host.timeMs + Math.max(0, sleepMs);
    };
    this.#addThread(
      () => doorbell.count !== seen,
      () => dueMs,
      step,
    );
    if (syncer !== undefined)
      this.#addThread(
        () => false,
        () => syncer.dueMs,
        () => syncer.step(),
      );
    return running;
  }
}
