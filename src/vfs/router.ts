/** Sends a request or a transaction to the partitions that have its inodes, and follows inodes that have moved. */
import { codeOf } from '../base/errors.js';
import type { Op } from '../base/op.js';
import { encode } from '../protocol/codec.js';
import type { NodeError } from '../protocol/frames.js';
import type { Link } from '../protocol/link.js';
import type { Committed, MessageType, Reply, Request } from '../protocol/messages.js';
import type { NodeRef } from '../protocol/nodes.js';
import { isMisdirected, NO_PARTITION, relocate } from '../protocol/relocate.js';
import { type Step, steps as stepsCodec, subjectOf } from '../protocol/steps.js';

const MAX_HOPS = 64;

/** A request about `node`, which is updated if it has moved. */
export function* call<T extends MessageType>(
  link: Link,
  node: NodeRef,
  type: T,
  request: Request<T>,
  into?: Buffer,
  issuedMs?: number,
): Op<Reply<T>> {
  for (let hops = 0; ; hops++) {
    const asked = node.partition;
    const answer = link.send(asked, type, request, into, issuedMs);
    yield answer;
    try {
      return answer.result();
    } catch (error) {
      if (!isMisdirected(error) || hops === MAX_HOPS) throw error;
      // Another call that shares the reference may have found the way already.
      if (node.partition === asked) yield* relocate(link, node, error);
    }
  }
}

/** All steps or none. The partition of the first step coordinates. */
export function* transact(link: Link, steps: Step[], synced: boolean, issuedMs?: number): Op<Committed> {
  for (let hops = 0; ; hops++) {
    const asked = steps.map((step) => subjectOf(step).partition);
    const byPartition = new Map<number, Step[]>();
    for (const [index, step] of steps.entries()) {
      const group = byPartition.get(asked[index]);
      if (group === undefined) byPartition.set(asked[index], [step]);
      else group.push(step);
    }
    const [[coordinator, own], ...rest] = byPartition;
    const others = rest.map(([partition, theirs]) => ({ partition, steps: encode(stepsCodec, theirs) }));
    const answer = link.send(coordinator, 'transact', { steps: own, others, synced }, undefined, issuedMs);
    yield answer;
    try {
      return answer.result();
    } catch (error) {
      if (!isMisdirected(error) || hops === MAX_HOPS + steps.length) throw error;
      yield* redirect(link, steps, asked, error);
    }
  }
}

function* redirect(link: Link, steps: Step[], asked: number[], error: unknown): Op {
  const present = link.partitionIds();
  const index = steps.findIndex((step, at) =>
    codeOf(error) === NO_PARTITION ? !present.includes(asked[at]) : subjectOf(step).ino === (error as NodeError).ino,
  );
  if (index < 0) throw error;
  const lost = { partition: asked[index], ino: subjectOf(steps[index]).ino };
  yield* relocate(link, lost, error);
  for (const step of steps) {
    const target = step.type === 'put' ? step.staged : step.type === 'bind' ? step.entry : undefined;
    for (const node of [subjectOf(step), target]) if (node?.ino === lost.ino) node.partition = lost.partition;
  }
}
