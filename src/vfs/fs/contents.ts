/** Whole files: read, write and copy. Small ones need no handle, and take one request or none. */
import { constants } from 'node:fs';
import type { ByteString } from '../../base/bytes.js';
import { BLOCK_BYTES, PIECE_BYTES } from '../../base/limits.js';
import type { Op } from '../../base/op.js';
import { Kind } from '../../protocol/nodes.js';
import { checkNotAborted, refusal } from '../refusals.js';
import type { Session } from '../session.js';
import type { Status } from './attributes.js';
import { OpenFile } from './handles.js';
import { allowsWriting, createFile, durabilityOf, walkToOpen } from './opening.js';
import { announce, lostRace, persistent, persistently, walk } from './paths.js';

const { O_RDONLY, O_WRONLY, O_CREAT, O_EXCL, O_TRUNC, O_APPEND } = constants;
/** Node's limit on `readFile`. */
const MAX_WHOLE_BYTES = 2 ** 31 - 1;
const COPY_BYTES = 4 * PIECE_BYTES;

export interface WholeFile {
  flags: number;
  mode: number;
  /** How much is about to be written, if that is known. */
  sizeBytes?: number;
  signal?: AbortSignal;
}

export function* withFile<T>(
  session: Session,
  path: ByteString,
  { flags, mode, sizeBytes }: WholeFile,
  action: (file: OpenFile) => Op<T>,
): Op<T> {
  const file = yield* OpenFile.open(session, path, flags, mode, sizeBytes);
  try {
    return yield* action(file);
  } finally {
    yield* file.close();
  }
}

/** Reads from the handle's position to the end. */
export function* readRest(file: OpenFile, signal?: AbortSignal): Op<Buffer> {
  checkNotAborted(signal);
  const { size } = (yield* file.status()).inode;
  if (size > MAX_WHOLE_BYTES) {
    throw Object.assign(new RangeError(`File size (${size}) is greater than 2 GiB`), { code: 'ERR_FS_FILE_TOO_LARGE' });
  }
  const bytes = Buffer.allocUnsafe(Math.max(0, size - file.position));
  const count = yield* file.read([bytes], null, bytes.length > 0 ? signal : undefined);
  return count === bytes.length ? bytes : bytes.subarray(0, count);
}

/** Gives `undefined` for a directory, which opens but cannot be read. */
export function* readWhole(session: Session, path: ByteString, options: WholeFile): Op<Buffer | undefined> {
  checkNotAborted(options.signal);
  if (options.flags === O_RDONLY) {
    try {
      const entry = (yield* walkToOpen(session, path, O_RDONLY)).entry!;
      if (entry.kind === Kind.directory) return undefined;
      const bytes = yield* session.files.readSmall(entry);
      if (bytes !== undefined) return bytes;
    } catch (error) {
      // The file went in mid-read. Whatever has the name now is read through a handle, which keeps it alive.
      if (!lostRace(error)) throw error;
    }
  }
  return yield* withFile(session, path, options, (file) => readUnlessDirectory(file, options.signal));
}

function* readUnlessDirectory(file: OpenFile, signal: AbortSignal | undefined): Op<Buffer | undefined> {
  return file.isDirectory ? undefined : yield* readRest(file, signal);
}

export function writeWhole(session: Session, path: ByteString, data: Uint8Array, options: WholeFile): Op {
  const isSmall = data.length <= PIECE_BYTES && allowsWriting(options.flags);
  return (isSmall ? writeAtOnce : writeThroughHandle)(session, path, data, options);
}

function* writeThroughHandle(session: Session, path: ByteString, data: Uint8Array, options: WholeFile): Op {
  const { flags, mode, signal } = options;
  checkNotAborted(signal);
  // One sync at the end covers every piece.
  const unsynced = { flags: flags & ~(constants.O_SYNC | constants.O_DSYNC), mode, sizeBytes: data.length };
  yield* withFile(session, path, unsynced, (file) => writeTo(file, data, durabilityOf(flags) === 'synced', signal));
}

