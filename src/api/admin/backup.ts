/** `backup()`: has every partition keep its state as of one instant, and copies that while the store runs on. */

import { coded } from '../../base/errors.js';
import { BLOCK_BYTES } from '../../base/limits.js';
import { type Op, wait, waitAll } from '../../base/op.js';
import type { StoreConfig } from '../../base/settings.js';
import { performance } from '../../base/timers.js';
import { requireUnderstood } from '../../format/features.js';
import type { Reply } from '../../protocol/messages.js';
import type { Transport } from '../../runtime/client/transport.js';
import type { Barrier } from '../../runtime/ipc/barrier.js';
import { Ordering } from '../../vfs/ordering.js';
import { checkNotAborted } from '../../vfs/refusals.js';
import type { Session } from '../../vfs/session.js';
import { findSnapshot, surveySnapshots } from '../../vfs/snapshots.js';
import { checkSignal } from '../options/key-arguments.js';
import { checkKeys, mustBe } from '../options/shapes.js';
import { checkSnapshotName } from '../snapshots/named.js';
import { BackupFolder } from './backup-folder.js';

export interface BackupOptions {
  /** The named snapshot to copy, in place of the store as it is now. */
  snapshot?: string;
  /** Called when the instant has been taken, and then about ten times a second. */
  onProgress?: (progress: { bytes: number; totalBytes: number }) => void;
  signal?: AbortSignal;
}

export interface BackupResult {
  /** Data and index; free space and journals are not copied. */
  bytes: number;
  /** The instant that the copy shows, in milliseconds since 1970. */
  timeMs: number;
}

interface Instant {
  config: StoreConfig;
  /** In the order of the config's partitions. */
  kept: NonNullable<Reply<'beginBackup'>>[];
  timeMs: number;
}

/** How long the workers stand still for one that is late, at each try. */
const PATIENCE_MS = [50, 100, 200, 400, 800, 1600, 3200, 6400];
const PROGRESS_MS = 100;
/** A store has room for one barrier at a time. */
const meetings = new Ordering();

/** The partitions keep their states until `transport` closes. */
function* takeInstant(transport: Transport, barrier: Barrier): Op<Instant> {
  const everyone = (): number[] => transport.partitionIds();
  for (const patienceMs of PATIENCE_MS) {
    // A partition that is starting, or has failed, shows here and keeps nobody waiting.
    yield* waitAll(everyone().map((id) => transport.send(id, 'sync', { tidy: false })));
    const { config } = transport;
    const ids = everyone();
    barrier.call(ids.length);
    const answers = ids.map((id) => transport.send(id, 'beginBackup', { patienceMs }));
    for (const answer of answers) answer.onSettled(() => barrier.callOff());
    const kept = (yield* waitAll(answers)).filter((answer) => answer !== undefined);
    if (kept.length === 0) continue;
    if (transport.config === config) return { config, kept, timeMs: Math.min(...kept.map(({ timeMs }) => timeMs)) };
    yield* waitAll(kept.map(({ id }, index) => transport.send(ids[index], 'endCheck', { id })));
  }
  throw coded('ETIMEDOUT', 'cannot back up: the partitions could not be stopped at one instant, since one is too slow');
}

/** The copy has the partitions that the snapshot was taken on. They keep it until `transport` closes, even if it is deleted. */
function* keepSnapshot(transport: Transport, name: string): Op<Instant> {
  const { id, timeMs, partitions: ids } = findSnapshot(yield* surveySnapshots(transport), name);
  const { config } = transport;
  const partitions = config.partitions.filter((partition) => ids.includes(partition.id));
  const kept = yield* waitAll(
    partitions.map((partition) => transport.send(partition.id, 'beginSnapshotBackup', { id })),
  );
  const rootPartition = ids.includes(config.rootPartition) ? config.rootPartition : ids[0];
  return { config: { ...config, partitions, rootPartition }, kept, timeMs };
}

async function copy(reader: Session, holder: Session, instant: Instant, folder: BackupFolder, options: BackupOptions) {
  const totalBytes = instant.kept.reduce((sum, { blocks }) => sum + blocks * BLOCK_BYTES, 0);
  let bytes = 0;
  let reportAtMs = 0;
  let failure: { error: unknown } | undefined;
  const report = (): void => {
    reportAtMs = performance.now() + PROGRESS_MS;
    options.onProgress?.({ bytes, totalBytes });
  };

  async function copyPartition(index: number): Promise<void> {
    const partition = instant.config.partitions[index];
    const { id, superblock } = instant.kept[index];
    const device = await folder.addDevice(partition, superblock);
    const ask = () => reader.transport.send(partition.id, 'readBackup', { id });
    for (let next = ask(); failure === undefined; ) {
      checkNotAborted(options.signal);
      const { blocks, data } = await reader.run(wait(next));
      if (blocks.length === 0) break;
      next = ask();
      await device.write(blocks, data);
      bytes += data.length;
      if (performance.now() >= reportAtMs) report();
    }
    await holder.run(wait(holder.transport.send(partition.id, 'endCheck', { id })));
  }

  report();
  await Promise.all(
    instant.kept.map((_, index) =>
      copyPartition(index).catch((error) => {
        failure ??= { error };
      }),
    ),
  );
  if (failure !== undefined) throw failure.error;
  report();
  return bytes;
}

export async function backup(
  session: Session,
  barrier: Barrier,
  path: string,
  options: BackupOptions = {},
): Promise<BackupResult> {
  checkKeys(options, ['onProgress', 'signal', 'snapshot'], 'options');
  if (options.onProgress !== undefined && typeof options.onProgress !== 'function') {
    throw mustBe('options.onProgress', 'a function', options.onProgress);
  }
  const { snapshot } = options;
  if (snapshot !== undefined) checkSnapshotName(snapshot, 'options.snapshot');
  checkNotAborted(checkSignal(options.signal));
  requireUnderstood(session.transport.config.features, 'the store');

  const reader = await session.run(session.branch({ name: 'backup', io: { class: 'best-effort', weight: 1 } }));
  let folder: BackupFolder | undefined;
  try {
    folder = await BackupFolder.claim(path);
    // Whoever comes first to the barrier waits for the rest, so the call to it overtakes their queues.
    const holder = await reader.run(reader.branch({ name: 'backup instant', io: { class: 'realtime' } }));
    const { storeId } = session.transport.config;
    const instant = await holder.run(
      snapshot === undefined
        ? meetings.run(storeId, takeInstant(holder.transport, barrier))
        : keepSnapshot(holder.transport, snapshot),
    );
    const bytes = await copy(reader, holder, instant, folder, options);
    await folder.finish(instant.config);
    return { bytes, timeMs: instant.timeMs };
  } catch (error) {
    await folder?.discard();
    throw error;
  } finally {
    await reader.close();
  }
}
