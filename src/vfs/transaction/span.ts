/** The part of a listing that is still to be read, and reading its first few keys from a shard. */
import type { ByteString } from '../../base/bytes.js';
import { MAX_KEY_BYTES } from '../../base/limits.js';
import type { Op } from '../../base/op.js';
import { successorOf } from '../../protocol/key-page.js';
import { Kind } from '../../protocol/nodes.js';
import type { KeyDetail } from '../bucket/key-info.js';
import { type Bounds, type KeyRange, narrowed } from '../bucket/key-range.js';
import { describeKey } from '../bucket/key-reads.js';
import type { Shard } from '../bucket/shards.js';
import type { Session } from '../session.js';

/** A range that is taken from its low end or, in `reverse`, from its high one. */
export interface Span extends KeyRange {
  reverse: boolean;
}

const within = (span: Span, bounds: Bounds): Span => ({ ...narrowed(span, bounds), reverse: span.reverse });

/** The part of a span up to and including `name`, and the part beyond it. */
export const splitAt = (span: Span, name: ByteString): [Span, Span] =>
  span.reverse
    ? [within(span, { gte: name }), within(span, { lt: name })]
    : [within(span, { lte: name }), within(span, { gt: name })];

/** The part of a span beyond all names that start with `prefix`. */
export const beyond = (span: Span, prefix: ByteString): Span =>
  within(span, span.reverse ? { lt: prefix } : { gte: successorOf(prefix) });

/** A name just outside the span, from which a page can start. A bound may be a byte longer than any name. */
function startOf({ from, below, reverse }: Span): ByteString | undefined {
  if (reverse) return below !== undefined && below.length > MAX_KEY_BYTES ? successorOf(below.slice(0, -1)) : below;
  if (from === '') return undefined;
  const last = from.charCodeAt(from.length - 1);
  return `${from.slice(0, -1)}${last === 0 ? '' : `${String.fromCharCode(last - 1)}\xff`}`.slice(0, MAX_KEY_BYTES);
}

/** The span's first `count` keys in this shard, or all if there are fewer. They are not of one instant. */
export function* firstKeys(session: Session, shard: Shard, span: Span, count: number): Op<KeyDetail[]> {
  const { from, below, reverse } = span;
  const keys: KeyDetail[] = [];
  let after = startOf(span);
  while (keys.length < count) {
    const page = yield* session.names.page(shard.node, { after, limit: count - keys.length, reverse, details: true });
    if (page.length === 0) break;
    for (const { name, entry, detail } of page) {
      if (reverse ? name < from : below !== undefined && name >= below) return keys;
      after = name;
      if (entry.kind !== Kind.file || name < from) continue;
      const key = detail === undefined ? yield* describeKey(session, shard, name) : { name, entry, detail };
      if (key !== undefined) keys.push(key);
    }
    yield* session.pause();
  }
  return keys;
}
