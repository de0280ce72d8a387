/** The errors of POSIX calls, worded as libuv words them. */
// Bun and Deno lack `getSystemErrorMap`, and would stop at its import before they could be refused by name.
import * as util from 'node:util';
import { type CodedError, coded } from '../base/errors.js';

let descriptions: Map<string, string> | undefined;

export function describeCode(code: string): string | undefined {
  descriptions ??= new Map(util.getSystemErrorMap().values());
  return descriptions.get(code);
}

/** For an error whose own stack nobody will see. Recording one costs more than most calls. */
export function withoutStack<T extends Error>(make: () => T): T {
  const limit = Error.stackTraceLimit;
  Reflect.set(Error, 'stackTraceLimit', 0);
  const error = make();
  Reflect.set(Error, 'stackTraceLimit', limit);
  return error;
}

export function refusal(code: string): CodedError {
  return withoutStack(() => coded(code, describeCode(code) ?? code));
}

/** Node's error for a call whose signal has fired. */
export function abortError(signal: AbortSignal): CodedError {
  const error = coded('ABORT_ERR', 'The operation was aborted', signal.reason);
  error.name = 'AbortError';
  return error;
}

export function checkNotAborted(signal: AbortSignal | undefined): void {
  if (signal?.aborted) throw abortError(signal);
}
