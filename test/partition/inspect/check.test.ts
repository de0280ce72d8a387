import { expect, test } from 'vitest';
import { spawn } from '#dist/base/op.js';
import { Kind } from '#dist/protocol/nodes.js';
import { resolve } from '#dist/vfs/fs/paths.js';
import { call } from '#dist/vfs/router.js';
import { Client } from '../../simulator/client.js';
import { smallStore } from '../small-store.js';

/** Plants a fault that no checksum can see, and gives what the check says. */
function problemsAfter(plant) {
  const { world, client } = smallStore();
  const at = (path) => world.run(resolve(client.session, path));
  const paths = ['/', '/near', '/near/inner', '/near/file', '/far', '/far/file'];
  const nodes = Object.fromEntries(paths.map((path) => [path, at(path)]));
  expect(world.run(client.check())).toMatchObject({ ok: true, problems: [] });
  const on = (partition, work) => world.nodes[partition].partition.engine.run(work);
  const edit = (path, change) =>
    on(nodes[path].partition, ({ inodes }) => {
      const file = inodes.load(nodes[path].ino);
      change(file, inodes);
      inodes.save(file);
    });
  plant({ on, edit, nodes });
  const { ok, problems } = world.run(client.check());
  expect(ok).toBe(false);
  return problems.map(({ path, partition, message }) => `${path ?? partition}: ${message}`);
}

test('finds a block that nothing uses', () => {
  const leak = ({ storage }) => storage.allocate(storage.allocator.claim(3, 1), 3);
  expect(problemsAfter(({ on }) => on(1, leak))).toEqual(['p1: 3 blocks are allocated, and nothing uses them']);
});

test('finds a block that is in use and marked free', () => {
  const problems = problemsAfter(({ on, nodes }) =>
    on(0, ({ storage, queries }) =>
      storage.allocator.uncommit(queries.describe(nodes['/near/file'].ino).firstBlock, 1),
    ),
  );
  expect(problems).toEqual(['p0: 1 blocks are in use, and marked free']);
});

test('finds a block that is used twice', () => {
  const problems = problemsAfter(({ edit }) => edit('/near/file', ({ body }) => body.copyWithin(8, 0, 8)));
  expect(problems).toContainEqual(expect.stringMatching(/^\/near\/file: block \d+ is used twice$/));
});

test('finds a wrong link count across partitions, and names every path', () => {
  expect(problemsAfter(({ edit }) => edit('/far/file', ({ inode }) => inode.nlink++)).sort()).toEqual([
    '/far/file: it has 2 names, and counts 3',
    '/near/link: it has 2 names, and counts 3',
  ]);
});

test('finds a name whose inode is gone', () => {
  const problems = problemsAfter(({ on, nodes }) =>
    on(0, ({ inodes }) => inodes.erase(inodes.load(nodes['/near/file'].ino))),
  );
  expect(problems).toEqual(['/near/file: its inode is lost']);
});

test('finds an inode whose name is gone', () => {
  const problems = problemsAfter(({ on, nodes }) =>
    on(0, ({ inodes }) => inodes.setEntry(nodes['/near'].ino, 'file', nodes['/near/file'], undefined, 0)),
  );
  expect(problems).toEqual(['p0: its name is lost']);
});

test('finds a directory inside itself, though every count is right', () => {
  const problems = problemsAfter(({ on, nodes }) =>
    on(0, ({ inodes }) => {
      inodes.setEntry(nodes['/'].ino, 'near', nodes['/near'], undefined, 0);
      inodes.setEntry(nodes['/near/inner'].ino, 'near', undefined, nodes['/near'], 0);
    }),
  );
  expect(problems).toEqual([expect.stringContaining('the directory is inside itself')]);
});

test.each([
  ['/near/file', ({ inode }) => inode.blocks++, 'it has 5 blocks, and counts 6'],
  ['/near/file', ({ inode }) => (inode.size = 5000), 'it has blocks past its end'],
  ['/near/file', ({ inode }) => (inode.flags |= 2), 'its metadata is incomplete'],
  ['/near/file', ({ inode }) => (inode.version = 2 ** 40), 'its number or version has not been issued yet'],
  ['/near', ({ inode }) => inode.subdirectories++, 'it has 1 subdirectories, and counts 2'],
])('finds an inode that disagrees with its records: %s, case %#', (path, change, message) => {
  expect(problemsAfter(({ edit }) => edit(path, change))).toEqual([`${path}: ${message}`]);
});

test('a check gives its space up to a writer, and starts again', () => {
  const { world, client, random } = smallStore({ capacityBlocks: 400 });
  const rewrite = function* () {
    for (let round = 0; round < 12; round++) yield* client.write('/near/file', 0, random.bytes(200_000), true);
  };
  const { checks } = world.nodes[0].partition.engine.state;
  const id = checks.begin({});
  world.run(rewrite());
  expect(() => checks.advance({ id })).toThrow('given up');
  expect(world.run(client.check()).ok).toBe(true);
});

test('a client that dies in mid-check leaves nothing paused and nothing held', () => {
  for (let steps = 1; steps < 30; steps++) {
    const { world, client } = smallStore();
    const checker = new Client(world);
    let left = steps;
    const checking = spawn(checker.check());
    world.runUntil(() => left-- === 0 || checking.settled);
    checker.close();
    world.run(client.rename('/near/file', '/far/moved'));
    expect(world.nodes.map(({ partition }) => partition.engine.state.storage.checkpointHolds)).toEqual([0, 0]);
  }
});

test('finds nothing wrong with the half-made copy of a directory whose keys expire', () => {
  const { world, client } = smallStore();
  const { files, transport } = client.session;
  const file = world.run(resolve(client.session, '/near/file'));
  const copy = world.run(files.stage(1, { kind: Kind.directory, mode: 0o755, policy: '' }));
  const entries = [{ name: 'key', entry: { ...file, expiresAtMs: 9e12 } }];
  world.run(call(transport, copy, 'fill', { ino: copy.ino, entries }));
  expect(world.run(client.check())).toMatchObject({ ok: true, problems: [] });
});
