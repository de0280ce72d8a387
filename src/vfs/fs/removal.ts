/** Removes a tree in bounded memory, a page of names at a time, with all of a page's requests in flight together. */
import type { ByteString } from '../../base/bytes.js';
import { codeOf } from '../../base/errors.js';
import { type Op, spawn, waitAll } from '../../base/op.js';
import { Kind } from '../../protocol/nodes.js';
import { listPage } from '../listing.js';
import { refusal } from '../refusals.js';
import type { Session } from '../session.js';
import { announce, type Edge, edgesTo, existing, persistent, walk } from './paths.js';
import { checkRemovable } from './posix.js';

const PAGE_ENTRIES = 64;

/** Removes whatever has this name, and all below it. It is no error if another caller gets there first. */
export const removeTree = persistent(function* (session: Session, path: ByteString): Op {
  const place = yield* walk(session, path, 'name');
  checkRemovable(place);
  if (place.entry === undefined) return;
  const trail = edgesTo(existing(place));
  const depth = trail.length;
  while (trail.length >= depth) {
    const edge = trail[trail.length - 1];
    const occupied = edge.entry.kind === Kind.directory ? yield* clear(session, trail) : undefined;
    if (occupied !== undefined) trail.push(occupied);
    else {
      trail.pop();
      // Names that were made during the removal leave the directory not empty: start again, after a back-off.
      if (!(yield* removeEdge(session, trail, edge))) throw refusal('EAGAIN');
    }
  }
});

/** Empties the directory at the end of the trail, or stops at the first subdirectory that has names in it. */
function* clear(session: Session, trail: Edge[]): Op<Edge | undefined> {
  const dir = trail[trail.length - 1].entry;
  let after: ByteString | undefined;
  for (;;) {
    const page = yield* listPage(session, dir, after, PAGE_ENTRIES);
    if (page.length === 0) return undefined;
    yield* checkTrail(session, trail);
    const removals = [];
    let occupied: Edge | undefined;
    for (const entry of page) {
      const edge = { dir, name: entry.name, entry };
      if (entry.kind === Kind.directory && (yield* listPage(session, entry, undefined, 1)).length > 0) {
        occupied = edge;
        break;
      }
      removals.push(spawn(removeEdge(session, trail, edge)));
    }
    yield* waitAll(removals);
    yield* session.pause();
    if (occupied !== undefined) return occupied;
    after = page[page.length - 1].name;
  }
}

/** A directory that was renamed away, perhaps out of the session's root, is no longer part of the tree. */
function* checkTrail(session: Session, trail: readonly Edge[]): Op {
  for (const { dir, name, entry } of trail) {
    if ((yield* session.names.lookup(dir, name))?.ino !== entry.ino) throw refusal('EAGAIN');
  }
}

/** Gives whether the name is known to be gone. */
function* removeEdge(session: Session, trail: Edge[], edge: Edge): Op<boolean> {
  try {
    yield* session.names.remove(edge.dir, edge.name, edge.entry);
  } catch (error) {
    const code = codeOf(error);
    if (code === 'ENOENT') return true;
    if (code === 'ENOTEMPTY' || code === 'EAGAIN' || code === 'ESTALE') return false;
    throw error;
  }
  announce(session, 'rename', { trail, ...edge, ending: 'name', slash: false }, edge.entry.ino);
  return true;
}
