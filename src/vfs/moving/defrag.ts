/** Rewrites scattered files in long runs, each on its own partition. */
import { BLOCK_BYTES } from '../../base/limits.js';
import { type Op, spawn, waitAll } from '../../base/op.js';
import { Kind } from '../../protocol/nodes.js';
import { blocksIn, fragmentsOf } from '../../qos/runs.js';
import { dataBytesOf, type Job, type Moved } from './job.js';
import { currentLayout, lookAt, oncePerInode, type Seen, survey } from './survey.js';

/** This many files are found before any is moved, which bounds the memory and still gives progress a total. */
const BATCH_FILES = 50_000;

export function* defragment(job: Job, path: string): Op<Moved> {
  const { session } = job;
  const { partitions } = session.transport.config;
  const spaces = yield* session.partitionStats();
  const containerBytes = new Map(partitions.map(({ id }, index) => [id, spaces[index].space?.containerBytes]));
  const isNew = oncePerInode();
  const scattered: Seen[] = [];

  /** The allocator hands out no run longer than a container. */
  function* examine(seen: Seen): Op {
    const runs = yield* currentLayout(session, seen, job.onError);
    const least = Math.ceil((blocksIn(runs) * BLOCK_BYTES) / (containerBytes.get(seen.entry.partition) ?? BLOCK_BYTES));
    if (fragmentsOf(runs) <= least) return;
    scattered.push(seen);
    job.expect(dataBytesOf(seen.inode));
  }

  function* rewrite(): Op {
    for (const seen of scattered.splice(0)) {
      yield* job.move(seen, Kind.file, seen.entry.partition, dataBytesOf(seen.inode));
      yield* job.pace();
    }
  }

  yield* survey(session, yield* lookAt(session, path), {
    onError: job.onError,
    *visit(page) {
      yield* waitAll(page.filter((seen) => seen.inode.blocks > 1 && isNew(seen)).map((seen) => spawn(examine(seen))));
      yield* scattered.length >= BATCH_FILES ? rewrite() : job.pace();
    },
  });
  yield* rewrite();
  return job.result();
}
