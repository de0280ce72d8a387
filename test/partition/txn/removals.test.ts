/** A batch of deletes on full partitions is applied in slices, and is whole or absent wherever a fault cuts it. */
import { describe, expect, test } from 'vitest';
import { deletion } from '#dist/vfs/bucket/key-change.js';
import { KeyListing } from '#dist/vfs/bucket/key-listing.js';
import { writeKey } from '#dist/vfs/bucket/key-writes.js';
import { openShards } from '#dist/vfs/bucket/shards.js';
import { link } from '#dist/vfs/fs/posix.js';
import { Client } from '../../simulator/client.js';
import { Random } from '../../simulator/random.js';
import { World } from '../../simulator/world.js';

const LINKS = 20;

function connect(world, settings) {
  const client = new Client(world);
  world.run(client.open('home', settings, 'keys'));
  return client;
}

function* keysOf({ session }, settings) {
  const { shards } = yield* openShards(session, 'keys', settings);
  const listing = new KeyListing(session, shards, { prefix: '', reverse: false, limit: Infinity });
  const keys = [];
  for (let page = []; page !== undefined; page = yield* listing.next()) keys.push(...page.map(({ key }) => key));
  return keys;
}

/** Fills the partitions with keys, some of which have second names, and picks half of them. */
function fullWorld(seed, partitions, journal, settings) {
  const random = new Random(seed);
  const world = new World(
    Array(partitions).fill({ journal, ringBlocks: 16, cacheBlocks: 64, capacityBlocks: 480 }),
    random,
  );
  world.boot();
  const client = connect(world, settings);
  const value = { content: Buffer.alloc(1350), metadata: '' };
  const victims = [];
  for (let count = 0, refusals = 0; refusals < 8; count++) {
    const key = String(random.uint32()).padEnd(60, '.');
    try {
      world.run(client.put(key, value, false));
    } catch (error) {
      expect(error.code).toBe('ENOSPC');
      refusals++;
      continue;
    }
    if (count % 2 !== 0) continue;
    if (victims.push(key) <= LINKS) world.run(link(client.session, client.pathOfKey(key), `/home/${victims.length}`));
  }
  world.run(client.sync());
  return { world, client, victims, keys: world.run(keysOf(client, settings)) };
}

const deleting = (client, victims) =>
  client.batch(
    victims.map((key) => [key]),
    true,
  );

describe.each([
  ['one partition', 1, 'metadata', {}],
  ['one partition without a journal', 1, 'none', {}],
  ['a spread bucket', 2, 'metadata', { spread: true }],
])('on %s', (_name, partitions, journal, settings) => {
  test.each(['halt', 'EIO'])('a fault (%s) at any write leaves all the keys or none', (fault) => {
    const outcomes = new Set();
    let cutInSlices = 0;
    for (let nth = 1, isCut = true; isCut; nth = Math.ceil(nth * 1.7)) {
      const { world, client, victims, keys } = fullWorld(nth, partitions, journal, settings);
      let writes = 0;
      world.onCall = (call) => (call === 'write' && ++writes === nth ? fault : undefined);
      let isAcknowledged = false;
      try {
        isAcknowledged = world.run(deleting(client, victims)) !== undefined;
      } catch (error) {
        expect(['EIO', 'EHALT']).toContain(error.code);
      }
      isCut = writes >= nth;
      world.onCall = () => undefined;
      if (fault === 'halt') {
        world.powerCut();
        world.boot();
        const intents = world.nodes.flatMap(({ partition }) => [...partition.engine.state.intents.prepared.values()]);
        if (intents.some(({ removals }) => removals?.version > 0)) cutInSlices++;
      }
      const after = connect(world, settings);
      const left = world.run(keysOf(after, settings));
      const isApplied = isAcknowledged || left.length < keys.length;
      expect(left).toEqual(isApplied ? keys.filter((key) => !victims.includes(key)) : keys);
      for (let index = 1; index <= LINKS; index++)
        expect(world.run(after.inspect(`/${index}`)).links).toBe(isApplied ? 1 : 2);
      expect(world.run(after.check()).problems).toEqual([]);
      outcomes.add(isApplied);
    }
    expect(outcomes.size).toBe(2);
    if (fault === 'halt') expect(cutInSlices).toBeGreaterThan(0);
  });
});

test('keys that fill every partition expire, wherever their values are', () => {
  const plan = { journal: 'metadata', ringBlocks: 16, cacheBlocks: 64, capacityBlocks: 1024 };
  const world = new World([plan, plan], new Random(1));
  world.boot();
  const client = connect(world, {});
  const [shard] = world.run(openShards(client.session, 'keys', {})).shards;
  const usedBlocks = () => world.nodes.map(({ partition }) => partition.engine.state.storage.allocator.liveBlocks);
  for (const size of [9000, 700]) {
    const write = { value: Buffer.alloc(size), ttlMs: 3_600_000 };
    expect(() => {
      for (let count = 0; ; count++)
        world.run(writeKey(client.session, { ...deletion(shard, `${size} ${count}`), ...write }, { synced: false }));
    }).toThrow(expect.objectContaining({ code: 'ENOSPC' }));
  }
  expect(Math.min(...usedBlocks())).toBeGreaterThan(700);
  world.clock.sleepUntil(world.clock.nowMs() + 3_600_000);
  world.idle(10_000);
  expect(Math.max(...usedBlocks())).toBeLessThan(10);
});
