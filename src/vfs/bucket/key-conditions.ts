/** A write's conditions on the client: checked early where that spares an upload, and explained when they fail. */
import { fromByteString } from '../../base/bytes.js';
import { type CodedError, coded, codeOf } from '../../base/errors.js';
import { PIECE_BYTES } from '../../base/limits.js';
import type { Op } from '../../base/op.js';
import { escapeName } from '../fs/escape.js';
import type { Session } from '../session.js';
import type { KeyWrite } from './key-change.js';
import { describeKey } from './key-reads.js';

/** The error of a write whose `ifVersion` or `ifAbsent` did not hold. */
export interface ConflictError extends CodedError {
  code: 'ECONFLICT';
  bucket: string;
  key: string;
  /** Read just after the refusal. Undefined if the key does not exist. */
  currentVersion: number | undefined;
}

const hasCondition = ({ ifAbsent, ifVersion }: KeyWrite): boolean => ifAbsent || ifVersion !== undefined;
const isCostly = ({ value }: KeyWrite): boolean => typeof value === 'function' || (value?.length ?? 0) > PIECE_BYTES;

function conflict({ shard, name, ifAbsent, ifVersion }: KeyWrite, currentVersion: number | undefined): ConflictError {
  const found = currentVersion === undefined ? 'does not exist' : `is at version ${currentVersion}`;
  const message = ifAbsent
    ? 'the key exists, and was required not to'
    : `the key ${found}, and version ${ifVersion} was required`;
  const bucket = fromByteString(escapeName(shard.names[0]));
  return Object.assign(coded('ECONFLICT', message), {
    bucket,
    key: fromByteString(name),
    currentVersion,
  }) as ConflictError;
}

function* firstConflict(session: Session, writes: KeyWrite[]): Op<ConflictError | undefined> {
  for (const write of writes.filter(hasCondition)) {
    const version = (yield* describeKey(session, write.shard, write.name))?.detail.inode.version;
    if (write.ifAbsent ? version !== undefined : version !== write.ifVersion) return conflict(write, version);
    yield* session.pause();
  }
  return undefined;
}

/** Runs the commit of these writes, unless it is bound to fail after much work. The partition checks again. */
export function* underConditions<T>(session: Session, writes: KeyWrite[], commit: Op<T>): Op<T> {
  const early = !session.readOnly && writes.some(isCostly) ? yield* firstConflict(session, writes) : undefined;
  if (early !== undefined) throw early;
  try {
    return yield* commit;
  } catch (error) {
    throw yield* explained(session, writes, error);
  }
}

/** Adds to a partition's ECONFLICT which key it was. */
export function* explained(session: Session, writes: KeyWrite[], error: unknown): Op<unknown> {
  if (codeOf(error) !== 'ECONFLICT') return error;
  // All conditions may hold again by now: a key that had to be absent can have been deleted since.
  const likeliest = writes.find(({ ifAbsent }) => ifAbsent) ?? writes.find(hasCondition);
  try {
    return (yield* firstConflict(session, writes)) ?? (likeliest ? conflict(likeliest, likeliest.ifVersion) : error);
  } catch {
    return error;
  }
}
