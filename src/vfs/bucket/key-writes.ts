/** Changing one of a bucket's keys. A value that can travel with its name takes one request, and any other a transaction. */
import { codeOf } from '../../base/errors.js';
import { drive, Future, type Op, wait } from '../../base/op.js';
import { Header } from '../../cache/arena.js';
import type { Committed, Reply } from '../../protocol/messages.js';
import { isMisdirected } from '../../protocol/relocate.js';
import type { Ordering } from '../ordering.js';
import type { Session } from '../session.js';
import { announceKey, canBeCarried, committing, expiryOf, type KeyWrite, type WriteSettings } from './key-change.js';
import { explained, underConditions } from './key-conditions.js';
import { asBucketError } from './key-reads.js';
import { writeKeys } from './key-transaction.js';

export function* writeKey(session: Session, write: KeyWrite, settings: WriteSettings): Op<Committed> {
  if (!canBeCarried(session, write)) return yield* writeBatch(session, [write], settings);
  if (settings.abort !== undefined) yield* outwaitLocks(session, [write]);
  return yield* conclude(session, write, settings, committing(settings, request(session, write, settings)));
}

export function* writeBatch(session: Session, writes: KeyWrite[], settings: WriteSettings): Op<Committed> {
  settings.checkAborted?.();
  if (settings.abort !== undefined) yield* outwaitLocks(session, writes);
  return yield* underConditions(session, writes, writeKeys(session, writes, settings));
}

/**
 * A commit that waits in the worker for a transaction's lock cannot be called back, but a lookup that waits there can be
 * left behind.
 */
function* outwaitLocks(session: Session, writes: KeyWrite[]): Op {
  for (const { shard, name } of writes) {
    const header = session.transport.cache(shard.node.partition)?.arena.header;
    if (header !== undefined && header[Header.lockSets] !== 0) yield* session.names.lookup(shard.node, name);
  }
}

/**
 * `writeKey` for a put without a signal, in its key's order and as a promise. When it is first in line and succeeds, as most do, no
 * generator runs: those would cost more than all the rest of the caller's work.
 */
export function putKey(
  session: Session,
  ordering: Ordering,
  write: KeyWrite,
  settings: WriteSettings,
): Promise<{ version: number }> {
  return new Promise((resolve, reject) => {
    session.enter();
    const ticket = new Future();
    const earlier = ordering.enter(write.name, ticket);
    if (earlier !== undefined || !canBeCarried(session, write)) {
      const op = afterAll(earlier ?? [], writeKey(session, write, settings));
      finish(session, ordering, write, ticket, op, resolve, reject);
      return;
    }
    const answer = send(session, write, settings);
    answer.onSettled(() => {
      if (answer.failed) {
        finish(session, ordering, write, ticket, conclude(session, write, settings, wait(answer)), resolve, reject);
        return;
      }
      const { version, replacedIno } = answer.result();
      if (session.watched) announceKey(session, write, replacedIno);
      resolve({ version });
      ordering.leave(write.name, ticket);
      session.leave();
    });
  });
}

function send(session: Session, write: KeyWrite, { synced }: WriteSettings): Future<Reply<'put'>> {
  const { node, policy } = write.shard;
  return session.transport.send(node.partition, 'put', {
    dir: node.ino,
    name: write.name,
    value: write.value as Uint8Array | undefined,
    metadata: write.metadata,
    expiresAtMs: expiryOf(session, write),
    ifVersion: write.ifVersion,
    ifAbsent: write.ifAbsent,
    policy,
    synced,
  });
}

function* request(session: Session, write: KeyWrite, settings: WriteSettings): Op<Reply<'put'>> {
  return yield* wait(send(session, write, settings));
}

/** A write that was refused for a reason that a transaction can overcome is made as one. */
function* conclude(
  session: Session,
  write: KeyWrite,
  settings: WriteSettings,
  answer: Op<Reply<'put'>>,
): Op<Committed> {
  try {
    const { version, replacedIno } = yield* answer;
    if (session.watched) announceKey(session, write, replacedIno);
    return { version, removed: write.value === undefined && replacedIno !== 0 ? 1 : 0 };
  } catch (error) {
    if (!['EAGAIN', 'EREMOTE', 'ENOSPC'].includes(codeOf(error) ?? '') && !isMisdirected(error))
      throw yield* explained(session, [write], error);
  }
  return yield* writeBatch(session, [write], settings);
}

function* afterAll<T>(earlier: Future[], op: Op<T>): Op<T> {
  yield* earlier;
  return yield* op;
}

function finish(
  session: Session,
  ordering: Ordering,
  write: KeyWrite,
  ticket: Future,
  op: Op<Committed>,
  resolve: (outcome: { version: number }) => void,
  reject: (error: unknown) => void,
): void {
  drive(
    op,
    ({ version }) => resolve({ version }),
    (error) => reject(asBucketError(error)),
    () => {
      ordering.leave(write.name, ticket);
      session.leave();
    },
  );
}
