/** Damages a store at random, and salvages it into a second simulated one. */
import { spawn } from '#dist/base/op.js';
import { Copier } from '#dist/tools/salvage/copier.js';
import { Client } from './client.js';
import { namesIn } from './model.js';
import { Violation, World } from './world.js';

const MAX_TURNS = 20_000;

function copyOut({ world, random }) {
  const plan = { journal: 'metadata', ringBlocks: 64, cacheBlocks: 64 };
  const target = new World(
    world.nodes.map(() => plan),
    random.fork(),
  );
  world.boot({ readOnly: true, salvage: true });
  target.boot();
  const [from, to] = [new Client(world), new Client(target)];
  const copier = new Copier(from.session, to.session);
  const copying = spawn(copier.run());
  for (let turns = 0; !copying.settled; turns++) {
    if (turns === MAX_TURNS) throw new Violation('the salvage makes no progress');
    for (const each of [world, target]) each.idle(1);
  }
  copying.result();
  const partitions = world.run(from.session.partitionStats());
  const lost = partitions.find(({ error }) => error !== undefined && !error.includes('superblock'));
  if (lost) throw new Violation(`a partition with a superblock cannot be salvaged: ${lost.error}`);
  const admitsLoss =
    copier.report.losses.length > 0 || partitions.some(({ error, skipped }) => error || skipped.length > 0);
  return { target, to, admitsLoss };
}

/** The copy is sound. After a clean close, a file that has kept its path is exact, and one that has not is admitted. */
export function damageAndSalvage(simulation) {
  const { world, random } = simulation;
  const isClosed = random.chance(0.5);
  simulation.recover({ check: false });
  simulation.work(60);
  if (isClosed) world.close();
  else {
    simulation.arm('halt', random.below(30));
    simulation.work(20);
    simulation.powerCut();
    simulation.disarm();
  }
  const disk = random.pick(world.disks);
  const rate = random.pick([0.02, 0.1, 0.4]);
  for (const block of disk.blocks()) if (random.chance(rate)) disk.flipBit(block);

  const { target, to, admitsLoss } = copyOut(simulation);
  simulation.requireClean(target.run(to.check()));
  simulation.tally(admitsLoss ? 'salvages with losses' : 'salvages without loss');
  for (const { name, model } of isClosed ? simulation.actors : []) {
    for (const { path, node } of namesIn(model.cells).filter((each) => each.node.kind !== 'directory')) {
      try {
        const { content } = target.run(to.inspect(`/${name}${path}`));
        if (!content.equals(node.content)) throw new Violation(`${path} was salvaged with the wrong bytes`);
      } catch (error) {
        if (error.code !== 'ENOENT' || !admitsLoss) throw error;
      }
    }
  }
}
