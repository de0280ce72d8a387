/** What a seed can be run through: a store's whole life, a fault at every point in turn, or one corner at length. */
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { createDeviceFile } from '#dist/device/file.js';
import { RING_BLOCK } from '#dist/format/superblock.js';
import { formatPartition } from '#dist/partition/storage/recovery.js';
import { Client } from './client.js';
import { BLOCK } from './disk.js';
import { afterErrors, damage, live } from './faults.js';
import { WatchedDirectory } from './host.js';
import { damageAndSalvage } from './salvage.js';
import { Simulation } from './simulation.js';
import { SNAPSHOT_SCENARIOS } from './snapshots.js';
import { tenants } from './tenants.js';
import { STORE_ID, Violation } from './world.js';

const PLAIN = { mirrored: false, capacityBlocks: undefined };
const POSTS = {
  create: 8,
  rewrite: 10,
  burst: 5,
  write: 1,
  remove: 3,
  rename: 1,
  mkdir: 1,
  truncate: 1,
  read: 4,
  snapshot: 1,
};
const ACROSS = { create: 2, mkdir: 4, rename: 6, link: 2, remove: 2, batch: 3 };
const TRANSACTIONS = { transaction: 4, put: 1, pause: 0.5 };

const lifeWith = (shape, weights) => (seed, options) => live(new Simulation(seed, { ...options, shape }), weights);

/** Runs the same work again and again, with `strike` one point later each time, until it comes too late. */
function atEveryPoint(shapeOf, strike) {
  return (seed, options) => {
    const shape = shapeOf(seed);
    for (let point = 0, struck = true; struck; point++) {
      options.trace?.(`point ${point}`);
      const simulation = new Simulation(seed, { ...options, shape });
      simulation.recover({ check: false });
      for (const disk of simulation.world.disks) disk.reseed(point);
      struck = strike(simulation, point);
    }
  };
}

const inEachMode = (seed) => {
  const partition = { ...PLAIN, journal: ['metadata', 'data', 'none'][seed % 3], ringBlocks: 12, cacheBlocks: 32 };
  return { partitions: 2, actors: 2, rivals: false, partition };
};

function cutAtCall(simulation, point) {
  const trap = simulation.arm('halt', point);
  simulation.work(25);
  simulation.powerCut();
  simulation.recover();
  return trap.fired;
}

function cutAtStep(simulation, point, operations = 10) {
  simulation.work(operations, { stopAfter: point });
  const struck = !simulation.running.settled;
  simulation.powerCut();
  simulation.recover();
  return struck;
}

const failCall = (fault) => (simulation, point) => {
  const trap = simulation.arm(fault, point, (call) => call !== 'discard' && (call !== 'read' || fault === 'EIO'));
  simulation.work(15, { mayFail: true });
  simulation.tally(`${fault} at the Nth call`, Number(trap.fired));
  afterErrors(simulation, ['live', 'cut', 'close'][point % 3]);
  return trap.fired;
};

/** A synced record rots. If a later one vouches for it, the partition must refuse to open without it. */
function journalDecay(seed, options) {
  const shape = { partitions: 1, actors: 0, rivals: false, partition: { ...PLAIN, journal: 'data', ringBlocks: 64 } };
  const simulation = new Simulation(seed, { ...options, shape });
  const { world, random } = simulation;
  simulation.start();
  const client = new Client(world);
  world.run(client.open('x', {}));
  const { journal } = world.nodes[0].partition.engine.state.storage;
  const starts = Array.from({ length: random.between(2, 8) }, (_, index) => {
    const { position } = journal.end;
    world.run(client.put(`key ${index}`, { content: random.bytes(900), metadata: '' }, true));
    return RING_BLOCK + position / BLOCK;
  });
  simulation.powerCut();
  world.disks[0].poke(random.pick(starts.slice(0, -1)), random.bytes(BLOCK));
  world.boot();
  if (world.nodes[0].partition.engine.failure?.state !== 'corrupt') {
    throw new Violation('synced writes are gone, and the partition opens as if nothing had happened');
  }
  simulation.tally('damaged journals reported');
}

