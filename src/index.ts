/** The public surface of bladefs. */
import './base/unbundled.js';
import type { ServedStore } from './adapters/socket/owner-calls.js';
import { checkFolder } from './api/admin/folder.js';
import { traceWhenSubscribed } from './api/events/tracing.js';
import { open as openStore } from './api/open.js';
import { type ConnectOptions, checkConnectOptions, type OpenOptions, waitMsOf } from './api/options/options.js';
import type { Store } from './api/store.js';
import { type Shared, View } from './api/view.js';

export type { ServedStore } from './adapters/socket/owner-calls.js';
export type { BackupOptions, BackupResult } from './api/admin/backup.js';
export type { CheckOptions } from './api/admin/check.js';
export type { MoveOptions } from './api/admin/jobs.js';
export type { QosChanges, QosControl, SetQosOptions } from './api/admin/qos.js';
export type { TraceOptions, TraceRecording } from './api/admin/trace.js';
export type { Bucket, BucketOptions } from './api/bucket.js';
export type { CorruptionEvent, OwnerEvent, PartitionEvent, SpaceEvent, StoreEventMap } from './api/events/event-map.js';
export type { TracedCall } from './api/events/tracing.js';
export type { FileSystem } from './api/fs/index.js';
export type { Codec, Encoding } from './api/keys/encodings.js';
export type {
  BatchOperation,
  ClearOptions,
  DeleteOptions,
  KeyBounds,
  ListOptions,
  PutOptions,
  Range,
  UpdateOptions,
  UploadOptions,
  Value,
  ValueStream,
  WriteOptions,
} from './api/options/key-arguments.js';
export type {
  ConnectOptions,
  DiskFigures,
  Evict,
  IoOptions,
  OpenOptions,
  PartitionOptions,
  Qos,
  Size,
  WaitOptions,
} from './api/options/options.js';
export type { TenantInfo, TenantOptions } from './api/options/tenant-options.js';
export type { SnapshotControl } from './api/snapshots/control.js';
export type { SnapshotInfo } from './api/snapshots/named.js';
export type { Snapshot } from './api/snapshots/snapshot.js';
export type { Store } from './api/store.js';
export type { Tenants } from './api/tenants.js';
export type { Transaction, TransactionOptions } from './api/transaction.js';
export type { TransactionBucket } from './api/transaction-bucket.js';
export type { KeyStream } from './api/value-streams.js';
export type { Shared, View, ViewOptions } from './api/view.js';
export type { WalkEntry, WalkOptions } from './api/walk.js';
export type { IoEvent, IoTrace } from './protocol/io-trace.js';
export type { Durability } from './protocol/nodes.js';
export type { LatencyStats, PartitionStats, StoreStats, StoreWarning, StreamStats } from './protocol/stats.js';
export type { AttributeReport, PartitionReport, PlacedPath, QosFigures, QosReport } from './qos/report.js';
export type { ConflictError } from './vfs/bucket/key-conditions.js';
export type { KeyEntry, KeyGroup, KeyInfo } from './vfs/bucket/key-info.js';
export type { ReadInto } from './vfs/bucket/key-reads.js';
export type { CheckReport, Problem } from './vfs/check.js';
export type { Moved, MoveProgress } from './vfs/moving/job.js';

traceWhenSubscribed();

/** Opens the store in a folder, making it where there is none. */
export async function open(dir: string | URL, options?: OpenOptions): Promise<Store> {
  if (options?.shared) return (await import('./adapters/socket/shared.js')).openShared(dir, options);
  const store = await openStore(dir, options);
  try {
    if (options?.serve) await (await import('./adapters/socket/server.js')).serve(store);
    return store;
  } catch (error) {
    await store.close().catch(() => undefined);
    throw error;
  }
}

/** Reaches a store that another process has opened with `serve: true` or `shared: true`. */
export function connect(dir: string | URL, options?: ConnectOptions): Promise<ServedStore>;
/** Joins a store from a worker thread, given what `share()` returned. */
export function connect(shared: Shared): Promise<View>;
export async function connect(target: string | URL | Shared, options?: ConnectOptions): Promise<ServedStore | View> {
  if (typeof target !== 'string' && !(target instanceof URL))
    return View.join(target, async (like) => (await import('./adapters/socket/client.js')).connectLike(like));
  const dir = checkFolder(target);
  const waitMs = waitMsOf(checkConnectOptions(options).reconnect);
  return (await import('./adapters/socket/client.js')).connectTo({ dir, waitMs });
}
