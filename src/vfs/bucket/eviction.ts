/** Gives a bucket a size that it stays under. Its partition does the evicting: see partition/eviction. */
import type { Op } from '../../base/op.js';
import { limitOf } from '../../protocol/accounts.js';
import type { NodeRef } from '../../protocol/nodes.js';
import { decodePolicy, encodePolicy, type Policy } from '../../qos/policy.js';
import { configure, endRelabelling, partsOf, relabel, settingsOf, sumOf } from '../accounts.js';
import type { Session } from '../session.js';
import type { Shard } from './shards.js';

const LOOK_MS = 5;
/** A bucket that has stopped shrinking for this many looks holds what cannot be evicted. */
const MAX_IDLE_LOOKS = 200;

/** Each shard of a spread bucket gets an equal part. Without `maxBytes` the bucket stops evicting. */
export function* limitBucket(session: Session, shards: Shard[], maxBytes: number | undefined): Op {
  for (const shard of shards) {
    yield* limitDirectory(session, shard.node, maxBytes && Math.floor(maxBytes / shards.length));
    shard.policy = (yield* session.files.stat(shard.node)).policy;
  }
}

function* limitDirectory(session: Session, dir: NodeRef, bytes: number | undefined): Op {
  const label = (policy: Policy): Policy => ({ ...policy, bucket: dir.ino });
  const outcome = yield* session.retrying(function* () {
    const seen = yield* session.files.describe(dir);
    const before = settingsOf(dir.ino, seen, 'bucket');
    if (before?.quota.bytes === bytes && !before?.isRelabelling) return undefined;
    const policy = encodePolicy(label(decodePolicy(seen.inode.policy)));
    const hasKeys = before === undefined && (yield* session.names.page(dir, { limit: 1 })).length > 0;
    const isRelabelling = hasKeys || before?.isRelabelling;
    yield* configure(session, dir, seen, before, { quota: { bytes }, isRelabelling }, policy);
    return { policy, needsLabels: before === undefined || isRelabelling };
  });
  if (outcome === undefined) return;
  if (outcome.needsLabels) {
    yield* relabel(session, dir, label, false);
    yield* endRelabelling(session, dir, outcome.policy);
  }
  const limit = limitOf({ bytes });
  for (let idleLooks = 0, least = Number.POSITIVE_INFINITY; idleLooks < MAX_IDLE_LOOKS; ) {
    const used = sumOf(yield* partsOf(session.transport, dir.ino, limit), 'used').bytes;
    if (used <= limit.bytes) return;
    idleLooks = used < least ? 0 : idleLooks + 1;
    least = Math.min(least, used);
    yield session.transport.sleep(LOOK_MS);
  }
}
