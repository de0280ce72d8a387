/** The owner's calls on named snapshots. They run one at a time, in the order made. */
import { type Op, spawn } from '../../base/op.js';
import { hasFeature, NO_FEATURES, withFeature } from '../../format/features.js';
import { Ordering } from '../../vfs/ordering.js';
import type { Session } from '../../vfs/session.js';
import {
  createSnapshot,
  deleteSnapshot,
  findSnapshot,
  heldBytesOf,
  rollBack,
  surveySnapshots,
} from '../../vfs/snapshots.js';
import { checkWritable } from '../admin/jobs.js';
import type { Owner } from '../admin/owner.js';
import { noteAllTopNames } from '../admin/top-names.js';
import { checkText } from '../options/key-arguments.js';
import { mustBe } from '../options/shapes.js';
import { openSnapshot, type Snapshot } from './snapshot.js';

export interface SnapshotInfo {
  name: string;
  /** The instant that it shows, in milliseconds since 1970. */
  timeMs: number;
  /** What it has and the store no longer does. Snapshots that share a block each count it. */
  heldBytes: number;
}

const MAX_NAME_BYTES = 128;

export function checkSnapshotName(name: string, what = "the snapshot's name"): string {
  checkText(name, what, MAX_NAME_BYTES);
  if (name === '' || /\p{Cc}/u.test(name)) throw mustBe(what, 'some text without control characters', name);
  return name;
}

/** Any client can, since it changes nothing. */
export async function openNamed(session: Session, name: string): Promise<Snapshot> {
  checkSnapshotName(name);
  const { id, timeMs, partitions } = findSnapshot(await session.run(surveySnapshots(session.transport)), name);
  return openSnapshot(session, { snapshot: { isNamed: true, id }, timeMs, partitions }, () => undefined);
}

export class NamedSnapshots {
  readonly #session: Session;
  readonly #owner: Owner;
  readonly #ordering = new Ordering();

  constructor(session: Session, owner: Owner) {
    this.#session = session;
    this.#owner = owner;
  }

  async create(name: string): Promise<Omit<SnapshotInfo, 'heldBytes'>> {
    checkSnapshotName(name);
    checkWritable(this.#session);
    const { config } = this.#owner.control;
    if (!hasFeature(config.features, 'snapshots')) {
      this.#owner.reconfigure({ ...config, features: withFeature(config.features ?? NO_FEATURES, 'snapshots') });
    }
    return { name, timeMs: await this.#inTurn(() => createSnapshot(this.#session.transport, name)) };
  }

  list(): Promise<SnapshotInfo[]> {
    const { transport } = this.#session;
    return this.#inTurn(function* () {
      const survey = yield* surveySnapshots(transport);
      const listed: SnapshotInfo[] = [];
      for (const snapshot of survey.snapshots) {
        const { name, timeMs } = snapshot;
        listed.push({ name, timeMs, heldBytes: yield* heldBytesOf(transport, survey, snapshot) });
      }
      return listed;
    });
  }

  open(name: string): Promise<Snapshot> {
    return openNamed(this.#session, name);
  }

  async rollback(name: string): Promise<void> {
    const session = this.#session;
    const owner = this.#owner;
    checkSnapshotName(name);
    checkWritable(session);
    await this.#inTurn(function* () {
      yield* rollBack(session.transport, name);
      // The root may have been on another partition then, and had other directories.
      yield spawn(session.files.stat(session.root));
      const { config } = owner.control;
      const rootPartition = session.root.partition;
      if (rootPartition !== config.rootPartition) owner.reconfigure({ ...config, rootPartition });
      yield* noteAllTopNames(session, { isAlone: false });
    });
  }

  async delete(name: string): Promise<void> {
    checkSnapshotName(name);
    checkWritable(this.#session);
    await this.#inTurn(() => deleteSnapshot(this.#session.transport, name));
  }

  #inTurn<T>(attempt: () => Op<T>): Promise<T> {
    return this.#session.run(this.#ordering.run('', this.#session.retrying(attempt)));
  }
}
