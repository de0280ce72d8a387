import { open } from 'bladefs';
import { describe, expect, test } from 'vitest';
import {
  BALANCED,
  bytesOf,
  dataBytes,
  expectContent,
  expectSound,
  FAST,
  SAFE,
  tieredStore,
  whereIs,
} from '../../qos/fixtures.js';
import { codeOfRejection, collect, KIB, MIB, smallPartitions, temporaryStore } from '../../support.js';

describe('QoS targets', () => {
  test('are inherited at creation, changed later, and kept across a reopening', async () => {
    const { store, fsp, folder } = await tieredStore();
    await fsp.mkdir('/a', { qos: { reliability: 'high', colour: 7 } });
    await fsp.mkdir('/a/b', { qos: { read: 'low' } });
    await fsp.writeFile('/a/b/old', 'x');
    expect(await store.qos.get('/')).toEqual({});
    expect(await store.qos.get('/a/b/old')).toEqual({ read: 'low', reliability: 'high', colour: 7 });

    await store.qos.set('/a/b', FAST);
    await fsp.writeFile('/a/b/new', 'x');
    expect([await whereIs(store, '/a/b/old'), await whereIs(store, '/a/b/new')]).toEqual(['safe', 'fast']);
    expect(await store.qos.get('/a/b/old')).toHaveProperty('colour', 7);
    await store.qos.set('/a', { write: 'medium', colour: null }, { recursive: true, merge: true });
    await store.close();

    const { store: again } = await temporaryStore({}, folder);
    expect(await again.qos.get('/a/b/old')).toEqual({ read: 'low', write: 'medium', reliability: 'high' });
    expect(await again.qos.get('/a/b/new')).toEqual({ ...FAST, write: 'medium' });
  });

  test('of a spread bucket reach its very next keys, small or large', async () => {
    const { store } = await tieredStore();
    const bucket = await store.bucket('b', { qos: FAST, spread: 2 });
    for (const [qos, partition, size] of [
      [SAFE, 'safe', MIB],
      [BALANCED, 'balanced', 10],
    ]) {
      await store.qos.set('/b', qos);
      await bucket.put(partition, bytesOf(1, size));
      expect(await store.qos.get(bucket.path(partition))).toEqual(qos);
      expect(await whereIs(store, bucket.path(partition))).toBe(partition);
    }
  });

  test('never outrank a pin', async () => {
    const { store, fsp } = await tieredStore();
    await fsp.mkdir('/pinned', { partition: 'fast' });
    await store.qos.set('/pinned', SAFE);
    await fsp.writeFile('/pinned/f', bytesOf(1, 50 * KIB));
    expect(await store.qos.migrate()).toEqual({ files: 0, bytes: 0 });
    expect(await whereIs(store, '/pinned/f')).toBe('fast');
  });

  test('that are malformed are refused, and change nothing', async () => {
    const { store, folder } = await tieredStore();
    const { qos } = store;
    const tooMany = Object.fromEntries(Array.from({ length: 20 }, (_, i) => [`${'a'.repeat(60)}${i}`, 1]));
    const calls = [
      () => qos.set('/', { read: 'highest' }),
      () => qos.set('/', { read: -1 }),
      () => qos.set('/', { 'a,b': 1 }),
      () => qos.set('/', 'high'),
      () => qos.set('/', null),
      () => qos.set('/', tooMany),
      () => qos.set('/', FAST, { recursiv: true }),
      () => qos.set('/', FAST, { recursive: 'yes' }),
      () => qos.get(5),
      () => qos.setTier('no good', FAST),
      () => qos.setTier('fast', { read: Number.NaN }),
      () => qos.migrate('/', { onProgress: 1 }),
      () => qos.migrate({}),
    ];
    for (const call of calls) expect(await codeOfRejection(call()), String(call)).toBe('EINVAL');
    for (const call of [qos.get('/no'), qos.set('/no', FAST), qos.migrate('/no'), qos.defrag('/no')].map(
      codeOfRejection,
    ))
      expect(await call).toBe('ENOENT');
    expect([await qos.get('/'), (await qos.tiers()).fast]).toEqual([{}, FAST]);
    await store.close();

    const changes = (on) =>
      Promise.all(
        [
          on.qos.set('/', FAST),
          on.qos.setTier('fast', SAFE),
          on.qos.migrate(),
          on.addPartition({ name: 'x' }),
          on.removePartition('fast'),
        ].map(codeOfRejection),
      );
    expect(new Set(await changes(store))).toEqual(new Set(['ECLOSED']));
    const readOnly = await open(folder, { readOnly: true });
    expect(new Set(await changes(readOnly))).toEqual(new Set(['EROFS']));
    await readOnly.close();
  });
});

describe('the report', () => {
  test('gives the costs of the worked case, and follows a change of tiers', async () => {
    const tiers = { one: { read: 100, write: 70 }, two: { read: 50, write: 50 } };
    const options = { partitions: smallPartitions(['one', 'two']), tiers, migration: 'manual' };
    const { store, fsp, folder } = await temporaryStore(options);
    for (const partition of ['one', 'two']) {
      await fsp.mkdir(`/${partition}`, { partition, qos: { read: 75, write: 60 } });
      await fsp.writeFile(`/${partition}/f`, bytesOf(1, 12 * KIB));
    }
    await fsp.link('/one/f', '/one/again');
    const report = await store.qos.report();
    expect(report).toMatchObject({ score: 315, matched: 0, blocks: 6 });
    expect(report.partitions.map(({ score }) => score)).toEqual([105, 210]);
    expect(report.partitions[1].containers).toMatchObject([{ blocks: 3, score: 210 }]);
    expect(report.attributes.read).toMatchObject({ under: 0.5, over: 0.5, matched: 0 });
    expect(report.worst[0]).toMatchObject({ path: '/two/f', partition: 'two', score: 210 });

    await store.qos.setTier('two', { read: 75, write: 60 });
    await store.close();
    const { store: again } = await temporaryStore({}, folder);
    expect(await again.qos.report()).toMatchObject({ score: 105, matched: 0.5 });
  });
});

