/**
 * Adds partitions to a live store, and removes them.
 *
 * The manifest lists a device only while it exists, so a crash can leave an unused file behind but never a gap.
 */

import { statSync } from 'node:fs';
import { coded } from '../../base/errors.js';
import { hostLimits } from '../../base/host-limits.js';
import { wait } from '../../base/op.js';
import type { PartitionConfig, StoreConfig } from '../../base/settings.js';
import { clearInterval, setInterval } from '../../base/timers.js';
import { formatSize } from '../../base/units.js';
import { Host } from '../../runtime/client/host.js';
import { Status } from '../../runtime/ipc/control.js';
import { drain } from '../../vfs/moving/drain.js';
import type { Moved } from '../../vfs/moving/job.js';
import type { Session } from '../../vfs/session.js';
import { tidySnapshots } from '../../vfs/snapshots.js';
import { fitCaches } from '../options/defaults.js';
import { type CheckedPartitionOptions, checkName } from '../options/options.js';
import { raisedTo, withPartition } from '../options/plan-config.js';
import { suggest } from '../options/shapes.js';
import { discardDevices, isStoresDevice } from './folder.js';
import type { Inspections } from './inspections.js';
import { checkWritable, type Jobs, type MoveOptions } from './jobs.js';
import type { Owner } from './owner.js';
import { noteAllTopNames } from './top-names.js';

const LINGER_CHECK_MS = 1000;

const copiesOf = ({ path, mirror }: PartitionConfig): string[] => (mirror === undefined ? [path] : [path, mirror]);

export class Partitions {
  readonly #session: Session;
  readonly #owner: Owner;
  readonly #jobs: Jobs;
  readonly #inspections: Inspections;
  #lastAdded: Promise<unknown> = Promise.resolve();

