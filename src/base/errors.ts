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

/** Checks an invariant of the engine. A failure is a fault in bladefs, and fails the call, never the process. */
export function assert(condition: unknown, invariant: string): asserts condition {
  if (!condition) throw coded('EINTERNAL', `internal error: ${invariant}`);
}
