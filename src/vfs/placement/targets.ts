/** Changes the QoS target of a file, or of a whole tree. */
import type { ByteString } from '../../base/bytes.js';
import { codeOf } from '../../base/errors.js';
import { type Op, spawn, waitAll } from '../../base/op.js';
import type { QosLevels } from '../../base/settings.js';
import { Kind } from '../../protocol/nodes.js';
import { decodePolicy, encodePolicy } from '../../qos/policy.js';
import { errorAt, lookAt, type Seen, survey } from '../moving/survey.js';
import type { Session } from '../session.js';

export interface TargetChange {
  /** Gives an inode's new QoS target. */
  apply(wanted: QosLevels): QosLevels;
  recursive: boolean;
  /** Throws if the caller has given up. */
  checkAborted(): void;
}

/** A directory changes before it is listed, so a file made meanwhile either inherits the change or is seen. */
export function* changeTargets(session: Session, path: string, { apply, recursive, checkAborted }: TargetChange): Op {
  const top = yield* lookAt(session, path);
  const touched = new Set<number>();
  const policies = new Map<ByteString, ByteString>();

  function* rewrite({ entry, inode }: Seen, isRetry: boolean): Op {
    const before = (isRetry ? yield* session.files.stat(entry) : inode).policy;
    const decoded = decodePolicy(before);
    const policy = policies.get(before) ?? encodePolicy({ ...decoded, qos: apply(decoded.qos ?? {}) });
    policies.set(before, policy);
    if (policy !== before) yield* session.files.change(entry, { policy, ifPolicy: before });
  }

  function* change(seen: Seen): Op {
    let attempts = 0;
    try {
      yield* session.retrying(() => rewrite(seen, attempts++ > 0));
      touched.add(seen.entry.partition);
    } catch (error) {
      if (codeOf(error) !== 'ESTALE') throw errorAt(seen, error);
    }
  }

  // The keys of a spread bucket inherit from its shards.
  const isChosen = (seen: Seen): boolean => recursive || seen === top || seen.entry.kind === Kind.directory;
  yield* survey(session, top, {
    enters: (seen) => recursive || (seen === top && top.inode.shards > 0),
    *visit(page) {
      checkAborted();
      yield* waitAll(page.filter(isChosen).map((seen) => spawn(change(seen))));
    },
  });
  const present = session.transport.partitionIds().filter((partition) => touched.has(partition));
  yield* waitAll(present.map((partition) => session.transport.send(partition, 'sync', { tidy: false })));
}
