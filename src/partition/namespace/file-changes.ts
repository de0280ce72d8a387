/** Changes to one file, whether asked for or posted. Each refuses before it changes anything. */
import { type ByteString, NO_BYTES } from '../../base/bytes.js';
import { coded } from '../../base/errors.js';
import { MAX_FILE_BYTES } from '../../base/limits.js';
import { INLINE_BYTES, serialOf } from '../../format/records.js';
import { Action, type IntakeEntry } from '../../journal/intake-entry.js';
import { nodeError } from '../../protocol/frames.js';
import type { Reply, Request } from '../../protocol/messages.js';
import { InodeFlag, Kind } from '../../protocol/nodes.js';
import { accountsOf, hasAccounts, withoutAccounts } from '../../qos/policy.js';
import type { State } from '../state.js';
import type { StoredInode } from './held-versions.js';
import { newInode } from './inodes.js';
import { blocksForValue, blocksForWrite } from './space.js';

export const isDirectory = (): Error => coded('EISDIR', 'it is a directory');

function checkSize(size: number): void {
  if (size > MAX_FILE_BYTES) throw coded('EFBIG', `a file can have at most ${MAX_FILE_BYTES} bytes`);
}

function noteChange({ storage }: State, { inode }: StoredInode, nowMs: number): void {
  inode.mtimeMs = inode.ctimeMs = nowMs;
  inode.version = storage.counters.takeVersions(1);
}

/** Gives a file its whole content and metadata, and saves it. It is how every file begins, and what a put does. */
export function fillFile(
  { contents, inodes }: State,
  file: StoredInode,
  content: Uint8Array,
  metadata: ByteString,
  version: number,
): void {
  contents.resize(file, 0);
  contents.write(file, 0, content);
  inodes.setMetadata(file, metadata);
  file.inode.version = version;
  inodes.save(file);
}

/** A posted `create`. Its caller has numbered the file, and has seen that the name is free. */
export function createPosted(state: State, { ino, place: dir, name, mode, data, timeMs }: IntakeEntry): void {
  const { policy } = state.inodes.directory(dir).inode;
  const request = { dir, name, kind: Kind.file, mode, flags: 0, shards: 0, policy, content: data, metadata: '' };
  createAs(state, request, ino, timeMs);
  state.storage.counters.noteSerialTaken(serialOf(ino));
}

/** Gives a `create` its directory's accounts, whatever its caller saw, and admits it to them. */
export function admitCreate({ inodes, quotas }: State, request: Request<'create'>): void {
  const { dir, content } = request;
  const inherited = dir === 0 ? request.policy : inodes.directory(dir).inode.policy;
  if (!hasAccounts(inherited)) return;
  request.policy = accountsOf(inherited) + withoutAccounts(request.policy);
  quotas.admitChange(0, undefined, { policy: request.policy, size: content.length, nlink: dir === 0 ? 0 : 1 });
}

function admitSize({ quotas }: State, { ino, inode }: StoredInode, size: number): void {
  checkSize(size);
  if (size > inode.size) quotas.admitChange(ino, inode, { ...inode, size });
}

export function createAs(
  state: State,
  request: Omit<Request<'create'>, 'hold' | 'synced'>,
  ino: number,
  nowMs: number,
): number {
  const { inodes, queries, storage } = state;
  const { dir, name, kind, content, metadata, policy } = request;
  const staged = dir === 0;
  const recordBytes = name.length + metadata.length + policy.length + Math.min(content.length, INLINE_BYTES);
  state.space.admit({ steps: 1, dataBlocks: blocksForValue(content.length), recordBytes }, false);
  const inode = newInode(kind, request.mode, policy, nowMs, state.owner);
  inode.flags = (request.flags & InodeFlag.keyed) | (staged ? InodeFlag.staged : 0);
  inode.shards = request.shards;
  inode.nlink = staged ? 0 : 1;
  fillFile(state, { ino, inode, body: NO_BYTES }, content, metadata, storage.counters.takeVersions(1));
  if (staged) inodes.setOrphan(ino, true);
  else inodes.setEntry(dir, name, undefined, { partition: queries.partition, ino, kind, expiresAtMs: 0 }, nowMs);
  return ino;
}

