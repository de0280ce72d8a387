/** What a tenant is, and what its view cannot do. Quotas are in test/partition/quotas. */
import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { connect, open } from 'bladefs';
import { expect, test } from 'vitest';
import { codeOfRejection, collect, KIB, LIBRARY_URL, MIB, smallPartitions, temporaryStore } from '../support.js';

const withVip = () =>
  temporaryStore({
    partitions: [...smallPartitions(['a', 'b']), ...smallPartitions(['vip'], { exclusive: true })],
    serve: true,
    migration: 'manual',
  });

async function tenantIn(store, name, options) {
  await store.tenants.set(name, options);
  return store.tenant(name);
}

const streamsOf = async (view, name) =>
  (await view.stats()).partitions.flatMap(({ streams }) => streams.filter((stream) => stream.name === name));

test('settings are remembered, changed one by one, and taken away by null', async () => {
  const { store, folder } = await withVip();
  const acme = await tenantIn(store, 'acme', {
    quota: { bytes: '1MiB', files: 10 },
    io: { class: 'idle', maxCallsPerSecond: 5000 },
    partition: 'vip',
  });
  await acme.fs.promises.writeFile('/hello', 'world');
  await store.tenants.set('acme', { quota: { files: null }, qos: { read: 'high' } });
  await store.tenants.set('müller@example.com');
  await store.close();

  const reader = await open(folder, { readOnly: true });
  const info = {
    name: 'acme',
    path: '/.tenants/acme',
    quota: { bytes: MIB },
    io: { class: 'idle', maxCallsPerSecond: 5000 },
    partition: 'vip',
    qos: { read: 'high' },
    usage: { bytes: 5, files: 1 },
  };
  expect(await reader.tenants.get('acme')).toEqual(info);
  expect((await reader.tenants.list()).map(({ name }) => name)).toEqual(['acme', 'müller@example.com']);
  expect((await reader.tenant('acme')).fs.readFileSync('/../../hello', 'utf8')).toBe('world');
  expect(await reader.tenants.get('nobody')).toBeUndefined();
  expect(await codeOfRejection(reader.tenant('nobody'))).toBe('ENOENT');
  expect(await codeOfRejection(reader.tenants.set('acme'))).toBe('EROFS');
  await reader.close();
});

test('bad settings make and change nothing', async () => {
  const { store } = await withVip();
  for (const name of ['', '.', '..', '.deleted-1', 'a/b', 'a\n', 'x'.repeat(65), 7, undefined])
    expect(await codeOfRejection(store.tenants.set(name)), String(name)).toMatch(/EINVAL|ENAMETOOLONG/);
  for (const options of [
    null,
    { quotas: {} },
    { quota: { bytes: -1 } },
    { quota: { files: 1.5 } },
    { io: { class: 'fast' } },
    { partition: 'c' },
  ])
    expect(await codeOfRejection(store.tenants.set('acme', options))).toBe('EINVAL');
  expect(
    await codeOfRejection(store.tenants.set('acme', { io: { class: 'reserved', bytesPerSecond: '100GiB' } })),
  ).toBe('EADMISSION');
  expect(await store.tenants.list()).toEqual([]);
});

test('tenants spread over the partitions that are not exclusive, even when made at once', async () => {
  const { store } = await withVip();
  const views = await Promise.all([...'abcdef'].map((name) => tenantIn(store, name)));
  const places = await Promise.all(views.map(async (view) => (await view.locate('/')).partition));
  expect(places.filter((place) => place === 'a').length).toBeGreaterThanOrEqual(2);
  expect(places.filter((place) => place === 'b').length).toBeGreaterThanOrEqual(2);
  expect(places).not.toContain('vip');
});

