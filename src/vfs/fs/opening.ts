/** What `open` does with a path and its flags, shared by handles and by the calls that need none. */
import type { ByteString } from '../../base/bytes.js';
import { codeOf } from '../../base/errors.js';
import type { Op } from '../../base/op.js';
import { constants } from '../../base/platform/constants.js';
import { type Durability, Kind } from '../../protocol/nodes.js';
import { refusal } from '../refusals.js';
import type { Session } from '../session.js';
import { announce, existing, type Found, type LastName, type Place, walk } from './paths.js';

const { O_CREAT, O_EXCL, O_TRUNC, O_NOFOLLOW, O_DIRECTORY, O_RDONLY, O_WRONLY, O_RDWR, O_SYNC, O_DSYNC } = constants;
const ACCESS_MODE = 3;

export function allowsReading(flags: number): boolean {
  return (flags & ACCESS_MODE) === O_RDONLY || (flags & ACCESS_MODE) === O_RDWR;
}

export function allowsWriting(flags: number): boolean {
  return (flags & ACCESS_MODE) === O_WRONLY || (flags & ACCESS_MODE) === O_RDWR;
}

export function durabilityOf(flags: number): Durability {
  return flags & (O_SYNC | O_DSYNC) ? 'synced' : 'written';
}

function lastNameOf(flags: number): LastName {
  if (flags & O_CREAT) return flags & (O_EXCL | O_NOFOLLOW) ? 'name' : 'create';
  return flags & O_NOFOLLOW ? 'link' : 'follow';
}

/** Walks to what the flags allow to be opened. The place is empty only if the file is to be created. */
export function* walkToOpen(session: Session, path: ByteString, flags: number): Op<Place> {
  if (flags & O_CREAT && flags & O_DIRECTORY) throw refusal('EINVAL');
  const place = yield* walk(session, path, flags & O_CREAT && path.endsWith('/') ? 'create' : lastNameOf(flags));
  if (flags & O_CREAT) {
    if (place.slash) throw refusal('EISDIR');
    if (place.entry === undefined) return place;
    if (flags & O_EXCL) throw refusal('EEXIST');
  }
  const { kind } = existing(place).entry;
  const changes = (flags & (ACCESS_MODE | O_TRUNC)) !== 0;
  if (flags & O_DIRECTORY && kind !== Kind.directory) throw refusal('ENOTDIR');
  if (kind === Kind.symlink) throw refusal('ELOOP');
  if (kind === Kind.directory && (changes || flags & O_CREAT)) throw refusal('EISDIR');
  if (changes && session.readOnly) throw refusal('EROFS');
  return place;
}

/** Creates a file at an empty place. Losing the name to another caller is a reason to walk again, unless O_EXCL. */
export function* createFile(
  session: Session,
  place: Place,
  flags: number,
  file: { mode: number; content?: Uint8Array; hold?: boolean; sizeBytes?: number },
): Op<Found> {
  try {
    const { partition, ino } = yield* session.names.create(place.dir, place.name, {
      kind: Kind.file,
      mode: file.mode,
      content: file.content,
      hold: file.hold,
      sizeBytes: file.sizeBytes,
      durability: durabilityOf(flags),
    });
    place.entry = { partition, ino, kind: Kind.file, expiresAtMs: 0 };
    announce(session, 'rename', place, ino);
    return place as Found;
  } catch (error) {
    throw codeOf(error) === 'EEXIST' && !(flags & O_EXCL) ? refusal('EAGAIN') : error;
  }
}
