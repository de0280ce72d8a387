/** What the thread that opened a store keeps: the lock on its folder, its manifest, and its partitions' hosts. */
import { closeSync, openSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { type CodedError, coded, codeOf } from '../../base/errors.js';
import { hostLimits } from '../../base/host-limits.js';
import { lockPathOf, trimHeap } from '../../base/platform/index.js';
import type { StoreConfig } from '../../base/settings.js';
import { lock } from '../../device/lock.js';
import { hasFeature, requireUnderstood } from '../../format/features.js';
import { FORMAT_VERSION } from '../../format/superblock.js';
import { TOP_NAMES_FILE } from '../../format/top-names.js';
import type { StoreWarning } from '../../protocol/stats.js';
import { Host } from '../../runtime/client/host.js';
import { Control, Status } from '../../runtime/ipc/control.js';
import { fitCaches } from '../options/defaults.js';
import type { CheckedOpenOptions } from '../options/options.js';
import { planConfig } from '../options/plan-config.js';
import { discardDevices, makeFolders, syncParents } from './folder.js';
import { manifestPath, readManifest, writeManifest } from './manifest.js';
import { markDevices, type Survey, surveyDevices } from './survey.js';

/** These say that the device is well, and that this process must not or cannot use it. */
const NEVER_DEGRADED = ['ELOCKED', 'ENOLCK', 'ENOTSUP', 'ENOMEM'];

const noStore = (dir: string): Error => coded('ENOENT', `there is no store in ${dir}`);

/** The kernel drops the lock when the descriptor closes, however the process ends. */
export function lockFolder(dir: string, readOnly: boolean): number {
  let path: string;
  let descriptor: number;
  try {
    path = lockPathOf(dir);
    descriptor = openSync(path, 'r');
  } catch (error) {
    if (codeOf(error) === 'ENOTDIR') throw coded('ENOTDIR', `a store is a folder, and ${dir} is not one`, error);
    throw codeOf(error) === 'ENOENT' ? noStore(dir) : error;
  }
  try {
    if (lock(descriptor, path, readOnly ? 'shared' : 'exclusive')) return descriptor;
    throw coded(
      'ELOCKED',
      `the store ${dir} is in use; to share it, open it with { shared: true } everywhere, or once with { serve: true } and use connect()`,
    );
  } catch (error) {
    closeSync(descriptor);
    throw error;
  }
}

function makeFolder(dir: string, options: CheckedOpenOptions): void {
  try {
    // Options that cannot make a store must not leave a folder behind.
    if (readManifest(dir) === undefined) planConfig(dir, options);
    const first = makeFolders(dir);
    if (first !== undefined) syncParents(dir, first);
  } catch (error) {
    if (codeOf(error) !== 'EEXIST' && codeOf(error) !== 'ENOTDIR') throw error;
    throw coded('ENOTDIR', `a store needs a folder, and ${dir} is not one`, error);
  }
}

export class Owner {
  readonly hosts = new Map<number, Host>();
  /** Called when the settings have changed. */
  onReconfigure: (() => void) | undefined;
  /** Awaited once the partitions have stopped. */
  afterClose: (() => Promise<unknown>) | undefined;
  warnings: StoreWarning[] = [];
  readonly #lock: number;
  /** The ids of the partitions that were left out at the start. Their devices are not this store's to write. */
  readonly #leftOut = new Set<number>();

  private constructor(
    readonly dir: string,
    readonly control: Control,
    readonly survey: Survey,
    lockDescriptor: number,
  ) {
    this.#lock = lockDescriptor;
  }

  /**
   * With `tolerant`, any partition that cannot be opened is left out of service, for whatever reason.
   * With `salvage` and `readOnly`, partitions go on past damage and treat what was lost as absent.
   * `takesOver`: the store was served until a moment ago.
   */
  static async open(
    dir: string,
    options: CheckedOpenOptions,
    { tolerant = false, salvage = false, takesOver = false } = {},
  ): Promise<Owner> {
    const { readOnly = false } = options;
    const mayCreate = options.create !== false && !readOnly;
    if (mayCreate) makeFolder(dir, options);
    const locked = lockFolder(dir, readOnly);
    let owner: Owner | undefined;
    let unfinished: StoreConfig | undefined;
    try {
      const found = readManifest(dir);
      const existing = found?.creating ? undefined : found?.config;
      if (existing === undefined && !mayCreate) throw noStore(dir);
      if (!readOnly) requireUnderstood(existing?.features, manifestPath(dir));
      const config = planConfig(dir, options, existing);
      const degraded = options.degraded === true && existing !== undefined;
      const survey = surveyDevices(existing === undefined || salvage ? { ...config, partitions: [] } : config);
      if (!degraded) for (const error of survey.outdated.values()) throw error;
      if (existing === undefined) {
        if (found !== undefined) {
          discardDevices(found.config);
          rmSync(join(dir, TOP_NAMES_FILE), { force: true });
        }
        unfinished = config;
        writeManifest(dir, config, { creating: true });
      } else if (!readOnly && found!.format < FORMAT_VERSION) {
        (await import('./upgrade.js')).upgradeManifest(dir, existing, tolerant || degraded ? [] : config.partitions);
      }
      // A feature's bit must be in the manifest before it is in any superblock.
      if (existing !== undefined && !readOnly && options.serve && !hasFeature(existing.features, 'receipts'))
        writeManifest(dir, { ...existing, features: config.features });
      const served: StoreConfig['served'] = takesOver || !survey.isClean ? 'after another' : 'afresh';
      const running = {
        ...fitCaches(config, hostLimits()),
        folder: dir,
        ...(options.serve && !readOnly && { served }),
      };
      owner = new Owner(dir, Control.create(running, readOnly), survey, locked);
      const failures = await owner.#startAll(existing === undefined, salvage && readOnly);
      const mayGoOn = degraded && failures.length < config.partitions.length;
      for (const error of tolerant ? [] : failures) if (!mayGoOn || NEVER_DEGRADED.includes(error.code)) throw error;
      if (!readOnly && !isDeepStrictEqual(config, existing)) writeManifest(dir, config);
      owner.#mark();
      return owner;
    } catch (error) {
      if (owner !== undefined) await owner.#stopAll();
      try {
        if (unfinished !== undefined) {
          discardDevices(unfinished);
          rmSync(manifestPath(dir), { force: true });
        }
      } catch {
        // The manifest still says that creation was cut, and the next open clears up.
      }
      closeSync(locked);
      throw error;
    }
  }

  /** Changes the settings: on the disk, and then for every thread. */
  reconfigure(config: StoreConfig): void {
    if (this.control.readOnly) throw coded('EROFS', 'the store is open read-only');
    writeManifest(this.dir, config);
    this.control.publish(config);
    this.onReconfigure?.();
  }

  async close(): Promise<void> {
    const failure = await this.#stopAll();
    this.#mark();
    closeSync(this.#lock);
    await this.afterClose?.();
    trimHeap();
    if (failure !== undefined) throw failure.reason;
  }

  /** Gives the errors of the partitions that did not start. */
  async #startAll(create: boolean, salvage: boolean): Promise<CodedError[]> {
    const { control } = this;
    const starts = control.config.partitions.map(async (partition) => {
      const host = new Host(control, partition);
      this.hosts.set(partition.id, host);
      host.failure = this.survey.outdated.get(partition.id);
      if (host.failure === undefined) await host.start({ create, salvage }).catch(() => undefined);
      else control.set(partition.id, 'status', Status.down);
      if (host.failure !== undefined) this.#leftOut.add(partition.id);
      return host.failure ?? [];
    });
    return (await Promise.all(starts)).flat();
  }

  #mark(): void {
    const { readOnly, config } = this.control;
    if (readOnly || config.partitions.length === 1) return;
    const running = config.partitions.filter(({ id }) => !this.#leftOut.has(id));
    markDevices(config.storeId, running, this.survey.marks);
  }

  async #stopAll(): Promise<PromiseRejectedResult | undefined> {
    const outcomes = await Promise.allSettled([...this.hosts.values()].map((host) => host.stop()));
    return outcomes.find((outcome) => outcome.status === 'rejected');
  }
}
