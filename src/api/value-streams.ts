/** Values as streams: a user's iterable on the way in, and a Readable on the way out. */
import { Readable } from 'node:stream';
import type { ByteString } from '../base/bytes.js';
import { coded } from '../base/errors.js';
import { asBucketError, type HeldValue, holdValue } from '../vfs/bucket/key-reads.js';
import type { Shard } from '../vfs/bucket/shards.js';
import { CHUNK_BYTES, ValueChunks } from '../vfs/bucket/value-chunks.js';
import type { Source } from '../vfs/feed.js';
import { abortError } from '../vfs/refusals.js';
import type { Session } from '../vfs/session.js';
import { checkBytes } from './options/key-arguments.js';

/** So that the disk does not wait while one chunk is verified and the consumer takes another. */
const CHUNKS_AHEAD = 2;

export class IterableSource implements Source {
  readonly #iterable: AsyncIterable<unknown>;
  readonly #signal: AbortSignal | undefined;
  #iterator: AsyncIterator<unknown> | undefined;
  #ended = false;
  /** The first half of a surrogate pair that a chunk of text ended in. */
  #half = '';

  constructor(iterable: AsyncIterable<unknown>, signal: AbortSignal | undefined) {
    this.#iterable = iterable;
    this.#signal = signal;
    // A stream that fails before it is read would otherwise end the process. Its iterator gives the error later.
    if (iterable instanceof Readable) iterable.on('error', () => undefined);
  }

  async next(): Promise<Uint8Array | undefined> {
    if (this.#ended) return undefined;
    this.#iterator ??= this.#iterable[Symbol.asyncIterator]();
    const { done, value } = await this.#iterator.next();
    const half = this.#half;
    this.#half = '';
    this.#ended = done === true;
    if (typeof value === 'string' && !done) {
      const text = half + value;
      if (/[\uD800-\uDBFF]/.test(text.slice(-1))) this.#half = text.slice(-1);
      return Buffer.from(this.#half === '' ? text : text.slice(0, -1));
    }
    const bytes = done ? undefined : checkBytes(value, 'each chunk of the value');
    return half === '' ? bytes : Buffer.concat([Buffer.from(half), bytes ?? Buffer.alloc(0)]);
  }

  onAbort(fail: (error: unknown) => void): () => void {
    const signal = this.#signal;
    const abort = (): void => fail(abortError(signal!));
    if (signal?.aborted) abort();
    signal?.addEventListener('abort', abort);
    return () => signal?.removeEventListener('abort', abort);
  }

  /** Lets go of a source that was not read to its end, as `for await` and `pipeline` do. */
  async abandon(): Promise<void> {
    if (this.#ended) return;
    this.#ended = true;
    try {
      if (this.#iterable instanceof Readable) this.#iterable.destroy();
      await this.#iterator?.return?.();
    } catch {
      // The put has failed already, and that is the error to report.
    }
  }
}

/** Reads the version that the key has when the stream is made. */
export function valueStream(session: Session, shard: Shard, name: ByteString, start: number, end: number): Readable {
  const holding = session.run(holdValue(session, shard, name));
  holding.catch(() => undefined);
  let held: HeldValue | undefined;
  let chunks: ValueChunks;
  const asked: Promise<Buffer | null>[] = [];

  return new Readable({
    highWaterMark: CHUNK_BYTES,
    construct(done): void {
      holding.then(
        (found) => {
          held = found;
          if (found !== undefined) chunks = new ValueChunks(session, found, start, end);
          done(found === undefined ? coded('ENOENT', 'there is no such key') : null);
        },
        (error) => done(asBucketError(error) as Error),
      );
    },
    read(): void {
      while (asked.length <= CHUNKS_AHEAD) {
        const chunk = chunks.next();
        chunk.catch(() => undefined);
        asked.push(chunk);
      }
      asked.shift()!.then(
        (chunk) => this.push(chunk),
        (error) => this.destroy(asBucketError(error) as Error),
      );
    },
    destroy(error, done): void {
      const releasing = held && session.run(session.files.release(held.node, held.inode.version));
      Promise.allSettled([releasing]).then(() => done(error));
    },
  });
}
