/** Writes an async iterable of the user's to a file, in pieces and with bounded memory. */

import { copyBytes } from '../base/bytes.js';
import { coded } from '../base/errors.js';
import { PIECE_BYTES } from '../base/limits.js';
import { Future, type Op, spawn, wait } from '../base/op.js';
import { clearTimeout, setTimeout } from '../base/timers.js';
import type { NodeRef } from '../protocol/nodes.js';
import type { Session } from './session.js';

const BUFFERS = 4;
/** Once the store is closing, a source that gives nothing for this long is given up. */
const CLOSING_PATIENCE_MS = 1000;

export interface Source {
  /** The next bytes, or undefined at the end. They may change as soon as it is called again. */
  next(): Promise<Uint8Array | undefined>;
  /** Calls `fail` if the caller gives up. Gives the function that ends this. */
  onAbort(fail: (error: unknown) => void): () => void;
}

export function* feed(session: Session, node: NodeRef, source: Source): Op {
  const writing: { buffer: Buffer; done: Future<number> }[] = [];
  let awaited = new Future<Uint8Array | undefined>();
  let failure: { error: unknown } | undefined;
  let patience: NodeJS.Timeout | undefined;
  const fail = (error: unknown): void => {
    failure = { error };
    awaited.reject(error);
  };
  const giveUp = (): void => fail(coded('ECLOSED', 'the store was closed while it waited for the rest of a value'));
  const undo = [
    source.onAbort(fail),
    session.onClose(() => {
      if (undo.length > 0) patience = setTimeout(giveUp, CLOSING_PATIENCE_MS);
    }),
  ];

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
      if (failure !== undefined) throw failure.error;
      const next = new Future<Uint8Array | undefined>();
      awaited = next;
      patience?.refresh();
      // The source is the user's code, which must not run in the midst of an operation.
      Promise.resolve()
        .then(() => source.next())
        .then(
          (chunk) => next.resolve(chunk),
          (error) => next.reject(error),
        );
      const chunk = yield* wait(next);
      if (chunk === undefined) break;
      for (let from = 0; from < chunk.length && failure === undefined; ) {
        if (buffer === undefined) {
          const oldest = writing.length === BUFFERS || writing[0]?.done.settled ? writing.shift() : undefined;
          if (oldest !== undefined) yield* wait(oldest.done);
          buffer = oldest?.buffer ?? Buffer.allocUnsafe(PIECE_BYTES);
          patience?.refresh();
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
    clearTimeout(patience);
    for (const end of undo.splice(0)) end();
    for (const { done } of writing) yield done;
  }
}
