/** Snapshots under faults: each keeps its state, is made and deleted whole, and a rollback is of all partitions or none. */
import { isDeepStrictEqual } from 'node:util';
import { crc32 } from 'node:zlib';
import { SnapshotTransport } from '#dist/api/snapshots/transport.js';
import { spawn, wait } from '#dist/base/op.js';
import { Kind } from '#dist/protocol/nodes.js';
import { Session } from '#dist/vfs/session.js';
import { createSnapshot, deleteSnapshot, rollBack, surveySnapshots, tidySnapshots } from '#dist/vfs/snapshots.js';
import { Client } from './client.js';
import { Model } from './model.js';
import { Simulation } from './simulation.js';
import { Violation } from './world.js';

const ROUNDS = 14;
const CHANGES = { create: createSnapshot, delete: deleteSnapshot, rollback: rollBack };

/** Every file and key, with its version. */
function* contentsOf(session) {
  const contents = new Map();
  const directories = [{ path: '', node: session.root }];
  for (const { path, node } of directories) {
    for (let page, after; page?.length !== 0; after = page.at(-1)?.name) {
      page = yield* session.names.list(node, { after, limit: 5 });
      for (const entry of page) {
        const { size, version } = yield* session.files.stat(entry);
        if (entry.kind === Kind.directory) directories.push({ path: `${path}/${entry.name}`, node: entry });
        const bytes =
          entry.kind === Kind.directory ? '' : yield* session.files.readRest(entry, Buffer.alloc(0), 0, size, 0);
        contents.set(`${path}/${entry.name}`, `${crc32(bytes)} at ${version}`);
      }
    }
  }
  return contents;
}

const inSnapshot = ({ transport }, isNamed, { id, timeMs, partitions }) =>
  new Session(new SnapshotTransport(transport, { snapshot: { isNamed, id }, timeMs, partitions }, () => {}));

class SnapshotLife {
  /** By name: what each shows, and the clients' models of that. */
  kept = new Map();
  #names = 0;

  constructor(simulation) {
    this.simulation = simulation;
    this.world = simulation.world;
    simulation.recover({ check: false });
  }

  /** Runs an operation of a new client that must not fail. */
  #run(work) {
    const client = new Client(this.world);
    try {
      return this.world.run(work(client.session));
    } catch (error) {
      throw error.code === undefined
        ? error
        : new Violation(`a store with snapshots gives ${error.code}: ${error.message}`);
    } finally {
      client.close();
    }
  }

  /** Ordinary work, which ends in a crash. Afterwards every key with an expiry time has expired. */
  work(count) {
    const { simulation } = this;
    simulation.arm('halt', simulation.random.below(400));
    simulation.work(count, { mayFail: true });
    simulation.powerCut();
    simulation.recover({ check: false });
  }

  workUnderUnnamed() {
    const { simulation, world } = this;
    const { session } = new Client(world);
    const held = [];
    for (let left = 4; left > 0 && !simulation.clients.some(({ failure }) => failure); left--) {
      simulation.work(6, { mayFail: true });
      const taken = world.run(session.retrying(() => wait(session.transport.send(0, 'takeSnapshot', undefined))));
      held.push({ taken, seen: this.#readUnnamed(session, taken) });
    }
    while (held.length > 0) {
      const [{ taken, seen }] = held.splice(simulation.random.below(held.length), 1);
      const now = this.#readUnnamed(session, taken);
      if (now && !isDeepStrictEqual(now, seen)) throw new Violation('an unnamed snapshot has changed');
      simulation.tally('unnamed snapshots read again', Number(now !== undefined));
      session.transport.send(0, 'releaseSnapshot', { id: taken.id });
    }
    simulation.powerCut();
    simulation.recover();
  }

  #readUnnamed(session, taken) {
    try {
      return this.world.run(contentsOf(inSnapshot(session, false, taken)));
    } catch (error) {
      if (error.code === 'EIDRM' && this.world.nodes.some(({ capacityBytes }) => capacityBytes)) return undefined;
      throw error.code === undefined
        ? error
        : new Violation(`an unnamed snapshot gives ${error.code}: ${error.message}`);
    }
  }

  /** Makes a change while `strike` runs the world, and judges what a recovery then finds. False if it ran to its end. */
  change(kind, strike) {
    const { simulation, world, kept } = this;
    const name = kind === 'create' ? `s${this.#names++}` : simulation.random.pick([...kept.keys()]);
    const before = {
      contents: this.#run(contentsOf),
      cells: simulation.actors.map(({ model }) => new Map(model.cells)),
    };
    const versionsOf = () => world.nodes.map(({ partition }) => partition.engine.state.storage.counters.version);
    const latest = Math.max(...versionsOf());
    const { session } = new Client(world);
    const changing = spawn(session.retrying(() => CHANGES[kind](session.transport, name)));
    const mayFail = strike(changing);
    const isDone = changing.settled && !changing.failed;
    if (changing.failed && !mayFail) requireRoomWasLacking(kind, changing);
    simulation.powerCut();
    this.#restart();

    const names = this.#run((one) => tidySnapshots(one.transport)).snapshots.map((snapshot) => snapshot.name);
    const present = this.#run(contentsOf);
    const target = kind === 'rollback' ? kept.get(name) : undefined;
    const isMade = target ? isDeepStrictEqual(present, target.contents) : names.includes(name) === (kind === 'create');
    if (isDone && !isMade) throw new Violation(`a ${kind} that was acknowledged is lost`);
    if (!(target && isMade) && !isDeepStrictEqual(present, before.contents)) {
      throw new Violation(`after a ${kind} the store is in no state that it ever had`);
    }
    if (isMade && kind === 'create') kept.set(name, before);
    if (isMade && kind === 'delete') kept.delete(name);
    if (isMade && target) this.#adopt(target.cells);
    if (isDone && target && Math.min(...versionsOf()) <= latest) throw new Violation('versions have gone back');
    simulation.tally(`${kind}: ${isDone ? 'acknowledged' : isMade ? 'cut, and made' : 'cut, and not made'}`);
    this.verify();
    return !isDone;
  }

  /** Some of the recoveries are cut, or read-only. */
  #restart() {
    const { simulation, world } = this;
    const { random } = simulation;
    while (random.chance(0.3)) {
      simulation.arm('halt', random.below(25 * world.nodes.length));
      simulation.start();
      simulation.powerCut();
    }
    simulation.disarm();
    let seen;
    if (random.chance(0.15)) {
      simulation.start({ readOnly: true });
      seen = this.#run(contentsOf);
      world.close();
    }
    simulation.start();
    if (seen && !isDeepStrictEqual(seen, this.#run(contentsOf)))
      throw new Violation('a read-only open saw another state');
  }

  #adopt(cells) {
    for (const [index, actor] of this.simulation.actors.entries()) {
      actor.model = new Model();
      actor.model.acknowledge(actor.model.begin('rollback', [...cells[index]]), 0);
      actor.model.promise(() => true);
    }
  }

  verify() {
    const { snapshots } = this.#run((session) => surveySnapshots(session.transport));
    const names = snapshots.map(({ name }) => name);
    if (String(names) !== String([...this.kept.keys()])) throw new Violation(`the snapshots are now ${names}`);
    for (const snapshot of snapshots) {
      const contents = this.#run((session) => contentsOf(inSnapshot(session, true, snapshot)));
      if (!isDeepStrictEqual(contents, this.kept.get(snapshot.name).contents))
        throw new Violation('a snapshot has changed');
    }
    this.simulation.verify(true);
  }

  end() {
    for (const name of this.kept.keys()) this.#run((session) => deleteSnapshot(session.transport, name));
    this.simulation.requireNoLeak();
  }
}

