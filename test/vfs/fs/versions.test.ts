/** Each answer comes from one version of a file, however many requests it takes and whatever is written meanwhile. */
import { constants } from 'node:fs';
import { connect } from 'bladefs';
import { describe, expect, onTestFinished, test } from 'vitest';
import { PIECE_BYTES } from '#dist/base/limits.js';
import { spawn, wait, waitAll } from '#dist/base/op.js';
import { describeKey, readValue, TO_THE_END } from '#dist/vfs/bucket/key-reads.js';
import { openShards } from '#dist/vfs/bucket/shards.js';
import { copyFile, readRest, readWhole, withFile } from '#dist/vfs/fs/contents.js';
import * as posix from '#dist/vfs/fs/posix.js';
import { smallStore } from '../../partition/small-store.js';
import { Client } from '../../simulator/client.js';
import { collect, KIB, MIB, smallPartitions, temporaryStore } from '../../support.js';

const READ = { flags: constants.O_RDONLY, mode: 0 };

/** Runs a reader beside a writer, in the interleavings of several seeds, and gives all that the reader saw. */
function raced(seeds, { setUp, write, read }) {
  const seen = new Set();
  for (let seed = 1; seed <= seeds; seed++) {
    const { world, client } = smallStore({ cacheBlocks: 512 }, seed);
    const reader = new Client(world);
    for (const each of [client, reader]) world.run(each.open('near', { partition: 'p0' }, 'keys'));
    const [shard] = world.run(openShards(reader.session, 'keys', {})).shards;
    world.run(setUp(client));
    let isWriting = true;
    function* writing() {
      for (let round = 0; round < 8; round++) yield* write(client, round);
      isWriting = false;
    }
    function* reading() {
      while (isWriting) {
        seen.add(yield* read(reader.session, shard));
        yield world.sleep(0);
      }
    }
    world.run(waitAll([spawn(writing()), spawn(reading())]));
  }
  return [...seen].sort();
}

const summaryOf = (bytes) =>
  `${bytes.length} ${bytes.toString('latin1', 0, 1)}…${bytes.toString('latin1', bytes.length - 1)}`;

describe.each([
  ['a handle', (session) => withFile(session, '/near/f', READ, readRest)],
  ['a path', (session) => readWhole(session, '/near/f', READ)],
  [
    'a copy',
    function* (session) {
      yield* copyFile(session, '/near/f', '/near/copy', false);
      return yield* readWhole(session, '/near/copy', READ);
    },
  ],
])('reading through %s', (_way, readAll) => {
  function* read(session) {
    return summaryOf(yield* readAll(session));
  }

  test('never gives the old size with the new bytes', () => {
    const values = [Buffer.alloc(5000, 'a'), Buffer.alloc(70_000, 'b')];
    const setUp = (client) => client.create('/f', values[0]);
    const write = (client, round) => client.rewrite('/f', values[(round + 1) % 2]);
    expect(raced(10, { setUp, write, read })).toEqual(['5000 a…a', '70000 b…b']);
  });

  test('never gives pieces of a large file from different times', () => {
    const { world, client } = smallStore();
    const size = 2 * PIECE_BYTES + 1;
    world.run(client.open('near'));
    world.run(client.create('/f', Buffer.alloc(size, 'a')));
    const { session } = new Client(world);
    const { send } = session.transport;
    let rewrites = 0;
    // Each time that the last piece is asked for, both ends of the file change first.
    function* rewriteAndSend(...call) {
      const letter = Buffer.of(0x62 + rewrites++);
      for (const position of [0, size - 1]) yield* client.write('/f', position, letter);
      return yield* wait(send(...call));
    }
    session.transport.cache = () => undefined;
    session.transport.send = (...call) =>
      call[1] === 'read' && call[2].position === size - 1 && rewrites < 2
        ? spawn(rewriteAndSend(...call))
        : send(...call);
    expect(world.run(read(session))).toMatch(new RegExp(`^${size} (.)…\\1$`));
    expect(rewrites).toBeGreaterThan(0);
  });
});

test("head gives a value's own expiry and metadata", () => {
  const values = [
    { content: Buffer.alloc(1), metadata: '1', expires: true },
    { content: Buffer.alloc(2), metadata: '2' },
  ];
  const seen = raced(10, {
    setUp: (client) => client.put('k', values[1]),
    write: (client, round) => client.put('k', values[round % 2]),
    *read(session, shard) {
      const { entry, detail } = yield* describeKey(session, shard, 'k');
      return `${detail.inode.size} ${detail.metadata} ${entry.expiresAtMs !== 0}`;
    },
  });
  expect(seen).toEqual(['1 1 true', '2 2 false']);
});

