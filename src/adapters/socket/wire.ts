/** Packets over a socket: gathered into few writes on the way out, and cut apart again on the way in. */

import { NO_BYTES, ownedCopy } from '../../base/bytes.js';
import { coded } from '../../base/errors.js';
import { nextTick } from '../../base/timers.js';
import { type Codec, Decoder, Encoder, malformed } from '../../protocol/codec.js';

const LENGTH_BYTES = 4;
const FLUSH_BYTES = 128 * 1024;

interface Sink {
  readonly writable: boolean;
  write(bytes: Uint8Array): unknown;
}

export class PacketWriter<Packet> {
  readonly #socket: Sink;
  readonly #codec: Codec<Packet>;
  readonly #maxBytes: number;
  readonly #out = new Encoder();

  constructor(socket: Sink, codec: Codec<Packet>, maxBytes: number) {
    this.#socket = socket;
    this.#codec = codec;
    this.#maxBytes = maxBytes;
  }

  /** Whether the next packet would start a write. */
  get isEmpty(): boolean {
    return this.#out.length === 0;
  }

  /** `more` appends to the packet. Gives its size; if it throws, nothing is sent. */
  send(packet: Packet, more?: (out: Encoder) => void): number {
    const out = this.#out;
    const start = out.skip(LENGTH_BYTES);
    let length: number;
    try {
      this.#codec.write(out, packet);
      more?.(out);
      length = out.length - start - LENGTH_BYTES;
      if (length > this.#maxBytes) throw coded('E2BIG', `at most ${this.#maxBytes} bytes cross the socket in one call`);
    } catch (error) {
      out.length = start;
      throw error;
    }
    out.view.setUint32(start, length, true);
    if (out.length >= FLUSH_BYTES) this.flush();
    else if (start === 0) nextTick(this.flush);
    return length;
  }

  readonly flush = (): void => {
    const out = this.#out;
    if (out.length > 0 && this.#socket.writable) this.#socket.write(ownedCopy(out.bytes, 0, out.length));
    out.reset();
  };
}

/** Takes memory for a packet only as its bytes arrive, whatever length it claims. */
export class PacketReader {
  readonly #maxBytes: number;
  readonly #copies: boolean;
  #input: Decoder;
  #at = 0;
  #later: Buffer[] = [];
  #laterBytes = 0;

  /** Without `copies`, bytes in a packet are views of the socket's chunks, which never change. */
  constructor(maxBytes: number, copies: boolean) {
    this.#maxBytes = maxBytes;
    this.#copies = copies;
    this.#input = new Decoder(NO_BYTES, copies);
  }

  push(chunk: Buffer): void {
    this.#later.push(chunk);
    this.#laterBytes += chunk.length;
  }

  /** The next whole packet, valid until this is called again. */
  next(): Decoder | undefined {
    if (!this.#has(LENGTH_BYTES)) return undefined;
    const length = this.#input.view.getUint32(this.#at, true);
    if (length > this.#maxBytes) throw malformed(`a packet of ${length} bytes is over the limit of ${this.#maxBytes}`);
    if (!this.#has(LENGTH_BYTES + length)) return undefined;
    this.#at += LENGTH_BYTES + length;
    return this.#input.over(this.#at - length, length);
  }

  #has(count: number): boolean {
    const { bytes } = this.#input;
    const left = bytes.length - this.#at;
    if (left >= count) return true;
    if (left + this.#laterBytes < count) return false;
    const parts = left > 0 ? [bytes.subarray(this.#at), ...this.#later] : this.#later;
    this.#input = new Decoder(parts.length === 1 ? parts[0] : Buffer.concat(parts), this.#copies);
    this.#at = 0;
    this.#later = [];
    this.#laterBytes = 0;
    return true;
  }
}
