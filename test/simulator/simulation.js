/** One seed's store and clients, and the steps that every scenario is made of: work, crash, recover and verify. */
import { isDeepStrictEqual } from 'node:util';
import { spawn, waitAll } from '#dist/base/op.js';
import { Bankers } from './bankers.js';
import { Client, TTL_MS } from './client.js';
import { Migrator } from './migrator.js';
import { Random } from './random.js';
import { Rivals } from './rivals.js';
import { Actor } from './workload.js';
import { Violation, World } from './world.js';

/** Long enough for every transaction to be settled. */
const SETTLE_MS = 600;

function drawPartition(random) {
  return {
    journal: random.weighted({ metadata: 3, data: 2, none: 1 }),
    ringBlocks: random.pick([4, 12, 32, 64]),
    cacheBlocks: random.pick([32, 48, 256]),
    capacityBlocks: random.pick([undefined, undefined, 260, 400]),
    mirrored: random.chance(0.2),
    intakeBlocks: random.pick([0, 4, 8, 32]),
  };
}

/** Shows that the rare branches are reached. */
const branchesOf = ({ tree, journal }) => ({
  'page splits': tree.splits,
  'page merges': tree.merges,
  'ring wraps': Math.floor(journal.end.position / journal.sizeBytes),
});

export class Simulation {
  /** Whether the clients' directories and buckets exist. */
  isSetUp = false;

  /** `shape` overrides what the seed draws: `{ partitions, actors, rivals, bankers, migrator, mix, large, partition: { journal, … } }`. */
  constructor(seed, { shape = {}, tally = () => {}, trace } = {}) {
    const random = new Random(seed);
    const length = shape.partitions ?? Number(random.weighted({ 1: 1, 2: 2, 3: 2 }));
    const plans = Array.from({ length }, () => ({ ...drawPartition(random), ...shape.partition }));
    this.random = random;
    this.tally = tally;
    this.world = new World(plans, random.fork());
    this.world.trace = trace;
    this.world.tally = tally;
    trace?.(JSON.stringify(plans));
    const names = ['x', 'y', 'z'].slice(0, shape.actors ?? random.between(1, 3));
    this.actors = names.map((name) => new Actor(this.world, name, random.fork(), tally, shape));
    this.rivals = (shape.rivals ?? random.chance(0.3)) ? new Rivals(this.world, random.fork(), tally) : undefined;
    this.clients = [...this.actors, ...(this.rivals ? [this.rivals] : [])];
    if (shape.bankers ?? (Object.keys(shape).length === 0 && random.chance(0.3)))
      this.clients.push(new Bankers(this.world, random.fork(), tally));
    const migrates = shape.migrator ?? (Object.keys(shape).length === 0 && random.chance(0.4));
    if (migrates) this.clients.push(new Migrator(this.world, random.fork(), tally));
  }

  get isHealthy() {
    return this.world.nodes.every(({ partition }) => partition.engine.failure === undefined);
  }

  /** Gives `fault` to the call after `skipped` others that `matches` picks, and to `repeats` more. */
  arm(fault, skipped, matches = (call) => call !== 'read', repeats = 0) {
    const trap = { fired: false };
    let seen = 0;
    this.world.onCall = (...call) => {
      if (!matches(...call) || seen++ < skipped || seen > skipped + 1 + repeats) return undefined;
      trap.fired = true;
      return fault;
    };
    return trap;
  }

  disarm() {
    this.world.onCall = () => undefined;
  }

  /** Lets every client do `count` operations, unless the world halts or `stopAfter` events have passed. */
  work(count, { mayFail = false, stopAfter = Number.POSITIVE_INFINITY, beside = [] } = {}) {
    const storages = this.world.nodes.map(({ partition }) => partition.engine.state?.storage).filter(Boolean);
    const before = storages.map(branchesOf);
    const all = spawn(waitAll([...this.clients.map((client) => client.work(count)), ...beside].map(spawn)));
    this.world.runUntil(() => all.settled || stopAfter-- <= 0);
    storages.map(branchesOf).forEach((counts, index) => {
      for (const [name, count] of Object.entries(counts)) this.tally(name, count - before[index][name]);
    });
    this.running = all;
    if (all.settled) all.result();
    const failure = this.clients.find((client) => client.failure)?.failure;
    if (failure && !mayFail) throw new Violation(`a call failed for no reason: ${failure.code}: ${failure.stack}`);
  }

