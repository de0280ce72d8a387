/** The limit for bulk work: plain sequential calls on one new file, with no index and no checksum. */

import { closeSync, fdatasyncSync, openSync, readSync, writeSync } from 'node:fs';
import { join } from 'node:path';

export class RawFile {
  readonly #fd: number;

  constructor(directory: string) {
    this.#fd = openSync(join(directory, 'raw'), 'w+');
  }

  /** Appends the chunks and syncs once. */
  append(chunks: Iterable<Buffer>): void {
    for (const chunk of chunks) {
      for (let done = 0; done < chunk.length; ) done += writeSync(this.#fd, chunk, done);
    }
    fdatasyncSync(this.#fd);
  }

  /** Every chunk is the same buffer. */
  *chunks(chunkBytes: number): Generator<Buffer> {
    const buffer = Buffer.allocUnsafe(chunkBytes);
    for (let position = 0; ; ) {
      const length = readSync(this.#fd, buffer, 0, chunkBytes, position);
      if (length === 0) return;
      position += length;
      yield buffer.subarray(0, length);
    }
  }

  close(): void {
    closeSync(this.#fd);
  }
}
