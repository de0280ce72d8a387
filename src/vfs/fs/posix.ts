/** The POSIX calls that make, remove and move names, each refusing what Linux refuses, in the same order. */
import type { ByteString } from '../../base/bytes.js';
import { codeOf } from '../../base/errors.js';
import { MAX_PATH_BYTES } from '../../base/limits.js';
import type { Op } from '../../base/op.js';
import type { QosLevels } from '../../base/settings.js';
import { Kind, type NodeRef } from '../../protocol/nodes.js';
import { partitionNamed } from '../placement/placing.js';
import { refusal } from '../refusals.js';
import type { Session } from '../session.js';
import {
  announce,
  type Edge,
  edgesTo,
  existing,
  lookUpLast,
  type Place,
  pathOf,
  persistent,
  reach,
  readTarget,
  walk,
} from './paths.js';

export interface NewDirectory {
  mode: number;
  partition?: string;
  qos?: QosLevels;
}

function* walkToVacancy(session: Session, path: ByteString, kind: Kind): Op<Place> {
  const place = yield* walk(session, path, 'name');
  if (place.entry !== undefined) throw refusal('EEXIST');
  if (place.slash && kind !== Kind.directory) throw refusal('ENOENT');
  return place;
}

export const makeDirectory = persistent(function* (
  session: Session,
  path: ByteString,
  wanted: NewDirectory,
): Op<NodeRef> {
  const place = yield* walkToVacancy(session, path, Kind.directory);
  const node = yield* session.names.create(place.dir, place.name, { ...wanted, kind: Kind.directory });
  announce(session, 'rename', place, node.ino);
  return node;
});

/**
 * Makes a directory and any missing parents, and gives the path of the first one made. The pin and the QoS go to the
 * last directory alone: its parents are shared with others. `danglingCode` is the error for a parent that is a
 * symlink to nothing, on which Node's sync and async forms disagree.
 */
export function* makeDirectories(
  session: Session,
  path: ByteString,
  wanted: NewDirectory,
  danglingCode = 'ENOTDIR',
): Op<ByteString | undefined> {
  const missing = [path];
  // A bad pin must be refused before any parent is made.
  if (wanted.partition !== undefined) partitionNamed(session.transport, wanted.partition);
  let first: ByteString | undefined;
  while (missing.length > 0) {
    const next = missing[missing.length - 1];
    try {
      yield* makeDirectory(session, next, missing.length === 1 ? wanted : { mode: wanted.mode });
      first ??= next;
    } catch (error) {
      const cut = next.lastIndexOf('/');
      if (codeOf(error) === 'ENOENT' && cut > 0) {
        missing.push(next.slice(0, cut));
        continue;
      }
      if (codeOf(error) !== 'EEXIST') throw error;
      const isParent = missing.length > 1;
      try {
        const { entry } = yield* reach(session, next);
        if (entry.kind !== Kind.directory) throw refusal(isParent ? 'ENOTDIR' : 'EEXIST');
      } catch (obstacle) {
        throw isParent && codeOf(obstacle) === 'ENOENT' ? refusal(danglingCode) : obstacle;
      }
    }
    missing.pop();
  }
  return first;
}

const RMDIR_REFUSALS = { dot: 'EINVAL', dotdot: 'ENOTEMPTY', root: 'EBUSY' };

export function checkRemovable(place: Place): void {
  if (place.ending !== 'name') throw refusal(RMDIR_REFUSALS[place.ending]);
}

export const removeDirectory = persistent(function* (session: Session, path: ByteString): Op {
  const place = yield* walk(session, path, 'name');
  checkRemovable(place);
  const { entry } = existing(place);
  if (entry.kind !== Kind.directory) throw refusal('ENOTDIR');
  yield* session.names.remove(place.dir, place.name, entry);
  announce(session, 'rename', place, entry.ino);
});

export const unlink = persistent(function* (session: Session, path: ByteString): Op {
  const place = existing(yield* walk(session, path, 'name'));
  if (place.entry.kind === Kind.directory) throw refusal('EISDIR');
  yield* session.names.remove(place.dir, place.name, place.entry);
  announce(session, 'rename', place, place.entry.ino);
});

function passesThrough(trail: readonly Edge[], node: NodeRef): boolean {
  return trail.some((edge) => edge.entry.ino === node.ino);
}

export const rename = persistent(function* (session: Session, fromPath: ByteString, toPath: ByteString): Op {
  const from = yield* walk(session, fromPath, 'parent');
  const to = yield* walk(session, toPath, 'parent');
  if (from.ending !== 'name' || to.ending !== 'name') throw refusal('EBUSY');
  const entry = yield* lookUpLast(session, from);
  if (entry === undefined) throw refusal('ENOENT');
  const replaced = yield* lookUpLast(session, to);
  const isDirectory = entry.kind === Kind.directory;
  if (!isDirectory && (from.slash || to.slash)) throw refusal('ENOTDIR');
  if (passesThrough(to.trail, entry)) throw refusal('EINVAL');
  if (replaced !== undefined) {
    if (passesThrough(from.trail, replaced)) throw refusal('ENOTEMPTY');
    if (replaced.ino === entry.ino) {
      // Two names of one file are left as they are, but a file that was renamed between the lookups looks the same.
      if (from.dir.ino !== to.dir.ino || from.name !== to.name) yield* session.names.confirm([from, to], entry.ino);
      return;
    }
    if (isDirectory !== (replaced.kind === Kind.directory)) throw refusal(isDirectory ? 'ENOTDIR' : 'EISDIR');
  }
  // While the names along both paths are unchanged, the new parent is not below the directory that moves, so no cycle
  // can form.
  const edges = isDirectory && from.dir.ino !== to.dir.ino ? [...from.trail, ...to.trail] : [];
  const guards = new Map(
    edges.map(({ dir, name, entry: { ino } }) => [`${dir.ino}/${ino}/${name}`, { dir, name, ino }]),
  );
  yield* session.names.rename({
    fromDir: from.dir,
    fromName: from.name,
    entry,
    toDir: to.dir,
    toName: to.name,
    replaced,
    guards: [...guards.values()],
  });
  announce(session, 'rename', from, entry.ino);
  announce(session, 'rename', to, replaced?.ino ?? entry.ino);
});

export const link = persistent(function* (session: Session, existingPath: ByteString, newPath: ByteString): Op {
  const from = existing(yield* walk(session, existingPath, 'link'));
  const { entry } = from;
  const place = yield* walkToVacancy(session, newPath, Kind.file);
  if (entry.kind === Kind.directory) throw refusal('EPERM');
  yield* session.names.link(place.dir, place.name, from);
  announce(session, 'rename', place, entry.ino);
});

export const symlink = persistent(function* (session: Session, target: ByteString, path: ByteString): Op {
  if (target.length === 0) throw refusal('ENOENT');
  if (target.length >= MAX_PATH_BYTES) throw refusal('ENAMETOOLONG');
  const place = yield* walkToVacancy(session, path, Kind.symlink);
  const content = Buffer.from(target, 'latin1');
  const node = yield* session.names.create(place.dir, place.name, { kind: Kind.symlink, mode: 0o777, content });
  announce(session, 'rename', place, node.ino);
});

export const readLink = persistent(function* (session: Session, path: ByteString): Op<ByteString> {
  const { entry } = existing(yield* walk(session, path, 'link'));
  if (entry.kind !== Kind.symlink) throw refusal('EINVAL');
  return yield* readTarget(session, entry);
});

export const realPath = persistent(function* (session: Session, path: ByteString): Op<ByteString> {
  return pathOf(edgesTo(existing(yield* walk(session, path, 'follow'))));
});