/** Deleting a snapshot and rolling back to one must work on a full partition. */
function requireRoomWasLacking(kind, changing) {
  try {
    changing.result();
  } catch (error) {
    if (kind !== 'create' || error.code !== 'ENOSPC')
      throw new Violation(`${kind} fails: ${error.code}: ${error.message}`);
  }
}

/** Each runs the world for a change, and says whether that may fail. */
const STRIKES = {
  none:
    ({ world }) =>
    (changing) =>
      world.runUntil(() => changing.settled),
  call: (simulation, point) => (changing) => {
    simulation.arm('halt', point);
    simulation.world.runUntil(() => changing.settled);
  },
  step:
    ({ world }, point) =>
    (changing) => {
      let left = point;
      world.runUntil(() => changing.settled || left-- <= 0);
    },
  workerDeath: (simulation, point) => (changing) => {
    const { world, random } = simulation;
    STRIKES.step(simulation, point)(changing);
    world.restart(random.pick(world.nodes));
    world.runUntil(() => changing.settled);
    world.idle(random.pick([0, 600]));
    return true;
  },
  error: (simulation, point) => (changing) => {
    simulation.arm('EIO', point, (call) => call === 'read' || call === 'write');
    simulation.world.runUntil(() => changing.settled);
    simulation.world.idle(simulation.random.pick([0, 600]));
    return true;
  },
};

function live(simulation) {
  const { random } = simulation;
  const life = new SnapshotLife(simulation);
  for (let round = 0; round < ROUNDS; round++) {
    if (round % 4 === 1) life.workUnderUnnamed();
    else life.work(15);
    const kind = life.kept.size === 0 ? 'create' : random.weighted({ create: 3, delete: 2, rollback: 3 });
    const strike = STRIKES[random.weighted({ none: 3, call: 3, step: 2, workerDeath: 1, error: 1 })];
    life.change(kind, strike(simulation, random.below(random.pick([20, 80]))));
  }
  life.end();
}

/** The seed picks the change, and whether the cut comes at each call to a disk or between each two messages. */
function atEveryStep(seed, options) {
  const kind = Object.keys(CHANGES)[seed % 3];
  const strike = seed % 2 === 0 ? STRIKES.call : STRIKES.step;
  const shape = { partitions: 2, actors: 1, rivals: false, partition: { mirrored: false, capacityBlocks: undefined } };
  for (let point = 0, struck = true; struck; point++) {
    options.trace?.(`point ${point}`);
    const simulation = new Simulation(seed, { ...options, shape });
    const life = new SnapshotLife(simulation);
    life.work(8);
    if (kind !== 'create') {
      life.change('create', STRIKES.none(simulation));
      life.work(8);
    }
    for (const disk of simulation.world.disks) disk.reseed(point);
    struck = life.change(kind, strike(simulation, point));
  }
}

const lifeWith = (shape) => (seed, options) => live(new Simulation(seed, { ...options, shape }));

export const SNAPSHOT_SCENARIOS = {
  snapshots: lifeWith({ rivals: false }),
  'full-snapshots': lifeWith({ rivals: false, large: true, partition: { mirrored: false, capacityBlocks: 300 } }),
  'every-snapshot-step': atEveryStep,
};
