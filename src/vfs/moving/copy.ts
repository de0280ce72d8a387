/**
 * Copies a file's data to a staged inode, and brings the copy up to date while the file is being written.
 *
 * The caller holds a version of the file throughout. Its partition then neither rewrites nor reuses any of the file's
 * blocks, so a block that is still in the same place still has the same bytes.
 */
import { BLOCK_BYTES, MAX_EXTENT_BLOCKS } from '../../base/limits.js';
import { type Future, type Op, wait } from '../../base/op.js';
import { INLINE_BYTES } from '../../format/records.js';
import type { Link } from '../../protocol/link.js';
import type { Reply } from '../../protocol/messages.js';
import type { Inode, NodeRef } from '../../protocol/nodes.js';
import { blocksIn, changedRuns, type Run } from '../../qos/runs.js';

/** Told of each piece copied. It may wait, and it may throw to end the copy. */
export type OnPiece = (bytes: number) => Op;

/** A file's runs of blocks. It does not follow an inode that has moved, since its blocks are those of one partition. */
export function* layoutOf(link: Link, { partition, ino }: NodeRef): Op<Run[]> {
  const runs: Run[] = [];
  for (let fromBlock = 0; ; ) {
    const page = yield* wait(link.send(partition, 'layout', { ino, fromBlock }));
    if (page.length === 0) return runs;
    runs.push(...page);
    fromBlock = page[page.length - 1].fileBlock + page[page.length - 1].count;
  }
}

/** Neighbouring runs make one piece, wherever they lie on the device. */
function* piecesOf(runs: readonly Run[]): Generator<{ position: number; length: number }> {
  for (let index = 0; index < runs.length; ) {
    let at = runs[index].fileBlock;
    let end = at;
    while (runs[index]?.fileBlock === end) end += runs[index++].count;
    for (; at < end; at += MAX_EXTENT_BLOCKS) {
      yield { position: at * BLOCK_BYTES, length: Math.min(end - at, MAX_EXTENT_BLOCKS) * BLOCK_BYTES };
    }
  }
}

export class FileCopy {
  /** The file's layout when it was last copied. */
  runs: Run[] = [];
  readonly #link: Link;
  readonly #source: NodeRef;
  readonly #target: NodeRef;
  readonly #window: number;
  #sizeBytes = 0;
  /** The copy may hold bytes that the layout does not account for. */
  #isDirty = false;

  /** `window`: how many reads, and how many writes, are under way at once. With 1, none is during `onPiece`. */
  constructor(link: Link, source: NodeRef, target: NodeRef, window: number) {
    this.#window = window;
    this.#link = link;
    this.#source = source;
    this.#target = target;
  }

  /** The copy is exact afterwards if the file is still as `inode`, read just before, describes it. */
  *catchUp({ size }: Inode, onPiece: OnPiece | undefined): Op {
    const isInline = size <= INLINE_BYTES;
    const runs = isInline ? [{ fileBlock: 0, block: 0, count: 1 }] : yield* layoutOf(this.#link, this.#source);
    let changed = this.#isDirty || isInline || size < this.#sizeBytes ? undefined : changedRuns(this.runs, runs);
    if (changed === undefined) {
      yield* this.#resize(0);
      changed = runs;
    }
    this.runs = runs;
    this.#isDirty = isInline;
    const { partition, ino } = this.#target;
    yield* wait(this.#link.send(partition, 'reserve', { ino, blocks: blocksIn(changed) }));
    yield* this.#copy(changed, onPiece);
    if (size > this.#sizeBytes) yield* this.#resize(size);
  }

  *#copy(runs: Run[], onPiece: OnPiece | undefined): Op {
    const link = this.#link;
    const source = this.#source;
    const { partition, ino } = this.#target;
    const pieces = piecesOf(runs);
    const reads: { position: number; length: number; answer: Future<Reply<'read'>> }[] = [];
    const writes: Future<number>[] = [];
    for (;;) {
      while (reads.length < this.#window) {
        const { done, value } = pieces.next();
        if (done) break;
        const answer = link.send(source.partition, 'read', { ...value, ino: source.ino, version: 0, readahead: false });
        reads.push({ ...value, answer });
      }
      if (reads.length === 0) break;
      const { position, length, answer } = reads.shift()!;
      const { data } = yield* wait(answer);
      const end = position + data.length;
      if (data.length < length && end < this.#sizeBytes) this.#isDirty = true;
      if (data.length > 0) this.#sizeBytes = Math.max(this.#sizeBytes, end);
      writes.push(link.send(partition, 'write', { ino, position, data, truncate: false, synced: false }));
      if (writes.length === this.#window) yield* wait(writes.shift()!);
      if (onPiece !== undefined) yield* onPiece(data.length);
    }
    for (const write of writes) yield* wait(write);
  }

  *#resize(size: number): Op {
    const { partition, ino } = this.#target;
    if (size !== this.#sizeBytes) yield* wait(this.#link.send(partition, 'change', { ino, size }));
    this.#sizeBytes = size;
  }
}
