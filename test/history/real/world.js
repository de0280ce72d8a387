/**
 * A real store, with one client on the owner's thread and the others on threads and in processes that can be killed.
 * Or a shared one, whose clients are all processes that own it in turn, and whose owner can be killed.
 */
import { fork } from 'node:child_process';
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { Worker } from 'node:worker_threads';
import { connect, open } from '#dist/index.js';
import { Random } from '../../simulator/random.js';
import { KINDS } from '../calls/index.js';
import { Client } from '../client.js';
import { changesNothing, unknown } from '../history.js';
import { describeWaiting, Violation } from '../report.js';
import { time } from './time.js';

const REMOTE = fileURLToPath(new URL('./remote.js', import.meta.url));
const PATIENCE_MS = 30_000;
const TICK_MS = 1000;
const WAITING = { waitMs: 20 * PATIENCE_MS };

class Remote {
  isDead = false;
  /** When it was killed, and when it was seen to be gone. */
  death;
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
    if (this.isDead) await this.kill();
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
    const fromMs = time.nowMs();
    this.#exited.then(() => {
      this.death ??= { fromMs, untilMs: time.nowMs() };
    });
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

/** It counts ticks, so that time for which the whole run was suspended is not held against the store. */
async function patiently(promise, describe) {
  let timer;
  let ticks = 0;
  const stuck = new Promise((_, reject) => {
    timer = setInterval(() => {
      if (++ticks * TICK_MS >= PATIENCE_MS) reject(new Violation(`after ${PATIENCE_MS} ms, ${describe()}`));
    }, TICK_MS);
  });
  return Promise.race([promise, stuck]).finally(() => clearInterval(timer));
}

/**
 * A write can be read before it is in the journal. If the owner then dies, the write is made again later, or never. So
 * nothing need hold of what was seen between the start of such a write and the death.
 */
function withoutDoubtfulReads(calls, { fromMs, untilMs }) {
  const cut = calls.filter((call) => (call.isUnknown || !changesNothing(call)) && call.endMs >= fromMs);
  const doubtMs = Math.min(...cut.map(({ startMs }) => startMs));
  const isSound = (call) => call.isUnknown || !changesNothing(call) || call.endMs < doubtMs || call.startMs > untilMs;
  // A call that has failed in a way that it never may is kept, for the model to refuse.
  return calls.filter(
    (call) => isSound(call) || (call.code !== undefined && !KINDS[call.kind].codes?.includes(call.code)),
  );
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
  #isShared;
  /** What every process opens a shared store with. */
  #options;

  constructor(seed, isShared) {
    this.#isShared = isShared;
    this.#random = new Random(~seed);
  }

  async open(plan) {
    this.#plan = plan;
    if (this.#isShared) return this.#openShared(plan);
    this.store = await open(join(this.#folder, 'store'), { partitions: plan.partitions, serve: true });
    const firstIsThread = this.#random.chance(0.5);
    this.#isThread = plan.clients.map((_, number) => (number % 2 === 1) === firstIsThread);
    // The round after a kill needs new directories, which a full store has no room for.
    if (!plan.isTight) this.accidents = ['kill of a client'];
    this.#players[0] = local(await Client.join(0, this.store, time, plan.clients[0].io));
  }

  async #openShared(plan) {
    // Without a journal, acknowledged writes die with their owner.
    const partitions = plan.partitions.map((one) => (one.journal === 'none' ? { ...one, journal: 'metadata' } : one));
    this.#options = { partitions, shared: WAITING };
    this.#isThread = plan.clients.map(() => false);
    if (!plan.isTight) this.accidents = ['kill of the owner'];
    this.accidentRate = 0.5;
    await this.#startMissing();
    this.store = await connect(join(this.#folder, 'store'), { reconnect: WAITING });
  }

  #startMissing() {
    const isMissing = (number) => this.#players[number] === undefined || this.#players[number].isDead;
    return Promise.all(this.#plan.clients.map((_, number) => isMissing(number) && this.#start(number)));
  }

  async play(round, accident) {
    const players = this.#players;
    await this.#startMissing();
    await patiently(
      Promise.all(players.map((player) => player.prepare(round))),
      () => 'a client has not opened its buckets',
    );
    const victim = accident && (this.#isShared ? 'owner' : this.#random.between(1, players.length - 1));
    const fate = { victim, callsToLive: this.#random.between(1, Math.ceil(round.calls / 2)) };
    const calls = () => players.flatMap((player) => player.calls());
    await patiently(Promise.all(players.map((player) => player.play({ ...round, ...fate }))), () =>
      describeWaiting(calls()),
    );
    const death = this.#isShared ? players.find(({ isDead }) => isDead)?.death : undefined;
    return { calls: death === undefined ? calls() : withoutDoubtfulReads(calls(), death) };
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
    this.#players[number] = new Remote(isThread, {
      number,
      io: this.#plan.clients[number].io,
      target,
      options: this.#options,
      logPath,
    });
    return this.#players[number].started;
  }
}
