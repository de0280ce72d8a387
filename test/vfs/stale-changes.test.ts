/** A change never writes back what it read before another changed that, and a key's properties end with the key. */
import { expect, test } from 'vitest';
import { spawn, waitAll } from '#dist/base/op.js';
import { changeAt, statusAt } from '#dist/vfs/fs/attributes.js';
import { resolve } from '#dist/vfs/fs/paths.js';
import * as posix from '#dist/vfs/fs/posix.js';
import { moveInode } from '#dist/vfs/moving/mover.js';
import { transact } from '#dist/vfs/router.js';
import { smallStore } from '../partition/small-store.js';
import { Client } from '../simulator/client.js';
import { smallPartitions, temporaryStore } from '../support.js';

const SEEDS = Array.from({ length: 20 }, (_, index) => index + 1);

function withBucket(seed = 1) {
  const { world, client } = smallStore({}, seed);
  const other = new Client(world);
  for (const each of [client, other]) world.run(each.open('near', { partition: 'p0' }, 'keys'));
  const { session } = client;
  const find = (path) => world.run(resolve(session, path));
  const exists = (path) => world.run(statusAt(session, path, 'link')) !== undefined;
  /** Names a file with a time to expire at, in any directory, as a rename of release 1 did. */
  const linkExpiring = (path, dir, name, ttlMs) => {
    const entry = { ...find(path), expiresAtMs: world.dateMs() + ttlMs };
    const bind = { type: 'bind', dir: find(dir), name, expectIno: 0, entry };
    world.run(transact(session.transport, [bind, { type: 'link', node: entry, delta: 1 }], true));
  };
  return { world, client, other, session, find, exists, linkExpiring };
}

test("a rename beside a put never restores the key's old expiry", () => {
  for (const seed of SEEDS) {
    const { world, client, other, session, find } = withBucket(seed);
    world.run(client.put('a', { content: Buffer.from('brief'), metadata: '', expires: true }));
    const value = { content: Buffer.from('for good'), metadata: '' };
    world.run(waitAll([spawn(posix.rename(session, '/keys/a', '/keys/b')), spawn(other.put('a', value))]));
    const isNew = String(world.run(client.get('b')).content) === 'for good';
    expect(find('/keys/b').expiresAtMs === 0).toBe(isNew);
  }
});

test('the expiry of a value on another partition spares a name that has been made anew', () => {
  const { world, session, find, exists, linkExpiring } = withBucket();
  // The simulator may stall the link's sync for 250 ms, and the name must outlast that.
  linkExpiring('/far/file', '/keys', 'k', 600);
  const [entry, dir] = [find('/keys/k'), find('/keys')];
  const [near] = world.nodes;
  const { send } = near.peers;
  // The sweep has read the entry, and asks where the value is: the same file now gets the name again, for good.
  near.peers.send = (partition, type, request) => {
    if (type !== 'stat') return send(partition, type, request);
    near.peers.send = send;
    function* rebindFirst() {
      const unbind = { type: 'bind', dir, name: 'k', expectIno: entry.ino };
      yield* transact(session.transport, [unbind], false);
      yield* transact(session.transport, [{ ...unbind, expectIno: 0, entry: { ...entry, expiresAtMs: 0 } }], false);
    }
    return spawn(rebindFirst());
  };
  world.idle(1000);
  expect(near.peers.send).toBe(send);
  expect(exists('/keys/k')).toBe(true);
});

test('chown never undoes a chmod', () => {
  for (const seed of SEEDS) {
    const { world, client, other, session, find } = withBucket(seed);
    world.run(client.chmod('/file', 0o4777));
    const chown = changeAt(session, '/near/file', 'follow', { owner: { uid: 7 } });
    world.run(waitAll([spawn(chown), spawn(other.chmod('/file', 0o600))]));
    expect(world.run(session.files.stat(find('/near/file')))).toMatchObject({ mode: 0o600, uid: 7 });
  }
});

test('a link is not made from a name that has gone', () => {
  const { world, client, session, find, exists } = withBucket();
  const from = { dir: find('/near'), name: 'file', entry: find('/near/file') };
  world.run(client.rename('/file', '/moved'));
  expect(() => world.run(session.names.link(from.dir, 'late', from))).toThrow(/changed meanwhile/);
  expect(exists('/near/late')).toBe(false);
});

test('a directory does not move if its freeze was lost on the way', () => {
  const { world, session, find } = withBucket();
  const link = world.connect();
  const { send } = link;
  link.send = (partition, type, request) => {
    if (type === 'fill') world.nodes[0].partition.engine.holds.frozen.clear();
    return send(partition, type, request);
  };
  expect(() => world.run(moveInode(link, find('/near'), 1))).toThrow(expect.objectContaining({ code: 'EBUSY' }));
  expect(world.run(session.names.list(find('/near'), { limit: 9 }))).toHaveLength(3);
});

test('two changes of QoS at once both count', async () => {
  const { store, fsp } = await temporaryStore();
  await fsp.writeFile('/f', 'x');
  await Promise.all([{ latency: 3 }, { reliability: 4 }].map((qos) => store.qos.set('/f', qos, { merge: true })));
  expect(await store.qos.get('/f')).toEqual({ latency: 3, reliability: 4 });
});

test('a plain file that release 1 left with a time to expire at stays, and loses the time', () => {
  const { world, client, find, exists, linkExpiring } = withBucket();
  linkExpiring('/near/file', '/near', 'local', -1);
  linkExpiring('/far/file', '/near', 'remote', 50);
  expect(exists('/near/local')).toBe(true);
  world.idle(1000);
  expect(world.run(client.inspect('')).names).toEqual(['file', 'inner', 'link', 'local', 'remote']);
  expect([find('/near/local').expiresAtMs, find('/near/remote').expiresAtMs]).toEqual([0, 0]);
  expect(world.run(client.check()).problems).toEqual([]);
});

test('expiry and metadata go with a key from bucket to bucket, and end where it becomes a plain file', async () => {
  const { store, fsp } = await temporaryStore({ partitions: smallPartitions(['a', 'b']) });
  const [one, two] = [await store.bucket('one'), await store.bucket('two', { spread: true })];
  await fsp.mkdir('/plain');
  const propertiesOf = async (bucket, key) => {
    const { metadata, expiresAtMs } = await bucket.head(key);
    return { metadata, expires: expiresAtMs !== undefined };
  };
  const [BOTH, NEITHER] = [
    { metadata: 1, expires: true },
    { metadata: undefined, expires: false },
  ];

  await one.put('k', 'text', { ttlMs: 1e6, metadata: 1 });
  await fsp.writeFile(one.path('k'), 'rewritten in place');
  await fsp.rename(one.path('k'), two.path('k'));
  expect(await propertiesOf(two, 'k')).toEqual(BOTH);

  await fsp.link(two.path('k'), '/plain/linked');
  await fsp.rename('/plain/linked', '/plain/second');
  expect(await propertiesOf(two, 'k')).toEqual(BOTH);
  await two.delete('k');
  await fsp.link('/plain/second', one.path('linked'));
  expect(await propertiesOf(one, 'linked')).toEqual(NEITHER);

  await one.put('k', 'text', { ttlMs: 1e6, metadata: 1 });
  await fsp.rename(one.path('k'), '/plain/k');
  expect(await propertiesOf(await store.bucket('plain'), 'k')).toEqual(NEITHER);
  expect((await store.check()).problems).toEqual([]);
});
