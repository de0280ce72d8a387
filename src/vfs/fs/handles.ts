/** Open files, with their positions and the order of their calls, and the table that numbers them. */
import type { ByteString } from '../../base/bytes.js';
import { MAX_FILE_BYTES, PIECE_BYTES } from '../../base/limits.js';
import { Future, type Op, spawn, wait } from '../../base/op.js';
import { constants } from '../../base/platform/constants.js';
import { MISS } from '../../lookup/cache-reader.js';
import { Kind, type NodeRef } from '../../protocol/nodes.js';
import { Queue } from '../ordering.js';
import { checkNotAborted, refusal } from '../refusals.js';
import type { Session } from '../session.js';
import { type AttributeChange, changeAttributes, type Status } from './attributes.js';
import { allowsReading, allowsWriting, createFile, durabilityOf, walkToOpen } from './opening.js';
import { announce, type Found, persistently } from './paths.js';
import { ABORTABLE_BYTES } from './versions.js';

/** An offset in the file, or `null` for the handle's own position, which the call then advances. */
export type Position = number | null;

export class OpenFile {
  readahead: boolean;
  readonly #session: Session;
  readonly #found: Found;
  readonly #flags: number;
  /** A posted append does not say where it ended, which a handle that reads must know. */
  readonly #posts: boolean;
  readonly #queue = new Queue();
  #position = 0;
  /** Calls that run beside one another, which a close must also outlast. */
  #beside = 0;
  #idle: Future | undefined;

  private constructor(session: Session, found: Found, flags: number) {
    this.#session = session;
    this.#found = found;
    this.#flags = flags;
    this.#posts =
      allowsWriting(flags) &&
      durabilityOf(flags) === 'written' &&
      !(flags & constants.O_APPEND && allowsReading(flags));
    this.readahead = (flags & constants.O_DIRECT) === 0;
  }

  /** `sizeBytes` helps to place a new file whose size is known. */
  static open(session: Session, path: ByteString, flags: number, mode: number, sizeBytes?: number): Op<OpenFile> {
    return persistently(session, () => OpenFile.#open(session, path, flags, mode, sizeBytes));
  }

  static *#open(session: Session, path: ByteString, flags: number, mode: number, sizeBytes?: number): Op<OpenFile> {
    const place = yield* walkToOpen(session, path, flags);
    if (place.entry === undefined) {
      return new OpenFile(session, yield* createFile(session, place, flags, { mode, hold: true, sizeBytes }), flags);
    }
    const file = new OpenFile(session, place as Found, flags);
    yield* session.files.hold(place.entry);
    if (flags & constants.O_TRUNC) {
      try {
        yield* changeAttributes(session, place as Found, { size: 0 });
      } catch (error) {
        yield* file.close();
        throw error;
      }
    }
    return file;
  }

  get isDirectory(): boolean {
    return this.#found.entry.kind === Kind.directory;
  }

  get node(): NodeRef {
    return this.#found.entry;
  }

  get position(): number {
    return this.#position;
  }

  status(): Op<Status> {
    return this.#afterEarlierCalls(this.#status());
  }

  /** Fills the buffers in turn, up to the end of the file, and gives the bytes read. */
  read(targets: readonly Buffer[], position: Position, signal?: AbortSignal): Op<number> {
    const op = this.#read(targets, position, signal);
    return position === null ? this.#queue.run(op) : this.#afterEarlierCalls(op);
  }

  /** Lets `read` take the bytes from the handle's position on, in its turn, and moves the position past them. */
  readWith(read: (session: Session, node: NodeRef, start: number) => Op<Buffer>): Op<Buffer> {
    return this.#queue.run(this.#readWith(read));
  }

