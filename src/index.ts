/** The public surface of bladefs. */
import './base/unbundled.js';
import { type Shared, View } from './api/view.js';

export type { Bucket, BucketOptions, KeyInfo } from './api/bucket.js';
export type { FileSystem } from './api/fs/index.js';
export type {
  BatchOperation,
  DeleteOptions,
  ListOptions,
  PutOptions,
  Range,
  Value,
  WriteOptions,
} from './api/key-arguments.js';
export { open } from './api/open.js';
export type { IoOptions, OpenOptions, PartitionOptions, Qos, Size } from './api/options.js';
export type { Store } from './api/store.js';
export type { Shared, View, ViewOptions } from './api/view.js';
export type { WalkEntry, WalkOptions } from './api/walk.js';
export type { Durability } from './protocol/nodes.js';
export type { LatencyStats, PartitionStats, StoreStats, StreamStats } from './protocol/stats.js';

/** Joins a store from a worker thread, given what `share()` returned. */
export function connect(shared: Shared): Promise<View> {
  return View.join(shared);
}
