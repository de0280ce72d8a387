import { codeOf } from '../../base/errors.js';
import type { Op } from '../../base/op.js';
import { isMisdirected } from '../../protocol/locate.js';
import type { Committed } from '../../protocol/messages.js';
import type { Session } from '../session.js';
import { canBeCarried, type KeyWrite, putOf, type WriteSettings } from './key-change.js';
import { writeKeys } from './key-transaction.js';

/** What may come right if the write is done with more care. */
const needsCare = (error: unknown): boolean => ['EAGAIN', 'EREMOTE', 'ENOSPC'].includes(codeOf(error) ?? '');

export function* writeKey(session: Session, write: KeyWrite, settings: WriteSettings): Op<Committed> {
  settings.checkAborted?.();
  if (session.watched || !canBeCarried(session, write)) return yield* writeKeys(session, [write], settings);
  const answer = session.transport.send(write.shard.node.partition, 'put', {
    put: putOf(session, write),
    synced: settings.synced,
  });
  yield answer;
  try {
    return answer.result();
  } catch (error) {
    if (!needsCare(error) && !isMisdirected(error)) throw error;
  }
  return yield* writeKeys(session, [write], settings);
}
