/** The contents of the files of a walk: read ahead in the walk's order, and each from one version. */
import { constants } from 'node:buffer';
import { allocate, fromByteString } from '../base/bytes.js';
import { coded } from '../base/errors.js';
import { PIECE_BYTES } from '../base/limits.js';
import type { Op } from '../base/op.js';
import { holdsKeys, type Inode, Kind, type NodeRef } from '../protocol/nodes.js';
import { OwnedHold } from '../vfs/owned-hold.js';
import type { Session } from '../vfs/session.js';
import { rescan, type Scanned, unlessGone } from '../vfs/tree-scan.js';

/** A file up to this size is read ahead whole. A larger one is read in chunks of it, with nothing else in the way. */
export const CHUNK_BYTES = 4 * PIECE_BYTES;
const AHEAD_BYTES = 8 * CHUNK_BYTES;
const AHEAD_FILES = 256;

const gone = ({ path }: Scanned): Error => coded('ENOENT', `the file has been removed: '${fromByteString(path)}'`);

/** Fails with ESTALE unless that version is held, or is still the newest. */
function* readVersion(session: Session, node: NodeRef, { version }: Inode, start: number, end: number): Op<Buffer> {
  const bytes = allocate(end - start);
  yield* session.files.read(node, start, bytes, { version, readahead: false });
  return bytes;
}

/** Reads the file that has the name now. */
export function* readPresent(session: Session, scanned: Scanned): Op<Buffer> {
  for (let file: Scanned | undefined = scanned; ; file = yield* rescan(session, scanned)) {
    if (file?.node.kind !== Kind.file) throw gone(scanned);
    const inode = yield* unlessGone(session.files.hold(file.node, true));
    if (inode === undefined) continue;
    try {
      if (inode.size > constants.MAX_LENGTH) throw coded('EFBIG', 'the file is too large for a Buffer: use chunks()');
      return yield* readVersion(session, file.node, inode, 0, inode.size);
    } finally {
      yield* session.files.release(file.node, inode.version);
    }
  }
}

/** No more bytes than the file had when it was scanned. One chunk is on its way while the caller has the last. */
export async function* chunksOf(session: Session, scanned: Scanned): AsyncGenerator<Buffer> {
  const { node } = scanned;
  const inode = await session.run(unlessGone(session.files.hold(node, true)));
  if (inode === undefined) throw gone(scanned);
  const size = Math.min(inode.size, scanned.inode.size);
  // A generator that is dropped halfway never runs its `finally`.
  const hold = new OwnedHold(session, { node, inode });
  const readFrom = (start: number): Promise<Buffer> | undefined => {
    if (start >= size) return undefined;
    const chunk = session.run(readVersion(session, node, inode, start, Math.min(size, start + CHUNK_BYTES)));
    chunk.catch(() => undefined);
    return chunk;
  };
  try {
    // A file that has grown is cut at its scanned size. A key's value must not be: part of a new value is no value.
    const isLongerValue = inode.size > size && holdsKeys(await session.run(session.files.stat(scanned.dir)));
    if (isLongerValue) throw gone(scanned);
    for (let start = 0, chunk = readFrom(0); chunk !== undefined; ) {
      start += CHUNK_BYTES;
      const following = readFrom(start);
      yield await chunk;
      chunk = following;
    }
  } finally {
    await hold.release();
  }
}

/** It starts with the first read, so a walk that wants no contents reads none. */
export class ReadAhead {
  readonly #session: Session;
  /** By index in the batch. A read that fails gives nothing, and the reader finds out why by reading again. */
  readonly #reads = new Map<number, Promise<Buffer | undefined>>();
  #batch: Scanned[] = [];
  #current = 0;
  #next = 0;
  #bytes = 0;
  #wanted = false;

  constructor(session: Session) {
    this.#session = session;
  }

  begin(batch: Scanned[]): void {
    this.#batch = batch;
    this.#reads.clear();
    this.#current = this.#next = this.#bytes = 0;
  }

  /** The walk has reached this index. */
  moveTo(index: number): void {
    for (; this.#current < index; this.#current++) this.#forget(this.#current);
    this.#next = Math.max(this.#next, index);
    // A caller that has stopped reading stops this too, after one window.
    if (this.#wanted) this.#fill();
    this.#wanted = false;
  }

  /** The content as it was scanned, if this is the file that the walk has reached and it is small. */
  take(scanned: Scanned): Promise<Buffer | undefined> | undefined {
    if (this.#batch[this.#current] !== scanned) return undefined;
    this.#wanted = true;
    this.#fill();
    const read = this.#reads.get(this.#current);
    this.#forget(this.#current);
    return read;
  }

  #forget(index: number): void {
    if (this.#reads.delete(index)) this.#bytes -= this.#batch[index].inode.size;
  }

  #fill(): void {
    const session = this.#session;
    while (this.#next < this.#batch.length && this.#bytes < AHEAD_BYTES && this.#reads.size < AHEAD_FILES) {
      const { node, inode } = this.#batch[this.#next];
      if (node.kind === Kind.file) {
        if (inode.size > CHUNK_BYTES) return;
        const read = session.run(readVersion(session, node, inode, 0, inode.size)).catch(() => undefined);
        this.#reads.set(this.#next, read);
        this.#bytes += inode.size;
      }
      this.#next++;
    }
  }
}
