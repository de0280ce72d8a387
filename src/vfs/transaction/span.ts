/** A stretch of a bucket's keys, and reading the first few of one from a shard. */
import type { ByteString } from '../../base/bytes.js';
import { MAX_KEY_BYTES } from '../../base/limits.js';
import type { Op } from '../../base/op.js';
import { Kind } from '../../protocol/nodes.js';
import type { KeyDetail } from '../bucket/key-info.js';
import { describeKey } from '../bucket/key-reads.js';
import type { Shard } from '../bucket/shards.js';
import type { Session } from '../session.js';

/** The names at or after `from` and before `to`, taken from the low end or, in `reverse`, from the high one. */
export interface Span {
  from: ByteString;
  to: ByteString | undefined;
  reverse: boolean;
}

/** The least name above all that start with `prefix`, if there is one. */
export function pastPrefix(prefix: ByteString): ByteString | undefined {
  let length = prefix.length;
  while (prefix[length - 1] === '\xff') length--;
  if (length === 0) return undefined;
  return prefix.slice(0, length - 1) + String.fromCharCode(prefix.charCodeAt(length - 1) + 1);
}

/** The least name above this one. */
export const justAfter = (name: ByteString): ByteString =>
  (name.length < MAX_KEY_BYTES ? undefined : pastPrefix(name)) ?? `${name}\0`;

/** A name below this one, with few between them, if any. */
function shortlyBefore(name: ByteString): ByteString | undefined {
  if (name === '') return undefined;
  const last = name.charCodeAt(name.length - 1);
  return (
    name.slice(0, -1) +
    (last === 0 ? '' : `${String.fromCharCode(last - 1)}\xff`.slice(0, MAX_KEY_BYTES + 1 - name.length))
  );
}

export const isInSpan = ({ from, to }: Span, name: ByteString): boolean =>
  name >= from && (to === undefined || name < to);

/** The part of a span up to and including `name`, and the part beyond it. */
export function splitAt(span: Span, name: ByteString): [Span, Span] {
  if (span.reverse)
    return [
      { ...span, from: name },
      { ...span, to: name },
    ];
  return [
    { ...span, to: justAfter(name) },
    { ...span, from: justAfter(name) },
  ];
}

/** The span's first `count` keys in this shard, or all if there are fewer. They are not of one instant. */
export function* firstKeys(session: Session, shard: Shard, span: Span, count: number): Op<KeyDetail[]> {
  const { from, to, reverse } = span;
  const keys: KeyDetail[] = [];
  let after = reverse ? to : shortlyBefore(from);
  while (keys.length < count) {
    const page = yield* session.names.page(shard.node, { after, limit: count - keys.length, reverse, details: true });
    if (page.length === 0) break;
    for (const { name, entry, detail } of page) {
      if (reverse ? name < from : to !== undefined && name >= to) return keys;
      after = name;
      if (entry.kind !== Kind.file || name < from) continue;
      const key = detail === undefined ? yield* describeKey(session, shard, name) : { name, entry, detail };
      if (key !== undefined) keys.push(key);
    }
    yield* session.pause();
  }
  return keys;
}
