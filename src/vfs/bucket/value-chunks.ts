/**
 * Reads one held version of a value, a chunk at a time.
 *
 * A value that is larger than the cache would only be copied twice on its way through the worker. So where the worker
 * allows it, its blocks go from the device straight into the chunks, on Node's thread pool, and are verified here. The
 * hold keeps them in place. Whatever fails is asked of the worker, which also reports damage.
 */
import { read } from 'node:fs';
import { allocate, dataViewOf, NO_BYTES, roundUp, viewOf } from '../../base/bytes.js';
import { checksum, joinedChecksum } from '../../base/checksum.js';
import { BLOCK_BYTES, PIECE_BYTES, SPAN_BYTES } from '../../base/limits.js';
import { type Arena, Header } from '../../cache/arena.js';
import { WINDOW_SLOT_BYTES } from '../../format/records.js';
import type { HeldValue } from '../owned-hold.js';
import { call } from '../router.js';
import type { Session } from '../session.js';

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

/** One read at a time, in the order asked: the host stops reading ahead when reads overtake each other. */
class DeviceReads {
  readonly #queue: (() => void)[] = [];

  /** `count` blocks of a span from its `first` on, or undefined if any of them is not as the map says. */
  async blocks(span: Span, first: number, count: number): Promise<Buffer | undefined> {
    const { arena, map } = span;
    const blockAt = (index: number): number => map.getInt32((first + index) * WINDOW_SLOT_BYTES, true);
    const starts: number[] = [];
    let expected = 0;
    for (let index = 0; index < count; index++) {
      if (blockAt(index) <= 0) return undefined;
      if (index === 0 || blockAt(index) !== blockAt(index - 1) + 1) starts.push(index);
      expected = joinedChecksum(expected, map.getInt32((first + index) * WINDOW_SLOT_BYTES + 4, true));
    }
    if (starts.length > MAX_RUNS) return undefined;
    const bytes = allocate(count * BLOCK_BYTES);
    const reads = starts.map((start, run) => {
      const end = starts[run + 1] ?? count;
      return this.#fills(span, viewOf(bytes, start * BLOCK_BYTES, (end - start) * BLOCK_BYTES), blockAt(start));
    });
    if ((await Promise.all(reads)).includes(false) || checksum(bytes) !== expected) return undefined;
    arena.callerHits[1] += count;
    arena.callerHits[2] += count;
    return bytes;
  }

  #fills({ arena, isCurrent }: Span, target: Uint8Array, block: number): Promise<boolean> {
    return new Promise((resolve) => {
      const end = (_: unknown, count: number): void => {
        this.#queue.shift();
        this.#queue[0]?.();
        resolve(count === target.length);
      };
      const begin = (): void => {
        const descriptor = arena.header[Header.device] - 1;
        if (descriptor >= 0 && isCurrent()) read(descriptor, target, 0, target.length, block * BLOCK_BYTES, end);
        else end(undefined, 0);
      };
      if (this.#queue.push(begin) === 1) begin();
    });
  }
}

export class ValueChunks {
  readonly #session: Session;
  readonly #held: HeldValue;
  readonly #end: number;
  readonly #isLong: boolean;
  readonly #reads = new DeviceReads();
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
    const chunk = allocate(end - start);
    await this.#session.run(this.#session.files.read(node, start, chunk, { version: inode.version }));
    return chunk;
  }

  async #fromDevice(start: number, end: number): Promise<Buffer | undefined> {
    const position = start - (start % SPAN_BYTES);
    if (this.#located?.position !== position) this.#located = { position, span: this.#locate(position) };
    const span = await this.#located.span;
    const skip = start % BLOCK_BYTES;
    const count = Math.ceil((skip + end - start) / BLOCK_BYTES);
    const blocks = span && (await this.#reads.blocks(span, (start - skip - position) / BLOCK_BYTES, count));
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
