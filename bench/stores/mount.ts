/** The one interface through which workloads drive `store.fs` and `node:fs`. */

import hostFs from 'node:fs';
import type { Store, View } from 'bladefs';
import { flushHost } from '../harness/host.js';
import { clientOf, type Layout, openStore, watchIfAsked } from './bladefs.js';

export type FileSystem = typeof hostFs;

/** All that a workload sees. */
export interface Place {
  fs: FileSystem;
  /** The directory to work in, without a closing slash. */
  root: string;
}

export interface Mount extends Place {
  store?: Store;
  /** The store, or the view of it that `fs` belongs to. */
  client?: View;
  /** Puts all that was written on disk, and finishes deferred work. */
  settle(): Promise<void>;
  close(): Promise<void>;
}

export type OpenMount = (directory: string) => Promise<Mount>;

export const mountHost: OpenMount = async (directory) => ({
  fs: hostFs,
  root: directory,
  settle: () => flushHost(directory),
  close: () => flushHost(directory),
});

export function mountStore(layout: Layout): OpenMount {
  return async (directory) => {
    const store = await openStore(directory, layout);
    const client = await clientOf(store, layout.variant);
    watchIfAsked(store, '/', layout.variant);
    return { fs: client.fs, root: '', store, client, settle: () => store.checkpoint(), close: () => store.close() };
  };
}
