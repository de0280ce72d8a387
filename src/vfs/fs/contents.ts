/** Whole files: read, write and copy. Small ones need no handle, and take one request or none. */
import type { ByteString } from '../../base/bytes.js';
import { assert, codeOf } from '../../base/errors.js';
import { BLOCK_BYTES, PIECE_BYTES } from '../../base/limits.js';
import type { Op } from '../../base/op.js';
import { constants } from '../../base/platform/constants.js';
import { type Inode, Kind, type NodeRef } from '../../protocol/nodes.js';
import { checkNotAborted, refusal } from '../refusals.js';
import type { Session } from '../session.js';
import { OpenFile } from './handles.js';
import { allowsWriting, createFile, durabilityOf, walkToOpen } from './opening.js';
import { announce, lostRace, persistent, persistently, walk } from './paths.js';
import { dataAfter, readToEnd, withVersion } from './versions.js';

const { O_RDONLY, O_WRONLY, O_CREAT, O_EXCL, O_TRUNC, O_APPEND } = constants;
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

/** Reads one version of the file, from the handle's position to the end. */
export function readRest(file: OpenFile, signal?: AbortSignal): Op<Buffer> {
  return file.readWith((session, node, start) => readToEnd(session, node, start, signal));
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
      // The file was removed or replaced during the read. Whatever has the name now is read through a handle, which
      // keeps it alive.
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
  yield* checkQuota(session, path, flags, data.length);
  // One sync at the end covers every piece.
  const unsynced = { flags: flags & ~(constants.O_SYNC | constants.O_DSYNC), mode, sizeBytes: data.length };
  yield* withFile(session, path, unsynced, (file) => writeTo(file, data, durabilityOf(flags) === 'synced', signal));
}

/** Refuses a tenant's whole file before the old one is truncated. All other errors are left for the opening to report. */
function* checkQuota(session: Session, path: ByteString, flags: number, size: number): Op {
  if (session.transport.tenant === undefined) return;
  try {
    const { dir, entry } = yield* walkToOpen(session, path, flags);
    yield* session.files.checkFits(entry ?? dir, size, (flags & (O_APPEND | O_TRUNC)) === O_APPEND);
  } catch (error) {
    if (codeOf(error) === 'EDQUOT') throw error;
  }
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

/** Copies one version's content and mode. Holes are not read, and runs of zeros become holes. */
export function* copyFile(session: Session, fromPath: ByteString, toPath: ByteString, exclusive: boolean): Op {
  if (yield* copyAtOnce(session, fromPath, toPath)) return;
  yield* withFile(session, fromPath, { flags: O_RDONLY, mode: 0 }, (source) =>
    copyTo(session, source, toPath, exclusive),
  );
}

/** A small file without holes goes to a new name in one request. False for any other copy. */
const copyAtOnce = persistent(function* (session: Session, fromPath: ByteString, toPath: ByteString): Op<boolean> {
  const source = (yield* walkToOpen(session, fromPath, O_RDONLY)).entry!;
  const { kind, mode, size, blocks, version } = yield* session.files.stat(source);
  if (kind !== Kind.file || size > Math.min(PIECE_BYTES, (blocks + 1) * BLOCK_BYTES)) return false;
  const place = yield* walk(session, toPath, 'name');
  const content = place.entry === undefined && !place.slash ? yield* session.files.readSmall(source) : undefined;
  if (content === undefined) return false;
  const after = yield* session.files.stat(source);
  if (after.version !== version || after.mode !== mode) return false;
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
  const { mode, blocks, size } = status.inode;
  yield* checkQuota(session, path, flags, size);
  yield* withFile(session, path, { flags, mode, sizeBytes: blocks * BLOCK_BYTES }, (target) =>
    overwrite(session, source.node, target),
  );
}

function* overwrite(session: Session, source: NodeRef, target: OpenFile): Op {
  if (source.ino === target.node.ino) return;
  // It starts again if the partition has recovered meanwhile, and so lost the held version.
  yield* session.retrying(() =>
    withVersion(session, source, (node, inode) => copyVersion(session, node, inode, target)),
  );
}

function* copyVersion(session: Session, source: NodeRef, inode: Inode, target: OpenFile): Op {
  const { size, mode, version } = inode;
  const before = (yield* target.status()).inode;
  if (before.size > 0 || before.mode !== mode) yield* target.change({ size: 0, mode });
  const buffer = Buffer.allocUnsafe(Math.min(size, COPY_BYTES));
  let writtenEnd = 0;
  for (let position = 0; ; ) {
    const stretches = yield* dataAfter(session, source, inode, position, COPY_BYTES);
    if (stretches.length === 0) break;
    for (const { start, end } of stretches) {
      const bytes = buffer.subarray(0, end - start);
      const count = yield* session.files.read(source, start, bytes, { version });
      assert(count === bytes.length, 'a held version keeps its size');
      for (let at = 0; at < count; at += PIECE_BYTES) {
        const [from, to] = withoutZeroBlocks(bytes, at, Math.min(count, at + PIECE_BYTES));
        if (from < to) writtenEnd = start + from + (yield* target.write([bytes.subarray(from, to)], start + from));
      }
      position = end;
      yield* session.pause();
    }
  }
  if (writtenEnd < size) yield* target.change({ size });
}

const ZERO_BLOCK = Buffer.alloc(BLOCK_BYTES);

/** Narrows a range that starts on a block, until neither its first block nor its last is all zeros. */
function withoutZeroBlocks(bytes: Buffer, start: number, end: number): [from: number, to: number] {
  const isZero = (from: number, to: number): boolean => bytes.compare(ZERO_BLOCK, 0, to - from, from, to) === 0;
  const lastBlockOf = (to: number): number => to - 1 - ((to - 1) % BLOCK_BYTES);
  let from = start;
  let to = end;
  while (from < to && isZero(lastBlockOf(to), to)) to = lastBlockOf(to);
  while (from + BLOCK_BYTES < to && isZero(from, from + BLOCK_BYTES)) from += BLOCK_BYTES;
  return [from, to];
}