test('views, threads and processes are one stream, which follows its settings and reserves once', async () => {
  const { store, folder } = await withVip();
  const io = { class: 'reserved', bytesPerSecond: 100 * MIB, burstBytes: MIB, deadlineMs: 1000 };
  const acme = await tenantIn(store, 'acme', { io, partition: 'a' });
  const connection = await connect(folder);
  for (const view of [acme, await acme.view(), await store.tenant('acme'), await connection.tenant('acme')])
    await (await view.bucket('b')).put('k', 'v');
  const source = `import { parentPort, workerData } from 'node:worker_threads';
    import { connect } from ${JSON.stringify(LIBRARY_URL)};
    const view = await connect(workerData);
    await (await view.bucket('b')).put('thread', 'v');
    parentPort.postMessage(await Promise.all([view.view({ io: { class: 'realtime' } }), view.bucket('c', { partition: 'vip' })].map((call) => call.catch(({ code }) => code))));`;
  const worker = new Worker(new URL(`data:text/javascript,${encodeURIComponent(source)}`), {
    workerData: acme.share(),
  });
  expect((await once(worker, 'message'))[0]).toEqual(['EPERM', 'EPERM']);
  await worker.terminate();
  expect(await streamsOf(store, 'acme')).toMatchObject([{ io }]);
  expect(await codeOfRejection(store.tenants.set('other', { io, partition: 'a' }))).toBe('EADMISSION');

  await connection.tenants.set('acme', { io: { class: 'idle' } });
  expect(await streamsOf(store, 'acme')).toMatchObject([{ io: { class: 'idle' } }]);
  await store.tenants.set('other', { io, partition: 'a' });
  await connection.close();
});

test("a tenant's ceiling holds across its views", async () => {
  const { store } = await withVip();
  await tenantIn(store, 'acme', { io: { maxCallsPerSecond: 200 } });
  const startMs = performance.now();
  const work = async () => {
    const bucket = await (await (await store.tenant('acme')).view()).bucket('b');
    for (let i = 0; i < 15; i++) await bucket.get('k');
  };
  await Promise.all([work(), work(), work(), work()]);
  expect(performance.now() - startMs).toBeGreaterThan(250);
});

test('nothing raises its class, leaves its partitions or tells of others', async () => {
  const { store } = await withVip();
  const rival = await tenantIn(store, 'rival', { partition: 'vip' });
  await (await rival.bucket('secret')).put('k', 'v');
  const acme = await tenantIn(store, 'acme', { partition: 'a', quota: { bytes: MIB, files: 100 } });
  await acme.fs.promises.mkdir('/sub');
  for (const view of [acme, await acme.view({ root: '/sub', name: 'rival' })]) {
    const attempts = [
      view.view({ io: { class: 'realtime' } }),
      view.setIo({ class: 'realtime' }),
      view.trace(),
      view.tenant('rival'),
      view.tenants.list(),
      view.tenants.set('acme', { quota: null }),
      view.bucket('x', { partition: 'vip' }),
      view.bucket('x', { partition: 'nowhere' }),
      view.bucket('x', { qos: { read: 'high' } }),
      view.fs.promises.mkdir('/p/q', { partition: 'b', recursive: true }),
    ];
    const errors = await Promise.all(attempts.map((attempt) => attempt.catch((error) => error)));
    expect(errors.map(({ code }) => code)).toEqual(attempts.map(() => 'EPERM'));
    expect(errors.map(({ message }) => message).join()).not.toMatch(/vip|rival/);
    await view.bucket('own', { partition: 'a' });
    const spread = await view.bucket('spread', { spread: 4 });
    for (const key of 'abcdef') {
      await spread.put(key, 'v');
      expect(await view.locate(spread.path(key))).toEqual({ partition: 'a' });
    }
    const { partitions } = await view.stats();
    expect(partitions).toEqual([
      { name: 'a', state: 'ready', restarts: 0, streams: [expect.objectContaining({ name: 'acme' })] },
    ]);
    expect(await view.fs.promises.statfs('/')).toMatchObject({ blocks: 256, files: 100 });
    const snapshot = await view.snapshot();
    expect(snapshot.fs.readdirSync('/../..')).toEqual(view.fs.readdirSync('/'));
    expect(await view.transaction(async (tx) => (await tx.bucket('secret')).get('k'))).toBeUndefined();
  }
});

test('a watcher hears of its own tenant alone', async () => {
  const { store } = await withVip();
  const [acme, rival] = [await tenantIn(store, 'acme'), await tenantIn(store, 'rival')];
  const watcher = acme.fs.watch('/', { recursive: true });
  const first = once(watcher, 'change');
  rival.fs.writeFileSync('/theirs', 'x');
  await store.tenants.set('third');
  acme.fs.writeFileSync('/ours', 'x');
  expect(await first).toEqual(['rename', 'ours']);
  watcher.close();
});

