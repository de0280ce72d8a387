/** Emptying a bucket. */
import type { ByteString } from '../../base/bytes.js';
import { MAX_BATCH_OPERATIONS } from '../../base/limits.js';
import type { Op } from '../../base/op.js';
import { Kind } from '../../protocol/nodes.js';
import type { Session } from '../session.js';
import { deletion, type WriteSettings } from './key-change.js';
import { writeKeys } from './key-transaction.js';
import type { Shard } from './shards.js';

const PAGE_KEYS = 512;
/**
 * A partition with less room than this checkpoints whenever it has copied as many pages as are free, so each batch
 * writes every page that it touches. Large batches of neighbouring inodes touch the fewest, and soon free whole pages.
 */
const TIGHT_BYTES = 16 * 1024 * 1024;
/** Bounds the memory of the keys that are sorted for that, counting `KEY_BYTES` beside each name. */
const SORTED_BYTES = 16 * 1024 * 1024;
const KEY_BYTES = 64;

/** Deletes the keys of one shard that start with `prefix`, a batch at a time, and gives how many went. */
export function* clearShard(
  session: Session,
  shard: Shard,
  prefix: ByteString,
  settings: WriteSettings = { synced: true },
): Op<number> {
  let removed = 0;
  let keys: { name: ByteString; ino: number }[] = [];
  let bytes = 0;
  for (let after: ByteString | undefined, isAtEnd = false; !isAtEnd; ) {
    yield* session.pause();
    settings.checkAborted?.();
    const page = yield* session.names.list(shard.node, { prefix, after, limit: PAGE_KEYS });
    after = page.at(-1)?.name;
    isAtEnd = page.length === 0;
    for (const { name, ino, kind } of page) {
      if (kind === Kind.file) keys.push({ name, ino });
      bytes += name.length + KEY_BYTES;
    }
    const isTight = session.transport.freeBytes(shard.node.partition) < TIGHT_BYTES;
    if (isTight && !isAtEnd && bytes < SORTED_BYTES) continue;
    keys.sort((a, b) => a.ino - b.ino);
    for (let at = 0; at < keys.length; at += MAX_BATCH_OPERATIONS) {
      const writes = keys.slice(at, at + MAX_BATCH_OPERATIONS).map(({ name }) => deletion(shard, name));
      removed += (yield* writeKeys(session, writes, { ...settings, synced: false })).removed;
    }
    keys = [];
    bytes = 0;
  }
  if (settings.synced) yield* session.files.sync(shard.node);
  return removed;
}
