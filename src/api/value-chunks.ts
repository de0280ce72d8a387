/**
 * Reads one held version of a value, a chunk at a time.
 *
 * A value that is larger than the cache would only be copied twice on its way through the worker. So where the worker
 * allows it, its blocks go from the device straight into the chunks, on Node's thread pool, and are verified here. The
 * hold keeps them in place. Whatever fails is asked of the worker, which also reports damage.
 */
import { read } from 'node:fs';
import { dataViewOf, NO_BYTES, roundUp, viewOf } from '../base/bytes.js';
import { checksum } from '../base/checksum.js';
import { BLOCK_BYTES, PIECE_BYTES, SPAN_BYTES } from '../base/limits.js';
import { type Arena, Header } from '../cache/arena.js';
import { WINDOW_SLOT_BYTES } from '../partition/records.js';
import type { HeldValue } from '../vfs/key-reads.js';
import { call } from '../vfs/router.js';
import type { Session } from '../vfs/session.js';

export const CHUNK_BYTES = 4 * PIECE_BYTES;
/** A chunk in more runs than this takes longer on the thread pool than on the worker. */
const MAX_RUNS = 16;

/** Some of a file's blocks on a device: a block number and a checksum for each. */
interface Span {
  arena: Arena;
  map: DataView;
  /** Whether the worker that gave the map still has the device open. */
  isCurrent(): boolean;
}

const fills = (descriptor: number, target: Uint8Array, block: number): Promise<boolean> =>
  new Promise((resolve) => {
    read(descriptor, target, 0, target.length, block * BLOCK_BYTES, (_, count) => resolve(count === target.length));
  });

/** `count` blocks of a span from its `first` on, or undefined if any of them is not as the map says. */
async function readBlocks({ arena, map, isCurrent }: Span, first: number, count: number): Promise<Buffer | undefined> {
  const blockAt = (index: number): number => map.getInt32((first + index) * WINDOW_SLOT_BYTES, true);
  const checksumAt = (index: number): number => map.getInt32((first + index) * WINDOW_SLOT_BYTES + 4, true);
  const descriptor = arena.header[Header.device] - 1;
  const bytes = Buffer.allocUnsafe(count * BLOCK_BYTES);
  for (let start = 0, end = 1, runs = 0; start < count; start = end++) {
    if (!isCurrent() || blockAt(start) <= 0 || ++runs > MAX_RUNS) return undefined;
    while (end < count && blockAt(end) === blockAt(end - 1) + 1) end++;
    const run = viewOf(bytes, start * BLOCK_BYTES, (end - start) * BLOCK_BYTES);
    if (!(await fills(descriptor, run, blockAt(start)))) return undefined;
  }
  const { buffer, byteOffset } = bytes;
  for (let index = 0; index < count; index++) {
    const block = new Uint8Array(buffer, byteOffset + index * BLOCK_BYTES, BLOCK_BYTES);
    if ((checksum(block) | 0) !== checksumAt(index)) return undefined;
  }
  arena.callerHits[1] += count;
  arena.callerHits[2] += count;
  return bytes;
}

export class ValueChunks {
  readonly #session: Session;
  readonly #held: HeldValue;
  readonly #end: number;
  readonly #isLong: boolean;
  #position: number;
  #located: { position: number; span: Promise<Span | undefined> } | undefined;

  constructor(session: Session, held: HeldValue, start: number, end: number) {
    this.#session = session;
    this.#held = held;
    this.#position = start;
    this.#end = Math.min(end, held.inode.size);
    this.#isLong = this.#end - start > CHUNK_BYTES;
  }

  /** Null at the end. It may be called again before the last call has ended. */
  async next(): Promise<Buffer | null> {
    const start = this.#position;
    const end = Math.min(this.#end, roundUp(start + 1, CHUNK_BYTES));
    if (end <= start) return null;
    this.#position = end;
    const direct = this.#isLong ? await this.#fromDevice(start, end) : undefined;
    if (direct !== undefined) return direct;
    const { node, inode } = this.#held;
    const chunk = Buffer.allocUnsafe(end - start);
    await this.#session.run(this.#session.files.read(node, start, chunk, { version: inode.version }));
    return chunk;
  }

  async #fromDevice(start: number, end: number): Promise<Buffer | undefined> {
    const position = start - (start % SPAN_BYTES);
    if (this.#located?.position !== position) this.#located = { position, span: this.#locate(position) };
    const span = await this.#located.span;
    const skip = start % BLOCK_BYTES;
    const count = Math.ceil((skip + end - start) / BLOCK_BYTES);
    const blocks = span && (await readBlocks(span, (start - skip - position) / BLOCK_BYTES, count));
    return blocks?.subarray(skip, skip + end - start);
  }

  async #locate(position: number): Promise<Span | undefined> {
    const session = this.#session;
    const { transport } = session;
    const { node, inode } = this.#held;
    const { partition } = node;
    const arena = transport.cache(partition)?.arena;
    if (arena === undefined || inode.size <= arena.slots * BLOCK_BYTES) return undefined;
    const request = { ino: node.ino, version: inode.version, position };
    const map = await session.run(call(transport, node, 'locate', request)).catch(() => NO_BYTES);
    const isCurrent = (): boolean => session.isOpen && transport.cache(partition)?.arena === arena;
    return map.length === 0 ? undefined : { arena, map: dataViewOf(map), isCurrent };
  }
}
