/** A link to every partition of a store, over channels that are made when first used. */
import { realClock } from '../../base/clock.js';
import type { Future } from '../../base/op.js';
import type { CacheReader } from '../../lookup/cache-reader.js';
import type { Link } from '../../protocol/link.js';
import type { MessageType, Reply, Request } from '../../protocol/messages.js';
import { CallerEnd, PendingCall, storeClosed } from './caller-end.js';
import type { Role } from './channel.js';
import type { Control } from './control.js';
import type { IntakeWriter } from './intake-writer.js';
import type { Pump } from './pump.js';

export class RingLink implements Link {
  readonly #pump: Pump;
  readonly #ends: (CallerEnd | undefined)[] = [];
  #closed = false;

  constructor(
    readonly control: Control,
    pump: Pump,
    readonly stream: number,
    readonly role: Role,
  ) {
    this.#pump = pump;
  }

  partitionIds(): number[] {
    return this.control.config.partitions.map(({ id }) => id);
  }

  send<T extends MessageType>(
    partition: number,
    type: T,
    request: Request<T>,
    into?: Buffer,
    issuedMs: number = realClock.nowMs(),
  ): Future<Reply<T>> {
    const call = new PendingCall(type, request, into, issuedMs);
    if (this.#closed) call.reject(storeClosed());
    else {
      const end = this.#ends[partition] ?? this.#open(partition);
      end.send(call);
      this.#pump.attend(end);
    }
    return call as Future<unknown> as Future<Reply<T>>;
  }

  cache(partition: number): CacheReader | undefined {
    return this.#ends[partition]?.cache;
  }

  intakeWriter(partition: number): IntakeWriter | undefined {
    return this.#ends[partition]?.intakeWriter;
  }

  /** Calls still under way fail, and the partitions free what was held. */
  close(): void {
    this.#closed = true;
    for (const end of this.#ends.splice(0)) end?.close(storeClosed());
  }

  #open(partition: number): CallerEnd {
    const { control, stream, role } = this;
    const end = new CallerEnd({ control, doorbell: this.#pump.doorbell, stream, role }, partition);
    this.#ends[partition] = end;
    return end;
  }
}
