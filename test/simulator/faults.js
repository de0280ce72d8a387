/** The faults, each as one round on a running store: work until it strikes, then recover and verify. */
import { LABEL_BLOCK } from '#dist/format/mirror-label.js';
import { RING_BLOCK } from '#dist/format/superblock.js';
import { Client } from './client.js';
import { BLOCK } from './disk.js';
import { Violation } from './world.js';

const OPERATIONS = 20;
const ROUNDS_IN_A_LIFE = 25;
const LABEL_BYTES = LABEL_BLOCK * BLOCK;
const WRITTEN_IS_SYNCED_MS = 1000;
const isInSync = ({ partition }) =>
  partition.engine.env.device.redundancy?.status().copies.every(({ state }) => state === 'in-sync');

function* checkMeanwhile(simulation) {
  try {
    simulation.requireClean(yield* new Client(simulation.world).check());
  } catch (error) {
    if (error.code !== 'EBUSY') throw error;
  }
}

/** Stops at a call to a disk or between two events, and sometimes in the middle of closing. */
function workUntilHalted(simulation) {
  const { random, world } = simulation;
  const atCall = random.chance(0.8);
  if (atCall) simulation.arm('halt', random.below(random.pick([15, 60, 150])));
  const beside = random.chance(0.1) ? [checkMeanwhile(simulation)] : [];
  simulation.work(OPERATIONS, { beside, stopAfter: atCall ? undefined : random.below(300) });
  const nowMs = world.clock.nowMs();
  simulation.promiseJournaled(({ doneAtMs }) => nowMs - doneAtMs >= WRITTEN_IS_SYNCED_MS);
  if (world.halted || !atCall || random.chance(0.5)) return;
  simulation.arm('halt', random.below(12));
  world.close();
}

/** Some recoveries that are themselves cut short, by a power cut or by the death of the process. */
function cutRecoveries(simulation, rate) {
  const { random, world } = simulation;
  while (random.chance(rate)) {
    simulation.arm('halt', random.below(10 * world.nodes.length));
    simulation.start();
    simulation.tally(simulation.isSetUp ? 'cuts during recovery' : 'cuts during creation');
    if (random.chance(0.7)) simulation.powerCut();
    else simulation.kill();
  }
}

function recover(simulation) {
  const { random } = simulation;
  cutRecoveries(simulation, 0.3);
  // A check begins with a checkpoint, which would hide what a recovery had left unsynced.
  simulation.recover({ readOnlyFirst: random.chance(0.05), check: random.chance(0.7) });
}

function powerCut(simulation) {
  workUntilHalted(simulation);
  simulation.powerCut();
  recover(simulation);
}

/** A long run of recoveries that never get to their end. */
function relapse(simulation) {
  workUntilHalted(simulation);
  simulation.powerCut();
  cutRecoveries(simulation, 0.9);
  simulation.recover();
}

/** What was acknowledged is there after the death, and what was seen then is still there after a power cut. */
function death(simulation) {
  workUntilHalted(simulation);
  simulation.kill();
  if (simulation.random.chance(0.5)) {
    simulation.promiseJournaled();
    simulation.recover({ check: false });
    simulation.powerCut();
  } else cutRecoveries(simulation, 0.7);
  recover(simulation);
}

/** After calls have failed, the store either goes on by itself or says that it cannot, and has lost nothing. */
export function afterErrors(simulation, how = simulation.random.weighted({ live: 3, cut: 1, close: 1 })) {
  const { world } = simulation;
  simulation.disarm();
  const isFenced = world.nodes.some(({ partition }) => partition.engine.failure?.state === 'fenced');
  if (isFenced) simulation.tally('partitions fenced');
  if (how === 'live' && !isFenced) return simulation.verifyLive();
  if (how === 'cut') simulation.powerCut();
  else {
    const isSound = simulation.isHealthy;
    if (world.close() === undefined && isSound) simulation.promiseAll();
  }
  simulation.recover();
}

