/**
 * Clients that move money between the same few accounts in transactions, across partitions. An account that is emptied
 * is deleted. No transaction may see a wrong total, and none that was acknowledged as synced may be lost.
 */
import { spawn, waitAll } from '#dist/base/op.js';
import { Client } from './client.js';
import { Violation } from './world.js';

const ACCOUNTS = ['a', 'b', 'c', 'd', 'e'];
const TOTAL = 6;
const BANKERS = 2;

const holding = (amount) => (amount === 0 ? undefined : { content: Buffer.from(String(amount)), metadata: '' });

function* amountOf(tx, key) {
  return Number((yield* tx.read(key)) ?? 0);
}

/** Checks as it goes, since a run that will lose must not be shown a state that never was either. */
function* audit(tx, keys) {
  let total = 0;
  for (const key of keys) if (ACCOUNTS.includes(key)) total += yield* amountOf(tx, key);
  if (total !== TOTAL) throw new Violation(`the accounts hold ${total}, and not ${TOTAL}`);
}

export class Bankers {
  failure;
  stopping = false;
  #world;
  #random;
  #tally;
  #clients;
  #isSetUp = false;
  /** Each banker counts its transfers in a key of its own. These counts have been acknowledged. */
  #counts = Array(BANKERS).fill(0);

  constructor(world, random, tally) {
    this.#world = world;
    this.#random = random;
    this.#tally = tally;
  }

  *connect() {
    this.#clients = this.#counts.map(() => new Client(this.#world));
    for (const client of this.#clients) yield* client.open('bank', { spread: true });
    const [client] = this.#clients;
    if (!this.#isSetUp) yield* client.put(ACCOUNTS[0], holding(TOTAL), true);
    this.#isSetUp = true;
    const counts = this.#counts;
    yield* client.transact(function* (tx) {
      yield* audit(tx, yield* tx.list());
      for (const [banker, count] of counts.entries()) {
        const found = yield* amountOf(tx, `count ${banker}`);
        if (found < count) throw new Violation(`${count} synced transfers were acknowledged, and ${found} are there`);
      }
    });
  }

  disconnect() {
    for (const client of this.#clients) client.close();
  }

  *work(count) {
    this.failure = undefined;
    this.stopping = false;
    yield* waitAll(this.#clients.map((_, banker) => spawn(this.#serve(banker, count / 2))));
  }

  *#serve(banker, count) {
    const random = this.#random;
    const client = this.#clients[banker];
    for (let done = 0; done < count && !this.stopping && !this.#world.halted; done++) {
      try {
        if (done > 0 && random.chance(0.2)) yield* client.transact((tx) => audit(tx, ACCOUNTS));
        else yield* this.#transfer(banker, random.pick(ACCOUNTS), random.pick(ACCOUNTS));
        if (random.chance(0.1)) yield this.#world.sleep(random.pick([20, 130, 300]));
      } catch (error) {
        if (error.code === undefined) throw error;
        if (error.code === 'ENOSPC') continue;
        this.failure = error;
        return;
      }
    }
  }

  *#transfer(banker, first, to) {
    let count;
    yield* this.#clients[banker].transact(function* (tx) {
      let from = first;
      for (const other of ACCOUNTS) if ((yield* amountOf(tx, from)) === 0) from = other;
      tx.write(from, holding((yield* amountOf(tx, from)) - 1));
      tx.write(to, holding((yield* amountOf(tx, to)) + 1));
      count = (yield* amountOf(tx, `count ${banker}`)) + 1;
      tx.write(`count ${banker}`, holding(count));
    }, true);
    this.#counts[banker] = count;
    this.#tally('transfers');
  }
}