function loadToChange(state: State, ino: number): StoredInode {
  state.locks.changeInode(ino);
  const file = state.inodes.load(ino);
  if (file.inode.nlink === 0 && !state.holds.has(ino)) throw nodeError('ESTALE', 'the file no longer exists', ino);
  return file;
}

export function write(state: State, request: Request<'write'>): Reply<'write'> {
  const { position, data, truncate } = request;
  const file = loadToChange(state, request.ino);
  const { policy, size, kind } = file.inode;
  if (hasAccounts(policy) && data.length > 0 && kind !== Kind.directory)
    admitSize(state, file, (position ?? (truncate ? 0 : size)) + data.length);
  return writeTo(state, file, request, state.queries.nowMs());
}

/** No lock can have come before it, though one that came after it may outlive a recovery. */
export function writePosted(state: State, { action, ino, place, data, timeMs }: IntakeEntry): void {
  const position = action === Action.append ? undefined : place;
  writeTo(state, state.inodes.load(ino), { position, data, truncate: action === Action.replace }, timeMs);
}

function writeTo(
  state: State,
  file: StoredInode,
  { position, data, truncate }: Pick<Request<'write'>, 'position' | 'data' | 'truncate'>,
  nowMs: number,
): number {
  if (file.inode.kind === Kind.directory) throw isDirectory();
  const start = position ?? (truncate ? 0 : file.inode.size);
  checkSize(start + data.length);
  if (data.length === 0 && !truncate) return start;
  const dataBlocks = data.length === 0 ? 0 : blocksForWrite(data.length);
  state.space.admit({ steps: 1, dataBlocks, recordBytes: Math.min(data.length, INLINE_BYTES) }, data.length === 0);
  if (truncate) state.contents.resize(file, 0);
  state.contents.write(file, start, data);
  noteChange(state, file, nowMs);
  state.inodes.save(file);
  return start + data.length;
}

export function change(state: State, request: Request<'change'>): void {
  const { size, policy, keyed } = request;
  const file = loadToChange(state, request.ino);
  const { inode } = file;
  if (size !== undefined && inode.kind === Kind.directory) throw isDirectory();
  if ((request.ifMode ?? inode.mode) !== inode.mode || (request.ifPolicy ?? inode.policy) !== inode.policy)
    throw coded('EAGAIN', 'the attributes changed meanwhile');
  checkSize(size ?? 0);
  if (hasAccounts(inode.policy)) admitSize(state, file, size ?? 0);
  const grows = (size ?? 0) > inode.size || (policy?.length ?? 0) > inode.policy.length;
  state.space.admit({ steps: 1, dataBlocks: size ? 1 : 0, recordBytes: 0 }, !grows);
  if (size !== undefined) {
    state.contents.resize(file, size);
    noteChange(state, file, state.queries.nowMs());
  }
  if (keyed !== undefined) inode.flags = keyed ? inode.flags | InodeFlag.keyed : inode.flags & ~InodeFlag.keyed;
  inode.mode = (request.mode ?? inode.mode) & 0o7777;
  inode.uid = request.uid ?? inode.uid;
  inode.gid = request.gid ?? inode.gid;
  inode.atimeMs = request.atimeMs ?? inode.atimeMs;
  inode.mtimeMs = request.mtimeMs ?? inode.mtimeMs;
  // An inode may be given other accounts, and never leaves them.
  if (policy !== undefined) inode.policy = hasAccounts(policy) ? policy : accountsOf(inode.policy) + policy;
  inode.ctimeMs = state.queries.nowMs();
  state.inodes.save(file);
  if (policy !== undefined) state.storage.cache.arena.endEpoch();
}
