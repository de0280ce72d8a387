/** Emptying a bucket. */
import type { ByteString } from '../../base/bytes.js';
import { MAX_BATCH_OPERATIONS } from '../../base/limits.js';
import type { Op } from '../../base/op.js';
import { type KeyPage, RowState } from '../../protocol/key-page.js';
import type { Session } from '../session.js';
import { deletion, type WriteSettings } from './key-change.js';
import { PageRows } from './key-info.js';
import { readRange } from './key-listing.js';
import type { KeyRange } from './key-range.js';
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

/** Deletes one shard's keys in a range, a batch at a time, and gives how many went. */
export function* clearShard(session: Session, shard: Shard, range: KeyRange, settings: WriteSettings): Op<number> {
  const request = {
    dir: shard.node.ino,
    below: range.below,
    reverse: false,
    delimiter: '',
    prefixLength: 0,
    wants: RowState.name,
    maxRows: PAGE_KEYS,
    maxBytes: 0,
  };
  let removed = 0;
  let keys: { name: ByteString; ino: number }[] = [];
  let bytes = 0;
  for (let from: ByteString | undefined = range.from; from !== undefined; ) {
    yield* session.pause();
    settings.checkAborted?.();
    const page: KeyPage = yield* readRange(session, shard, { ...request, from }, true);
    from = page.next;
    for (const rows = new PageRows(page); rows.advance(); ) {
      keys.push({ name: rows.name, ino: rows.ino });
      bytes += rows.name.length + KEY_BYTES;
    }
    const isTight = session.transport.freeBytes(shard.node.partition) < TIGHT_BYTES;
    if (isTight && from !== undefined && bytes < SORTED_BYTES) continue;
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
