/**
 * A stream or an async iterable that a write was given. The write owns it from the call on: it waits for each chunk
 * within a limit, hears its errors, and ends it if the write fails, for whatever reason.
 */
import type { Readable } from 'node:stream';
import { coded } from '../base/errors.js';
import { clearTimeout, performance, setTimeout } from '../base/timers.js';
import { checkNotAborted } from '../vfs/refusals.js';
import type { Session } from '../vfs/session.js';
import { type WaitLimits, waitForUser } from './user-wait.js';

/** An upload is slow once it has waited this long in all. */
const SLOW_MS = 250;

export interface UploadLimits extends WaitLimits {
  onSlow?: () => void;
}

type Chunks = AsyncIterable<unknown>;

/** What has been ended. A generator or a web stream would look empty to a second write, which would then store that. */
const spent = new WeakSet<object>();

const ignore = (): void => undefined;
const has = (value: unknown, method: PropertyKey): boolean =>
  typeof (value as Record<PropertyKey, unknown> | null | undefined)?.[method] === 'function';

export const isAsyncIterable = (value: unknown): value is Chunks => has(value, Symbol.asyncIterator);
/** By its methods, since packages have stream classes of their own. */
const isNodeStream = (chunks: Chunks): chunks is Readable => has(chunks, 'on') && has(chunks, 'destroy');
const isWebStream = (chunks: Chunks): chunks is ReadableStream => has(chunks, 'getReader');

/** A request that an HTTP/1 or HTTP/2 server has taken, and has yet to answer on the same connection. */
function isRequest(chunks: Chunks): chunks is Readable {
  const { method, httpVersion } = chunks as { method?: unknown; httpVersion?: unknown };
  return (
    has(chunks, 'iterator') && (has(chunks, 'respond') || (typeof method === 'string' && httpVersion !== undefined))
  );
}

function iteratorOf(chunks: Chunks): AsyncIterator<unknown> {
  if (isRequest(chunks)) return chunks.iterator({ destroyOnReturn: false });
  if (!isWebStream(chunks)) return chunks[Symbol.asyncIterator]();
  // The stream's own iterator would not cancel until the read that has stalled is over.
  const reader = chunks.getReader();
  return {
    next: () => reader.read(),
    return: () => reader.cancel().then(() => ({ done: true, value: undefined })),
  };
}

/** A stream that fails before it is read would otherwise end the process. Its iterator gives the error later. */
export function hearErrors(chunks: unknown): void {
  if (isAsyncIterable(chunks) && isNodeStream(chunks)) chunks.on('error', ignore);
}

/** The chunks of an upload that is owned only from its first read on, as in the calls of `node:fs`. */
export async function* uploaded(session: Session, chunks: Chunks, limits: UploadLimits): AsyncGenerator<unknown> {
  const upload = new Upload(session, chunks);
  try {
    for (let step = await upload.next(limits); !step.done; step = await upload.next(limits)) yield step.value;
  } finally {
    upload.abandon();
  }
}

export class Upload {
  readonly #session: Session;
  readonly #chunks: Chunks;
  #iterator: AsyncIterator<unknown> | undefined;
  #isOver = false;
  #waitedMs = 0;

  constructor(session: Session, chunks: Chunks) {
    this.#session = session;
    this.#chunks = chunks;
    hearErrors(chunks);
  }

  checkUnspent(): void {
    if (spent.has(this.#chunks)) throw coded('EINVAL', 'the stream has been ended by an earlier write that failed');
  }

  async next(limits: UploadLimits): Promise<IteratorResult<unknown>> {
    checkNotAborted(limits.signal);
    this.checkUnspent();
    this.#iterator ??= iteratorOf(this.#chunks);
    const { onSlow } = limits;
    const startMs = performance.now();
    const slow = onSlow && setTimeout(onSlow, Math.max(1, Math.ceil(SLOW_MS - this.#waitedMs)));
    try {
      const step = await waitForUser(this.#session, this.#iterator.next(), limits);
      this.#isOver ||= step.done === true;
      return step;
    } finally {
      clearTimeout(slow);
      this.#waitedMs += performance.now() - startMs;
    }
  }

  /** Ends a source that was not read to its end. It never fails, and does not wait for the source. */
  abandon(): void {
    if (this.#isOver) return;
    this.#isOver = true;
    this.#end().catch(ignore);
  }

  async #end(): Promise<void> {
    const chunks = this.#chunks;
    if (isRequest(chunks)) {
      // The server discards a body that nobody has begun to read. The rest of any other would block the connection.
      if (this.#iterator === undefined) return;
      spent.add(chunks);
      await this.#iterator.return?.();
      chunks.resume();
      return;
    }
    const isSingleUse = isNodeStream(chunks) || isWebStream(chunks) || has(chunks, 'next');
    if (isSingleUse) spent.add(chunks);
    if (isNodeStream(chunks)) chunks.destroy();
    else if (isSingleUse) this.#iterator ??= iteratorOf(chunks);
    await this.#iterator?.return?.();
  }
}
