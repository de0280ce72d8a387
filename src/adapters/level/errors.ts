/** Gives the store's errors the codes that programs written for classic-level test for. */
import { coded, codeOf, messageOf } from '../../base/errors.js';

const LEVEL_CODES = new Map([
  ['ELOCKED', 'LEVEL_LOCKED'],
  ['ECORRUPT', 'LEVEL_CORRUPTION'],
  ['EIO', 'LEVEL_IO_ERROR'],
  ['ENOSPC', 'LEVEL_IO_ERROR'],
  ['ECLOSED', 'LEVEL_DATABASE_NOT_OPEN'],
]);

/** The store's own error is the `cause`. */
export function asLevelError(error: unknown): unknown {
  const code = LEVEL_CODES.get(codeOf(error) ?? '');
  return code === undefined ? error : coded(code, messageOf(error), error);
}
