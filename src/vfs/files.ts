/** Reading and changing inodes. A read is answered from the partition's cache if it can be, and sent to it if not. */
import { allocate, asBuffer, type ByteString, NO_BYTES } from '../base/bytes.js';
import { codeOf } from '../base/errors.js';
import { PIECE_BYTES } from '../base/limits.js';
import { type Future, type Op, spawn, wait, waitAll } from '../base/op.js';
import { MISS } from '../lookup/cache-reader.js';
import type { NodeError } from '../protocol/frames.js';
import type { Detail, Reply, Request } from '../protocol/messages.js';
import type { Durability, Inode, Kind, NodeRef } from '../protocol/nodes.js';
import type { Transport } from '../runtime/client/transport.js';
import { REFUSED } from '../runtime/ipc/intake-writer.js';
import { Spills } from './moving/spill.js';
import { Ordering } from './ordering.js';
import { Posting } from './posting.js';
import { call } from './router.js';

/** How many pieces of one call are under way at once. */
const WINDOW = 6;
/** How much is copied from the cache between two chances for the event loop. */
const CACHED_BYTES = 4 * PIECE_BYTES;

export interface NewInode {
  kind: Kind;
  mode: number;
  flags?: number;
  shards?: number;
  policy: ByteString;
  content?: Uint8Array;
  metadata?: ByteString;
}

export interface ReadOptions {
  readahead?: boolean;
  /** A version that the caller holds. */
  version?: number;
}

export interface WriteOptions {
  truncate?: boolean;
  durability?: Durability;
  /** Lets it be posted. An append may then give any offset. */
  posts?: boolean;
  /** Asks whether all of it fits before any piece is written. */
  checksQuota?: boolean;
  /** Called before each piece; it throws if the caller has given up. */
  checkAborted?: () => void;
  /** When the call began that a large write is part of. */
  issuedMs?: number;
}

export function createRequest(dir: number, name: ByteString, inode: NewInode): Request<'create'> {
  const { kind, mode, flags = 0, shards = 0, policy, content = NO_BYTES, metadata = '' } = inode;
  return { dir, name, kind, mode, flags, shards, policy, content, metadata, hold: false, synced: false };
}

export class Files {
  readonly posting: Posting;
  readonly #transport: Transport;
  readonly #spills: Spills;
  readonly #appends = new Ordering();
  /** The partitions on which each inode is held. A hold stays where it was taken when its inode moves. */
  readonly #holds = new Map<number, { partition: number; version: number }[]>();

