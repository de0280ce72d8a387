/** Takes bytes from a stream of chunks, in the amounts that a parser asks for. */

export class ByteReader {
  readonly #chunks: AsyncIterator<Buffer>;
  /** In reverse, so that the next is the last. */
  readonly #waiting: Buffer[] = [];

  constructor(chunks: AsyncIterable<Buffer>) {
    this.#chunks = chunks[Symbol.asyncIterator]();
  }

  /** What has arrived, up to `most` bytes. It is empty only at the end. */
  async some(most = Number.POSITIVE_INFINITY): Promise<Buffer> {
    let chunk = this.#waiting.pop();
    while (chunk === undefined || chunk.length === 0) {
      const next = await this.#chunks.next();
      if (next.done) return Buffer.alloc(0);
      chunk = next.value;
    }
    if (chunk.length <= most) return chunk;
    this.putBack(chunk.subarray(most));
    return chunk.subarray(0, most);
  }

  /** Gives fewer than `count` bytes only at the end. */
  async take(count: number): Promise<Buffer> {
    const parts: Buffer[] = [];
    for (let missing = count; missing > 0; ) {
      const part = await this.some(missing);
      if (part.length === 0) break;
      parts.push(part);
      missing -= part.length;
    }
    return parts.length === 1 ? parts[0] : Buffer.concat(parts);
  }

  async peek(count: number): Promise<Buffer> {
    const bytes = await this.take(count);
    this.putBack(bytes);
    return bytes;
  }

  putBack(bytes: Buffer): void {
    if (bytes.length > 0) this.#waiting.push(bytes);
  }

  /** Reads to the end, so that whoever writes into a pipe is not cut off. */
  async drain(): Promise<void> {
    while ((await this.some()).length > 0);
  }

  async close(): Promise<void> {
    await this.#chunks.return?.();
  }
}
