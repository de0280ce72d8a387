/** Sends a request or a transaction to the partitions that have its inodes, and follows inodes that have moved. */
import { codeOf } from '../base/errors.js';
import type { Op } from '../base/op.js';
import { encode } from '../protocol/codec.js';
import type { NodeError } from '../protocol/frames.js';
import type { Link } from '../protocol/link.js';
import type { Committed, Mark, MessageType, Reply, Request, Terms } from '../protocol/messages.js';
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

/** The steps by partition, that of the first step first. */
function partsOf(steps: Step[], asked: number[]): { partition: number; steps: Step[] }[] {
  const parts: { partition: number; steps: Step[] }[] = [];
  for (let index = 0; index < steps.length; index++) {
    const { partition } = subjectOf(steps[index]);
    let at = 0;
    while (at < parts.length && parts[at].partition !== partition) at++;
    if (at === parts.length) parts.push({ partition, steps: [] });
    parts[at].steps.push(steps[index]);
    asked.push(partition);
  }
  return parts;
}

/** All steps or none. The partition of the first step coordinates. */
export function* transact(link: Link, steps: Step[], synced: boolean, issuedMs?: number, terms?: Terms): Op<Committed> {
  for (let hops = 0; ; hops++) {
    const asked: number[] = [];
    const [own, ...rest] = partsOf(steps, asked);
    const others = rest.map(({ partition, steps }) => ({ partition, steps: encode(stepsCodec, steps) }));
    const answer = link.send(
      own.partition,
      'transact',
      { steps: own.steps, others, synced, terms },
      undefined,
      issuedMs,
    );
    yield answer;
    try {
      return answer.result();
    } catch (error) {
      if (!isMisdirected(error) || hops === MAX_HOPS + steps.length) throw error;
      yield* redirect(link, steps, asked, error);
    }
  }
}

/** Throws ECONFLICT unless these expectations all hold at one instant. Gives each partition's mark from just before it. */
export function* validate(link: Link, steps: Step[], untilMs: number): Op<Map<number, Mark>> {
  for (let hops = 0; ; hops++) {
    const asked: number[] = [];
    const parts = partsOf(steps, asked);
    const answer = link.send(parts[0].partition, 'validate', { parts, untilMs });
    yield answer;
    try {
      return new Map(answer.result().map((mark, index) => [parts[index].partition, mark]));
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
