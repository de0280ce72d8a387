/** Changes to one file, whether asked for or posted. Each refuses before it changes anything. */
import { NO_BYTES } from '../../base/bytes.js';
import { coded } from '../../base/errors.js';
import { MAX_FILE_BYTES } from '../../base/limits.js';
import { INLINE_BYTES, serialOf } from '../../format/records.js';
import { Action, type IntakeEntry } from '../../journal/intake-entry.js';
import { nodeError } from '../../protocol/frames.js';
import type { Reply, Request } from '../../protocol/messages.js';
import { InodeFlag, Kind } from '../../protocol/nodes.js';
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
  inode.version = ++storage.version;
}

/** Its caller has numbered the file, and has seen that the name is free. */
export function createPosted(state: State, { ino, place: dir, name, mode, data, timeMs }: IntakeEntry): void {
  const { inodes, storage } = state;
  const { policy } = inodes.directory(dir).inode;
  const recordBytes = name.length + policy.length + Math.min(data.length, INLINE_BYTES);
  state.space.admit({ steps: 1, dataBlocks: blocksForValue(data.length), recordBytes }, false);
  const file = { ino, inode: newInode(Kind.file, mode, policy, timeMs, state.owner), body: NO_BYTES };
  file.inode.version = ++storage.version;
  storage.nextSerial = Math.max(storage.nextSerial, serialOf(ino) + 1);
  state.contents.write(file, 0, data);
  inodes.save(file);
  const entry = { partition: state.queries.partition, ino, kind: Kind.file, expiresAtMs: 0 };
  inodes.setEntry(dir, name, undefined, entry, timeMs);
}

function loadToChange(state: State, ino: number): StoredInode {
  state.locks.changeInode(ino);
  const file = state.inodes.load(ino);
  if (file.inode.nlink === 0 && !state.holds.has(ino)) throw nodeError('ESTALE', 'the file no longer exists', ino);
  return file;
}

export function write(state: State, request: Request<'write'>): Reply<'write'> {
  return writeTo(state, loadToChange(state, request.ino), request, state.queries.nowMs());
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
  inode.policy = policy ?? inode.policy;
  inode.ctimeMs = state.queries.nowMs();
  state.inodes.save(file);
  if (policy !== undefined) state.storage.cache.arena.endEpoch();
}