function ioError(simulation) {
  const { random, world } = simulation;
  const kind = random.weighted({ write: 4, sync: 2, read: 2, reserve: 1 });
  const fault = kind === 'read' ? 'EIO' : random.pick(['EIO', 'ENOSPC']);
  const victim = random.pick(world.nodes);
  const matches = (call, node) => call === kind && node === victim;
  const trap = simulation.arm(fault, random.below(kind === 'reserve' ? 3 : 20), matches, random.pick([0, 0, 1, 5]));
  simulation.work(OPERATIONS, { mayFail: true });
  if (trap.fired) simulation.tally(`failed ${kind}s`);
  const bystander = world.nodes.find((node) => node !== victim && node.partition.engine.failure);
  if (bystander) throw new Violation(`a fault of ${victim.name} has stopped ${bystander.name}`);
  afterErrors(simulation);
}

function failedSync(simulation) {
  simulation.arm('EIO', simulation.random.below(8), (call) => call === 'sync');
  simulation.work(OPERATIONS / 2, { mayFail: true });
  afterErrors(simulation, 'cut');
}

function hostFull(simulation) {
  const node = simulation.random.pick(simulation.world.nodes);
  const { disk } = simulation.random.pick(node.sites.filter((site) => site.disk));
  disk.hostBlocks = disk.heldBlocks + simulation.random.below(40);
  // A rebuilt copy is sparse, so a full host can fail its writes. Elsewhere it only refuses new space.
  simulation.work(OPERATIONS, { mayFail: node.plan.mirrored });
  disk.hostBlocks = Number.POSITIVE_INFINITY;
  simulation.tally('full hosts');
  afterErrors(simulation);
}

/** A worker or the clients die, and the rest of the process goes on. */
function threadDeath(simulation) {
  const { random, world } = simulation;
  simulation.work(OPERATIONS, { stopAfter: random.below(300) });
  for (const client of simulation.clients) client.stopping = true;
  if (random.chance(0.7)) {
    const victim = random.pick(world.nodes);
    // Without a journal it may lose what a call under way builds on, which the model cannot express.
    if (victim.plan.journal === 'none') world.runUntil(() => simulation.running.settled);
    world.restart(victim);
    world.runUntil(() => simulation.running.settled);
    simulation.running.result();
    simulation.promiseJournaled();
    simulation.tally('worker deaths');
  } else simulation.tally('client deaths');
  simulation.verifyLive();
}

/** Whatever happens to one copy of a mirror, no caller notices. */
function mirrorFault(simulation) {
  const { random, world } = simulation;
  const node = random.pick(world.nodes.filter(isInSync));
  if (node === undefined) return powerCut(simulation);
  const victim = random.pick(node.sites);
  const fault = random.pick(['lost', 'misdirected', 'flipped', 'EIO', 'decay', 'removal']);
  if (fault === 'removal') victim.remove();
  else if (fault === 'decay') {
    for (const block of victim.disk.blocks()) if (block >= RING_BLOCK && random.chance(0.1)) victim.disk.flipBit(block);
  } else {
    const matches = (call, _, site, at) =>
      site === victim && (fault === 'EIO' ? call !== 'reserve' : call === 'write' && at >= RING_BLOCK * BLOCK);
    simulation.arm(fault, random.below(10), matches, fault === 'misdirected' ? 0 : random.pick([0, 3, 30]));
  }
  simulation.work(OPERATIONS, { stopAfter: random.below(600) });
  simulation.tally('faults on one copy of a mirror');
  simulation.powerCut();
  simulation.recover();
}

