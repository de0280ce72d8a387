/** The requests whose answers have several parts, all of which must come from one version of a file. */
import { PREFIX_BYTES, RecordKey, RecordType } from '../format/records.js';
import { nodeError } from '../protocol/frames.js';
import type { Reply, Request } from '../protocol/messages.js';
import type { State } from './state.js';

const PAGE_WINDOWS = 1024;
const prefix = new RecordKey();
const first = new RecordKey();

export function head({ locks, queries }: State, { dir, name }: Request<'head'>): Reply<'head'> {
  locks.readName(dir, name);
  const entry = queries.lookup(dir, name);
  if (entry === undefined) return undefined;
  locks.readInode(entry.ino);
  const at = queries.findInode(entry.ino);
  if (at < 0) return { entry };
  return { entry: { ...entry, partition: queries.partition }, detail: queries.describe(entry.ino, at) };
}

/** A held version has the file's present windows, except for those changed since, which it keeps itself. */
export function windows({ contents, queries }: State, { ino, version, from }: Request<'windows'>): Reply<'windows'> {
  const snapshot = contents.snapshots.find(ino, version);
  if (snapshot === undefined && queries.stat(ino).version !== version)
    throw nodeError('ESTALE', 'that version of the file is gone', ino);
  const found = new Set(from === 0 ? [0] : []);
  queries.scan(
    prefix.start(ino, RecordType.window),
    (key) => found.add(queries.tree.view.getUint32(key + PREFIX_BYTES)).size < PAGE_WINDOWS,
    first.start(ino, RecordType.window).index(from),
  );
  for (const index of snapshot?.windows.keys() ?? []) if (index >= from) found.add(index);
  return [...found].sort((a, b) => a - b).slice(0, PAGE_WINDOWS);
}
