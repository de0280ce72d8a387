/** Reaches the store that a command names: opens it, or connects to the process that serves it. */
import { posix } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { OpenOptions } from '../api/options.js';
import type { Store } from '../api/store.js';
import { coded, codeOf } from '../base/errors.js';

/** `read` writes nothing to the store, and only `create` makes one where there is none. */
export type Access = 'read' | 'write' | 'create';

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
export function isServed(store: Store): boolean {
  return !('owner' in store);
}

async function reach(dir: string, access: Access, options: OpenOptions, mayConnect: boolean): Promise<Store> {
  const { open } = await import('../index.js');
  const deadlineMs = performance.now() + lockWaitMs;
  for (;;) {
    try {
      return await open(dir, { readOnly: access === 'read', create: access === 'create', ...options });
    } catch (error) {
      if (codeOf(error) !== 'ELOCKED') throw error;
    }
    if (performance.now() >= deadlineMs) break;
    await sleep(RETRY_MS * (0.5 + Math.random()));
  }
  const advice = mayConnect
    ? ` that does not serve it. To share it, open it there with { serve: true }, or run "bladefs serve ${dir}" instead`
    : ', and this command needs it to itself. Stop that process first';
  throw coded('ELOCKED', `the store ${dir} is in use by another process${advice}`);
}

async function using<T>(store: Store, access: Access, work: (store: Store) => Promise<T>): Promise<T> {
  let result: T;
  try {
    result = await work(store);
    // Closing a connection syncs nothing.
    if (access !== 'read') await store.sync();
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
  work: (store: Store) => Promise<T>,
  options: OpenOptions = {},
): Promise<T> {
  return using(await reach(dir, access, options, true), access, work);
}

/** As `withStore`, for work that needs the store in this process. */
export async function withOwnStore<T>(
  dir: string,
  access: Access,
  work: (store: Store) => Promise<T>,
  options: OpenOptions = {},
): Promise<T> {
  return using(await reach(dir, access, options, false), access, work);
}