  /** As `read`, if that can be done at once from the cache. Otherwise it gives undefined, and `read` must be called. */
  readCached(target: Buffer, position: Position): number | undefined {
    const { entry } = this.#found;
    const session = this.#session;
    if (!session.isOpen || this.#queue.isBusy || entry.kind !== Kind.file || !allowsReading(this.#flags))
      return undefined;
    const start = position ?? this.#position;
    const cached =
      session.transport.cache(entry.partition)?.read(entry.ino, start, start + target.length, target) ?? MISS;
    if (cached === MISS) return undefined;
    if (position === null) this.#position += cached.length;
    return cached.length;
  }

  write(sources: readonly Uint8Array[], position: Position, signal?: AbortSignal): Op<number> {
    return this.#queue.run(this.#write(sources, position, signal));
  }

  get mayPost(): boolean {
    const session = this.#session;
    if (!this.#postsNow || !session.isOpen || this.#queue.isBusy) return false;
    return session.files.posting.intakeWriter(this.#found.entry.partition) !== undefined;
  }

  /** After `mayPost`: as `write`, if it can be posted at once. Otherwise it gives false, and `write` must be called. */
  post(source: Uint8Array, position: Position): boolean {
    const at = this.#flags & constants.O_APPEND ? 'append' : (position ?? this.#position);
    if (!this.#session.files.post(this.#found.entry, at, source, false)) return false;
    if (position === null) this.#position += source.length;
    if (source.length > 0) announce(this.#session, 'change', this.#found, this.#found.entry.ino);
    return true;
  }

  change(change: AttributeChange): Op {
    return this.#queue.run(this.#change(change));
  }

  sync(): Op {
    return this.#afterEarlierCalls(this.#session.files.sync(this.#found.entry));
  }

  *close(): Op {
    yield* this.#afterEarlierCalls(nothing());
    if (this.#beside > 0) {
      this.#idle = new Future();
      yield* wait(this.#idle);
    }
    // Requests are served in order, so this client's next one finds the file released.
    spawn(this.#session.files.release(this.#found.entry));
  }

  /** A post would overtake the reads that are under way. */
  get #postsNow(): boolean {
    return this.#posts && this.#beside === 0;
  }

  /** Sees every earlier change made through this handle, without holding up later ones. */
  *#afterEarlierCalls<T>(op: Op<T>): Op<T> {
    this.#beside++;
    try {
      if (this.#queue.isBusy) yield* this.#queue.run(nothing());
      return yield* op;
    } finally {
      if (--this.#beside === 0) this.#idle?.resolve();
    }
  }

  *#status(): Op<Status> {
    const { entry } = this.#found;
    return { ino: entry.ino, inode: yield* this.#session.files.stat(entry) };
  }

  *#read(targets: readonly Buffer[], position: Position, signal: AbortSignal | undefined): Op<number> {
    const { entry } = this.#found;
    if (!allowsReading(this.#flags)) throw refusal('EBADF');
    if (entry.kind === Kind.directory) throw refusal('EISDIR');
    const start = position ?? this.#position;
    let at = start;
    for (const target of signal === undefined ? targets : targets.flatMap(abortableParts)) {
      if (at >= MAX_FILE_BYTES) break;
      checkNotAborted(signal);
      const count = yield* this.#session.files.read(entry, at, target, { readahead: this.readahead });
      at += count;
      if (position === null) this.#position = at;
      if (count < target.length) break;
    }
    return at - start;
  }

  *#readWith(read: Parameters<OpenFile['readWith']>[0]): Op<Buffer> {
    if (!allowsReading(this.#flags)) throw refusal('EBADF');
    if (this.isDirectory) throw refusal('EISDIR');
    const bytes = yield* read(this.#session, this.node, this.#position);
    this.#position += bytes.length;
    return bytes;
  }

  *#write(sources: readonly Uint8Array[], position: Position, signal: AbortSignal | undefined): Op<number> {
    if (!allowsWriting(this.#flags)) throw refusal('EBADF');
    const { entry } = this.#found;
    const durability = durabilityOf(this.#flags);
    let written = 0;
    for (const source of signal === undefined ? gathered(sources) : sources.flatMap(abortableParts)) {
      if (source.length === 0) continue;
      checkNotAborted(signal);
      // As on Linux, O_APPEND wins over a given position.
      const at = this.#flags & constants.O_APPEND ? 'append' : position === null ? this.#position : position + written;
      if (at !== 'append' && at + source.length > MAX_FILE_BYTES) throw refusal('EFBIG');
      const end = yield* this.#session.files.write(entry, at, source, {
        durability,
        posts: this.#postsNow,
        checksQuota: this.#session.transport.tenant !== undefined,
      });
      if (position === null) this.#position = end;
      written += source.length;
    }
    if (written > 0) announce(this.#session, 'change', this.#found, entry.ino);
    return written;
  }

  *#change(change: AttributeChange): Op {
    if (change.size !== undefined && !allowsWriting(this.#flags)) throw refusal('EINVAL');
    yield* changeAttributes(this.#session, this.#found, change);
  }
}

function* nothing(): Op {}

function abortableParts<T extends Uint8Array>(bytes: T): T[] {
  const parts: T[] = [];
  for (let at = 0; at < bytes.length; at += ABORTABLE_BYTES) parts.push(bytes.subarray(at, at + ABORTABLE_BYTES) as T);
  return parts;
}

/** Joins neighbouring buffers up to the size of one request, so that a small `writev` is one atomic write. */
function gathered(sources: readonly Uint8Array[]): readonly Uint8Array[] {
  if (sources.length === 1) return sources;
  const groups: Uint8Array[][] = [];
  let room = -1;
  for (const source of sources) {
    if (source.length > room) {
      groups.push([]);
      room = PIECE_BYTES;
    }
    groups[groups.length - 1].push(source);
    room -= source.length;
  }
  return groups.map((group) => (group.length === 1 ? group[0] : Buffer.concat(group)));
}

/**
 * Descriptors start far above the host's and are shared by no two tables of a thread, so one that strays to node:fs
 * or to another view gets EBADF, and not somebody else's file.
 */
const FIRST_FD = 2 ** 30;
const LAST_FD = 2 ** 31 - 1;
let nextFd = FIRST_FD;

export class HandleTable {
  readonly #files = new Map<number, OpenFile>();

  add(file: OpenFile): number {
    let fd: number;
    do {
      fd = nextFd;
      nextFd = fd === LAST_FD ? FIRST_FD : fd + 1;
    } while (this.#files.has(fd));
    this.#files.set(fd, file);
    return fd;
  }

  find(fd: number): OpenFile | undefined {
    return this.#files.get(fd);
  }

  get(fd: number): OpenFile {
    const file = this.#files.get(fd);
    if (file === undefined) throw refusal('EBADF');
    return file;
  }

  *close(fd: number): Op {
    const file = this.get(fd);
    this.#files.delete(fd);
    yield* file.close();
  }
}
