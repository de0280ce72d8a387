/**
 * Migrates while nobody uses the store. It looks only where tiers differ, and only once after each spell of use. Its
 * timers never keep the process alive, and it waits on one often enough to let a finished program exit.
 */

import { coded } from '../../base/errors.js';
import { Future, type Op } from '../../base/op.js';
import type { StoreConfig } from '../../base/settings.js';
import { clearInterval, clearTimeout, performance, setInterval, setTimeout } from '../../base/timers.js';
import { deliveredBy } from '../../qos/score.js';
import type { Control } from '../../runtime/ipc/control.js';
import type { Session } from '../../vfs/session.js';

/** The store is idle when its partitions have served nobody for this long. */
const QUIET_MS = 1000;
/** Unless QoS targets or tiers change, a pass is followed by a rest this many times as long as it worked. */
const REST_FACTOR = 100;
const MAX_REST_MS = 3_600_000;
const STRETCH_MS = 20;
const BREATH_MS = 2;
/** A larger directory would hold up a returning user noticeably, and moves only on request. */
const MAX_ENTRIES = 4096;

function mayHaveWork(config: StoreConfig): boolean {
  const levels = config.partitions.map((partition) => JSON.stringify(deliveredBy(config, partition)));
  return config.migration === 'idle' && new Set(levels).size > 1;
}

export class IdleMigration {
  readonly #session: Session;
  readonly #control: Control;
  readonly #onRootMoved: (partition: number) => void;
  #timer: NodeJS.Timeout | undefined;
  /** The count of activity at the last look, and when the last whole pass began. */
  #seen = -1;
  #covered = -1;
  #restUntilMs = 0;
  #suspensions = 0;
  #pass: Promise<void> | undefined;
  #wake: (() => void) | undefined;
  #stretchFromMs = 0;
  #workedMs = 0;

  constructor(session: Session, control: Control, onRootMoved: (partition: number) => void) {
    this.#onRootMoved = onRootMoved;
    this.#session = session;
    this.#control = control;
    session.onClose(() => this.suspendedFor(async () => clearInterval(this.#timer)));
    this.reconsider();
  }

  /** Call it when QoS targets, tiers or partitions have changed. */
  reconsider(): void {
    const session = this.#session;
    clearInterval(this.#timer);
    this.#covered = -1;
    this.#restUntilMs = 0;
    if (session.readOnly || !session.isOpen || !mayHaveWork(session.transport.config)) return;
    this.#seen = this.#activity();
    this.#timer = setInterval(() => this.#look(), QUIET_MS).unref();
  }

  /** Ends a pass that is under way, and starts none until `work` is done. */
  async suspendedFor<T>(work: () => Promise<T>): Promise<T> {
    this.#suspensions++;
    try {
      this.#wake?.();
      await this.#pass;
      return await work();
    } finally {
      this.#suspensions--;
    }
  }

  #activity(): number {
    return this.#control.config.partitions.reduce((sum, { id }) => sum + (this.#control.get(id, 'activity') >>> 0), 0);
  }

  /** Whether nobody has been served since the last time that this was asked. */
  #isQuiet(): boolean {
    const before = this.#seen;
    this.#seen = this.#activity();
    return this.#seen === before;
  }

  #look(): void {
    if (this.#pass !== undefined || !this.#isQuiet() || this.#suspensions > 0) return;
    if (this.#seen === this.#covered || performance.now() < this.#restUntilMs) return;
    this.#covered = this.#seen;
    this.#restUntilMs = Number.POSITIVE_INFINITY;
    this.#workedMs = 0;
    this.#pass = this.#migrate()
      // What cannot be read or moved stays where it is. `stats()`, `check()` and `qos.migrate()` say why.
      .catch(() => undefined)
      .then(() => {
        this.#pass = undefined;
        if (this.#suspensions > 0) this.#covered = -1;
        const restMs = Math.min(MAX_REST_MS, REST_FACTOR * this.#workedMs);
        this.#restUntilMs = this.#covered === -1 ? 0 : performance.now() + restMs;
      });
  }

  async #migrate(): Promise<void> {
    const session = this.#session;
    const [{ Job }, { migrate }] = await Promise.all([
      import('../../vfs/moving/job.js'),
      import('../../vfs/moving/migration.js'),
    ]);
    const branch = await session.run(session.branch({ io: { class: 'idle' }, name: 'migration', upkeep: true }));
    try {
      const link = await session.run(session.transport.branch({ upkeep: true }));
      const pace = (point: string): Op => this.#pace(point === 'between files');
      this.#stretchFromMs = performance.now();
      const job = new Job(branch, { pace, gentle: { maxEntries: MAX_ENTRIES, link }, onRootMoved: this.#onRootMoved });
      await branch.run(migrate(job, '/')).finally(() => link.close());
    } finally {
      this.#workedMs += performance.now() - this.#stretchFromMs;
      await branch.close();
    }
  }

  /** A file that has been begun is finished, in the idle class. The next waits until the users have gone again. */
  *#pace(mayStandAside: boolean): Op {
    if (performance.now() - this.#stretchFromMs > STRETCH_MS) yield* this.#sleep(BREATH_MS);
    while (mayStandAside && this.#suspensions === 0 && !this.#isQuiet()) yield* this.#sleep(QUIET_MS);
    if (this.#suspensions > 0) throw coded('ECANCELED', 'the idle migration has given way');
  }

  *#sleep(ms: number): Op {
    if (this.#suspensions > 0) return;
    const woken = new Future();
    const timer = setTimeout(() => woken.resolve(), ms).unref();
    this.#workedMs += performance.now() - this.#stretchFromMs;
    this.#wake = () => woken.resolve();
    yield woken;
    clearTimeout(timer);
    this.#stretchFromMs = performance.now();
  }
}
