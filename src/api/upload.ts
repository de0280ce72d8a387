/**
 * A stream or an async iterable that a write was given. The write owns it from the call on: it waits for each chunk
 * within a limit, hears its errors, and ends it if the write fails, for whatever reason.
 */
import type { Readable } from 'node:stream';
import { coded } from '../base/errors.js';
import { clearTimeout, performance, setImmediate, setTimeout } from '../base/timers.js';
import { abortError, checkNotAborted } from '../vfs/refusals.js';
import type { Session } from '../vfs/session.js';

const DEFAULT_STALL_TIMEOUT_MS = 60_000;
/** Once the store is closing, a source that gives nothing for this long is given up. */
const CLOSING_PATIENCE_MS = 1000;
/** An upload is slow once it has waited this long in all. */
const SLOW_MS = 250;
const LONGEST_TIMER_MS = 2 ** 31 - 1;

export interface UploadLimits {
  signal: AbortSignal | undefined;
  stallTimeoutMs: number | undefined;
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
    const step = await this.#within(limits, this.#iterator.next());
    this.#isOver ||= step.done === true;
    return step;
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

  async #within<T>({ signal, stallTimeoutMs, onSlow }: UploadLimits, step: Promise<T>): Promise<T> {
    const startMs = performance.now();
    const limitMs = stallTimeoutMs ?? DEFAULT_STALL_TIMEOUT_MS;
    const timers: NodeJS.Timeout[] = [];
    let abort = ignore;
    let forgetSession = ignore;
    try {
      return await new Promise<T>((resolve, reject) => {
        Promise.resolve(step).then(resolve, reject);
        // After a busy spell timers run before sockets are read, so the source gets one more turn.
        const failAfter = (ms: number, code: string, message: string): NodeJS.Timeout =>
          setTimeout(() => setImmediate(() => reject(coded(code, message))), ms);
        abort = () => reject(abortError(signal!));
        if (signal?.aborted) abort();
        signal?.addEventListener('abort', abort);
        forgetSession = this.#session.onClose(() => {
          timers.push(failAfter(CLOSING_PATIENCE_MS, 'ECLOSED', 'the store was closed during the wait for a stream'));
        });
        if (limitMs <= LONGEST_TIMER_MS) {
          const limit = failAfter(limitMs, 'ETIMEDOUT', `the stream gave nothing for ${limitMs} ms (stallTimeoutMs)`);
          // A limit that nobody asked for keeps no program from ending.
          timers.push(stallTimeoutMs === undefined ? limit.unref() : limit);
        }
        if (onSlow === undefined) return;
        if (this.#waitedMs >= SLOW_MS) onSlow();
        else timers.push(setTimeout(onSlow, Math.ceil(SLOW_MS - this.#waitedMs)));
      });
    } finally {
      this.#waitedMs += performance.now() - startMs;
      for (const timer of timers) clearTimeout(timer);
      signal?.removeEventListener('abort', abort);
      forgetSession();
    }
  }
}
