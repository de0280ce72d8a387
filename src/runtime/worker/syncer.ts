/**
 * Syncs a partition's file on a thread of its own, so that the worker prepares the next group meanwhile.
 *
 * The thread opens the file anew. The host reports a failed write-back once to each file that is open by then, so
 * neither this thread's syncs nor the worker's can hide a failure from the other. After a sync of the worker's has
 * failed, the gated device or the fence must keep this one from being used.
 */

import { fstatSync } from 'node:fs';
import { Worker } from 'node:worker_threads';
import { coded } from '../../base/errors.js';
import { SYNC_THREAD_FILE } from '../../base/package-files.js';
import { fadvise } from '../../base/platform/index.js';
import type { BackgroundSync } from '../../device/device.js';
import type { Doorbell } from '../ipc/doorbell.js';
import { SyncState, type SyncTask } from './sync-task.js';

/** A thread costs megabytes, and tens of milliseconds to start, so it comes only after this many chances to use it. */
const DEMAND = 4;

export class Syncer implements BackgroundSync {
  readonly #state = new Int32Array(new SharedArrayBuffer(4));
  readonly #path: string;
  readonly #descriptor: number;
  readonly #doorbell: Doorbell;
  #chances = 0;

  constructor(path: string, descriptor: number, doorbell: Doorbell) {
    this.#path = path;
    this.#descriptor = descriptor;
    this.#doorbell = doorbell;
  }

  get isReady(): boolean {
    if (++this.#chances === DEMAND) this.#start();
    return Atomics.load(this.#state, 0) === SyncState.idle;
  }

  get isUnderWay(): boolean {
    return Atomics.load(this.#state, 0) === SyncState.syncing;
  }

  get hasFailed(): boolean {
    return Atomics.load(this.#state, 0) === SyncState.failed;
  }

  begin(): void {
    Atomics.store(this.#state, 0, SyncState.syncing);
    Atomics.notify(this.#state, 0);
  }

  finish(): void {
    if (!this.hasFailed) return;
    // Linux marks the pages that it failed to write as clean. Dropping them makes the next open see the disk.
    fadvise(this.#descriptor, 0, 0, 'dontneed');
    throw coded('EIO', `cannot sync ${this.#path}`);
  }

  /** The thread ends with this one. If it cannot start, the worker goes on syncing by itself. */
  #start(): void {
    try {
      const { dev, ino } = fstatSync(this.#descriptor, { bigint: true });
      const workerData: SyncTask = { path: this.#path, dev, ino, state: this.#state, doorbell: this.#doorbell.word };
      const thread = new Worker(SYNC_THREAD_FILE, { workerData, execArgv: [] });
      thread.on('error', () => undefined).unref();
    } catch {
      // The state stays `absent`.
    }
  }
}
