import { expect, test, vi } from 'vitest';
import { Puts } from '#dist/partition/txn/puts.js';
import { smallStore } from './small-store.js';

const value = (text) => ({ content: Buffer.from(text), metadata: '' });
const statesOf = ({ world, client }) => world.run(client.session.partitionStats()).map(({ state }) => state);
const codeOf = (world, op) => {
  try {
    world.run(op);
  } catch (error) {
    return error.code;
  }
};

/** Fails the next `count` calls of one kind on one partition. */
function failNext(world, partition, kind, fault, count = 1) {
  world.onCall = (call, node) => (call === kind && node.id === partition && count-- > 0 ? fault : undefined);
}

test("a failed sync fences the root's partition for good, and a bucket open on another goes on", () => {
  const store = smallStore();
  const { world, client } = store;
  world.run(client.open('near', { partition: 'p1' }));
  failNext(world, 0, 'sync', 'EIO');
  expect(() => world.run(client.write('/file', 0, Buffer.from('new'), true))).toThrow(/'p0'.*unknown.*fenced/);
  const { calls } = world.disks[0];
  const before = { ...calls };
  world.idle(5000);
  expect(codeOf(world, client.inspect('/file'))).toBe('EIO');
  expect(statesOf(store)).toEqual(['fenced', 'ready']);
  world.run(client.put('key', value('served'), true));
  expect(String(world.run(client.get('key')).content)).toBe('served');
  world.close();
  expect(calls).toEqual(before);
});

test('a broken invariant fences its partition before anything more reaches the disk, and the others go on', () => {
  const store = smallStore();
  const { world, client } = store;
  const { engine } = world.nodes[0].partition;
  world.run(client.open('near', { partition: 'p1' }));
  const { calls } = world.disks[0];
  const before = { ...calls };
  // Block 1 is a superblock, which no allocator hands out.
  expect(() => engine.run(({ storage }) => storage.free(1, 1, false))).toThrow(/internal error/);
  // The simulator would end the run at the fault, and this test is about what follows it.
  Object.defineProperty(world, 'bug', { get: () => undefined, set: () => undefined });
  world.idle(5000);
  expect(statesOf(store)).toEqual(['fenced', 'ready']);
  expect(calls).toEqual(before);
  world.run(client.put('key', value('served'), true));
  expect(String(world.run(client.get('key')).content)).toBe('served');
});

test('an expired key whose removal meets damage costs one recovery, and a check still ends', () => {
  const { world, client } = smallStore();
  const { engine } = world.nodes[0].partition;
  world.run(client.open('near', { partition: 'p0' }));
  const expire = vi.spyOn(Puts.prototype, 'expire').mockImplementation(() => {
    engine.state.storage.noteHalfMade();
    throw Object.assign(new Error('a page fails its checksum'), { code: 'ECORRUPT' });
  });
  world.run(client.put('key', { ...value('brief'), expires: true }, true));
  world.idle(60_000);
  expect(expire).toHaveBeenCalledTimes(1);
  expire.mockRestore();
  expect(world.run(client.get('key'))).toBeUndefined();
  expect(world.run(client.check()).ok).toBe(true);
});

test('a partition whose recovery fails is tried again, and comes back by itself', () => {
  const store = smallStore();
  const { world, client } = store;
  const before = world.run(client.inspect('/far/file')).content;
  failNext(world, 1, 'write', 'EIO', 2);
  expect(codeOf(world, client.write('/far/file', 0, before.subarray(0, 9000), true))).toBe('EIO');
  expect(statesOf(store)).toEqual(['ready', 'failed']);
  world.idle(200);
  expect(world.run(client.inspect('/far/file')).content.equals(before)).toBe(true);
  expect(statesOf(store)).toEqual(['ready', 'ready']);
});

test('a call whose write fails is rejected exactly when its change is absent', () => {
  const outcomes = new Set();
  for (let seed = 1; seed <= 12; seed++) {
    const { world, client } = smallStore({}, seed);
    world.run(client.open('near', { partition: 'p0' }));
    failNext(world, 0, 'write', 'EIO');
    const code = codeOf(world, client.put('key', value('x'.repeat(1300)), true));
    outcomes.add(`${code ?? 'resolved'}, ${world.run(client.get('key')) ? 'present' : 'absent'}`);
  }
  expect([...outcomes].sort()).toEqual(['EIO, absent', 'resolved, present']);
});

test('without a journal, no later sync vouches for acknowledged changes that an error has cost', () => {
  const store = smallStore({ journal: 'none' });
  const { world, client } = store;
  world.run(client.create('/far/acknowledged', Buffer.alloc(9000), false));
  failNext(world, 1, 'write', 'EIO');
  world.idle(1000);
  expect(codeOf(world, client.sync())).toBe('EIO');
  expect(statesOf(store)).toEqual(['ready', 'fenced']);
});

test('a file that is closed while its partition is out of service is freed when that is back', () => {
  const { world, client } = smallStore();
  const { engine } = world.nodes[0].partition;
  const { node, inode } = world.run(client.hold('/near/file'));
  world.run(client.remove('/near/file', 'file'));
  failNext(world, 0, 'write', 'EIO', 2);
  expect(codeOf(world, client.create('/near/other', Buffer.alloc(9000), true))).toBe('EIO');
  expect(engine.failure.state).toBe('failed');
  world.run(client.session.files.release(node, inode.version));
  world.idle(200);
  world.run(client.sync());
  expect(engine.state.inodes.orphans.size).toBe(0);
});

test('an orphan that cannot be freed at first is freed later', () => {
  const { world, client } = smallStore();
  const { inodes } = world.nodes[0].partition.engine.state;
  const { node, inode } = world.run(client.hold('/near/file'));
  world.run(client.remove('/near/file', 'file'));
  vi.spyOn(inodes, 'load').mockImplementationOnce(() => {
    throw Object.assign(new Error('a read failed'), { code: 'EIO' });
  });
  world.run(client.session.files.release(node, inode.version));
  world.idle(100);
  expect(inodes.orphans.size).toBe(1);
  world.idle(2000);
  expect(inodes.orphans.size).toBe(0);
});
