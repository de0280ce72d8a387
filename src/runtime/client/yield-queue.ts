/** Operations that wait for the event loop to turn. Clients are let go in rotation, so one's many never delay another's few. */
import { Future } from '../../base/op.js';

class Waiter extends Future {
  next: Waiter | undefined;
}

export class YieldQueue {
  /** In the order of their turns. */
  readonly #clients = new Map<object, { first: Waiter; last: Waiter }>();

  get isEmpty(): boolean {
    return this.#clients.size === 0;
  }

  join(client: object): Future {
    const waiter = new Waiter();
    const line = this.#clients.get(client);
    if (line === undefined) this.#clients.set(client, { first: waiter, last: waiter });
    else line.last = line.last.next = waiter;
    return waiter;
  }

  releaseOne(): void {
    for (const [client, line] of this.#clients) {
      const waiter = line.first;
      if (waiter.next === undefined || this.#clients.size > 1) this.#clients.delete(client);
      if (waiter.next !== undefined) {
        line.first = waiter.next;
        this.#clients.set(client, line);
      }
      waiter.resolve();
      return;
    }
  }
}
