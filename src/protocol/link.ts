/** A way to send requests to partitions. */
import type { Future } from '../base/op.js';
import type { MessageType, Reply, Request } from './messages.js';

export interface Link {
  /** The ids of the store's partitions, as of now. */
  partitionIds(): number[];

  /**
   * Requests to one partition are served in the order sent. The request's memory must not change until the future
   * settles, which it always does. Bytes in the reply are the receiver's own, and land in `into` if they fit. The
   * pieces of one call share an `issuedMs`, from which their deadline runs.
   */
  send<T extends MessageType>(
    partition: number,
    type: T,
    request: Request<T>,
    into?: Buffer,
    issuedMs?: number,
  ): Future<Reply<T>>;
}
