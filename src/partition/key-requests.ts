/** The requests that read a bucket's keys together with their values. */
import { type PageSource, pageOfKeys, pageOfRange } from '../lookup/key-pages.js';
import type { Reply, Request } from '../protocol/messages.js';
import { Kind } from '../protocol/nodes.js';
import type { LiveState } from './engine.js';
import type { Caller } from './namespace/holds.js';
import { hold } from './requests.js';
import { head } from './version-reads.js';

const sourceOf = ({ queries, locks, inodes, contents }: LiveState): PageSource => ({
  queries,
  checkName: (dir, name) => locks.readName(dir, name),
  checkInode: (ino) => locks.readInode(ino),
  readBlocks: (ino, size) => contents.read(inodes.load(ino), 0, size, false),
});

export function getRange(state: LiveState, request: Request<'getRange'>): Reply<'getRange'> {
  state.locks.readDirectory(request.dir);
  return pageOfRange(sourceOf(state), request);
}

export function getKeys(state: LiveState, request: Request<'getKeys'>): Reply<'getKeys'> {
  return pageOfKeys(sourceOf(state), request);
}

export function holdKey(state: LiveState, request: Request<'holdKey'>, caller: Caller): Reply<'holdKey'> {
  const found = head(state, request);
  if (found?.detail === undefined || found.entry.kind !== Kind.file) return found;
  hold(state, caller, { ino: found.entry.ino, holdsVersion: true });
  return { ...found, entry: { ...found.entry, partition: state.queries.partition } };
}
