/** `store.snapshots`. The work is in named.ts, which loads with the first call. */
import type { Session } from '../../vfs/session.js';
import type { Owner } from '../admin/owner.js';
import type { NamedSnapshots, SnapshotInfo } from './named.js';
import type { Snapshot } from './snapshot.js';

export class SnapshotControl {
  readonly #session: Session;
  readonly #owner: Owner;
  #named: Promise<NamedSnapshots> | undefined;

  /** @internal */
  constructor(session: Session, owner: Owner) {
    this.#session = session;
    this.#owner = owner;
  }

  /** Keeps the whole store as it is now, until the snapshot is deleted. */
  async create(name: string): Promise<Omit<SnapshotInfo, 'heldBytes'>> {
    return (await this.#load()).create(name);
  }

  /** The oldest first. */
  async list(): Promise<SnapshotInfo[]> {
    return (await this.#load()).list();
  }

  async open(name: string): Promise<Snapshot> {
    return (await this.#load()).open(name);
  }

  /** Puts the whole store back as it was. Versions go on rising, and every named snapshot stays. */
  async rollback(name: string): Promise<void> {
    return (await this.#load()).rollback(name);
  }

  async delete(name: string): Promise<void> {
    return (await this.#load()).delete(name);
  }

  #load(): Promise<NamedSnapshots> {
    this.#named ??= import('./named.js').then(({ NamedSnapshots }) => new NamedSnapshots(this.#session, this.#owner));
    return this.#named;
  }
}
