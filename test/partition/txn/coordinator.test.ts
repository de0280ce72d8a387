/** What a change across partitions waits for, and what it keeps others from meanwhile. */
import { expect, test } from 'vitest';
import { spawn, wait } from '#dist/base/op.js';
import { encode } from '#dist/protocol/codec.js';
import { steps } from '#dist/protocol/steps.js';
import { resolve } from '#dist/vfs/fs/paths.js';
import { Client } from '../../simulator/client.js';
import { smallStore } from '../small-store.js';

const value = { content: Buffer.from('v'), metadata: '' };

test('it is answered after one sync on each partition, and its decisions go later', () => {
  const { world, client } = smallStore();
  world.run(client.open('near', { spread: 2 }, 'keys'));
  world.idle(5000);
  const events = [];
  world.onCall = (call, node) => void (call === 'sync' && events.push(`sync ${node.name}`));
  const [coordinator] = world.nodes;
  const puts = [...'abcdef'].map((key) => [key, value]);
  world.run(client.batch(puts, true));
  const syncs = events.filter((event) => event.startsWith('sync'));
  expect(syncs.sort()).toEqual(['sync p0', 'sync p1']);
  expect(coordinator.partition.engine.state.intents.decisions.size).toBe(1);
  world.idle(5000);
  expect(world.nodes.map(({ partition }) => partition.engine.state.intents.decisions.size)).toEqual([0, 0]);
});

test('a key that a prepared transaction has read can be read, and a write to it waits', () => {
  const { world, client } = smallStore();
  const [reader, writer] = [new Client(world), new Client(world)];
  for (const each of [client, reader, writer]) world.run(each.open('near', { partition: 'p1' }, 'keys'));
  const dir = world.run(resolve(client.session, '/keys'));
  const read = encode(steps, [{ type: 'expectKey', dir, name: 'k', ino: 0, version: 0, expiresAtMs: 0 }]);
  const { intents } = world.nodes[1].partition.engine.state;
  const id = 2 ** 40;
  spawn(wait(client.session.transport.send(1, 'prepare', { id, steps: read })));
  world.runUntil(() => intents.prepared.has(id));
  intents.prepared.get(id).askAtMs = world.clock.nowMs() + 5000;

  const writing = spawn(writer.put('k', value, false));
  expect(world.run(reader.get('k'))).toBeUndefined();
  world.idle(2000);
  expect([writing.settled, intents.prepared.size]).toEqual([false, 1]);
  world.run(wait(writing));
  expect(intents.prepared.size).toBe(0);
});
