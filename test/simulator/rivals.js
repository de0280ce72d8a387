/**
 * Clients that fight over one tree, moving the same directories and files into each other across partitions. No model
 * says where each will end up, but each must exist exactly once, and none may end up inside itself.
 */
import { spawn, waitAll } from '#dist/base/op.js';
import { Client } from './client.js';
import { Violation } from './world.js';

const DIRECTORIES = ['d0', 'd1', 'd2', 'd3'];
const ITEMS = [...DIRECTORIES, 'f0', 'f1'];
const LOST_THE_RACE = ['ENOENT', 'EINVAL', 'ENOSPC'];

function* survey(client) {
  const paths = [''];
  for (const path of paths) {
    if (path.length > 3 * ITEMS.length || /f\d$/.test(path)) continue;
    for (const name of (yield* client.inspect(path)).names) paths.push(`${path}/${name}`);
  }
  return paths.slice(1);
}

export class Rivals {
  failure;
  stopping = false;
  #world;
  #random;
  #tally;
  #clients;
  #isSetUp = false;

  constructor(world, random, tally) {
    this.#world = world;
    this.#random = random;
    this.#tally = tally;
  }

  *connect() {
    this.#clients = [new Client(this.#world), new Client(this.#world)];
    for (const client of this.#clients) yield* client.open('contested');
    const [client] = this.#clients;
    const found = (yield* survey(client)).map((path) => path.slice(-2)).sort();
    if (this.#isSetUp) {
      if (found.join() !== ITEMS.join()) throw new Violation(`renames have left ${found}, and not ${ITEMS}`);
      return;
    }
    for (const item of ITEMS.filter((each) => !found.includes(each))) {
      if (DIRECTORIES.includes(item)) yield* client.mkdir(`/${item}`, this.#random.pick(this.#world.nodes).name);
      else yield* client.create(`/${item}`, Buffer.from(item), false);
    }
    yield* client.sync();
    this.#isSetUp = true;
  }

  disconnect() {
    for (const client of this.#clients) client.close();
  }

  *work(count) {
    this.failure = undefined;
    this.stopping = false;
    yield* waitAll(this.#clients.map((client) => spawn(this.#shuffle(client, count / 3))));
  }

  *#shuffle(client, count) {
    for (let done = 0; done < count && !this.stopping && !this.#world.halted; done++) {
      try {
        const paths = yield* survey(client);
        const from = this.#random.pick(paths);
        const into = this.#random.pick(['', ...paths.filter((path) => /d\d$/.test(path))]);
        if (from !== undefined) yield* client.rename(from, into + from.slice(-3));
        this.#tally('contested renames');
      } catch (error) {
        if (error.code === undefined) throw error;
        if (LOST_THE_RACE.includes(error.code) || error.code === 'ESTALE') continue;
        this.failure = error;
        return;
      }
    }
  }
}
