/** Finds an inode that is no longer where a name or a handle says. */
import { codeOf } from '../base/errors.js';
import { type Op, wait } from '../base/op.js';
import { type NodeError, nodeError } from './frames.js';
import type { Link } from './link.js';
import type { NodeRef } from './nodes.js';

/** A request to a partition that has been removed fails with this code. */
export const NO_PARTITION = 'ENODEV';

export function isMisdirected(error: unknown): boolean {
  const code = codeOf(error);
  return code === 'EMOVED' || code === 'ESTALE' || code === NO_PARTITION;
}

/**
 * Updates `node` after a request for it failed with `error`, or throws ESTALE. A forwarding record says where to look.
 * Without one every partition is asked, which is rare: it takes a reference older than a move or a delete. If one of
 * them could not say, its error is the `cause`, and is the one to report should a name still lead to the inode.
 */
export function* relocate(link: Link, node: NodeRef, error: unknown): Op {
  if (codeOf(error) === 'EMOVED') {
    node.partition = (error as NodeError).partition;
    return;
  }
  const asked = link
    .partitionIds()
    .filter((partition) => partition !== node.partition)
    .map((partition) => ({ partition, answer: link.send(partition, 'stat', { ino: node.ino }) }));
  let cause: unknown;
  for (const { partition, answer } of asked) {
    try {
      yield* wait(answer);
    } catch (error) {
      // EAGAIN is what another partition gets for an inode that is there but locked, so it counts as found.
      if (codeOf(error) !== 'EAGAIN') {
        if (!isMisdirected(error)) cause ??= error;
        continue;
      }
    }
    node.partition = partition;
    return;
  }
  throw Object.assign(nodeError('ESTALE', 'the file no longer exists', node.ino), { cause });
}

/** For an ESTALE, the failure of a partition that the inode may have moved to. */
export const outageBehind = (error: unknown): unknown =>
  codeOf(error) === 'ESTALE' ? (error as Error).cause : undefined;

/** Repeats `attempt` until it is sent to the partition that has `node`. */
export function* following<T>(link: Link, node: NodeRef, attempt: () => Op<T>): Op<T> {
  for (let hops = 0; ; hops++) {
    try {
      return yield* attempt();
    } catch (error) {
      if (!isMisdirected(error) || hops === 64) throw error;
      yield* relocate(link, node, error);
    }
  }
}