/** Writes at the handle's position. */
export function* writeTo(file: OpenFile, data: Uint8Array, flush: boolean, signal?: AbortSignal): Op {
  if (data.length > 0) yield* file.write([data], null, signal);
  if (flush) yield* file.sync();
}

const writeAtOnce = persistent(function* (
  session: Session,
  path: ByteString,
  data: Uint8Array,
  options: WholeFile,
): Op {
  const { flags, mode } = options;
  checkNotAborted(options.signal);
  const place = yield* walkToOpen(session, path, flags);
  const truncate = (flags & O_TRUNC) !== 0;
  if (place.entry === undefined) {
    yield* createFile(session, place, flags, { mode, content: data });
    if (data.length === 0) return;
  } else if (data.length > 0 || truncate) {
    const position = flags & O_APPEND && !truncate ? 'append' : 0;
    yield* session.files.write(place.entry, position, data, { truncate, durability: durabilityOf(flags), posts: true });
  } else {
    if (durabilityOf(flags) === 'synced') yield* session.files.sync(place.entry);
    return;
  }
  announce(session, 'change', place, place.entry!.ino);
});

/** Copies content and mode. Runs of zeros become holes, so a sparse file stays sparse. */
export function* copyFile(session: Session, fromPath: ByteString, toPath: ByteString, exclusive: boolean): Op {
  if (yield* copyAtOnce(session, fromPath, toPath)) return;
  yield* withFile(session, fromPath, { flags: O_RDONLY, mode: 0 }, (source) =>
    copyTo(session, source, toPath, exclusive),
  );
}

/** A small file without holes goes to a new name in one request. False for any other copy. */
const copyAtOnce = persistent(function* (session: Session, fromPath: ByteString, toPath: ByteString): Op<boolean> {
  const source = (yield* walkToOpen(session, fromPath, O_RDONLY)).entry!;
  const { kind, mode, size, blocks } = yield* session.files.stat(source);
  if (kind !== Kind.file || size > Math.min(PIECE_BYTES, (blocks + 1) * BLOCK_BYTES)) return false;
  const place = yield* walk(session, toPath, 'name');
  const content = place.entry === undefined && !place.slash ? yield* session.files.readSmall(source) : undefined;
  if (content?.length !== size) return false;
  yield* createFile(session, place, O_CREAT, { mode, content });
  announce(session, 'change', place, place.entry!.ino);
  return true;
});

function* copyTo(session: Session, source: OpenFile, path: ByteString, exclusive: boolean): Op {
  const status = yield* source.status();
  const flags = O_WRONLY | O_CREAT | (exclusive ? O_EXCL : 0);
  if (source.isDirectory) {
    yield* persistently(session, () => walkToOpen(session, path, flags));
    throw refusal('EISDIR');
  }
  const { mode, blocks } = status.inode;
  yield* withFile(session, path, { flags, mode, sizeBytes: blocks * BLOCK_BYTES }, (target) =>
    overwrite(session, source, status, target),
  );
}

function* overwrite(session: Session, source: OpenFile, { ino, inode }: Status, target: OpenFile): Op {
  const before = yield* target.status();
  if (before.ino === ino) return;
  if (before.inode.size > 0 || before.inode.mode !== inode.mode) yield* target.change({ size: 0, mode: inode.mode });
  yield* copyBytes(session, source, target, inode.size);
}

let zeros: Buffer | undefined;

function* copyBytes(session: Session, source: OpenFile, target: OpenFile, sizeBytes: number): Op {
  zeros ??= Buffer.alloc(PIECE_BYTES);
  const buffer = Buffer.allocUnsafe(Math.min(sizeBytes, COPY_BYTES));
  let at = 0;
  let writtenEnd = 0;
  while (at < sizeBytes) {
    const count = yield* source.read([buffer], at);
    if (count === 0) break;
    for (let from = 0; from < count; from += PIECE_BYTES) {
      const piece = buffer.subarray(from, Math.min(count, from + PIECE_BYTES));
      if (piece.compare(zeros, 0, piece.length) === 0) continue;
      writtenEnd = at + from + (yield* target.write([piece], at + from));
    }
    at += count;
    yield* session.pause();
  }
  if (writtenEnd < at) yield* target.change({ size: at });
}
