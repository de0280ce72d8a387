/** Opens bladefs the way benchmarks do: under one total cache budget. */

import { type Bucket, type OpenOptions, open, type Store } from 'bladefs';
import type { KeyStore, KeyStoreOptions } from './key-store.js';

type PartitionOptions = Exclude<OpenOptions['partitions'], number | undefined>[number];

export interface Layout {
  partitions: number;
  /** Shared equally by the partitions. */
  cacheBytes: number;
  journal?: PartitionOptions['journal'];
  /** Gives each partition a modelled disk of its own. */
  model?: PartitionOptions['model'];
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

export async function openKeyStore(
  directory: string,
  { cacheBytes, partitions }: KeyStoreOptions & { partitions: number },
): Promise<KeyStore & { bucket: Bucket }> {
  const store = await openStore(directory, { partitions, cacheBytes });
  const bucket = await store.bucket('bench', partitions > 1 ? { spread: true } : {});
  return {
    bucket,
    put: (key, value) => bucket.put(key, value),
    get: (key) => bucket.get(key),
    getSync: (key) => bucket.getSync(key),
    settle: () => store.checkpoint(),
    close: () => store.close(),
  };
}
