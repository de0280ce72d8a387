/** Unpacks gzip (RFC 1952). Node's own `Gunzip` fails at bytes after the end, and drops what it had unpacked by then. */
import { crc32, createInflateRaw } from 'node:zlib';
import { coded } from '../../base/errors.js';
import type { ByteReader } from './byte-reader.js';
import { WHOLE_FILE_BYTES } from './entries.js';

const MAGIC = '1f8b08';
const HEADER_BYTES = 10;
const TRAILER_BYTES = 8;
const Flag = { headerCrc: 2, extra: 4, name: 8, comment: 16 } as const;

export async function isGzip(input: ByteReader): Promise<boolean> {
  return (await input.peek(MAGIC.length / 2)).toString('hex') === MAGIC;
}

async function exactly(input: ByteReader, count: number): Promise<Buffer> {
  const bytes = await input.take(count);
  if (bytes.length < count) throw coded('Z_BUF_ERROR', 'unexpected end of file');
  return bytes;
}

async function skipHeader(input: ByteReader): Promise<void> {
  const flags = (await exactly(input, HEADER_BYTES))[3];
  if (flags & Flag.extra) await exactly(input, (await exactly(input, 2)).readUInt16LE());
  for (const text of [Flag.name, Flag.comment]) if (flags & text) while ((await exactly(input, 1))[0] !== 0);
  if (flags & Flag.headerCrc) await exactly(input, 2);
}

/** One deflate stream. What follows it stays in `input`. */
async function* inflated(input: ByteReader): AsyncGenerator<Buffer> {
  const inflate = createInflateRaw({ chunkSize: WHOLE_FILE_BYTES });
  async function feed(): Promise<void> {
    for (let chunk = await input.some(); chunk.length > 0; chunk = await input.some()) {
      const before = inflate.bytesWritten;
      await new Promise((resolve) => inflate.write(chunk, resolve));
      const unused = chunk.subarray(inflate.bytesWritten - before);
      input.putBack(unused);
      if (unused.length > 0 || inflate.destroyed) return;
    }
    inflate.end();
  }
  const fed = feed().catch((error) => inflate.destroy(error));
  yield* inflate;
  await fed;
}

/** Every member in turn, as parallel compressors write several. Damage throws one of zlib's codes. */
export async function* gunzipped(input: ByteReader): AsyncGenerator<Buffer> {
  while (await isGzip(input)) {
    await skipHeader(input);
    let crc = 0;
    let size = 0;
    for await (const chunk of inflated(input)) {
      crc = crc32(chunk, crc);
      size += chunk.length;
      yield chunk;
    }
    const trailer = await exactly(input, TRAILER_BYTES);
    if (trailer.readUInt32LE(0) !== crc || trailer.readUInt32LE(4) !== size % 2 ** 32) {
      throw coded('Z_DATA_ERROR', 'incorrect data check');
    }
  }
  await input.drain();
}
