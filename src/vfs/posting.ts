/** Gets a client's small writes into the partitions' intakes, and waits for room there where that is worth it. */
import type { Future, Op } from '../base/op.js';
import type { Transport } from '../runtime/client/transport.js';
import { type IntakeWriter, LATER, REFUSED } from '../runtime/ipc/intake-writer.js';

/** A wait that was in vain has cost a round trip, so this many calls then do without. */
const IMPATIENT_CALLS = 32;

export class Posting {
  readonly #transport: Transport;
  /** By partition. Calls that wait share one request, and go on in their order. */
  readonly #catchingUp: (Future | undefined)[] = [];
  #impatientCalls = 0;

  constructor(transport: Transport) {
    this.#transport = transport;
  }

  /** The way to post at once, if there is one that overtakes no earlier call. */
  intakeWriter(partition: number): IntakeWriter | undefined {
    return this.#catchingUp[partition] === undefined ? this.#transport.intakeWriter(partition) : undefined;
  }

  /** Gives what `post` does, or `REFUSED` if the write must be sent as a request. */
  *post(partition: number, post: (intakeWriter: IntakeWriter) => number): Op<number> {
    let caughtUp = this.#catchingUp[partition];
    if (caughtUp === undefined) {
      const outcome = this.#attempt(partition, post);
      if (outcome !== LATER) return outcome;
      if (this.#impatientCalls-- > 0) return REFUSED;
      caughtUp = this.#transport.send(partition, 'catchUp', undefined);
      this.#catchingUp[partition] = caughtUp;
      caughtUp.onSettled(() => {
        this.#catchingUp[partition] = undefined;
      });
    }
    yield caughtUp;
    const outcome = this.#attempt(partition, post);
    this.#impatientCalls = outcome === LATER ? IMPATIENT_CALLS : 0;
    return outcome === LATER ? REFUSED : outcome;
  }

  #attempt(partition: number, post: (intakeWriter: IntakeWriter) => number): number {
    const intakeWriter = this.#transport.intakeWriter(partition);
    return intakeWriter === undefined ? REFUSED : post(intakeWriter);
  }
}
