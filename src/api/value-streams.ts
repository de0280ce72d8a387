/** A value on its way out, as a Readable. */
import { Readable } from 'node:stream';
import type { ByteString } from '../base/bytes.js';
import { coded } from '../base/errors.js';
import { infoOf, type KeyInfo } from '../vfs/bucket/key-info.js';
import { asBucketError, holdKey } from '../vfs/bucket/key-reads.js';
import type { Shard } from '../vfs/bucket/shards.js';
import { CHUNK_BYTES, ValueChunks } from '../vfs/bucket/value-chunks.js';
import { OwnedHold } from '../vfs/owned-hold.js';
import type { Session } from '../vfs/session.js';

/** So that the disk does not wait while one chunk is verified and the consumer takes another. */
const CHUNKS_AHEAD = 2;

/** It emits `'head'`, with the head of the version that it reads, before any data. */
export type KeyStream = Record<'on' | 'once', (event: 'head', listener: (head: KeyInfo) => void) => KeyStream> &
  Readable;

/** Reads the version that the key has when the stream is made. */
export function valueStream(session: Session, shard: Shard, name: ByteString, start: number, end: number): KeyStream {
  const holding = session.run(holdKey(session, shard, name));
  holding.catch(() => undefined);
  let hold: OwnedHold | undefined;
  let chunks: ValueChunks;
  const asked: Promise<Buffer | null>[] = [];

  return new Readable({
    highWaterMark: CHUNK_BYTES,
    construct(done): void {
      holding.then(
        (found) => {
          hold = found && new OwnedHold(session, found);
          if (found !== undefined) chunks = new ValueChunks(session, found, start, end);
          done(found === undefined ? coded('ENOENT', 'there is no such key') : null);
          if (found !== undefined && !this.destroyed) this.emit('head', infoOf(found));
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
      Promise.allSettled([hold?.release()]).then(() => done(error));
    },
  }) as KeyStream;
}