describe('when the best partition is full', () => {
  test('new files go to the next best', async () => {
    const { store, fsp } = await tieredStore({ fast: '4MiB' });
    await fsp.mkdir('/d', { qos: FAST });
    for (let i = 0; i < 20; i++) await fsp.writeFile(`/d/${i}`, bytesOf(i, 300 * KIB));
    expect([await whereIs(store, '/d/0'), await whereIs(store, '/d/19')]).toEqual(['fast', 'balanced']);
    expect((await dataBytes(store)).safe).toBe(0);
  });

  test('a growing file moves there whole, under its other handles and names', async () => {
    const { store, fsp, fs } = await tieredStore({ fast: '4MiB', balanced: '8MiB' });
    await fsp.mkdir('/d', { qos: FAST });
    const content = bytesOf(1, 12 * MIB);
    const writer = await fsp.open('/d/log', 'a');
    const reader = await fsp.open('/d/log', 'r');
    await fsp.link('/d/log', '/link');
    const { ino } = await writer.stat();
    const places = new Set();
    for (let at = 0; at < content.length; at += MIB) {
      if (at < 6 * MIB) await writer.write(content.subarray(at, at + MIB));
      else fs.appendFileSync('/link', content.subarray(at, at + MIB));
      places.add(await whereIs(store, '/d/log'));
    }
    expect([...places]).toEqual(['fast', 'balanced', 'safe']);
    expect((await reader.readFile()).equals(content)).toBe(true);
    expect((await fsp.stat('/link')).ino).toBe(ino);
    await Promise.all([writer.close(), reader.close()]);
    await expectSound(store);
    expect(await dataBytes(store)).toEqual({ fast: 0, balanced: 0, safe: content.length });
  });

  test('a streamed value does too, and so do files that grow side by side', async () => {
    const { store, fsp } = await tieredStore({ fast: '4MiB' });
    const bucket = await store.bucket('b', { qos: FAST });
    const content = bytesOf(2, 6 * MIB);
    async function* chunks() {
      for (let at = 0; at < content.length; at += 100_000) yield content.subarray(at, at + 100_000);
    }
    const puts = ['x', 'y'].map((key) => bucket.put(key, chunks(), { metadata: { key } }));
    await Promise.all([...puts, fsp.writeFile('/b/z', chunks())]);
    for (const key of ['x', 'y', 'z']) {
      await expectContent(store, `/b/${key}`, content);
      expect(await whereIs(store, `/b/${key}`)).toBe('balanced');
    }
    expect((await bucket.head('y')).metadata).toEqual({ key: 'y' });
    await expectSound(store);
  });

  test('a directory that outgrows it moves too, and QoS targets can still be changed', async () => {
    const { store, fsp } = await tieredStore({ fast: '2MiB' });
    const bucket = await store.bucket('b', { qos: FAST });
    await fsp.mkdir('/d', { qos: FAST });
    await fsp.writeFile('/d/old', 'x');
    await fsp.mkdir('/pinned', { partition: 'fast' });
    const keyOf = (index: number) => String(index).padEnd(200, '.');
    const batch = (from: number) =>
      bucket.batch(Array.from({ length: 100 }, (_, i) => ({ type: 'put', key: keyOf(from + i), value: 'v' })));
    let count = 0;
    for (; (await whereIs(store, '/b')) === 'fast'; count += 100) await batch(count);
    for (const end = count + 300; count < end; count += 100) await batch(count);
    expect(await whereIs(store, '/b')).toBe('balanced');
    expect(await collect(bucket.list())).toHaveLength(count);

    const filler = await fsp.open('/pinned/filler', 'a');
    while ((await codeOfRejection(filler.write(Buffer.alloc(4 * KIB)))) !== 'ENOSPC');
    for (let i = 0; (await codeOfRejection(fsp.writeFile(`/pinned/${keyOf(i)}`, ''))) !== 'ENOSPC'; i++);
    await filler.close();
    await store.qos.set('/d/old', { ...FAST, colour: 1 });
    for (let i = 0; i < 50; i++) await fsp.writeFile(`/d/${keyOf(i)}`, 'x');
    expect([await whereIs(store, '/d'), await whereIs(store, '/pinned')]).toEqual(['balanced', 'fast']);
    expect(await store.qos.get('/d/old')).toHaveProperty('colour', 'medium');
    await expectSound(store);
  });

  test('a pinned file gets ENOSPC, and so does one that fits nowhere', async () => {
    const { store, fsp } = await tieredStore({ fast: '4MiB', balanced: '4MiB', safe: '4MiB' });
    await fsp.mkdir('/pinned', { partition: 'fast' });
    await fsp.writeFile('/pinned/f', bytesOf(1, 2 * MIB));
    await fsp.mkdir('/free', { qos: SAFE });
    await fsp.writeFile('/free/f', bytesOf(1, 2 * MIB));
    for (const [path, partition] of [
      ['/pinned/f', 'fast'],
      ['/free/f', 'safe'],
    ]) {
      expect(await codeOfRejection(fsp.appendFile(path, bytesOf(2, 3 * MIB)))).toBe('ENOSPC');
      expect(await whereIs(store, path)).toBe(partition);
      expect((await fsp.readFile(path)).subarray(0, 2 * MIB).equals(bytesOf(1, 2 * MIB))).toBe(true);
    }
    await expectSound(store);
  });
});