/** Makes a real file, and cuts the power before each system call and after the last. */
function creation(seed, options) {
  const shape = { partitions: 1, actors: 1, rivals: false, partition: PLAIN };
  const folder = mkdtempSync(`${tmpdir()}/bladefs-`);
  const path = `${folder}/p0.blade`;
  const directory = new WatchedDirectory(folder, new Simulation(seed, { shape }).random);
  const left = [];
  directory.beforeCall = () => left.push(directory.afterCut().get(path));
  const format = (device) =>
    formatPartition(device, { storeId: STORE_ID, id: 0, journalBytes: 8 * BLOCK, root: { nowMs: 0, uid: 0, gid: 0 } });
  try {
    directory.watch(() => createDeviceFile(path, format));
  } finally {
    rmSync(folder, { recursive: true });
  }
  directory.beforeCall();
  if (left.at(-1) === undefined) throw new Violation('a device that was made is gone after a power cut');
  for (const name of ['crashes', 'power cuts', 'cuts during creation']) options.tally(name, left.length);
  for (const disk of left.filter(Boolean)) {
    const simulation = new Simulation(seed, { ...options, shape });
    simulation.world.nodes[0].sites[0].disk = disk;
    simulation.recover();
  }
}

const ONE = { partitions: 1, rivals: false };

export const SCENARIOS = {
  life: lifeWith({}),
  'every-write': atEveryPoint(inEachMode, cutAtCall),
  'every-step': atEveryPoint(
    () => ({ partitions: 3, actors: 1, rivals: false, partition: PLAIN, mix: ACROSS }),
    cutAtStep,
  ),
  'every-eio': atEveryPoint(inEachMode, failCall('EIO')),
  'every-enospc': atEveryPoint(inEachMode, failCall('ENOSPC')),
  'journal-decay': journalDecay,
  creation,
  cuts: lifeWith({ ...ONE, partition: { ...PLAIN, journal: 'metadata', ringBlocks: 64 } }, { powerCut: 1 }),
  'large-cuts': lifeWith({ ...ONE, large: true, partition: { ...PLAIN, journal: 'metadata' } }, { powerCut: 1 }),
  posts: lifeWith(
    { partition: { mirrored: false, intakeBlocks: 16 }, mix: POSTS },
    { death: 4, powerCut: 3, ioError: 2, threadDeath: 2, hostFull: 1 },
  ),
  superblocks: lifeWith({ ...ONE, actors: 1, partition: PLAIN }, { superblockCut: 1 }),
  recoveries: lifeWith({ ...ONE, actors: 1, migrator: false, partition: PLAIN }, { relapse: 1 }),
  'failed-syncs': lifeWith({ ...ONE, actors: 1, migrator: false, partition: PLAIN }, { failedSync: 1 }),
  errors: lifeWith({ partition: PLAIN }, { ioError: 1 }),
  full: lifeWith({ ...ONE, actors: 1, partition: { mirrored: false, capacityBlocks: 200 } }, { fill: 1, powerCut: 4 }),
  across: lifeWith({ partitions: 3, rivals: true, partition: PLAIN, mix: ACROSS }, { powerCut: 3, threadDeath: 1 }),
  transactions: lifeWith(
    { partitions: 3, actors: 1, rivals: false, bankers: true, partition: PLAIN, mix: TRANSACTIONS },
    { powerCut: 4, death: 1, threadDeath: 2, ioError: 2 },
  ),
  'every-commit-step': atEveryPoint(
    () => ({ partitions: 3, actors: 0, rivals: false, bankers: true, partition: PLAIN }),
    (simulation, point) => cutAtStep(simulation, point, 2),
  ),
  moves: lifeWith({ partitions: 3, migrator: true }, { powerCut: 4, death: 1, threadDeath: 1, ioError: 1 }),
  'every-move-step': atEveryPoint(() => ({ partitions: 3, actors: 1, rivals: false, migrator: true }), cutAtStep),
  ...SNAPSHOT_SCENARIOS,
  mirrors: lifeWith({ partition: { mirrored: true } }, { mirrorFault: 2, powerCut: 1, death: 1, ioError: 1 }),
  tenants,
  salvage: (seed, options) => damageAndSalvage(new Simulation(seed, { ...options, shape: { partition: PLAIN } })),
  damage: (seed, options) => ageAndDamage(new Simulation(seed, { ...options, shape: { partition: PLAIN } })),
};

function ageAndDamage(simulation) {
  simulation.recover({ check: false });
  simulation.work(40);
  damage(simulation);
}
