/** The parts of a partition that one recovery builds, and that the next replaces together. */
import type { Contents } from './contents.js';
import type { Holds } from './holds.js';
import type { Inodes, Owner } from './inodes.js';
import type { Locks } from './locks.js';
import type { Queries } from './queries.js';
import type { Space } from './space.js';
import type { Storage } from './storage.js';

export interface State {
  readonly storage: Storage;
  readonly queries: Queries;
  readonly contents: Contents;
  readonly inodes: Inodes;
  readonly locks: Locks;
  readonly space: Space;
  readonly holds: Holds;
  /** Who new files belong to. */
  readonly owner: Owner;
}
