/**
 * Moves one inode to another partition, or to other blocks of its own.
 *
 * A copy is staged on the target. One transaction then removes the original, provided that it is as it was copied, and
 * gives the copy its number. Until that commits the copy has no name, so an error or a crash only frees it.
 *
 * The link must have queues of its own: a frozen inode stalls the channels of those who write to it.
 */
import { type ByteString, NO_BYTES } from '../../base/bytes.js';
import { coded, codeOf } from '../../base/errors.js';
import { BLOCK_BYTES, PIECE_BYTES } from '../../base/limits.js';
import { type Op, wait } from '../../base/op.js';
import { INLINE_BYTES } from '../../format/records.js';
import { encode } from '../../protocol/codec.js';
import type { Link } from '../../protocol/link.js';
import type { Detail, MessageType, Reply, Request } from '../../protocol/messages.js';
import { type Inode, Kind, type NodeRef, ROOT_INO } from '../../protocol/nodes.js';
import { isMisdirected } from '../../protocol/relocate.js';
import { type Step, steps as stepsCodec, subjectOf } from '../../protocol/steps.js';
import { withoutAccounts } from '../../qos/policy.js';
import { fragmentsOf } from '../../qos/runs.js';
import { FileCopy, layoutOf, type OnPiece } from './copy.js';

/**
 * How often the copy of a changing file is brought up to date before the file is frozen, which makes its writers wait.
 */
const LIVE_ROUNDS = 3;
const FROZEN_ROUNDS = 3;
const PIECES_AT_ONCE = 4;
const ENTRIES_AT_ONCE = 512;

export interface MoveOptions {
  /** A name of the inode, to be updated with it. Any other leads through a forwarding record. */
  name?: { dir: NodeRef; name: ByteString };
  /** Gives up with EBUSY where others would be made to wait: on a file that keeps changing, or a larger directory. */
  gentle?: { maxEntries: number };
  /** Not called while others wait. */
  onPiece?: OnPiece;
}

/** Whether a move failed only because the inode was changed, moved or deleted meanwhile. */
export function wasOvertaken(error: unknown): boolean {
  return isMisdirected(error) || codeOf(error) === 'EBUSY' || codeOf(error) === 'EAGAIN';
}

/**
 * Updates `node`, and gives the inode as it moved. On its own partition a file moves only if it ends in fewer fragments,
 * and the result is otherwise undefined. A failure leaves the inode whole, and where it was unless the outcome is unknown.
 */
export function* moveInode(link: Link, node: NodeRef, to: number, options: MoveOptions = {}): Op<Inode | undefined> {
  const moved = yield* new Move(link, { partition: node.partition, ino: node.ino }, to, options).run();
  node.partition = to;
  return moved;
}

function fitsOneRequest({ size, blocks }: Inode): boolean {
  return size <= INLINE_BYTES || (size <= PIECE_BYTES && blocks * BLOCK_BYTES >= size);
}

class Move {
  readonly #link: Link;
  readonly #source: NodeRef;
  readonly #to: number;
  readonly #options: MoveOptions;
  #name: MoveOptions['name'];
  /** What to undo at the end, the last first. */
  readonly #cleanups: (() => Op<unknown>)[] = [];

  constructor(link: Link, source: NodeRef, to: number, options: MoveOptions) {
    this.#link = link;
    this.#source = source;
    this.#to = to;
    this.#options = options;
    this.#name = options.name;
  }

