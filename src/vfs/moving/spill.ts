/** Moves a growing file or directory off a full partition, to the next best that has room. A pinned one stays. */
import { codeOf } from '../../base/errors.js';
import { BLOCK_BYTES } from '../../base/limits.js';
import { type Future, type Op, spawn, wait } from '../../base/op.js';
import type { NodeRef } from '../../protocol/nodes.js';
import { decodePolicy } from '../../qos/policy.js';
import { admits } from '../../qos/target-costs.js';
import type { Transport } from '../../runtime/client/transport.js';
import { HEADROOM_BYTES, partitionsFor } from '../placement/placing.js';
import { call } from '../router.js';
import { moveInode, wasOvertaken } from './mover.js';

export class Spills {
  readonly #transport: Transport;
  /** By inode, so that the pieces of one write share one move. Each gives the file's partition afterwards. */
  readonly #running = new Map<number, Future<number>>();

  constructor(transport: Transport) {
    this.#transport = transport;
  }

  /** Whether the file is now on another partition, where the write is worth trying again. Updates `node`. */
  *makeRoom(node: NodeRef, moreBytes: number): Op<boolean> {
    const { partition, ino } = node;
    let spill = this.#running.get(ino);
    if (spill === undefined) {
      spill = spawn(this.#spill({ partition, ino }, moreBytes));
      this.#running.set(ino, spill);
      spill.onSettled(() => this.#running.delete(ino));
    }
    node.partition = yield* wait(spill);
    return node.partition !== partition;
  }

  *#spill(node: NodeRef, moreBytes: number): Op<number> {
    const transport = this.#transport;
    const full = node.partition;
    const { policy, blocks } = yield* call(transport, node, 'stat', { ino: node.ino });
    const sizeBytes = blocks * BLOCK_BYTES + moreBytes;
    const hasRoom = (id: number): boolean =>
      id !== full &&
      admits(transport.config, decodePolicy(policy), id) &&
      transport.freeBytes(id) > sizeBytes + HEADROOM_BYTES;
    if (node.partition !== full || !transport.partitionIds().some(hasRoom)) return node.partition;

    const branch = yield* transport.branch({});
    try {
      for (const to of partitionsFor(transport, policy, full, sizeBytes).filter(hasRoom)) {
        try {
          yield* moveInode(branch, node, to);
        } catch (error) {
          if (codeOf(error) !== 'ENOSPC' && !wasOvertaken(error)) throw error;
          // Another writer may have moved it first.
          yield* call(branch, node, 'stat', { ino: node.ino });
        }
        if (node.partition !== full) break;
      }
      return node.partition;
    } finally {
      branch.close();
    }
  }
}
