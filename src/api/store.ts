/** An open store: the view of everything, which also owns the partitions. */

import { hasFeature, NO_FEATURES, withFeature } from '../format/features.js';
import type { StoreStats } from '../protocol/stats.js';
import type { CheckReport } from '../vfs/check.js';
import { askEach } from '../vfs/each-partition.js';
import type { Moved } from '../vfs/moving/job.js';
import type { Session } from '../vfs/session.js';
import type { BackupOptions, BackupResult } from './admin/backup.js';
import type { CheckOptions } from './admin/check.js';
import { checkFolder } from './admin/folder.js';
import { Inspections } from './admin/inspections.js';
import { Jobs, type MoveOptions } from './admin/jobs.js';
import type { Owner } from './admin/owner.js';
import type { Partitions } from './admin/partitions.js';
import { QosControl } from './admin/qos.js';
import type { StoreEventMap } from './events/event-map.js';
import { StoreEvents, type StoreListener } from './events/store-events.js';
import { checkCapacity, checkPartitionOptions, type PartitionOptions, type Size } from './options/options.js';
import { SnapshotControl } from './snapshots/control.js';
import { View } from './view.js';

export class Store extends View {
  /** @internal */
  readonly owner: Owner;
  /** What data wants, what tiers deliver, and moving the one to the other. */
  readonly qos: QosControl;
  /** Named snapshots, which last until they are deleted. */
  readonly snapshots: SnapshotControl;
  readonly #jobs: Jobs;
  readonly #inspections = new Inspections();
  #partitions: Promise<Partitions> | undefined;
  #closing: Promise<void> | undefined;
  #events: StoreEvents | undefined;

  /** @internal */
  constructor(session: Session, owner: Owner) {
    super(session);
    this.owner = owner;
    session.useFeature = (feature) => {
      const { config } = owner.control;
      if (!hasFeature(config.features, feature))
        owner.reconfigure({ ...config, features: withFeature(config.features ?? NO_FEATURES, feature) });
    };
    this.#jobs = new Jobs(session, owner);
    this.qos = new QosControl(session, owner, this.#jobs);
    this.snapshots = new SnapshotControl(session, owner);
  }

  /** Whether this process runs the partitions. On a shared store that can become true at any time. */
  get isOwner(): boolean {
    return this.session.isOpen;
  }

  on<E extends keyof StoreEventMap>(event: E, listener: StoreListener<E>): this {
    this.#listeners.on(event, listener);
    return this;
  }

  once<E extends keyof StoreEventMap>(event: E, listener: StoreListener<E>): this {
    this.#listeners.once(event, listener);
    return this;
  }

  off<E extends keyof StoreEventMap>(event: E, listener: StoreListener<E>): this {
    this.#listeners.off(event, listener);
    return this;
  }

  get #listeners(): StoreEvents {
    this.#events ??= new StoreEvents(this.session);
    return this.#events;
  }

  /** Makes a partition, which takes new data at once. */
  async addPartition(options: PartitionOptions): Promise<void> {
    const checked = checkPartitionOptions(options);
    return (await this.#loadPartitions()).add(checked);
  }

  /** Moves everything off a partition, and then deletes its file. */
  async removePartition(name: string, options?: MoveOptions): Promise<Moved> {
    return (await this.#loadPartitions()).remove(name, options);
  }

  /** Raises a partition's capacity. Options that give the old one still open the store. */
  async resizePartition(name: string, capacity: Size): Promise<void> {
    const capacityBytes = checkCapacity(capacity);
    return (await this.#loadPartitions()).resize(name, capacityBytes);
  }

  #loadPartitions(): Promise<Partitions> {
    this.#partitions ??= import('./admin/partitions.js').then(
      ({ Partitions }) => new Partitions(this.session, this.owner, this.#jobs, this.#inspections),
    );
    return this.#partitions;
  }

  /** Verifies the structure, the allocation and every checksum as they are on the devices, while the store runs. */
  async check(options?: CheckOptions): Promise<CheckReport> {
    return this.#inspections.run(async () => (await import('./admin/check.js')).check(this.session, options));
  }

  /** Copies the store, as of one instant, into a new or empty folder, while writes go on. The copy is a store of its own. */
  async backup(dir: string | URL, options?: BackupOptions): Promise<BackupResult> {
    const path = checkFolder(dir, "the backup's folder");
    const { barrier } = this.owner.control;
    return this.#inspections.run(async () =>
      (await import('./admin/backup.js')).backup(this.session, barrier, path, options),
    );
  }

  /** As `sync`, and also does the work that was put off: a crash then leaves nothing to replay. */
  async checkpoint(): Promise<void> {
    await this.session.run(askEach(this.session.transport, 'checkpoint', undefined));
  }

  override async stats(): Promise<StoreStats> {
    const { hosts, warnings, control } = this.owner;
    const stats = await super.stats();
    // Only the owner knows why a worker did not start.
    for (const { id, name } of control.config.partitions) {
      const failure = hosts.get(id)?.failure;
      const down = stats.partitions.find((partition) => partition.name === name && partition.state === 'failed');
      if (failure !== undefined && down !== undefined) down.error = `${down.error}: ${failure.message}`;
    }
    return warnings.length > 0 ? { ...stats, warnings } : stats;
  }

  /** Waits for the calls under way, makes everything durable, and gives up the lock. */
  override close(): Promise<void> {
    this.#closing ??= super.close().then(() => this.owner.close());
    return this.#closing;
  }
}