  *run(): Op<Inode | undefined> {
    try {
      const detail = yield* this.#describe();
      if (detail.inode.kind === Kind.directory) return yield* this.#moveDirectory();
      if (this.#to !== this.#source.partition && fitsOneRequest(detail.inode)) {
        if (yield* this.#moveSmall(detail)) return detail.inode;
        yield* this.#cleanUp();
      }
      return yield* this.#moveFile();
    } finally {
      yield* this.#cleanUp();
    }
  }

  *#moveSmall(detail: Detail): Op<boolean> {
    const request = { ino: this.#source.ino, position: 0, length: PIECE_BYTES, version: 0, readahead: false };
    const { data } = yield* this.#ask('read', request);
    const copy = yield* this.#stage(detail, data);
    if (this.#options.onPiece !== undefined) yield* this.#options.onPiece(data.length);
    return yield* this.#commit(copy, detail.inode);
  }

  *#moveFile(): Op<Inode | undefined> {
    const link = this.#link;
    const { ino } = this.#source;
    const { version } = yield* this.#ask('hold', { ino, holdsVersion: true });
    this.#cleanups.push(() => this.#ask('release', { ino, version }));
    // A held file's metadata is never replaced. If it is dropped, `arrive` drops the copy's too.
    const target = yield* this.#stage(yield* this.#describe(), NO_BYTES);
    const copy = new FileCopy(link, this.#source, target, this.#options.gentle ? 1 : PIECES_AT_ONCE);
    for (let round = 0; round < LIVE_ROUNDS + (this.#options.gentle ? 0 : FROZEN_ROUNDS); round++) {
      if (round === LIVE_ROUNDS) yield* this.#freeze();
      const { inode } = yield* this.#describe();
      yield* copy.catchUp(inode, round < LIVE_ROUNDS ? this.#options.onPiece : undefined);
      // This fails if a recovery has lost the held version, on which catching up relies, and the file has changed.
      yield* this.#ask('read', { ino, position: 0, length: 0, version, readahead: false });
      const inPlace = this.#to === this.#source.partition;
      if (inPlace && fragmentsOf(yield* layoutOf(link, target)) >= fragmentsOf(copy.runs)) return undefined;
      if (yield* this.#commit(target, inode)) return inode;
    }
    throw coded('EBUSY', 'the file keeps changing');
  }

  /** Its inode does not show every change of its names, so a directory is frozen from the start. */
  *#moveDirectory(): Op<Inode> {
    const { ino } = this.#source;
    yield* this.#freeze();
    const detail = yield* this.#describe();
    const copy = yield* this.#stage(detail, NO_BYTES);
    const listing = { dir: ino, prefix: '', limit: ENTRIES_AT_ONCE, reverse: false, details: false, expired: true };
    let count = 0;
    for (let page = yield* this.#ask('list', listing); page.length > 0; ) {
      count += page.length;
      if (count > (this.#options.gentle?.maxEntries ?? count)) throw coded('EBUSY', 'the directory is large');
      const filled = this.#link.send(this.#to, 'fill', { ino: copy.ino, entries: page });
      page = yield* this.#ask('list', { ...listing, after: page[page.length - 1].name });
      yield* wait(filled);
    }
    for (let round = 0; round < FROZEN_ROUNDS; round++)
      if (yield* this.#commit(copy, detail.inode)) return detail.inode;
    throw coded('EBUSY', 'the directory is locked');
  }

  *#describe(): Op<Detail> {
    const detail = yield* this.#ask('describe', { ino: this.#source.ino });
    if (detail.inode.nlink === 0 && this.#options.name !== undefined) throw coded('EBUSY', 'it has been deleted');
    return detail;
  }

  *#freeze(): Op {
    const { ino } = this.#source;
    yield* this.#ask('freeze', { ino });
    this.#cleanups.push(() => this.#ask('thaw', { ino }));
  }

  *#stage({ inode, metadata }: Detail, content: Uint8Array): Op<NodeRef> {
    const { kind, mode, flags, shards } = inode;
    // The copy counts against no account until it takes the original's place, and its attributes.
    const policy = withoutAccounts(inode.policy);
    const request = { dir: 0, name: '', kind, mode, flags, shards, policy, content, metadata };
    const ino = yield* wait(this.#link.send(this.#to, 'create', { ...request, hold: true, synced: false }));
    this.#cleanups.push(() => wait(this.#link.send(this.#to, 'release', { ino, version: 0 })));
    return { partition: this.#to, ino };
  }

  /** Swaps the copy in. False if the inode or its name has changed; later attempts leave a changed name alone. */
  *#commit(copy: NodeRef, inode: Inode): Op<boolean> {
    const source = this.#source;
    const { ino } = source;
    const name = this.#name;
    const named = inode.nlink > Number(name !== undefined) || ino === ROOT_INO;
    const steps: Step[] = [
      { type: 'depart', node: source, expect: inode, to: this.#to, named },
      { type: 'arrive', node: copy, ino, inode },
    ];
    const entry = { partition: this.#to, ino, kind: inode.kind, expiresAtMs: 0 };
    if (name !== undefined) steps.push({ type: 'bind', ...name, expectIno: ino, entry });

    // Not through the router: if the copy were moved too it would follow, and `depart` would name the wrong partition.
    const stepsOn = (partition: number): Step[] => steps.filter((step) => subjectOf(step).partition === partition);
    const others = [...new Set(steps.map((step) => subjectOf(step).partition))]
      .slice(1)
      .map((partition) => ({ partition, steps: encode(stepsCodec, stepsOn(partition)) }));
    try {
      yield* this.#ask('transact', { steps: stepsOn(source.partition), others, synced: false });
      return true;
    } catch (error) {
      if (!wasOvertaken(error) && codeOf(error) !== 'ENOENT') throw error;
      if (codeOf(error) !== 'EBUSY') this.#name = undefined;
      return false;
    }
  }

  *#cleanUp(): Op {
    for (let undo = this.#cleanups.pop(); undo !== undefined; undo = this.#cleanups.pop()) {
      try {
        yield* undo();
      } catch {
        // A partition that cannot be told has lost the hold, or will when the link closes.
      }
    }
  }

  #ask<T extends MessageType>(type: T, request: Request<T>): Op<Reply<T>> {
    return wait(this.#link.send(this.#source.partition, type, request));
  }
}
