/** A simulated store of two partitions with a few files, for tests that reach into the engine. */
import { Client } from '../simulator/client.js';
import { Random } from '../simulator/random.js';
import { World } from '../simulator/world.js';

export function smallStore(plan = {}, seed = 1) {
  const random = new Random(seed);
  const each = { journal: 'metadata', ringBlocks: 64, cacheBlocks: 64, ...plan };
  const world = new World([each, each], random);
  world.boot();
  const client = new Client(world);
  for (const op of [
    () => client.mkdir('/near', 'p0'),
    () => client.mkdir('/near/inner'),
    () => client.mkdir('/far', 'p1'),
    () => client.create('/near/file', random.bytes(20_000), false),
    () => client.create('/far/file', random.bytes(20_000), false),
    () => client.link('/far/file', '/near/link'),
    () => client.sync(),
  ]) {
    world.run(op());
  }
  return { world, client, random };
}
