/** A whole store and its clients on the simulated host. The seed decides every interleaving, and every crash. */
import { connect } from '#dist/index.js';
import { Client } from '../client.js';
import { host, renewHost, time } from './host.js';
import { Machine } from './machine.js';

class SimulatedWorld {
  time = time;
  accidents = ['power cut', 'death of the process'];
  store;
  #plan;
  #machine;
  #connections = [];
  #clients;

  async open(plan) {
    this.#plan = plan;
    this.#machine = new Machine(plan.partitions);
    await this.#boot();
  }

  async play(round, accident) {
    const machine = this.#machine;
    const { random } = host;
    for (const client of this.#clients) await client.prepare(round);
    host.shuffle();
    const losesUnsynced = accident === 'power cut' || this.#plan.partitions.some(({ journal }) => journal === 'none');
    let played = round;
    if (accident !== undefined) {
      await this.store.sync();
      // Every write that may be lost doubles the states to be tried, so such a round is short.
      const calls = Math.min(round.calls, losesUnsynced ? Math.ceil(20 / round.lanes.length) : round.calls);
      played = { ...round, calls, syncRate: losesUnsynced ? random.pick([0.5, 1]) : round.syncRate };
      machine.untilHalt = random.between(1, random.pick([1, 4]) * calls * round.lanes.length);
    }

    const calls = [];
    const log = { began: (call) => calls.push(call), isClosed: () => machine.haltedMs !== undefined };
    await Promise.all(this.#clients.map((client) => client.play(played, log)));
    if (accident === undefined) return { calls };

    machine.halt();
    const crashMs = machine.haltedMs;
    await this.close();
    machine.restore(accident === 'power cut');
    await this.#boot();
    return { calls, crashMs, losesUnsynced };
  }

  async close() {
    for (const connection of this.#connections.splice(0)) await connection.close();
    await this.store?.close();
  }

  async #boot() {
    this.store = await this.#machine.boot();
    this.#clients = [];
    for (const [number, { io }] of this.#plan.clients.entries()) {
      this.#connections.push(await connect(this.store.share()));
      this.#clients.push(await Client.join(number, this.#connections[number], time, io));
    }
  }
}

export function simulate(seed, use) {
  renewHost(~seed);
  return host.run(use(new SimulatedWorld()));
}
