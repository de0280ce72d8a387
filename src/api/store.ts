/** An open store: the view of everything, which also owns the partitions. */
import type { CheckReport } from '../vfs/check.js';
import type { Session } from '../vfs/session.js';
import type { BackupOptions, BackupResult } from './backup.js';
import type { CheckOptions } from './check.js';
import type { Owner } from './owner.js';
import { View } from './view.js';

export class Store extends View {
  /** @internal */
  readonly owner: Owner;
  #closing: Promise<void> | undefined;

  /** @internal */
  constructor(session: Session, owner: Owner) {
    super(session);
    this.owner = owner;
  }

  /** Verifies the structure, the allocation and every checksum as they are on the devices, while the store runs. */
  async check(options?: CheckOptions): Promise<CheckReport> {
    return (await import('./check.js')).check(this.session, options);
  }

  /** Copies the store, as of one instant, into a new or empty folder, while writes go on. The copy is a store of its own. */
  async backup(dir: string | URL, options?: BackupOptions): Promise<BackupResult> {
    return (await import('./backup.js')).backup(this.session, this.owner.control.meeting, dir, options);
  }

  /** Waits for the calls under way, makes everything durable, and gives up the lock. */
  override close(): Promise<void> {
    this.#closing ??= super.close().then(() => this.owner.close());
    return this.#closing;
  }
}
