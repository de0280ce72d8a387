/** What a migration, a drain and a defragmentation share: moving files, counting them, and going on past failures. */
import { codeOf } from '../../base/errors.js';
import { BLOCK_BYTES } from '../../base/limits.js';
import { type Op, wait } from '../../base/op.js';
import { INLINE_BYTES } from '../../format/records.js';
import type { Link } from '../../protocol/link.js';
import { type Inode, Kind, type NodeRef, ROOT_INO } from '../../protocol/nodes.js';
import type { Session } from '../session.js';
import { moveInode, wasOvertaken } from './mover.js';
import { errorAt, type Named } from './survey.js';

/** Regular files, and their data. Directories and symbolic links move too, and are not counted. */
export interface Moved {
  files: number;
  bytes: number;
}

/** The totals are what has been planned so far. */
export interface MoveProgress extends Moved {
  totalFiles: number;
  totalBytes: number;
}

export interface JobSettings {
  /** Called often, but never while others wait for the job. It may wait, and throws to end the job. */
  pace?(point: 'between files' | 'within a file'): Op;
  onProgress?(progress: MoveProgress): void;
  onRootMoved?(partition: number): void;
  /** For a background job. A directory is frozen while it moves, so directories go over the faster `link`. */
  gentle?: { maxEntries: number; link: Link };
}

/** How many moves run at once, sharing their syncs. */
const WIDTH = 32;
const INVENTORY_PAGE = 512;

/** The bytes that moving a file copies, which leaves out its holes. */
export const dataBytesOf = ({ size, blocks }: Inode): number =>
  size <= INLINE_BYTES ? size : Math.min(size, blocks * BLOCK_BYTES);

export class Job {
  readonly moved: Moved = { files: 0, bytes: 0 };
  /** Everything that has moved, of any kind. */
  inodes = 0;
  /** Moves that found no room. */
  refusals = 0;
  /** The first thing that could not be read or moved. */
  failure: Error | undefined;
  readonly #settings: JobSettings;
  readonly #waiting: Moved = { files: 0, bytes: 0 };
  #copyingBytes = 0;

  /** The session must be a branch with queues of its own, or a frozen inode could block the job's own requests. */
  constructor(
    readonly session: Session,
    settings: JobSettings = {},
  ) {
    this.#settings = settings;
  }

  readonly onError = (error: Error): void => {
    this.failure ??= error;
  };

  *pace(): Op {
    yield* this.session.pause();
    if (this.#settings.pace !== undefined) yield* this.#settings.pace('between files');
  }

  /** How many moves may run at once. */
  get width(): number {
    return this.#settings.gentle === undefined ? WIDTH : 1;
  }

  /** Adds a file to the totals; with a `sign` of -1, takes it off again. */
  expect(bytes: number, sign = 1): void {
    this.#waiting.files += sign;
    this.#waiting.bytes += sign * bytes;
  }

  /** Whether it moved. `expectedBytes` is what `expect` was given for it, if it was called. */
  *move(what: Named | NodeRef, kind: Kind, to: number, expectedBytes?: number): Op<boolean> {
    const { pace, gentle } = this.#settings;
    const named = 'entry' in what ? what : undefined;
    const node = named?.entry ?? (what as NodeRef);
    const name = named?.parent && { dir: named.parent.entry, name: named.name };
    const link = kind === Kind.directory && gentle !== undefined ? gentle.link : this.session.transport;
    const job = this;
    let copiedBytes = 0;
    let stopped = false;
    function* onPiece(bytes: number): Op {
      const counted = Math.min(bytes, (expectedBytes ?? 0) - copiedBytes);
      copiedBytes += counted;
      job.#copyingBytes += counted;
      job.#report();
      stopped = true;
      if (pace !== undefined) yield* pace('within a file');
      stopped = false;
    }
    try {
      const inode = yield* moveInode(link, node, to, { name, gentle, onPiece });
      if (inode !== undefined) this.#count(inode);
      if (node.ino === ROOT_INO) this.#settings.onRootMoved?.(to);
      return inode !== undefined;
    } catch (error) {
      if (stopped || codeOf(error) === 'ECLOSED') throw error;
      if (codeOf(error) === 'ENOSPC') this.refusals++;
      else if (!wasOvertaken(error)) this.onError(named === undefined ? (error as Error) : errorAt(named, error));
      return false;
    } finally {
      this.#copyingBytes -= copiedBytes;
      if (expectedBytes !== undefined) this.expect(expectedBytes, -1);
      this.#report();
    }
  }

  /** Shows `visit` the inodes and forwarding records of a partition, a page at a time. */
  *inventory(partition: number, visit: (page: { ino: number; inode?: Inode }[]) => Op): Op {
    for (let afterIno = 0; ; ) {
      const page = yield* wait(
        this.session.transport.send(partition, 'inventory', { afterIno, limit: INVENTORY_PAGE }),
      );
      if (page.length === 0) return;
      afterIno = page[page.length - 1].ino;
      yield* visit(page);
      yield* this.pace();
    }
  }

  /** Throws the first failure, now that all else is done. */
  result(): Moved {
    if (this.failure !== undefined) throw this.failure;
    return { ...this.moved };
  }

  #count(inode: Inode): void {
    this.inodes++;
    if (inode.kind !== Kind.file) return;
    this.moved.files++;
    this.moved.bytes += dataBytesOf(inode);
  }

  #report(): void {
    const { files, bytes } = this.moved;
    this.#settings.onProgress?.({
      files,
      bytes: bytes + this.#copyingBytes,
      totalFiles: files + this.#waiting.files,
      totalBytes: bytes + this.#waiting.bytes,
    });
  }
}
