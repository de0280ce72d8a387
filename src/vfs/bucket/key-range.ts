/** A range of keys in byte order, however a caller has put it. */
import type { ByteString } from '../../base/bytes.js';
import { successorOf } from '../../protocol/key-page.js';

/** A key must meet all that are given. */
export type Bounds = Partial<Record<'prefix' | 'gt' | 'gte' | 'lt' | 'lte', ByteString>>;

/** From `from` on, and before `below` if there is one. */
export interface KeyRange {
  from: ByteString;
  below: ByteString | undefined;
}

export const EVERY_KEY: KeyRange = { from: '', below: undefined };

export function narrowed({ from, below }: KeyRange, { prefix, gt, gte, lt, lte }: Bounds): KeyRange {
  const justAfter = (name: ByteString | undefined): ByteString | undefined => (name === undefined ? name : `${name}\0`);
  const sorted = (...names: (ByteString | undefined)[]): ByteString[] =>
    names.filter((name) => name !== undefined).sort();
  return {
    from: sorted(from, prefix, gte, justAfter(gt)).at(-1)!,
    below: sorted(below, prefix ? successorOf(prefix) : undefined, lt, justAfter(lte)).at(0),
  };
}

export const isWithin = ({ from, below }: KeyRange, name: ByteString): boolean =>
  name >= from && (below === undefined || name < below);
