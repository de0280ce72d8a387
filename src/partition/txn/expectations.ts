/** Checks that what a transaction has read is still so: one key, range or file at a time. */
import { coded } from '../../base/errors.js';
import { RecordKey, RecordType, readEntry, versionOfInode } from '../../format/records.js';
import { Kind } from '../../protocol/nodes.js';
import type { StepOf } from '../../protocol/steps.js';
import type { State } from '../state.js';

const stale = (what: string): Error => coded('ECONFLICT', `${what} that the transaction read has changed`);

const directory = new RecordKey();
const first = new RecordKey();
const end = new RecordKey();

export function expectVersion({ locks, queries }: State, ino: number, version: number): void {
  locks.readInode(ino);
  const at = queries.findInode(ino);
  if (at < 0 || versionOfInode(queries.tree.view, at) !== version) throw stale('a key');
}

export function expectKey(state: State, { dir, name, ino, version, expiresAtMs }: StepOf<'expectKey'>): void {
  state.locks.readName(dir.ino, name);
  const found = state.queries.lookup(dir.ino, name);
  const entry = found?.kind === Kind.file ? found : undefined;
  if ((entry?.ino ?? 0) !== ino || (entry?.expiresAtMs ?? 0) !== expiresAtMs) throw stale('a key');
  if (version !== 0) expectVersion(state, ino, version);
}

export function expectCount({ locks, queries }: State, { dir, from, to, count }: StepOf<'expectCount'>): void {
  const { view } = queries.tree;
  locks.readDirectory(dir.ino);
  queries.requireInode(dir.ino);
  const nowMs = queries.nowMs();
  end.start(dir.ino, RecordType.entry).name(to ?? '');
  let found = 0;
  queries.scan(
    directory.start(dir.ino, RecordType.entry),
    (key, keyLength, value, length) => {
      if (to !== undefined && end.compare(view, key, keyLength) <= 0) return false;
      const { kind, expiresAtMs } = readEntry(view, value, length);
      if (kind === Kind.file && (expiresAtMs === 0 || expiresAtMs > nowMs)) found++;
      return found <= count;
    },
    first.start(dir.ino, RecordType.entry).name(from),
  );
  if (found !== count) throw stale('a range');
}

/** No lock keeps a key from expiring, so every partition looks at the first such time among all that were read. */
export function expectNoExpiry({ queries }: State, untilMs: number): void {
  if (untilMs !== 0 && untilMs <= queries.nowMs()) throw stale('a key');
}