test('nothing outlasts a deletion, and a new tenant of that name is another', async () => {
  const { store, folder } = await withVip();
  const acme = await tenantIn(store, 'acme');
  const connection = await connect(folder);
  const [idle, remote] = [await store.tenant('acme'), await (await connection.tenant('acme')).bucket('b')];
  const bucket = await acme.bucket('b', { spread: false });
  await bucket.put('k', 'secret');
  await (await acme.bucket('wide', { spread: true })).batch(
    [...'abcd'].map((key) => ({ type: 'put', key, value: key })),
  );
  const handle = await acme.fs.promises.open('/open', 'w+');
  await handle.write(Buffer.alloc(600 * KIB));
  const [sub, snapshot] = [await acme.view({ root: '/b' }), await acme.snapshot()];
  expect(String(bucket.getSync('k'))).toBe('secret');

  expect([await store.tenants.delete('acme'), await store.tenants.delete('acme')]).toEqual([true, false]);
  await (await (await tenantIn(store, 'acme')).bucket('b')).put('k', 'new');
  const calls = [
    bucket.get('k'),
    bucket.put('k', 'v'),
    remote.get('k'),
    handle.read(Buffer.alloc(9), 0, 9, 0),
    handle.write('x'),
    sub.fs.promises.readFile('/k'),
    snapshot.fs.promises.readFile('/b/k'),
    idle.fs.promises.readdir('/'),
    collect(acme.walk()),
  ];
  expect(await Promise.all(calls.map(codeOfRejection))).toEqual(calls.map(() => 'ECLOSED'));
  expect(store.fs.readdirSync('/.tenants')).toEqual(['acme']);
  await store.tenants.delete('acme');
  const { session } = store;
  for (const partition of session.transport.partitionIds()) {
    const answer = session.transport.send(partition, 'accounts', { from: 0, limit: 9 });
    await new Promise((resolve) => answer.onSettled(resolve));
    expect(answer.result()).toEqual([]);
  }
  expect(await store.check()).toMatchObject({ ok: true });
  await connection.close();
});

test('a view that gives its channel back while idle keeps its open files, and goes on', async () => {
  const { store } = await temporaryStore();
  const acme = await tenantIn(store, 'acme');
  const bucket = await acme.bucket('b');
  await bucket.put('k', 'v');
  const handle = await acme.fs.promises.open('/gone', 'w+');
  await handle.write('kept');
  await acme.fs.promises.unlink('/gone');
  const sweepTwice = () => [0, 1].map(() => acme.session.transport.detachIfIdle());
  sweepTwice();
  expect(String((await handle.read(Buffer.alloc(4), 0, 4, 0)).buffer)).toBe('kept');
  await handle.close();
  sweepTwice();
  expect(acme.session.transport.cache(0)).toBeUndefined();
  expect(String(bucket.getSync('k'))).toBe('v');
});

test("one tenant's churn leaves another's hot set in the cache", async () => {
  const { store } = await temporaryStore({ partitions: smallPartitions(['a'], { cache: '4MiB' }) });
  const [quiet, noisy] = [
    await (await tenantIn(store, 'quiet')).bucket('b'),
    await (await tenantIn(store, 'noisy')).bucket('b'),
  ];
  const value = Buffer.alloc(8 * KIB, 1);
  const readHot = async () => {
    for (let key = 0; key < 100; key++) await quiet.get(String(key));
  };
  for (let key = 0; key < 100; key++) await quiet.put(String(key), value, { durability: 'written' });
  await readHot();
  await readHot();
  // Each value is read again, which is what gets a block past probation.
  for (let key = 0; key < 2000; key++) {
    await noisy.put(String(key), value, { durability: 'written' });
    noisy.getSync(String(key));
  }
  const cacheOf = async () => (await store.stats()).partitions[0].cache;
  const before = await cacheOf();
  await readHot();
  expect(before.evictions).toBeGreaterThan(2000);
  expect((await cacheOf()).misses - before.misses).toBe(0);
});
