/**
 * When a call looks at its signal. Node opens the file on another thread before it moves a byte, so an abort that comes
 * right after the call stops it. A store may be done at once, so a call with a signal first leaves that much time.
 */
import { PIECE_BYTES } from '../../base/limits.js';
import { Future, type Op } from '../../base/op.js';
import { setImmediate } from '../../base/timers.js';
import { checkNotAborted } from '../../vfs/refusals.js';
import { type Options, optionsArgument } from './arguments.js';
import { type Call, withShortcut } from './context.js';

/** Yields to the event loop twice, since an abort in the caller's own `setImmediate` comes after the first time. */
export function* chanceToAbort(signal: AbortSignal): Op {
  checkNotAborted(signal);
  const turned = new Future<unknown>();
  setImmediate(() => setImmediate(() => turned.resolve(undefined)));
  yield turned;
  checkNotAborted(signal);
}

export function signalIn(options: unknown): AbortSignal | undefined {
  return (options as Options | null | undefined)?.signal;
}

export function isLongerThan(data: unknown, bytes: number): boolean {
  return (typeof data === 'string' || ArrayBuffer.isView(data)) && Buffer.byteLength(data as string) > bytes;
}

function* readLate<T>(signal: AbortSignal, read: Op<T>): Op<T> {
  yield* chanceToAbort(signal);
  const content = yield* read;
  checkNotAborted(signal);
  return content;
}

/** A small write is all or nothing. A larger one opens its file first, and so an abort leaves what it does in Node. */
function* writeLate<T>(signal: AbortSignal, write: Op<T>, openOnly: Op<T> | undefined): Op<T> {
  checkNotAborted(signal);
  try {
    yield* chanceToAbort(signal);
  } catch (error) {
    if (openOnly !== undefined) yield* openOnly;
    throw error;
  }
  return yield* write;
}

function keepingShortcut<T>({ shortcut }: Call<T>, optionsAt: number, call: Call<T>): Call<T> {
  if (shortcut === undefined) return call;
  return withShortcut(call, (context, args) =>
    signalIn(args[optionsAt]) === undefined ? shortcut(context, args) : undefined,
  );
}

/** For the asynchronous forms of `readFile`. */
export function abortableRead<T>(read: Call<T>): Call<T> {
  return keepingShortcut(read, 1, (context, target, options) => {
    const op = read(context, target, options);
    const signal = signalIn(options);
    return signal === undefined ? op : readLate(signal, op);
  });
}

/** For those of `writeFile` and `appendFile`. As in Node, a write to a descriptor starts at once. */
export function abortableWrite<T>(write: Call<T>): Call<T> {
  return keepingShortcut(write, 2, (context, target, data, options) => {
    const op = write(context, target, data, options);
    const signal = signalIn(options);
    if (signal === undefined || typeof target === 'number') return op;
    return writeLate(
      signal,
      op,
      isLongerThan(data, PIECE_BYTES) ? write(context, target, '', withoutSignal(options)) : undefined,
    );
  });
}

/** Node's sync forms check that a signal is one, and then take no notice of it. */
export function withoutSignal(options: unknown): unknown {
  if (signalIn(options) === undefined) return options;
  return Object.create(optionsArgument(options), { signal: { value: undefined } });
}
