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
 * Without one every partition is asked, which is rare: it takes a reference older than a move or a delete.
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
  for (const { partition, answer } of asked) {
    try {
      yield* wait(answer);
    } catch (error) {
      // EAGAIN: it is there, and locked. Otherwise it is not, or that partition is down and cannot say.
      if (codeOf(error) !== 'EAGAIN') continue;
    }
    node.partition = partition;
    return;
  }
  throw nodeError('ESTALE', 'the file no longer exists', node.ino);
}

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
