/** A real store, with one client on the owner's thread and the others on threads and in processes that can be killed. */
import { fork } from 'node:child_process';
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { Worker } from 'node:worker_threads';
import { open } from '#dist/index.js';
import { Random } from '../../simulator/random.js';
import { Client } from '../client.js';
import { unknown } from '../history.js';
import { describeWaiting, Violation } from '../report.js';
import { time } from './time.js';

const REMOTE = fileURLToPath(new URL('./remote.js', import.meta.url));
const PATIENCE_MS = 30_000;

class Remote {
  isDead = false;
  #peer;
  #logPath;
  #exited;
  #awaited;

  constructor(isThread, settings) {
    this.#logPath = settings.logPath;
    this.#peer = isThread ? new Worker(REMOTE, { workerData: settings }) : fork(REMOTE, [JSON.stringify(settings)]);
    this.#peer.on('message', (message) => (message === 'done' ? this.#awaited.resolve() : this.kill()));
    this.#peer.on('error', (error) => this.#awaited.reject(error));
    this.#exited = new Promise((resolve) => this.#peer.once('exit', resolve));
    this.#exited.then(() =>
      this.isDead ? this.#awaited.resolve() : this.#awaited.reject(new Violation('a client died')),
    );
    this.started = this.#answer();
  }

  prepare(round) {
    return this.#ask('prepare', round);
  }

  async play(round) {
    await this.#ask('play', round);
    if (this.isDead) await this.#exited;
  }

  /** Those of the last round, so far. */
  calls() {
    // What follows the last line break is nothing, or a line that the kill has cut.
    const lines = readFileSync(this.#logPath, 'utf8').split('\n').slice(0, -1);
    const calls = new Map(lines.map((line) => JSON.parse(line)).map((call) => [call.id, call]));
    return [...calls.values()].map((call) =>
      call.endMs === undefined ? unknown(call, Number.POSITIVE_INFINITY) : call,
    );
  }

  kill() {
    this.isDead = true;
    if (this.#peer instanceof Worker) this.#peer.terminate();
    else this.#peer.kill('SIGKILL');
    return this.#exited;
  }

  #ask(order, round) {
    if (this.#peer instanceof Worker) this.#peer.postMessage({ order, round });
    else this.#peer.send({ order, round });
    return this.#answer();
  }

  #answer() {
    return new Promise((resolve, reject) => {
      this.#awaited = { resolve, reject };
    });
  }
}

function local(client) {
  let calls = [];
  return {
    prepare: (round) => client.prepare(round),
    play(round) {
      calls = [];
      return client.play(round, { began: (call) => calls.push(call) });
    },
    calls: () => calls,
  };
}

async function patiently(promise, describe) {
  let timer;
  const stuck = new Promise((_, reject) => {
    timer = setTimeout(() => reject(new Violation(`after ${PATIENCE_MS} ms, ${describe()}`)), PATIENCE_MS);
  });
  return Promise.race([promise, stuck]).finally(() => clearTimeout(timer));
}

export class RealWorld {
  time = time;
  accidents = [];
  store;
  #random;
  #folder = mkdtempSync(join(tmpdir(), 'bladefs-history-'));
  #plan;
  #players = [];
  #isThread;

  constructor(seed) {
    this.#random = new Random(~seed);
  }

  async open(plan) {
    this.#plan = plan;
    this.store = await open(join(this.#folder, 'store'), { partitions: plan.partitions, serve: true });
    const firstIsThread = this.#random.chance(0.5);
    this.#isThread = plan.clients.map((_, number) => (number % 2 === 1) === firstIsThread);
    // The round after a kill needs new directories, which a full store has no room for.
    if (!plan.isTight) this.accidents = ['kill of a client'];
    this.#players[0] = local(await Client.join(0, this.store, time, plan.clients[0].io));
  }

  async play(round, accident) {
    const players = this.#players;
    await Promise.all(
      this.#plan.clients.map((_, number) => players[number]?.isDead !== false && number > 0 && this.#start(number)),
    );
    await patiently(
      Promise.all(players.map((player) => player.prepare(round))),
      () => 'a client has not opened its buckets',
    );
    const victim = accident === undefined ? undefined : this.#random.between(1, players.length - 1);
    const fate = { victim, callsToLive: this.#random.between(1, Math.ceil(round.calls / 2)) };
    const calls = () => players.flatMap((player) => player.calls());
    await patiently(Promise.all(players.map((player) => player.play({ ...round, ...fate }))), () =>
      describeWaiting(calls()),
    );
    return { calls: calls() };
  }

  async close() {
    await Promise.all(this.#players.map((player) => player.kill?.()));
    try {
      await patiently(this.store?.close(), () => 'the store has not closed');
    } finally {
      rmSync(this.#folder, { recursive: true, force: true });
    }
  }

  #start(number) {
    const isThread = this.#isThread[number];
    const target = isThread ? this.store.share() : join(this.#folder, 'store');
    const logPath = join(this.#folder, `client-${number}`);
    this.#players[number] = new Remote(isThread, { number, io: this.#plan.clients[number].io, target, logPath });
    return this.#players[number].started;
  }
}
