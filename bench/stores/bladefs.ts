/** Opens bladefs the way benchmarks do: under one total cache budget. */

import type { Bucket, OpenOptions, Store, View } from 'bladefs';
import type { Variant } from '../harness/result.js';
import { open } from './build.js';
import type { KeyStore, KeyStoreOptions } from './key-store.js';

type PartitionOptions = Exclude<OpenOptions['partitions'], number | undefined>[number];

export interface Layout {
  partitions: number;
  /** Shared equally by the partitions. */
  cacheBytes: number;
  journal?: PartitionOptions['journal'];
  /** Gives each partition a modelled disk of its own. */
  model?: PartitionOptions['model'];
  variant?: Variant;
}

/** The default, stated so that a figure for space can leave it out. */
export const RING_BYTES = 16 * 2 ** 20;

export const partitionName = (index: number) => `p${index}`;

export function openStore(directory: string, { partitions, cacheBytes, journal, model }: Layout): Promise<Store> {
  return open(directory, {
    partitions: Array.from({ length: partitions }, (_, index) => ({
      name: partitionName(index),
      cache: Math.floor(cacheBytes / partitions),
      journalSize: RING_BYTES,
      ...(journal && { journal }),
      ...(model && { model, disk: partitionName(index) }),
    })),
  });
}

/** What a workload calls: the store itself, or for the variant `view` a view with a class. */
export async function clientOf(store: Store, variant?: Variant): Promise<View> {
  return variant === 'view' ? store.view({ io: { class: 'realtime' } }) : store;
}

/** For the variant `watcher`, listens to all that happens under `path` until the store closes. */
export function watchIfAsked(store: Store, path: string, variant?: Variant): void {
  if (variant === 'watcher') store.fs.watch(path, { recursive: true }, () => {});
}

export async function openKeyStore(
  directory: string,
  { cacheBytes, partitions, variant }: Pick<KeyStoreOptions, 'cacheBytes'> & Pick<Layout, 'partitions' | 'variant'>,
): Promise<KeyStore & { bucket: Bucket }> {
  const store = await openStore(directory, { partitions, cacheBytes });
  const client = await clientOf(store, variant);
  const bucket = await client.bucket('bench', partitions > 1 ? { spread: true } : {});
  watchIfAsked(store, '/bench', variant);
  return {
    bucket,
    put: (key, value) => bucket.put(key, value),
    get: (key) => bucket.get(key),
    getSync: (key) => bucket.getSync(key),
    getInto: (bucket as Pick<KeyStore, 'getInto'>).getInto?.bind(bucket),
    settle: () => store.checkpoint(),
    close: () => store.close(),
  };
}
