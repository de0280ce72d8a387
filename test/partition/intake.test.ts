import { expect, test } from 'vitest';
import { wait } from '#dist/base/op.js';
import { resolve } from '#dist/vfs/fs/paths.js';
import { Client } from '../simulator/client.js';
import { smallStore } from './small-store.js';

/** A store whose first partition has an append to `/near/file` in its intake, and not yet applied. */
function withBacklog(prepare = () => {}) {
  const store = smallStore({ intakeBlocks: 16 });
  const { world, client } = store;
  const [node] = world.nodes;
  prepare(store);
  let size = 20_000;
  for (; node.intake.backlogBytes === 0; size++) world.run(client.rewrite('/near/file', Buffer.from('x'), true));
  const failNext = (kind) => {
    let count = 1;
    world.onCall = (call, at) => (call === kind && at === node && count-- > 0 ? 'EIO' : undefined);
  };
  return { ...store, node, size, failNext };
}

function expectWhole({ world, client, node, size }) {
  expect(node.partition.engine.failure).toBeUndefined();
  expect(world.run(client.inspect('/near/file')).content.length).toBe(size);
  expect(world.run(client.check()).problems).toEqual([]);
}

test('posted writes are replayed into a file that was frozen after them', () => {
  const store = withBacklog();
  const { world, client, node } = store;
  const { ino } = world.run(resolve(client.session, '/near/file'));
  const freeze = (frozen) => ({ type: frozen ? 'freeze' : 'thaw', request: { ino } });
  const mover = { reply() {} };
  node.partition.handle(mover, freeze(true));
  store.failNext('write');
  node.partition.flush();
  node.partition.handle(mover, freeze(false));
  expectWhole(store);
});

test('expiry leaves a state alone that was dropped while the posted writes were applied', () => {
  const store = withBacklog(({ world }) => {
    const client = new Client(world);
    world.run(client.open('near', { partition: 'p0' }));
    world.run(client.put('key', { content: Buffer.alloc(9000), metadata: '', expires: true }, true));
  });
  const { world, node } = store;
  const { engine } = node.partition;
  const old = engine.state;
  engine.intake.advance = () => 1;
  old.contents.write = () => {
    throw Object.assign(new Error('cannot read'), { code: 'EIO' });
  };
  let isTouched = false;
  old.steps.puts.expire = () => {
    isTouched = true;
  };
  world.clock.sleepUntil(world.clock.nowMs() + 300);
  node.partition.tick();
  expect([engine.state === old, isTouched]).toEqual([false, false]);
  expectWhole(store);
});

test('a create whose inode would go into a damaged page fails by itself', () => {
  const { world, client } = smallStore({ intakeBlocks: 16 });
  const [node] = world.nodes;
  for (let index = 0; index < 30; index++) world.run(client.create(`/near/inner/${index}`, Buffer.alloc(1000), false));
  world.run(wait(client.session.transport.send(0, 'checkpoint')));
  const { storage, queries } = node.partition.engine.state;
  const slot = node.arena.slotAt(queries.findInode(world.run(resolve(client.session, '/near/inner/29')).ino));
  world.disks[0].flipBit(node.arena.blocks[slot]);
  storage.cache.drop(slot);
  for (let attempt = 0; attempt < 10; attempt++) {
    world.run(client.rewrite('/near/file', Buffer.from('x'), true));
    expect(() => world.run(client.create(`/near/new${attempt}`, Buffer.from('x'), false))).toThrow(/checksum/);
  }
  expect(node.partition.engine.failure).toBeUndefined();
});
