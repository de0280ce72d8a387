/** What a command reads from the host: a file, or standard input for `-`. */
import { fstatSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { coded } from '../base/errors.js';
import { MIB } from '../base/units.js';
import { warn } from './output.js';

const READ_AHEAD_BYTES = 16 * MIB;

export interface Input {
  name: string;
  /** Known for a regular file. */
  size?: number;
  chunks: AsyncIterable<Buffer>;
}

/**
 * Reads the start of a pipe before the store is opened. In `bladefs get ... | bladefs put ...` the first command then
 * takes the lock first, and has released it if its output is short.
 */
async function readAhead(stream: AsyncIterable<Buffer>): Promise<AsyncIterable<Buffer>> {
  const rest = stream[Symbol.asyncIterator]();
  const early: Buffer[] = [];
  for (let bytes = 0; bytes < READ_AHEAD_BYTES; ) {
    const next = await rest.next();
    if (next.done) break;
    early.push(next.value);
    bytes += next.value.length;
  }
  return (async function* () {
    try {
      yield* early.splice(0);
      yield* { [Symbol.asyncIterator]: () => rest };
    } finally {
      await rest.return?.();
    }
  })();
}

/** Fails now, before a store is touched, if the input cannot be read. */
export async function openInput(path: string): Promise<Input> {
  const file = path === '-' ? undefined : await open(path, 'r');
  const name = file ? path : 'standard input';
  const stats = fstatSync(file?.fd ?? 0);
  if (stats.isDirectory()) {
    await file?.close();
    throw coded('EISDIR', `${name} is a folder`);
  }
  if (!file && process.stdin.isTTY) warn('reading from the terminal: end with Ctrl-D');
  const stream = file?.createReadStream({ highWaterMark: MIB }) ?? process.stdin;
  return stats.isFile() ? { name, size: stats.size, chunks: stream } : { name, chunks: await readAhead(stream) };
}

/** Passes chunks through, telling how many bytes have gone by. */
export async function* metered(chunks: AsyncIterable<Buffer>, onBytes: (bytes: number) => void) {
  let bytes = 0;
  for await (const chunk of chunks) {
    yield chunk;
    bytes += chunk.length;
    onBytes(bytes);
  }
}
