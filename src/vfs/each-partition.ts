/** Asks several partitions the same thing, while any of them may be removed. */
import { codeOf } from '../base/errors.js';
import type { Op } from '../base/op.js';
import type { Link } from '../protocol/link.js';
import type { MessageType, Reply, Request } from '../protocol/messages.js';
import { NO_PARTITION } from '../protocol/relocate.js';

/** The replies by partition. One that has been removed gives none: all that it held is durable elsewhere. */
export function* askEach<T extends MessageType>(
  link: Link,
  type: T,
  request: Request<T>,
  partitions: number[] = link.partitionIds(),
): Op<Map<number, Reply<T>>> {
  const answers = partitions.map((partition) => link.send(partition, type, request));
  for (const answer of answers) yield answer;
  const replies = new Map<number, Reply<T>>();
  for (const [index, answer] of answers.entries()) {
    try {
      replies.set(partitions[index], answer.result());
    } catch (error) {
      if (codeOf(error) !== NO_PARTITION) throw error;
    }
  }
  return replies;
}
