/** The parts of a partition that one recovery builds, and that the next replaces together. */

import type { Queries } from '../lookup/queries.js';
import type { Contents } from './namespace/contents.js';
import type { Holds } from './namespace/holds.js';
import type { Inodes, Owner } from './namespace/inodes.js';
import type { Space } from './namespace/space.js';
import type { Quotas } from './quotas/quotas.js';
import type { Storage } from './storage/storage.js';
import type { Locks } from './txn/locks.js';

export interface State {
  readonly storage: Storage;
  readonly queries: Queries;
  readonly contents: Contents;
  readonly inodes: Inodes;
  readonly locks: Locks;
  readonly space: Space;
  readonly quotas: Quotas;
  readonly holds: Holds;
  /** Who new files belong to. */
  readonly owner: Owner;
}
