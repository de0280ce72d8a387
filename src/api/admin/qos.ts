/** `store.qos`: what data wants, what tiers deliver, how well the two match, and moving data so that they do. */
import type { QosLevels } from '../../base/settings.js';
import { decodePolicy } from '../../qos/policy.js';
import type { QosReport } from '../../qos/report.js';
import { namedLevels } from '../../qos/score.js';
import { resolve } from '../../vfs/fs/paths.js';
import type { Moved } from '../../vfs/moving/job.js';
import { reportPlacement } from '../../vfs/placement/report.js';
import { changeTargets } from '../../vfs/placement/targets.js';
import { checkNotAborted } from '../../vfs/refusals.js';
import type { Session } from '../../vfs/session.js';
import { checkSignal } from '../options/key-arguments.js';
import { checkName, checkOpenOptions, checkQos, type Qos } from '../options/options.js';
import { checkKeys, flag } from '../options/shapes.js';
import { checkOpen, checkWritable, type Jobs, type MoveOptions } from './jobs.js';
import type { Owner } from './owner.js';

/** Levels by attribute. `null` removes one. */
export type QosChanges = Record<string, Qos[string] | null>;

export interface SetQosOptions {
  /** Also everything below a directory. Without it, only what is made there later inherits the change. */
  recursive?: boolean;
  /** Keep the attributes that are not named. By default they are removed. */
  merge?: boolean;
  signal?: AbortSignal;
}

/** Checks the changes, and gives the function that applies them. */
function changer(changes: QosChanges, merge: unknown = false): (before: QosLevels) => QosLevels {
  const keeps = flag.check(merge, 'options.merge');
  const isObject = Object.prototype.toString.call(changes) === '[object Object]';
  const entries = isObject ? Object.entries(changes) : [];
  const given = checkQos(isObject ? Object.fromEntries(entries.filter(([, level]) => level !== null)) : changes);
  const removed = checkQos(
    Object.fromEntries(entries.filter(([, level]) => level === null).map(([name]) => [name, 0])),
  );
  return (before) => {
    const kept = Object.entries(keeps ? before : {}).filter(([name]) => !Object.hasOwn(removed, name));
    return checkQos({ ...Object.fromEntries(kept), ...given });
  };
}

export class QosControl {
  readonly #session: Session;
  readonly #owner: Owner;
  readonly #jobs: Jobs;

  /** @internal */
  constructor(session: Session, owner: Owner, jobs: Jobs) {
    this.#session = session;
    this.#owner = owner;
    this.#jobs = jobs;
  }

  /** What a file or a directory wants; `{}` if nothing. */
  get(path: string): Promise<Qos> {
    const session = this.#session;
    return session.run(
      session.retrying(function* () {
        const { policy } = yield* session.files.stat(yield* resolve(session, path));
        return namedLevels(decodePolicy(policy).qos ?? {});
      }),
    );
  }

  /** Changes what a path wants, durably. Its data moves at the next migration. */
  async set(path: string, qos: QosChanges, options: SetQosOptions = {}): Promise<void> {
    checkKeys(options, ['recursive', 'merge', 'signal'], 'options');
    const session = this.#session;
    const apply = changer(qos, options.merge);
    const recursive = flag.check(options.recursive ?? false, 'options.recursive');
    const signal = checkSignal(options.signal);
    checkWritable(session);
    try {
      await session.run(
        changeTargets(session, path, { apply, recursive, checkAborted: () => checkNotAborted(signal) }),
      );
    } finally {
      this.#jobs.idle.reconsider();
    }
  }

  /** What each tier delivers. */
  async tiers(): Promise<Record<string, Qos>> {
    checkOpen(this.#session);
    const { tiers } = this.#session.transport.config;
    return Object.fromEntries(Object.entries(tiers).map(([name, levels]) => [name, namedLevels(levels)]));
  }

  /** Defines a tier, or changes what it delivers. */
  async setTier(name: string, qos: QosChanges, options: Pick<SetQosOptions, 'merge'> = {}): Promise<void> {
    checkName(name, "the tier's name");
    checkKeys(options, ['merge'], 'options');
    const apply = changer(qos, options.merge);
    checkWritable(this.#session);
    const { config } = this.#session.transport;
    const levels = apply(Object.hasOwn(config.tiers, name) ? config.tiers[name] : {});
    const { tiers } = checkOpenOptions({ tiers: { ...config.tiers, [name]: levels } }, 'store');
    this.#owner.reconfigure({ ...config, tiers: tiers! });
    this.#jobs.idle.reconsider();
  }

  /** How well every file is placed. It reads all names and layouts, and no data. */
  async report(options: { signal?: AbortSignal } = {}): Promise<QosReport> {
    checkKeys(options, ['signal'], 'options');
    const session = this.#session;
    const signal = checkSignal(options.signal);
    return session.run(
      reportPlacement(session, () => {
        checkOpen(session);
        checkNotAborted(signal);
      }),
    );
  }

  /** Moves what is at or below `path` to where it costs less. */
  migrate(path = '/', options?: MoveOptions): Promise<Moved> {
    return this.#jobs.run(options, async (asJob) => {
      const { migrate } = await import('../../vfs/moving/migration.js');
      return asJob((job) => migrate(job, path));
    });
  }

  /** Makes the scattered files at or below `path` contiguous, each on its own partition. */
  defrag(path = '/', options?: MoveOptions): Promise<Moved> {
    return this.#jobs.run(options, async (asJob) => {
      const { defragment } = await import('../../vfs/moving/defrag.js');
      return asJob((job) => defragment(job, path));
    });
  }
}