  constructor(session: Session, owner: Owner, jobs: Jobs, inspections: Inspections) {
    this.#inspections = inspections;
    this.#session = session;
    this.#owner = owner;
    this.#jobs = jobs;
    session.onClose(() => this.#lastAdded);
  }

  /** It does not wait for a migration, which may be the very thing that needs the room. */
  add(options: CheckedPartitionOptions): Promise<void> {
    const adding = this.#lastAdded.then(() => this.#add(options));
    this.#lastAdded = adding.catch(() => undefined);
    return adding;
  }

  async resize(name: string, capacityBytes: number): Promise<void> {
    checkName(name, "the partition's name");
    checkWritable(this.#session);
    const config = this.#config;
    const known = config.partitions.find((partition) => partition.name === name);
    const names = config.partitions.map((partition) => partition.name);
    if (known === undefined) throw coded('EINVAL', `the store has no partition '${name}'; ${suggest(name, names)}`);
    if (known.capacityBytes === undefined)
      throw coded('EINVAL', `partition '${name}' has no capacity to raise: it grows as far as its disk lets it`);
    const raised = { ...known, ...raisedTo(capacityBytes, known) };
    // The manifest goes first: a partition that had grown past its remembered capacity would not open.
    this.#owner.reconfigure({ ...config, partitions: config.partitions.map((one) => (one === known ? raised : one)) });
    const session = this.#session;
    await session.run(wait(session.transport.send(known.id, 'resize', { capacityBytes: raised.capacityBytes! })));
  }

  async remove(name: string, options?: MoveOptions): Promise<Moved> {
    checkName(name, "the partition's name");
    return this.#jobs.run(options, async (asJob) => {
      const partition = await this.#checkRemovable(name);
      const { id } = partition;
      const owner = this.#owner;
      this.#setDraining(id, true);
      try {
        const { moved, held, rootPartition } = await asJob(function* (job) {
          const { held } = yield* drain(job, id, name);
          yield* job.session.files.stat(job.session.root);
          return { held, moved: job.result(), rootPartition: job.session.root.partition };
        });
        const { partitions, removedNames = [], ...rest } = this.#config;
        owner.reconfigure({
          ...rest,
          rootPartition,
          partitions: partitions.filter((other) => other.id !== id),
          removedNames: [...new Set([...removedNames, name])],
        });
        await this.#inspections.ended();
        await (held ? this.#linger(partition) : this.#retire(partition, copiesOf(partition)));
        return moved;
      } catch (error) {
        if (this.#config.partitions.some((other) => other.id === id)) this.#setDraining(id, false);
        throw error;
      } finally {
        this.#jobs.idle.reconsider();
      }
    });
  }

  get #config(): StoreConfig {
    return this.#owner.control.config;
  }

  async #add(options: CheckedPartitionOptions): Promise<void> {
    checkWritable(this.#session);
    const owner = this.#owner;
    const planned = fitCaches(withPartition(owner.dir, this.#config, options), hostLimits());
    const { force: _force, ...partition } = planned.partitions.at(-1)!;
    // Should it fail, only what it has made itself may be deleted.
    const fresh = copiesOf(partition).filter((path) => !isStoresDevice(planned.storeId, path));
    const host = new Host(owner.control, planned.partitions.at(-1)!);
    owner.hosts.set(partition.id, host);
    try {
      await host.start({ create: true });
      const config = this.#config;
      const { nextPartitionId } = planned;
      owner.reconfigure({ ...config, partitions: [...config.partitions, partition], nextPartitionId });
    } catch (error) {
      await this.#retire(partition, fresh).catch(() => undefined);
      owner.control.set(partition.id, 'stopping', 0);
      throw error;
    }
    // With one partition there was no other for a name to survive on.
    if (planned.partitions.length === 2 && this.#session.isOpen) {
      await this.#session.run(noteAllTopNames(this.#session, { isAlone: false }));
    }
    this.#jobs.idle.reconsider();
  }

  async #checkRemovable(name: string): Promise<PartitionConfig> {
    const { partitions } = this.#config;
    const partition = partitions.find((one) => one.name === name);
    if (partition === undefined) {
      const names = partitions.map((one) => one.name);
      throw coded('ENOENT', `the store has no partition '${name}'; ${suggest(name, names)}`);
    }
    const takers = partitions.filter((one) => one !== partition && !one.exclusive && !one.draining);
    if (takers.length === 0) {
      throw coded('EINVAL', `partition '${name}' cannot be removed: no other partition takes unpinned data`);
    }
    const { snapshots } = await this.#session.run(tidySnapshots(this.#session.transport));
    const holders = snapshots.filter((one) => one.partitions.includes(partition.id)).map((one) => `'${one.name}'`);
    if (holders.length > 0) {
      throw coded(
        'EBUSY',
        `partition '${name}' has a part of these snapshots, so delete them first: ${holders.join(', ')}`,
      );
    }
    const all = await this.#session.run(this.#session.partitionStats());
    const statsOf = (one: PartitionConfig) => all.find((stats) => stats.name === one.name)!;
    const { space, error } = statsOf(partition);
    if (space === undefined) throw coded('EIO', `a partition that is out of service cannot be emptied: ${error}`);
    const dataBytes = space.usedBytes - space.indexBytes;
    const freeBytes = takers.reduce((sum, one) => sum + (statsOf(one).space?.freeBytes ?? 0), 0);
    if (dataBytes > freeBytes) {
      const amounts = `holds ${formatSize(dataBytes)}, and the others have ${formatSize(freeBytes)} free`;
      throw coded('ENOSPC', `partition '${name}' ${amounts}`);
    }
    return partition;
  }

  #setDraining(id: number, draining: boolean): void {
    const config = this.#config;
    const partitions = config.partitions.map((one) => {
      const { draining: _was, ...rest } = one;
      return one.id !== id ? one : draining ? { ...rest, draining } : rest;
    });
    this.#owner.reconfigure({ ...config, partitions });
  }

  /**
   * Files that were opened on a partition are still held by way of it, so its worker stays until they are closed. Its
   * files lose their names now; a block device is unmarked at the end, since the worker may yet write to it.
   */
  #linger(partition: PartitionConfig): void {
    const session = this.#session;
    const blockDevices = copiesOf(partition).filter((path) =>
      statSync(path, { throwIfNoEntry: false })?.isBlockDevice(),
    );
    this.#discard(
      partition,
      copiesOf(partition).filter((path) => !blockDevices.includes(path)),
    );
    let retiring: Promise<void> | undefined;
    const retire = (): Promise<void> => {
      clearInterval(timer);
      retiring ??= this.#retire(partition, blockDevices).catch(() => undefined);
      return retiring;
    };
    const timer = setInterval(async () => {
      const asking = session.run(wait(session.transport.send(partition.id, 'seal', undefined)));
      if (!(await asking.catch(() => undefined))?.held) await retire();
    }, LINGER_CHECK_MS).unref();
    session.onClose(retire);
  }

  async #retire(partition: PartitionConfig, paths: string[]): Promise<void> {
    const { hosts } = this.#owner;
    try {
      await hosts.get(partition.id)!.stop(Status.absent);
    } finally {
      hosts.delete(partition.id);
      this.#discard(partition, paths);
    }
  }

  #discard(partition: PartitionConfig, paths: string[]): void {
    const partitions = paths.map((path) => ({ ...partition, path, mirror: undefined }));
    discardDevices({ storeId: this.#config.storeId, partitions });
  }
}
