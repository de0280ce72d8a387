/** Writes an async iterable of the user's to a file, in pieces and with bounded memory. */

import { copyBytes } from '../base/bytes.js';
import { PIECE_BYTES } from '../base/limits.js';
import { Future, type Op, spawn, wait } from '../base/op.js';
import type { NodeRef } from '../protocol/nodes.js';
import type { Session } from './session.js';

const BUFFERS = 4;

export interface Source {
  /** The next bytes, or undefined at the end. They may change as soon as it is called again. It never waits for ever. */
  next(): Promise<Uint8Array | undefined>;
}

export function* feed(session: Session, node: NodeRef, source: Source): Op {
  const writing: { buffer: Buffer; done: Future<number> }[] = [];
  let buffer: Buffer | undefined;
  let filled = 0;
  let position = 0;
  const send = (): void => {
    writing.push({ buffer: buffer!, done: spawn(session.files.write(node, position, buffer!.subarray(0, filled))) });
    position += filled;
    buffer = undefined;
    filled = 0;
  };
  try {
    for (;;) {
      const next = new Future<Uint8Array | undefined>();
      // The source is the user's code, which must not run in the midst of an operation.
      Promise.resolve()
        .then(() => source.next())
        .then(
          (chunk) => next.resolve(chunk),
          (error) => next.reject(error),
        );
      const chunk = yield* wait(next);
      if (chunk === undefined) break;
      for (let from = 0; from < chunk.length; ) {
        if (buffer === undefined) {
          const oldest = writing.length === BUFFERS || writing[0]?.done.settled ? writing.shift() : undefined;
          if (oldest !== undefined) yield* wait(oldest.done);
          buffer = oldest?.buffer ?? Buffer.allocUnsafe(PIECE_BYTES);
        }
        const length = Math.min(chunk.length - from, PIECE_BYTES - filled);
        copyBytes(buffer, filled, chunk, from, length);
        from += length;
        filled += length;
        if (filled === PIECE_BYTES) send();
      }
      yield* session.pause();
    }
    if (filled > 0) send();
    for (const { done } of writing) yield* wait(done);
  } finally {
    for (const { done } of writing) yield done;
  }
}
