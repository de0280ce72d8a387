/** Emptying a bucket. */
import type { ByteString } from '../../base/bytes.js';
import { codeOf } from '../../base/errors.js';
import { type Op, spawn, waitAll } from '../../base/op.js';
import { Kind } from '../../protocol/nodes.js';
import type { Session } from '../session.js';
import { deletion } from './key-change.js';
import { writeKeys } from './key-transaction.js';
import { writeKey } from './key-writes.js';
import type { Shard } from './shards.js';

const CLEARED_AT_ONCE = 512;

/** Deletes the keys of one shard that start with `prefix`, a page at a time, and gives how many went. */
export function* clearShard(session: Session, shard: Shard, prefix: ByteString): Op<number> {
  const settings = { synced: false };
  let removed = 0;
  for (let after: ByteString | undefined; ; ) {
    const page = yield* session.names.list(shard.node, { prefix, after, limit: CLEARED_AT_ONCE });
    if (page.length === 0) break;
    after = page[page.length - 1].name;
    const writes = page.filter(({ kind }) => kind === Kind.file).map(({ name }) => deletion(shard, name));
    try {
      if (writes.length > 0) removed += (yield* writeKeys(session, writes, settings)).removed;
    } catch (error) {
      // A full partition keeps room for one delete, and not for hundreds at once.
      if (codeOf(error) !== 'ENOSPC') throw error;
      for (const one of yield* waitAll(writes.map((write) => spawn(writeKey(session, write, settings)))))
        removed += one.removed;
    }
    yield* session.pause();
  }
  yield* session.files.sync(shard.node);
  return removed;
}