test.each([
  ['get', (session, shard) => readValue(session, shard, 'k', 0, TO_THE_END)],
  ['readFile', (session) => readWhole(session, '/keys/k', READ)],
])('%s never gives what was put after the file was renamed away', (_call, readKey) => {
  const value = (text) => ({ content: Buffer.from(text), metadata: '' });
  const seen = raced(30, {
    setUp: (client) => client.put('k', value('own')),
    *write(client) {
      yield* waitAll([spawn(posix.rename(client.session, '/keys/k', '/keys/other')), spawn(client.sync())]);
      yield* client.put('other', value('foreign'));
      yield* client.put('k', value('own'));
    },
    *read(session, shard) {
      try {
        return String((yield* readKey(session, shard)) ?? 'missing');
      } catch (error) {
        if (error.code !== 'ENOENT') throw error;
        return 'missing';
      }
    },
  });
  expect(seen).toEqual(['missing', 'own']);
});

test.each(['in its process', 'over a socket'])('a store that is being written gives whole versions %s', async (way) => {
  const { store, folder } = await temporaryStore({ partitions: smallPartitions(['a']), serve: true });
  const client = way === 'in its process' ? store : await connect(folder);
  onTestFinished(() => client.close());
  const [written, read] = [await store.bucket('b'), await client.bucket('b')];
  const sizes = [10, 5000, 70_000];
  const put = (size) =>
    written.put('k', Buffer.alloc(size, size), {
      metadata: size,
      ttlMs: size === 10 ? 1e6 : undefined,
      durability: 'written',
    });
  const rewrite = (size) => store.fs.promises.writeFile('/f', Buffer.alloc(size, size));
  await Promise.all([put(10), rewrite(10)]);
  const seen = new Set();
  const noteBytes = (bytes) => seen.add(bytes.equals(Buffer.alloc(bytes.length, bytes.length)) ? bytes.length : 'torn');
  const noteInfo = ({ size, metadata, expiresAtMs }) =>
    seen.add(size === metadata && (size === 10) === (expiresAtMs !== undefined) ? size : 'mixed');
  let isReading = true;
  const writers = [put, rewrite].map(async (write) => {
    for (let round = 0; isReading; round++) await write(sizes[round % 3]);
  });
  for (let round = 0; round < 400; round++) {
    const handle = await client.fs.promises.open('/f');
    noteBytes(await handle.readFile());
    await handle.close();
    noteBytes(await client.fs.promises.readFile('/f'));
    noteBytes(await read.get('k'));
    noteInfo(await read.head('k'));
    noteInfo((await collect(read.list()))[0]);
  }
  isReading = false;
  await Promise.all(writers);
  expect([...seen].filter((each) => !sizes.includes(each))).toEqual([]);
  expect(seen.size).toBeGreaterThan(1);
});

test('copyFile and cp pass over holes, so a terabyte of them costs nothing', async () => {
  const { fsp } = await temporaryStore();
  const size = 2 ** 40 + 7;
  const places = [5, 300 * KIB, 2 ** 30 - 2, 2 ** 39];
  const file = await fsp.open('/sparse', 'w');
  for (const position of places) await file.write('data', position);
  await file.truncate(size);
  await file.close();
  await fsp.copyFile('/sparse', '/one');
  await fsp.cp('/sparse', '/two');
  for (const path of ['/one', '/two']) {
    expect(await fsp.stat(path)).toMatchObject({ size, blocks: (await fsp.stat('/sparse')).blocks });
    const copy = await fsp.open(path);
    for (const position of places)
      expect(String((await copy.read(Buffer.alloc(6), 0, 6, position - 1)).buffer)).toBe('\0data\0');
    await copy.close();
  }
});

test('a path of 50 MB is refused, and only its start is quoted', async () => {
  const { store } = await temporaryStore();
  const error = await collect(store.walk('x'.repeat(50 * MIB))).catch((thrown) => thrown);
  expect(error.code).toBe('ENAMETOOLONG');
  expect(error.message.length + error.path.length).toBeLessThan(400);
});

test("a walk never cuts a key's new value to the size of its old one", async () => {
  const { store } = await temporaryStore();
  const bucket = await store.bucket('b');
  await bucket.put('k', 'short');
  const [, entry] = await collect(store.walk('/b'));
  await bucket.put('k', 'a longer value');
  await expect(collect(entry.chunks())).rejects.toMatchObject({ code: 'ENOENT' });
  expect(String(await entry.read())).toBe('a longer value');
});
