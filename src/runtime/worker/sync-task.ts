/** What a partition's worker and its sync thread share. */

/** The worker moves it from `idle` to `syncing`, and the thread makes every other move. */
export const SyncState = { absent: 0, idle: 1, syncing: 2, failed: 3 } as const;

export interface SyncTask {
  path: string;
  /** Of the file that the worker has open, which may no longer be the one at the path. */
  dev: bigint;
  ino: bigint;
  state: Int32Array;
  /** The worker's. */
  doorbell: Int32Array;
}
