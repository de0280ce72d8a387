/**
 * The thread of a `Syncer`. It ends at its first failure, or with its worker, which may be while it is still loading.
 *
 * The build therefore makes one CommonJS file of it. Node opens ES modules on the thread pool, and never closes one
 * whose thread has ended meanwhile.
 */
import { constants, fstatSync, openSync } from 'node:fs';
import { workerData } from 'node:worker_threads';
import { syncFile } from '../../base/platform/index.js';
import { Doorbell } from '../ipc/doorbell.js';
import { SyncState, type SyncTask } from './sync-task.js';

function serve({ path, dev, ino, state, doorbell }: SyncTask): void {
  const worker = new Doorbell(doorbell);
  const descriptor = openSync(path, constants.O_RDWR | constants.O_NONBLOCK);
  const found = fstatSync(descriptor, { bigint: true });
  if (found.dev !== dev || found.ino !== ino) return;
  try {
    for (;;) {
      Atomics.store(state, 0, SyncState.idle);
      worker.ring();
      while (Atomics.load(state, 0) === SyncState.idle) Atomics.wait(state, 0, SyncState.idle);
      syncFile(descriptor);
    }
  } catch {
    Atomics.store(state, 0, SyncState.failed);
    worker.ring();
  }
}

serve(workerData);