/** Silent damage without a mirror: no read gives wrong bytes, and `check()` names what cannot be read. */
export function damage(simulation) {
  const { random, world } = simulation;
  const victim = random.pick(world.nodes.filter(({ plan }) => !plan.mirrored));
  if (victim === undefined) return;
  const fault = random.pick(['lost', 'misdirected', 'flipped', 'decay']);
  if (fault !== 'decay') simulation.arm(fault, random.below(25), (call, node) => call === 'write' && node === victim);
  simulation.work(OPERATIONS, { mayFail: true });
  world.idle(600);
  const wasSound = simulation.isHealthy;
  const isClosed = world.close() === undefined && wasSound;
  simulation.disarm();
  const { disk } = victim.sites[0];
  if (fault === 'decay')
    for (let left = random.between(1, 20); left > 0; left--) disk.flipBit(random.pick(disk.blocks()));
  simulation.tally(`silent damage: ${fault}`);
  // A partition that stopped or could not close has said so, and its journal may have a hole at the very end.
  if (!isClosed) return simulation.tally('damage reported at once');

  simulation.promiseAll();
  world.clock.sleepUntil(world.clock.nowMs() + 1000);
  world.boot();
  const unreadable = [];
  for (const actor of simulation.actors) {
    try {
      world.run(actor.connect());
    } catch (error) {
      if (error.code !== 'ECORRUPT' && error.code !== 'EIO') throw error;
      unreadable.push(undefined);
      continue;
    }
    actor.model.adopt(world.run(actor.view(unreadable)));
  }
  const { ok, problems } = simulation.check();
  if (unreadable.length === 0) return;
  if (ok) throw new Violation('reads fail, and check() finds nothing');
  const isDataAlone = problems.every(({ message }) => message.startsWith('its data'));
  const unnamed = isDataAlone ? unreadable.filter((path) => !problems.some((problem) => problem.path === path)) : [];
  if (unnamed.length > 0) throw new Violation(`check() does not name ${unnamed}`);
  simulation.tally('damage named by check()');
}

/** Crashes in a row, each at or just after the write of a superblock, in a checkpoint and then in recovery. */
function superblockCut(simulation) {
  const { random, world } = simulation;
  const arm = () => {
    let isNear = false;
    simulation.arm('halt', random.below(4), (call, _node, _site, at) => {
      isNear ||= call === 'write' && at < LABEL_BYTES;
      return isNear && call !== 'read';
    });
  };
  arm();
  simulation.work(OPERATIONS / 4);
  if (!world.halted) world.close();
  for (let left = random.below(3); left > 0; left--) {
    if (random.chance(0.5)) simulation.kill();
    else simulation.powerCut('ruin');
    arm();
    simulation.start();
    simulation.tally('cuts during recovery');
  }
  simulation.powerCut(random.pick(['ruin', undefined]));
  simulation.recover();
}

/** Fills a partition to its last block, perhaps cuts the power, and requires that all of it can be deleted again. */
function fill(simulation) {
  const { random, world } = simulation;
  const node = random.pick(world.nodes.filter(({ capacityBytes }) => capacityBytes));
  if (node === undefined) return;
  const connect = () => {
    const client = new Client(world);
    world.run(client.open('x', { partition: node.name }, `filler-${node.name}`));
    return client;
  };
  const untilFull = (work) => {
    try {
      return work();
    } catch (error) {
      if (error.code !== 'ENOSPC') throw error;
    }
  };
  let client = untilFull(connect);
  if (client === undefined) return;
  for (const size of [random.pick([1300, 9000, 30_000]), 1300, 0]) {
    const value = { content: random.bytes(size), metadata: '' };
    untilFull(() => {
      for (;;) world.run(client.put(String(random.uint32()).padEnd(300, '.'), value, false));
    });
  }
  simulation.tally('partitions filled');
  if (random.chance(0.5)) {
    simulation.powerCut();
    recover(simulation);
    client = undefined;
  }
  try {
    client ??= connect();
    for (const key of world.run(client.keys())) world.run(client.delete(key, false));
  } catch (error) {
    throw new Violation(`a full partition cannot be emptied: ${error.code}: ${error.message}`);
  }
  world.run(client.sync());
  client.close();
}

export const ROUNDS = {
  superblockCut,
  relapse,
  failedSync,
  fill,
  powerCut,
  death,
  ioError,
  hostFull,
  threadDeath,
  mirrorFault,
};
const WEIGHTS = {
  powerCut: 12,
  death: 5,
  ioError: 3,
  hostFull: 0.5,
  threadDeath: 1,
  mirrorFault: 1.5,
  superblockCut: 1.5,
  fill: 0.1,
};

/** One store's life: made, struck again and again, and then either damaged or emptied. */
export function live(simulation, weights = WEIGHTS) {
  const { random, world } = simulation;
  cutRecoveries(simulation, 0.4);
  simulation.recover();
  for (let round = 0; round < ROUNDS_IN_A_LIFE; round++) {
    const kind = random.weighted(weights);
    world.trace?.(`round ${round}: ${kind}`);
    ROUNDS[kind](simulation);
  }
  if (random.chance(0.5)) return damage(simulation);
  simulation.work(OPERATIONS);
  simulation.requireNoLeak();
}
