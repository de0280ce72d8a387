/** What each request that stays on one partition does. A handler refuses before it changes anything. */
import { NO_BYTES } from '../base/bytes.js';
import { coded } from '../base/errors.js';
import { PIECE_BYTES } from '../base/limits.js';
import { INLINE_BYTES, RecordKey, RecordType } from '../format/records.js';
import { nodeError } from '../protocol/frames.js';
import type { Reply, Request } from '../protocol/messages.js';
import { InodeFlag, Kind } from '../protocol/nodes.js';
import { NO_PARTITION } from '../protocol/relocate.js';
import type { Put } from '../protocol/steps.js';
import { hasAccounts } from '../qos/policy.js';
import type { LiveState } from './engine.js';
import { admitCreate, createAs, isDirectory } from './namespace/file-changes.js';
import type { Caller } from './namespace/holds.js';
import { ONE_STEP } from './namespace/space.js';
import { admitSteps } from './quotas/charges.js';

export function list(state: LiveState, request: Request<'list'>): Reply<'list'> {
  state.locks.readDirectory(request.dir);
  const page = state.queries.list(request);
  for (const { entry, detail } of page) if (detail !== undefined) state.locks.readInode(entry.ino);
  return page;
}

export function get(state: LiveState, caller: Caller, { dir, name, start, end }: Request<'get'>): Reply<'get'> {
  state.locks.readName(dir, name);
  const entry = state.queries.lookup(dir, name);
  if (entry === undefined) return undefined;
  state.locks.readInode(entry.ino);
  const file = entry.kind === Kind.file ? state.inodes.find(entry.ino) : undefined;
  if (file === undefined) return { entry };
  const { size, version } = file.inode;
  const data = state.contents.read(file, start, end - start, false);
  if (Math.min(end, size) - start > PIECE_BYTES) {
    state.contents.snapshots.take(file);
    state.holds.add(caller, entry.ino, version);
  }
  return { entry: { ...entry, partition: state.queries.partition }, local: { size, version, data } };
}

export function read(state: LiveState, { ino, position, length, version, readahead }: Request<'read'>): Reply<'read'> {
  const snapshot = version === 0 ? undefined : state.contents.snapshots.find(ino, version);
  if (snapshot === undefined) state.locks.readInode(ino);
  const file = snapshot?.file ?? state.inodes.load(ino);
  if (version !== 0 && file.inode.version !== version)
    throw nodeError('ESTALE', 'that version of the file is gone', ino);
  if (file.inode.kind === Kind.directory) throw isDirectory();
  return { size: file.inode.size, data: state.contents.read(file, position, length, readahead, snapshot) };
}

export function locate({ contents }: LiveState, { ino, version, position }: Request<'locate'>): Reply<'locate'> {
  const snapshot = contents.snapshots.find(ino, version);
  return snapshot === undefined || snapshot.file.inode.size <= INLINE_BYTES
    ? NO_BYTES
    : contents.locate(snapshot, position);
}

export function hold(state: LiveState, caller: Caller, { ino, holdsVersion }: Request<'hold'>): Reply<'hold'> {
  state.locks.readInode(ino);
  const file = state.inodes.load(ino);
  // An orphan that nobody holds may be partly freed already.
  if (file.inode.nlink === 0 && !state.holds.has(ino)) throw nodeError('ESTALE', 'the file no longer exists', ino);
  if (holdsVersion) state.contents.snapshots.take(file);
  state.holds.add(caller, ino, holdsVersion ? file.inode.version : 0);
  return file.inode;
}

export function create(state: LiveState, caller: Caller, request: Request<'create'>): Reply<'create'> {
  const { dir, name, kind, content } = request;
  const staged = dir === 0;
  if (state.holds.sealed && staged) throw coded(NO_PARTITION, 'the partition has been removed');
  if (kind === Kind.directory && content.length > 0) throw isDirectory();
  if (!staged && state.steps.puts.claimName(dir, name, 0) !== undefined) throw coded('EEXIST', 'the name exists');
  admitCreate(state, request);
  const ino = createAs(state, request, state.inodes.newNumber(), state.queries.nowMs());
  if (staged || request.hold) state.holds.add(caller, ino, 0);
  return ino;
}

export function fill(state: LiveState, { ino, entries }: Request<'fill'>): void {
  if (!(state.inodes.directory(ino).inode.flags & InodeFlag.staged))
    throw coded('EINVAL', 'the directory is not staged');
  const recordBytes = entries.reduce((sum, { name }) => sum + 2 * name.length + 64, 0);
  state.space.admit({ steps: 2, dataBlocks: 0, recordBytes }, false);
  // The names go on expiring in the original, and here only once the copy has taken its place.
  for (const { name, entry } of entries) state.inodes.putEntry(ino, name, entry, false);
}

export function reserve(state: LiveState, { ino, blocks }: Request<'reserve'>): void {
  if (!state.holds.has(ino)) throw coded('EINVAL', 'the file is not held');
  state.contents.units.plan(ino, blocks);
}

export function seal({ queries, intents, holds, storage }: LiveState): Reply<'seal'> {
  if (storage.allocator.hasPins) throw coded('EBUSY', 'a snapshot has been taken of the partition meanwhile');
  let empty = intents.prepared.size + intents.decisions.size + queries.accounts({ from: 0, limit: 1 }).length === 0;
  for (let afterIno = 0; empty; ) {
    const page = queries.inventory({ afterIno, limit: Number.POSITIVE_INFINITY });
    if (page.length === 0) break;
    empty = page.every(({ inode }) => inode === undefined);
    afterIno = page[page.length - 1].ino;
  }
  holds.sealed = empty;
  return { empty, held: !holds.isEmpty || storage.frozen.any };
}

const forwardKey = new RecordKey();

/** With `unlessNamed`, a record that names need stays. */
export function forget(state: LiveState, ino: number, unlessNamed: boolean): void {
  const { tree } = state.storage;
  const at = tree.find(forwardKey.start(ino, RecordType.forward));
  if (at < 0 || state.holds.has(ino) || (unlessNamed && tree.bytes[at + 1] === 1)) return;
  state.space.admit(ONE_STEP, true);
  state.storage.delete(forwardKey);
}

/** A transaction of one `put` step. */
export function put(state: LiveState, request: Request<'put'>): Reply<'put'> {
  const { steps, storage, queries } = state;
  const { name, value, metadata, expiresAtMs, ifVersion, ifAbsent, policy } = request;
  const dir = { partition: queries.partition, ino: request.dir };
  const step: Put = {
    dir,
    name,
    value,
    staged: undefined,
    metadata,
    expiresAtMs,
    ifVersion,
    ifAbsent,
    remoteIno: 0,
    policy,
  };
  const found = steps.puts.checkPut(step);
  if (hasAccounts(policy) && value !== undefined) admitSteps(state, [{ type: 'put', ...step }]);
  state.space.admit(steps.puts.addPut({ steps: 1, dataBlocks: 0, recordBytes: 0 }, step), value === undefined);
  const version = storage.counters.takeVersions(1);
  steps.puts.applyPut(step, found, version, queries.nowMs());
  return { version, replacedIno: found.entry?.ino ?? 0 };
}
