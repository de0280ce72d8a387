/** Empties a partition that the settings show as draining, and seals it. */
import { coded } from '../../base/errors.js';
import { type Op, wait } from '../../base/op.js';
import { handOverAccounts } from '../accounts.js';
import { partitionsFor } from '../placement/placing.js';
import { dataBytesOf, type Job } from './job.js';
import { migrate } from './migration.js';

/** Transactions settle, and deleted files are freed, well within this many waits. */
const MAX_IDLE_ATTEMPTS = 50;
const WAIT_MS = 40;

/** Gives whether the partition still keeps holds, for files that were open when they moved. */
export function* drain(job: Job, partition: number, name: string): Op<{ held: boolean }> {
  const { transport } = job.session;
  yield* migrate(job, '/', partition);
  for (let idleAttempts = 0; ; ) {
    const { empty, held } = yield* wait(transport.send(partition, 'seal', undefined));
    if (empty) return { held };
    const before = job.inodes;
    const lacksRoom = yield* moveRest(job, partition);
    job.result();
    yield* handOverAccounts(job.session, partition);
    if (job.inodes > before) continue;
    if (lacksRoom) throw coded('ENOSPC', `the other partitions have no room for the rest of partition '${name}'`);
    if (++idleAttempts === MAX_IDLE_ATTEMPTS) throw coded('EBUSY', `partition '${name}' is still in use`);
    yield transport.sleep(WAIT_MS);
  }
}

/**
 * Moves what the survey of names missed: files that are open and deleted, or still being written, and what was renamed
 * meanwhile.
 */
function* moveRest(job: Job, partition: number): Op<boolean> {
  const { transport } = job.session;
  let lacksRoom = false;
  yield* job.inventory(partition, function* (page) {
    for (const { ino, inode } of page) {
      if (inode === undefined) continue;
      const bytes = dataBytesOf(inode);
      const places = partitionsFor(transport, inode.policy, partition, bytes);
      const refusals = job.refusals;
      const roomy = places.filter((id) => transport.freeBytes(id) > bytes);
      for (const to of roomy) if (yield* job.move({ partition, ino }, inode.kind, to)) break;
      lacksRoom ||= job.refusals - refusals === roomy.length;
      yield* job.pace();
    }
  });
  return lacksRoom;
}
