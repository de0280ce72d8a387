import { expect, test } from 'vitest';
import { spawn } from '#dist/base/op.js';
import { createSnapshot, rollBack } from '#dist/vfs/snapshots.js';
import { smallStore } from '../small-store.js';

test('a partition that has agreed to a rollback serves nobody until it knows the outcome', () => {
  const { world, client } = smallStore();
  const { session } = client;
  world.run(session.retrying(() => createSnapshot(session.transport, 'before')));
  const engines = world.nodes.map(({ partition }) => partition.engine);
  const agreed = () => engines.find(({ state }) => state.storage.catalog.pendingRollback !== undefined);
  const rollback = spawn(session.retrying(() => rollBack(session.transport, 'before')));
  world.runUntil(() => agreed() !== undefined);
  expect(() => agreed().begin()).toThrow(/roll/);
  world.runUntil(() => rollback.settled);
  rollback.result();
  world.idle(1000);
  for (const engine of engines) expect(engine.begin()).toBe(engine.state);
});
