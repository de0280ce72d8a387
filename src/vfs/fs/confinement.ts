/**
 * Makes sure that a walk in a view did not look into a directory while that directory was outside the view.
 *
 * A walk takes one step at a time, and between two steps a directory that it has entered can be renamed away, be given
 * other contents, and even be renamed back. So the walk counts only if all its steps were true at one instant.
 */
import type { ByteString } from '../../base/bytes.js';
import { type Op, spawn, waitAll } from '../../base/op.js';
import type { CacheReader } from '../../lookup/cache-reader.js';
import type { Entry, NodeRef } from '../../protocol/nodes.js';
import { refusal } from '../refusals.js';
import type { Session } from '../session.js';

/** A partition's epoch, read before a lookup. If it is unchanged later, no directory there was renamed or removed. */
export interface Witness {
  cache: CacheReader;
  epoch: number;
}

interface Lookup {
  dir: NodeRef;
  name: ByteString;
  entry: Entry | undefined;
  witness?: Witness;
}

export function witnessFor({ transport }: Session, dir: NodeRef): Witness | undefined {
  const cache = transport.cache(dir.partition);
  return cache && { cache, epoch: cache.epoch() };
}

export function isUndisturbed({ transport }: Session, trail: readonly Lookup[]): boolean {
  for (const { dir, witness } of trail) {
    if (witness === undefined || witness.cache !== transport.cache(dir.partition)) return false;
    if (witness.cache.epoch() !== witness.epoch) return false;
  }
  return true;
}

/** Repeats the lookups between two looks at the directories' versions, which a rename raises. EAGAIN if any differs. */
export function* confirm({ files, names }: Session, trail: readonly Lookup[], last: Lookup): Op {
  const directories = () => waitAll(trail.map(({ entry }) => spawn(files.stat(entry!))));
  const lookups = [...trail, last];
  const before = yield* directories();
  const entries = yield* waitAll(lookups.map(({ dir, name }) => spawn(names.lookup(dir, name))));
  const after = yield* directories();
  const stood = before.every(({ version }, index) => version === after[index].version);
  if (!stood || lookups.some(({ entry }, index) => entry?.ino !== entries[index]?.ino)) throw refusal('EAGAIN');
}