  constructor(transport: Transport) {
    this.#transport = transport;
    this.#spills = new Spills(transport);
    this.posting = new Posting(transport);
    transport.keepHolds?.(this.#holds);
  }

  *stat(node: NodeRef): Op<Inode> {
    const cached = this.#transport.cache(node.partition)?.stat(node.ino) ?? MISS;
    return cached === MISS ? yield* call(this.#transport, node, 'stat', { ino: node.ino }) : cached;
  }

  *describe(node: NodeRef): Op<Detail> {
    const cached = this.#transport.cache(node.partition)?.describe(node.ino) ?? MISS;
    return cached === MISS ? yield* call(this.#transport, node, 'describe', { ino: node.ino }) : cached;
  }

  /** Fills `target`, or stops at the end of the file, and gives the bytes read. */
  *read(
    node: NodeRef,
    position: number,
    target: Buffer,
    { readahead = true, version = 0 }: ReadOptions = {},
  ): Op<number> {
    const transport = this.#transport;
    let done = 0;
    while (version === 0 && done < target.length) {
      const part = target.length <= CACHED_BYTES ? target : target.subarray(done, done + CACHED_BYTES);
      const start = position + done;
      const cached = transport.cache(node.partition)?.read(node.ino, start, start + part.length, part) ?? MISS;
      if (cached === MISS) break;
      done += cached.length;
      if (cached.length < part.length || done === target.length) return done;
      const yielding = transport.eventLoopYield();
      if (yielding !== undefined) yield yielding;
    }

    const issuedMs = transport.clock.nowMs();
    const readPiece = (at: number): Op<Reply<'read'>> => {
      const into = target.length <= PIECE_BYTES ? target : target.subarray(at, at + PIECE_BYTES);
      const request = { ino: node.ino, position: position + at, length: into.length, version, readahead };
      return call(transport, node, 'read', request, into, issuedMs);
    };
    if (target.length - done <= PIECE_BYTES)
      return done === target.length ? done : done + (yield* readPiece(done)).data.length;
    let end = target.length;
    yield* inPieces(
      done,
      () => end,
      function* (at) {
        const { length } = (yield* readPiece(at)).data;
        if (length < PIECE_BYTES) end = Math.min(end, at + length);
      },
    );
    return end;
  }

  /** A file as it was at one instant, or `undefined` if it is too large to be read in one go. */
  *readSmall(node: NodeRef): Op<Buffer | undefined> {
    const { ino } = node;
    const cached = this.#transport.cache(node.partition)?.read(ino, 0, Number.POSITIVE_INFINITY) ?? MISS;
    if (cached !== MISS) return cached;
    const request = { ino, position: 0, length: PIECE_BYTES, version: 0, readahead: true };
    const { size, data } = yield* call(this.#transport, node, 'read', request);
    return size > PIECE_BYTES ? undefined : asBuffer(data);
  }

  /** The bytes from `start` up to `end`, of which the `first` have been read. */
  *readRest(node: NodeRef, first: Buffer, start: number, end: number, version: number): Op<Buffer> {
    if (first.length >= end - start) return first;
    const whole = allocate(end - start);
    whole.set(first);
    const count = yield* this.read(node, start + first.length, whole.subarray(first.length), { version });
    return whole.subarray(0, first.length + count);
  }

  /** Gives the offset after the write. Up to one piece is written whole or not at all. */
  write(node: NodeRef, position: number | 'append', data: Uint8Array, options: WriteOptions = {}): Op<number> {
    const at = position === 'append' ? undefined : position;
    const isSmall = data.length <= PIECE_BYTES;
    const op = isSmall ? this.#writeSmall(node, at, data, options) : this.#writeLarge(node, at, data, options);
    if (at !== undefined) return op;
    const key = String(node.ino);
    return isSmall && !this.#appends.isBusy(key) ? op : this.#appends.run(key, op);
  }

  /** As `write`, if it can be posted at once. Otherwise it gives false, and `write` must be called. */
  post({ partition, ino }: NodeRef, position: number | 'append', data: Uint8Array, truncate: boolean): boolean {
    const intakeWriter = this.posting.intakeWriter(partition);
    if (intakeWriter === undefined || (position === 'append' && this.#appends.isBusy(String(ino)))) return false;
    return intakeWriter.write(ino, position === 'append' ? undefined : position, data, truncate) > 0;
  }

  *change(node: NodeRef, change: Omit<Request<'change'>, 'ino'>): Op {
    yield* this.withRoom([node], () => call(this.#transport, node, 'change', { ...change, ino: node.ino }));
  }

  /** Runs what makes these inodes' records grow. If it finds no room, it is run again once they have spilled. */
  *withRoom<T>(nodes: NodeRef[], attempt: () => Op<T>): Op<T> {
    const before = nodes.map(({ partition }) => partition);
    try {
      return yield* attempt();
    } catch (error) {
      if (codeOf(error) !== 'ENOSPC') throw error;
      for (const node of nodes)
        if (node.partition === (error as NodeError).partition) yield* this.#spills.makeRoom(node, 0);
      if (nodes.every(({ partition }, index) => partition === before[index])) throw error;
    }
    return yield* attempt();
  }

  /** EDQUOT unless the file could have this size, or this much more; for a directory, a new file in it. */
  *checkFits(node: NodeRef, size: number, appends: boolean): Op {
    yield* call(this.#transport, node, 'fits', { ino: node.ino, size, appends });
  }

  get holdsNothing(): boolean {
    return this.#holds.size === 0;
  }

  /** Makes all that has been done to the file survive a power cut. */
  *sync(node: NodeRef, issuedMs?: number): Op {
    // A move syncs what it copies, so only the partition that has the file now can owe anything.
    yield* call(this.#transport, node, 'sync', { tidy: false, ino: node.ino }, undefined, issuedMs);
  }

  /** Makes an inode without a name. It is held, and goes when it is released unless a `link` step has adopted it. */
  *stage(partition: number, inode: NewInode, issuedMs?: number): Op<NodeRef> {
    const ino = yield* wait(
      this.#transport.send(partition, 'create', createRequest(0, '', inode), undefined, issuedMs),
    );
    const node = { partition, ino };
    this.noteHold(node, 0);
    return node;
  }

  /** Keeps the inode from being freed. With `holdsVersion`, the version returned stays readable too. */
  *hold(node: NodeRef, holdsVersion = false): Op<Inode> {
    const where = { ...node };
    const inode = yield* call(this.#transport, where, 'hold', { ino: node.ino, holdsVersion });
    node.partition = where.partition;
    this.noteHold(where, holdsVersion ? inode.version : 0);
    return inode;
  }

  /** For a hold that came with another request. */
  noteHold({ partition, ino }: NodeRef, version: number): void {
    const held = this.#holds.get(ino);
    if (held === undefined) this.#holds.set(ino, [{ partition, version }]);
    else held.push({ partition, version });
  }

  /** Never fails: a partition that cannot be told has lost the hold already. */
  *release({ ino }: NodeRef, version = 0, issuedMs?: number): Op {
    const held = this.#holds.get(ino) ?? [];
    const index = held.findIndex((hold) => hold.version === version);
    if (index < 0) return;
    const [{ partition }] = held.splice(index, 1);
    if (held.length === 0) this.#holds.delete(ino);
    yield this.#transport.send(partition, 'release', { ino, version }, undefined, issuedMs);
  }

  *#writeSmall(node: NodeRef, position: number | undefined, data: Uint8Array, options: WriteOptions): Op<number> {
    const truncate = options.truncate === true;
    const synced = options.durability === 'synced';
    if (options.posts && !synced) {
      const posted = yield* this.posting.post(node.partition, (to) => to.write(node.ino, position, data, truncate));
      if (posted !== REFUSED) return (position ?? 0) + data.length;
    }
    return yield* this.#writePiece(node, position, data, truncate, synced, undefined);
  }

  *#writeLarge(node: NodeRef, position: number | undefined, data: Uint8Array, options: WriteOptions): Op<number> {
    const { issuedMs = this.#transport.clock.nowMs() } = options;
    if (options.checksQuota) yield* this.checkFits(node, (position ?? 0) + data.length, position === undefined);
    let end = 0;
    const writePiece = (at: number): Op<number> => {
      options.checkAborted?.();
      const where = position === undefined ? undefined : position + at;
      const truncate = at === 0 && options.truncate === true;
      return this.#writePiece(node, where, data.subarray(at, at + PIECE_BYTES), truncate, false, issuedMs);
    };
    // A piece that is sent again must not overtake one whose place depends on it.
    const alone = position === undefined ? data.length : options.truncate ? PIECE_BYTES : 0;
    for (let at = 0; at < alone; at += PIECE_BYTES) end = yield* writePiece(at);
    yield* inPieces(alone, () => data.length, writePiece);
    if (options.durability === 'synced') yield* this.sync(node, issuedMs);
    return position === undefined ? end : position + data.length;
  }

  *#writePiece(
    node: NodeRef,
    position: number | undefined,
    data: Uint8Array,
    truncate: boolean,
    synced: boolean,
    issuedMs: number | undefined,
  ): Op<number> {
    const request = { ino: node.ino, position, data, truncate, synced };
    for (;;) {
      const asked = node.partition;
      try {
        return yield* call(this.#transport, node, 'write', request, undefined, issuedMs);
      } catch (error) {
        if (codeOf(error) !== 'ENOSPC') throw error;
        if (node.partition === asked && !(yield* this.#spills.makeRoom(node, data.length))) throw error;
      }
    }
  }
}

/** Runs `piece` for each offset from `start` up to `end`, some at a time. None is still running when it returns or throws. */
function* inPieces(start: number, end: () => number, piece: (at: number) => Op<unknown>): Op {
  const running: Future<unknown>[] = [];
  try {
    for (let at = start; at < end(); at += PIECE_BYTES) {
      if (running.push(spawn(piece(at))) === WINDOW) yield* wait(running.shift()!);
    }
  } finally {
    yield* waitAll(running);
  }
}
