/** A store that other processes use through its socket. */
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { existsSync, mkdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { connect, open } from 'bladefs';
import { describe, expect, onTestFinished, test } from 'vitest';
import {
  codeOfRejection,
  collect,
  KIB,
  MIB,
  scriptResult,
  smallPartitions,
  startScript,
  temporaryFolder,
  temporaryStore,
} from '../../support.js';

const OPTIONS = { partitions: smallPartitions(['a', 'b']), serve: true };

async function connected(folder: string) {
  const client = await connect(folder);
  onTestFinished(() => client.close());
  return client;
}

async function served(folder = temporaryFolder()) {
  const { store } = await temporaryStore(OPTIONS, folder);
  return { store, folder, client: await connected(folder) };
}

async function startOwner(folder: string) {
  const owner = startScript(folder, `await open(folder, ${JSON.stringify(OPTIONS)}); console.log('ready');`);
  await once(owner.child.stdout, 'data');
  return owner;
}

const usedBytes = async (store) =>
  (await store.stats()).partitions.reduce((sum, { space }) => sum + space.usedBytes, 0);

describe('a connection', () => {
  test('has the buckets and files of the store, and its errors', async () => {
    const { store, client } = await served();
    const [bucket, large] = [await client.bucket('photos', { spread: true }), randomBytes(3 * MIB + 1)];
    const { version } = await bucket.put('large', large, { metadata: { é: 1 } });
    await bucket.batch(Array.from({ length: 2000 }, (_, i) => ({ type: 'put', key: `k${i}`, value: 'v'.repeat(i) })));
    expect((await (await store.bucket('photos')).get('large')).equals(large)).toBe(true);
    expect((await buffer(bucket.createReadStream('large', { start: 5 }))).equals(large.subarray(5))).toBe(true);
    expect(await bucket.head('large')).toMatchObject({ version, metadata: { é: 1 } });
    expect(await collect(bucket.list({ prefix: 'k' }))).toHaveLength(2000);
    expect(await codeOfRejection(bucket.put('large', '', { ifAbsent: true }))).toBe('ECONFLICT');

    const fsp = client.fs.promises;
    await fsp.mkdir('/one', { partition: 'a' });
    await fsp.mkdir('/two', { partition: 'b' });
    await fsp.writeFile('/one/file', 'moved');
    await fsp.rename('/one/file', '/two/file');
    expect(store.fs.readFileSync('/two/file', 'utf8')).toBe('moved');
    await expect(fsp.stat('/one/file')).rejects.toMatchObject({ code: 'ENOENT', syscall: 'stat', path: '/one/file' });
  });

  test("reads from the owner's cache, and never gets a stale or a torn value", async () => {
    const { store, client } = await served();
    const [writer, reader] = [await store.bucket('keys'), await client.bucket('keys')];
    const sizeOf = (round: number) => [100, 200 * KIB, 300 * KIB][round % 3];
    let written = 0;
    await writer.put('key', Buffer.alloc(sizeOf(0)));
    const readers = [1, 2, 3].map(async () => {
      while (written < 60) {
        const [least, value] = [written, await reader.get('key')];
        expect(value[0]).toBeGreaterThanOrEqual(least);
        expect(value.equals(Buffer.alloc(sizeOf(value[0]), value[0]))).toBe(true);
      }
    });
    for (; written < 60; written++) await writer.put('key', Buffer.alloc(sizeOf(written + 1), written + 1));
    await Promise.all(readers);
    expect((await store.stats()).partitions.some(({ cache }) => cache.callerHits > 0)).toBe(true);
    expect([await reader.get('absent'), await reader.get('key', { start: 500 })]).toEqual([undefined, Buffer.alloc(0)]);
  });

  test("makes sync calls and watches, though they block the owner's own thread", async () => {
    const { store, client } = await served();
    const [bucket, large, heard] = [await client.bucket('keys'), randomBytes(3 * MIB), []];
    const watcher = client.fs.watch('/keys', (_, name) => heard.push(name));
    const earlier = client.fs.promises.appendFile('/log', large);
    client.fs.writeFileSync('/keys/large', large);
    expect(bucket.getSync('large').equals(large)).toBe(true);
    expect(() => client.fs.mkdirSync('/keys')).toThrow(expect.objectContaining({ code: 'EEXIST' }));
    await earlier;
    store.fs.writeFileSync('/keys/other', '');
    await expect.poll(() => heard).toContain('other');
    watcher.close();
  });

  test('can be shared, and closes without closing the store', async () => {
    const { store, client } = await served();
    client.fs.mkdirSync('/home');
    const joined = await connect(structuredClone((await client.view({ root: '/home' })).share()));
    joined.fs.writeFileSync('/../file', '');
    await joined.close();
    expect(store.fs.readdirSync('/home')).toEqual(['file']);
    store.fs.rmSync('/home', { recursive: true });
    const writing = client.fs.promises.writeFile('/last', 'kept');
    await client.close();
    await writing;
    expect(await codeOfRejection(client.stats())).toBe('ECLOSED');
    expect(store.fs.readdirSync('/')).toEqual(['last']);
  });

  test('has views that are confined, and scheduled as streams of their own', async () => {
    const { store, client } = await served();
    await client.fs.promises.mkdir('/tenant');
    const view = await client.view({ root: '/tenant', io: { class: 'realtime' }, name: 'remote' });
    await view.fs.promises.writeFile('/../file', 'x');
    expect(store.fs.readdirSync('/tenant')).toEqual(['file']);
    const streams = async () => (await store.stats()).partitions.flatMap((partition) => partition.streams);
    expect(await streams()).toContainEqual(expect.objectContaining({ name: 'remote', io: { class: 'realtime' } }));
    const greedy = client.view({ io: { class: 'reserved', bytesPerSecond: '900GiB' } });
    expect(await codeOfRejection(greedy)).toBe('EADMISSION');
    await view.close();
    await client.stats();
    expect((await streams()).map(({ name }) => name)).not.toContain('remote');
  });

  test('has the owner change, move and check, and learns of its new settings', async () => {
    const { store, folder, client } = await served();
    const idle = await connected(folder);
    await client.fs.promises.writeFile('/file', randomBytes(MIB));
    await client.qos.setTier('fast', { read: 'high' });
    await client.addPartition({ ...smallPartitions(['c'])[0], tier: 'fast' });
    expect((await idle.stats()).partitions.map(({ name }) => name)).toEqual(['a', 'b', 'c']);

    await client.qos.set('/file', { read: 'high' });
    const progress = [];
    expect(await client.qos.migrate('/', { onProgress: (told) => progress.push(told) })).toEqual({
      files: 1,
      bytes: MIB,
    });
    expect(progress.at(-1)).toMatchObject({ bytes: MIB });
    expect(await idle.locate('/file')).toEqual({ partition: 'c' });
    expect(await client.qos.report()).toEqual(await store.qos.report());
    await expect(client.qos.set('/file', { read: 'quick' })).rejects.toMatchObject({ code: 'EINVAL' });
    await client.removePartition('c');
    expect(await idle.fs.promises.readFile('/file')).toHaveLength(MIB);
    expect(await client.check()).toMatchObject({ ok: true, problems: [] });
  });

  test('takes its turn in placing directories, however short its life', async () => {
    const { store, folder } = await served();
    for (const name of ['/0', '/1', '/2', '/3']) {
      const client = await connect(folder);
      await client.fs.promises.mkdir(name);
      await client.close();
    }
    const places = await Promise.all(
      ['/0', '/1', '/2', '/3'].map(async (path) => (await store.locate(path)).partition),
    );
    expect(places).toEqual(['a', 'b', 'a', 'b']);
  });

  test("hears others' changes, and is heard from its first write after a watch begins", async () => {
    const { store, client } = await served();
    const bucket = await client.bucket('keys');
    const heard: string[] = [];
    store.fs.watch('/keys', (_, name) => heard.push(name));
    await Promise.all([bucket.put('put', '1'), bucket.batch([{ type: 'put', key: 'batched', value: '2' }])]);
    await expect.poll(() => heard.toSorted()).toEqual(['batched', 'put']);

    const events = client.fs.promises.watch('/keys');
    const first = events.next();
    const writer = setInterval(() => store.fs.writeFileSync('/keys/put', '3'), 10);
    expect((await first.finally(() => clearInterval(writer))).value).toEqual({ eventType: 'change', filename: 'put' });
    await events.return();
  });

  test('keeps the order of writes to a handle and to a key', async () => {
    const { store, client } = await served();
    const [file, bucket] = [await client.fs.promises.open('/log', 'a'), await client.bucket('keys')];
    const lines = Array.from({ length: 50 }, (_, i) => `${i}\n`);
    await Promise.all(lines.flatMap((line) => [file.write(line), bucket.put('key', line, { durability: 'written' })]));
    expect(['/log', '/keys/key'].map((path) => store.fs.readFileSync(path, 'utf8'))).toEqual([lines.join(''), '49\n']);
  });

  test('keeps a flood in the client, where another view passes it', async () => {
    const { client } = await served();
    const [bucket, other] = [await client.bucket('keys'), await client.view({ io: { class: 'realtime' } })];
    let written = 0;
    const flood = Array.from({ length: 3000 }, (_, i) => bucket.put(`${i}`, 'value').then(() => written++));
    await other.fs.promises.writeFile('/keys/urgent', 'value');
    expect(written).toBeLessThan(2000);
    await Promise.all(flood);
    expect(await collect(bucket.list())).toHaveLength(3001);
  });
});

describe('the socket', () => {
  test('is for its user alone, works under a long path, and goes when the store closes', async () => {
    const folder = join(temporaryFolder(), 'long'.repeat(40));
    mkdirSync(join(folder, 'serve'), { recursive: true, mode: 0o777 });
    const { store, client } = await served(folder);
    expect(['serve', 'serve/socket'].map((name) => statSync(join(folder, name)).mode & 0o777)).toEqual([0o700, 0o600]);
    expect(await client.fs.promises.readdir('/')).toEqual([]);
    await store.close();
    expect(existsSync(join(folder, 'serve'))).toBe(false);
  });

  test('says why it cannot be reached', async () => {
    const { store, folder } = await temporaryStore();
    await expect(connect(folder)).rejects.toMatchObject({
      code: 'ECONNREFUSED',
      message: expect.stringContaining('serve: true'),
    });
    expect(await codeOfRejection(connect(join(folder, 'absent')))).toBe('ENOENT');
    expect(await codeOfRejection(connect(''))).toBe('EINVAL');
    await store.close();
    expect(await codeOfRejection(open(folder, { readOnly: true, serve: true }))).toBe('EINVAL');
    await temporaryStore({}, folder);
  });
});

describe('several processes', () => {
  test('count together without losing an update, and end without closing', async () => {
    const { store, folder } = await served();
    const bucket = await store.bucket('counters');
    await bucket.put('n', '0');
    const script = `
      const bucket = await (await connect(folder)).bucket('counters');
      for (let done = 0; done < 20; ) {
        const { version } = await bucket.head('n');
        await bucket.put('n', String(Number(await bucket.get('n')) + 1), { ifVersion: version }).then(
          () => done++,
          (error) => { if (error.code !== 'ECONFLICT') throw error; },
        );
      }
      console.log(true);`;
    await Promise.all([1, 2, 3].map(() => scriptResult(folder, script)));
    expect(String(await bucket.get('n'))).toBe('60');
  });

  test('a client that is killed frees the files that it held', async () => {
    const { store, folder } = await served();
    store.fs.writeFileSync('/held', randomBytes(8 * MIB));
    const script = `await (await connect(folder)).fs.promises.open('/held'); console.log('open'); setInterval(() => {}, 1000);`;
    const { child } = startScript(folder, script);
    await once(child.stdout, 'data');
    store.fs.unlinkSync('/held');
    await store.sync();
    expect(await usedBytes(store)).toBeGreaterThan(8 * MIB);
    child.kill('SIGKILL');
    await expect.poll(() => usedBytes(store), { timeout: 10_000 }).toBeLessThan(4 * MIB);
  });

  test('when the owner dies calls reject, and the next owner serves what was acknowledged', async () => {
    const folder = temporaryFolder();
    const owner = await startOwner(folder);
    const client = await connected(folder);
    const bucket = await client.bucket('keys');
    await bucket.put('kept', 'value');
    owner.child.kill('SIGSTOP');
    const pending = Array.from({ length: 500 }, (_, i) => codeOfRejection(bucket.put(`k${i}`, Buffer.alloc(64 * KIB))));
    owner.child.kill('SIGKILL');
    expect(new Set(await Promise.all(pending))).toEqual(new Set(['ECLOSED']));
    await expect(client.stats()).rejects.toThrow('its owner has gone');
    await owner.ended;
    expect(await codeOfRejection(connect(folder))).toBe('ECONNREFUSED');

    await startOwner(folder);
    expect(String(await (await (await connected(folder)).bucket('keys')).get('kept'))).toBe('value');
  });

  test('when the owner closes, each write is either acknowledged or absent', async () => {
    const { store, folder, client } = await served();
    const bucket = await client.bucket('keys');
    const puts = Array.from({ length: 2000 }, (_, i) => codeOfRejection(bucket.put(`${i}`, 'value')));
    await puts[0];
    await store.close();
    const outcomes = await Promise.all(puts);
    expect(new Set(outcomes)).toEqual(new Set(['no error', 'ECLOSED']));
    const reopened = await (await temporaryStore({}, folder)).store.bucket('keys');
    const kept = (await collect(reopened.list())).map(({ key }) => Number(key)).sort((a, b) => a - b);
    expect(kept).toEqual(outcomes.flatMap((outcome, i) => (outcome === 'no error' ? [i] : [])));
  });
});