  /** Acknowledged operations must survive from now on if they pass `test` and went through a journal. */
  promiseJournaled(test = () => true) {
    const isJournaled = ({ partitions }) => partitions.every((id) => this.world.nodes[id].plan.journal !== 'none');
    for (const { model } of this.actors) model.promise((operation) => isJournaled(operation) && test(operation));
  }

  promiseAll() {
    for (const { model } of this.actors) model.promise(() => true);
  }

  powerCut(style) {
    this.world.powerCut(style);
    this.tally('crashes');
    this.tally('power cuts');
  }

  kill() {
    this.world.halt();
    this.tally('crashes');
    this.tally('process deaths');
  }

  /** Starts a process and connects the clients. False if it was halted on the way. */
  start(options) {
    const { world } = this;
    world.clock.sleepUntil(world.clock.nowMs() + TTL_MS + 1);
    world.boot(options);
    if (world.halted) return false;
    for (const { partition } of world.nodes) {
      const { failure, state } = partition.engine;
      if (failure) throw new Violation(`it does not recover: ${failure.error.code}: ${failure.error.cause.stack}`);
      if (state.intents.prepared.size > 0) this.tally('recoveries with a prepared transaction');
      if (state.intents.decisions.size > 0) this.tally('recoveries with an untold decision');
      if (partition.engine.intake.counts.writes > 0) this.tally('recoveries with posted writes');
      if (state.inodes.orphans.size > 0) this.tally('recoveries with an orphan');
    }
    for (const client of this.clients) if (!world.halted) this.#mustWork(client.connect());
    this.isSetUp ||= !world.halted;
    return !world.halted;
  }

  /** A recovery without faults, and all that must be true after one. */
  recover({ readOnlyFirst = false, check = true } = {}) {
    this.disarm();
    const before = readOnlyFirst && this.isSetUp ? this.#viewReadOnly() : undefined;
    this.start();
    const views = this.verify(check);
    if (before && !isDeepStrictEqual(before, views)) throw new Violation('a read-only open saw another state');
  }

  /** After errors, on a store that has stayed in service: new clients must find an allowed state. */
  verifyLive() {
    const { world } = this;
    this.disarm();
    for (const client of this.clients) client.disconnect();
    world.idle(SETTLE_MS);
    for (const client of this.clients) this.#mustWork(client.connect());
    this.#asNewClient((client) => client.sync());
    this.verify(true);
  }

  verify(check) {
    const views = this.actors.map((actor) => this.#mustWork(actor.view()));
    for (const [index, { model }] of this.actors.entries()) this.tally('operations undone', model.adopt(views[index]));
    if (check) this.requireClean(this.check());
    return views;
  }

  check() {
    return this.#asNewClient((client) => client.check());
  }

  requireClean({ ok, problems }) {
    if (!ok) throw new Violation(`check() finds ${JSON.stringify(problems.slice(0, 3))}`);
    this.tally('clean checks');
  }

  /** Removes everything, even from a full partition, and requires that all space comes back. */
  requireNoLeak() {
    const { world } = this;
    for (const actor of this.actors) this.#mustWork(actor.clear());
    for (const client of this.clients) client.disconnect();
    world.idle(20_000);
    for (const { name, partition } of world.nodes) {
      const { storage, inodes, intents, space } = partition.engine.state;
      const { liveBlocks, freeBlocks, retiredBlocks, geometry } = storage.allocator;
      const left = {
        dataBlocks: liveBlocks - storage.tree.pageCount,
        claimedBlocks: (liveBlocks + freeBlocks) % geometry.containerBlocks,
        retiredBlocks,
        promisedBlocks: space.promisedBlocks,
        orphans: inodes.orphans.size,
        transactions: intents.prepared.size + intents.decisions.size,
      };
      if (Object.values(left).some(Boolean)) throw new Violation(`${name} has leaked: ${JSON.stringify(left)}`);
    }
  }

  #mustWork(op) {
    try {
      return this.world.run(op);
    } catch (error) {
      throw error.code === undefined ? error : new Violation(`a recovered store gives ${error.code}: ${error.message}`);
    }
  }

  #asNewClient(work) {
    const client = new Client(this.world);
    const result = this.#mustWork(work(client));
    client.close();
    return result;
  }

  #viewReadOnly() {
    const { world } = this;
    const trap = this.arm(undefined, 0, (call) => call === 'write' || call === 'discard' || call === 'reserve');
    this.start({ readOnly: true });
    const views = this.actors.map((actor) => world.run(actor.view()));
    this.requireClean(this.check());
    world.close();
    this.disarm();
    if (trap.fired) throw new Violation('a read-only open wrote to a disk');
    this.tally('read-only opens');
    return views;
  }
}
