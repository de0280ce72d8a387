/** Coded errors: every failure that bladefs reports is an `Error` with a `code`. */

export interface CodedError extends Error {
  code: string;
}

export function coded(code: string, message: string, cause?: unknown): CodedError {
  const error = new Error(message, cause === undefined ? undefined : { cause }) as CodedError;
  error.code = code;
  return error;
}

export function codeOf(error: unknown): string | undefined {
  const code = (error as { code?: unknown } | null | undefined)?.code;
  return typeof code === 'string' ? code : undefined;
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** Whether invariants that cost much to check are checked too. The tests and the simulator set it. */
export const CHECKS_EVERYTHING: boolean = process.env.BLADEFS_CHECK_EVERYTHING === '1';

/** Checks an invariant. A failure is a fault in bladefs: it fails the call and fences its partition, never the process. */
export function assert(condition: unknown, invariant: string): asserts condition {
  if (!condition) throw coded('EINTERNAL', `internal error: ${invariant}`);
}
