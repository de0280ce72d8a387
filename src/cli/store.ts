/** Reaches the store that a command names: opens it, or connects to the process that serves it. */

import { posix } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { ServedStore } from '../adapters/socket/owner-calls.js';
import type { OpenOptions } from '../api/options/options.js';
import type { Store } from '../api/store.js';
import { coded, codeOf } from '../base/errors.js';
import { performance } from '../base/timers.js';
import { interruptionSoFar } from './command.js';

/** `read` writes nothing to the store, and only `create` makes one where there is none. */
export type Access = 'read' | 'write' | 'create';

const NOT_SERVING = ['ECONNREFUSED', 'ECLOSED'];
const RETRY_MS = 50;
const DEFAULT_LOCK_WAIT_MS = 2000;
let lockWaitMs = DEFAULT_LOCK_WAIT_MS;

/** How long to wait for a locked store, whose holder is often another command about to finish. */
export function setLockWait(ms = DEFAULT_LOCK_WAIT_MS): void {
  lockWaitMs = ms;
}

/** A path as the user typed it, from the store's root. `..` is left for the store, which knows the symbolic links. */
export function storePath(text: string): string {
  return posix.isAbsolute(text) ? text : `/${text}`;
}

/** Whether another process has the store open, and this one is its client. */
export function isServed(store: ServedStore): boolean {
  return !('owner' in store);
}

/** Tries `attempt` until the store's lock is free, or the wait is over. */
async function whenFree<T>(dir: string, advice: string, attempt: () => Promise<T>): Promise<T> {
  const deadlineMs = performance.now() + lockWaitMs;
  for (;;) {
    try {
      return await attempt();
    } catch (error) {
      if (codeOf(error) !== 'ELOCKED') throw error;
    }
    interruptionSoFar()?.throwIfAborted();
    if (performance.now() >= deadlineMs) throw coded('ELOCKED', `the store ${dir} is in use by a process ${advice}`);
    await sleep(RETRY_MS * (0.5 + Math.random()));
  }
}

/** As `withOwnStore` does, waits for the lock on behalf of work that takes it in some other way. */
export function whenAlone<T>(dir: string, attempt: () => Promise<T>): Promise<T> {
  return whenFree(dir, 'that must stop first, as this command needs the store to itself', attempt);
}

async function openFor(dir: string, access: Access, options: OpenOptions): Promise<Store> {
  const { open } = await import('../index.js');
  return open(dir, { readOnly: access === 'read', create: access === 'create', ...options });
}

async function openOrConnect(dir: string, access: Access, options: OpenOptions): Promise<ServedStore> {
  try {
    return await openFor(dir, access, options);
  } catch (locked) {
    if (codeOf(locked) !== 'ELOCKED') throw locked;
    const { connect } = await import('../index.js');
    // The lock's holder may be about to serve the store, or to close it, so a failure to connect is tried again.
    return connect(dir).catch((error) => Promise.reject(NOT_SERVING.includes(codeOf(error) ?? '') ? locked : error));
  }
}

async function using<S extends ServedStore, T>(store: S, access: Access, work: (store: S) => Promise<T>): Promise<T> {
  let result: T;
  try {
    result = await work(store);
    // Closing a connection syncs nothing.
    if (access !== 'read' && isServed(store)) await store.sync();
  } catch (error) {
    await store.close().catch(() => {});
    throw error;
  }
  await store.close();
  return result;
}

/** Runs `work` on the store, then syncs and closes it. A served store has only the asynchronous calls. */
export async function withStore<T>(
  dir: string,
  access: Access,
  work: (store: ServedStore) => Promise<T>,
  options: OpenOptions = {},
): Promise<T> {
  const advice = 'that does not serve it. To share it, open it there with { serve: true }';
  return using(await whenFree(dir, advice, () => openOrConnect(dir, access, options)), access, work);
}

/** What a store and a snapshot have in common. */
export type Readable = Pick<Store, 'fs' | 'bucket' | 'walk'>;

export interface SnapshotFlag {
  snapshot?: string;
}

export const SNAPSHOT_OPTION = ['--snapshot <name>', 'read this snapshot, in place of the store as it is now'] as const;

/** Runs `work` on the store, or on the snapshot of it that the flag names. */
export function withReadable<T>(
  dir: string,
  { snapshot }: SnapshotFlag,
  work: (from: Readable) => Promise<T>,
): Promise<T> {
  return withStore(dir, 'read', async (store) =>
    work(snapshot === undefined ? store : await store.snapshots.open(snapshot)),
  );
}

/** As `withStore`, for work that needs the store in this process. */
export async function withOwnStore<T>(
  dir: string,
  access: Access,
  work: (store: Store) => Promise<T>,
  options: OpenOptions = {},
): Promise<T> {
  return using(await whenAlone(dir, () => openFor(dir, access, options)), access, work);
}

/** For work that observes another process. On a closed store it would see nothing, and keep that process from starting. */
export function withServedStore<T>(dir: string, work: (store: ServedStore) => Promise<T>): Promise<T> {
  return withStore(dir, 'read', (store) => {
    if (isServed(store)) return work(store);
    const advice = 'open it with { serve: true }, or run "bladefs serve"';
    throw coded('ECONNREFUSED', `no process serves ${dir}, so there is nothing to observe: ${advice}`);
  });
}
