/** Waiting for the user's own code, which may never answer: until a signal, a time limit or the store's close. */
import { coded } from '../base/errors.js';
import { clearTimeout, setImmediate, setTimeout } from '../base/timers.js';
import { abortError } from '../vfs/refusals.js';
import type { Session } from '../vfs/session.js';

const DEFAULT_STALL_TIMEOUT_MS = 60_000;
/** Once the store is closing, what gives nothing for this long is given up. */
const CLOSING_PATIENCE_MS = 1000;
const LONGEST_TIMER_MS = 2 ** 31 - 1;

export interface WaitLimits {
  signal: AbortSignal | undefined;
  stallTimeoutMs: number | undefined;
}

export async function waitForUser<T>(
  session: Session,
  step: Promise<T>,
  { signal, stallTimeoutMs }: WaitLimits,
): Promise<T> {
  const limitMs = stallTimeoutMs ?? DEFAULT_STALL_TIMEOUT_MS;
  const timers: NodeJS.Timeout[] = [];
  let fail: (error: unknown) => void;
  const outcome = new Promise<T>((resolve, reject) => {
    fail = reject;
    Promise.resolve(step).then(resolve, reject);
  });
  // After a busy spell timers run before sockets are read, so the user's code gets one more turn.
  const failAfter = (ms: number, code: string, message: string): NodeJS.Timeout =>
    setTimeout(() => setImmediate(() => fail(coded(code, message))), ms);
  const abort = (): void => fail(abortError(signal!));
  if (signal?.aborted) abort();
  signal?.addEventListener('abort', abort);
  const forgetSession = session.onClose(() => {
    timers.push(failAfter(CLOSING_PATIENCE_MS, 'ECLOSED', 'the store was closed while it waited for a value'));
  });
  if (limitMs <= LONGEST_TIMER_MS) {
    const limit = failAfter(limitMs, 'ETIMEDOUT', `the stream gave nothing for ${limitMs} ms (stallTimeoutMs)`);
    // A limit that nobody asked for keeps no program from ending.
    timers.push(stallTimeoutMs === undefined ? limit.unref() : limit);
  }
  try {
    return await outcome;
  } finally {
    for (const timer of timers) clearTimeout(timer);
    signal?.removeEventListener('abort', abort);
    forgetSession();
  }
}
