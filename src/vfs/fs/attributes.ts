/** Reading and changing an inode's attributes, as root does on Linux. */
import type { ByteString } from '../../base/bytes.js';
import { MAX_FILE_BYTES } from '../../base/limits.js';
import type { Op } from '../../base/op.js';
import { constants } from '../../base/platform/constants.js';
import { type Inode, Kind, SET_GID, SET_UID } from '../../protocol/nodes.js';
import { refusal } from '../refusals.js';
import type { Session } from '../session.js';
import { announce, existing, type Found, persistent, walk } from './paths.js';

export interface Status {
  ino: number;
  inode: Inode;
}

export interface AttributeChange {
  mode?: number;
  /** Either id may be absent; the set-id bits are dropped all the same. */
  owner?: { uid?: number; gid?: number };
  size?: number;
  atimeMs?: number;
  mtimeMs?: number;
}

/** Gives `undefined` where only the last name is missing, which spares the commonest probe an exception. */
export const statusAt = persistent(function* (
  session: Session,
  path: ByteString,
  last: 'follow' | 'link',
): Op<Status | undefined> {
  const place = yield* walk(session, path, last);
  if (place.entry === undefined) return undefined;
  const { entry } = existing(place);
  return { ino: entry.ino, inode: yield* session.files.stat(entry) };
});

/** Root may read and write anything, and execute what anyone may. */
export function* checkAccess(session: Session, path: ByteString, mode: number): Op {
  const status = yield* statusAt(session, path, 'follow');
  if (status === undefined) throw refusal('ENOENT');
  if (mode & constants.W_OK && session.readOnly) throw refusal('EROFS');
  const { kind, mode: permissions } = status.inode;
  if (mode & constants.X_OK && kind !== Kind.directory && (permissions & 0o111) === 0) throw refusal('EACCES');
}

export function* changeAttributes(session: Session, found: Found, change: AttributeChange): Op {
  const { entry } = found;
  const { owner, ...plain } = change;
  if (plain.size !== undefined) {
    if (entry.kind === Kind.directory) throw refusal('EISDIR');
    if (plain.size > MAX_FILE_BYTES) throw refusal('EFBIG');
  }
  if (owner === undefined || entry.kind !== Kind.file) yield* session.files.change(entry, { ...plain, ...owner });
  else yield* session.retrying(() => changeOwner(session, found, change));
  announce(session, 'change', found, entry.ino);
}

function* changeOwner({ files }: Session, { entry }: Found, { owner, ...plain }: AttributeChange): Op {
  const { mode } = yield* files.stat(entry);
  const dropped = mode & (mode & constants.S_IXGRP ? SET_UID | SET_GID : SET_UID);
  if (dropped !== 0) plain.mode = mode & ~dropped;
  yield* files.change(entry, { ...plain, ...owner, ifMode: mode });
}

export const changeAt = persistent(function* (
  session: Session,
  path: ByteString,
  last: 'follow' | 'link',
  change: AttributeChange,
): Op {
  yield* changeAttributes(session, existing(yield* walk(session, path, last)), change);
});
