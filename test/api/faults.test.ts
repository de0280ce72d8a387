/** Damage, full disks and crashes, on real files and through the public calls. */
import { randomBytes } from 'node:crypto';
import { copyFileSync, rmSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test, vi } from 'vitest';
import { bladefs } from '../cli/run.js';
import { fingerprintOf, flipWhere } from '../device/damage.js';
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
} from '../support.js';

const TWO = { partitions: smallPartitions(['a', 'b']) };
const SOON = { timeout: 20_000 };
const onHost = (file) => statSync(file).blocks * 512;
const statsOf = async (store, name) => (await store.stats()).partitions.find((partition) => partition.name === name);
const needleIn = (bytes, at = 0) => bytes.subarray(at, at + 32);

/** A closed store with `/one/file` on partition a and `/two/file` on b. */
async function closedStore(options = TWO) {
  const { store, folder, fsp } = await temporaryStore(options);
  const [one, two] = [randomBytes(100 * KIB), randomBytes(100 * KIB)];
  await fsp.mkdir('/one', { partition: 'a' });
  await fsp.mkdir('/two', { partition: 'b' });
  await fsp.writeFile('/one/file', one);
  await fsp.writeFile('/two/file', two);
  await fsp.writeFile('/two/name-to-find', 'small');
  await store.close();
  return { folder, one, two };
}

describe('check', () => {
  test('is clean while files are written and renamed across partitions', async () => {
    const { store, fsp } = await temporaryStore(TWO);
    for (const partition of ['a', 'b']) await fsp.mkdir(`/${partition}`, { partition });
    await fsp.writeFile('/a/large', randomBytes(8 * MIB));
    let running = true;
    const movers = [0, 1, 2].map(async (index) => {
      for (let round = 0; running; round++) {
        await fsp.writeFile(`/a/${index}`, randomBytes(9000));
        await fsp.rename(`/a/${index}`, `/b/${index}-${round % 5}`);
      }
    });
    for (let round = 0; round < 5; round++) {
      const report = await store.check();
      expect(report).toMatchObject({ ok: true, problems: [] });
      expect(report.checkedBytes).toBeGreaterThan(8 * MIB);
    }
    running = false;
    await Promise.all(movers);
  });

  test('names a damaged file of a live store, even one that the cache still serves', async () => {
    const { folder, two } = await closedStore();
    const { store, fsp } = await temporaryStore(TWO, folder);
    await fsp.readFile('/two/file');
    flipWhere(join(folder, 'b.blade'), needleIn(two, 8192));
    expect((await store.check()).problems).toMatchObject([
      { path: '/two/file', partition: 'b', message: 'its data at byte 8192 fails its checksum' },
    ]);
  });

  test('the command names it on a closed store, writes nothing, and exits with 1', async () => {
    const { folder, one } = await closedStore();
    expect(await bladefs(['check', folder])).toMatchObject({ code: 0, stdout: expect.stringContaining('no problems') });
    flipWhere(join(folder, 'a.blade'), needleIn(one));
    const before = fingerprintOf(folder);
    const { code, stdout } = await bladefs(['check', folder]);
    expect([code, stdout.split('\n')[0]]).toEqual([1, '/one/file: its data at byte 0 fails its checksum']);
    expect(fingerprintOf(folder)).toEqual(before);
  });

  test('can be aborted, and refuses bad options', async () => {
    const { store } = await temporaryStore();
    expect(await codeOfRejection(store.check({ signal: AbortSignal.abort() }))).toBe('ABORT_ERR');
    expect(await codeOfRejection(store.check({ repair: true }))).toBe('EINVAL');
  });
});

test('readOnly replays the journal of a killed store without writing a byte', async () => {
  const folder = temporaryFolder();
  await startScript(
    folder,
    `const bucket = await (await open(folder, ${JSON.stringify(TWO)})).bucket('keys', { spread: true });
     for (let i = 0; i < 20; i++) await bucket.put('key' + i, Buffer.alloc(9000, i));
     process.kill(process.pid, 'SIGKILL');`,
  ).ended;
  const before = fingerprintOf(folder);
  const { store, fsp } = await temporaryStore({ readOnly: true }, folder);
  const bucket = await store.bucket('keys');
  for (let i = 0; i < 20; i++) expect((await bucket.get(`key${i}`)).equals(Buffer.alloc(9000, i))).toBe(true);
  expect(await codeOfRejection(bucket.put('key0', 'new'))).toBe('EROFS');
  expect(await codeOfRejection(fsp.mkdir('/new'))).toBe('EROFS');
  expect((await store.check()).ok).toBe(true);
  await store.sync();
  await store.close();
  expect(fingerprintOf(folder)).toEqual(before);
});

describe('a mirror', () => {
  const MIRRORED = { partitions: [...smallPartitions(['a'], { mirror: 'a.copy' }), ...smallPartitions(['b'])] };
  const statesOf = async (store) => (await statsOf(store, 'a')).mirror.copies.map(({ state }) => state);

  test('heals a bad block when it is read, and one on the second copy when it is checked', async () => {
    const { folder, one } = await closedStore(MIRRORED);
    flipWhere(join(folder, 'a.blade'), needleIn(one));
    flipWhere(join(folder, 'a.copy'), needleIn(one, 96 * KIB));
    const { store, fsp } = await temporaryStore(MIRRORED, folder);
    const start = await collect(store.fs.createReadStream('/one/file', { end: 99 }));
    expect(Buffer.concat(start).equals(one.subarray(0, 100))).toBe(true);
    expect((await statsOf(store, 'a')).mirror.healedBlocks).toBe(1);
    expect((await store.check()).ok).toBe(true);
    expect((await statsOf(store, 'a')).mirror.healedBlocks).toBe(2);
    expect((await fsp.readFile('/one/file')).equals(one)).toBe(true);
  });

  test('can be given to a partition that had none', async () => {
    const { folder, one } = await closedStore();
    const { store } = await temporaryStore(MIRRORED, folder);
    await vi.waitFor(async () => expect(await statesOf(store)).toEqual(['in-sync', 'in-sync']), SOON);
    await store.close();
    rmSync(join(folder, 'a.blade'));
    const { fsp } = await temporaryStore({ readOnly: true }, folder);
    expect((await fsp.readFile('/one/file')).equals(one)).toBe(true);
  });

  test('rebuilds a missing copy and a stale one while the store runs', async () => {
    const { folder, one } = await closedStore(MIRRORED);
    const old = join(temporaryFolder(), 'old');
    copyFileSync(join(folder, 'a.copy'), old);
    const harms = [
      () => rmSync(join(folder, 'a.blade')),
      () => copyFileSync(old, join(folder, 'a.copy')),
      () => rmSync(join(folder, 'a.blade')),
    ];
    for (const [round, harm] of harms.entries()) {
      harm();
      const { store, fsp } = await temporaryStore(MIRRORED, folder);
      await fsp.appendFile('/one/log', String(round));
      await vi.waitFor(async () => expect(await statesOf(store)).toEqual(['in-sync', 'in-sync']), SOON);
      expect((await fsp.readFile('/one/file')).equals(one)).toBe(true);
      expect(await fsp.readFile('/one/log', 'utf8')).toBe('012'.slice(0, round + 1));
      await store.close();
    }
  });
});

describe('a partition fails alone', () => {
  test('a damaged block fails the reads of one file', async () => {
    const { folder, two } = await closedStore();
    flipWhere(join(folder, 'b.blade'), needleIn(two));
    const { store, fsp } = await temporaryStore(TWO, folder);
    expect(await codeOfRejection(fsp.readFile('/two/file'))).toBe('ECORRUPT');
    expect(await fsp.readFile('/two/name-to-find', 'utf8')).toBe('small');
    expect(await statsOf(store, 'b')).toMatchObject({ state: 'ready', checksumFailures: 1 });
    await fsp.rm('/two/file');
    expect((await store.check()).ok).toBe(true);
  });

  test('a corrupt one says so, and the others go on', async () => {
    const { folder, one } = await closedStore();
    flipWhere(join(folder, 'b.blade'), 'name-to-find');
    const { store, fsp } = await temporaryStore(TWO, folder);
    await expect(fsp.readFile('/two/file')).rejects.toMatchObject({
      code: 'ECORRUPT',
      message: expect.stringContaining("partition 'b'"),
    });
    expect(await statsOf(store, 'b')).toMatchObject({ state: 'corrupt', error: expect.stringContaining('checksum') });
    expect((await fsp.readFile('/one/file')).equals(one)).toBe(true);
    for (const name of ['new', 'newer']) await (await store.bucket(name)).put('key', 'value');
    expect((await store.check()).problems).toMatchObject([{ partition: 'b' }]);
  });

  test('a full one refuses writes, and takes them again after a delete', async () => {
    const partitions = [...smallPartitions(['a']), ...smallPartitions(['b'], { capacity: '8MiB' })];
    const { store } = await temporaryStore({ partitions });
    const [roomy, tight] = [
      await store.bucket('roomy', { partition: 'a' }),
      await store.bucket('tight', { partition: 'b' }),
    ];
    const value = randomBytes(100 * KIB);
    let count = 0;
    const filling = (async () => {
      for (; ; count++) await tight.put(`key${count}`, value, { durability: 'written' });
    })();
    await expect(filling).rejects.toMatchObject({ code: 'ENOSPC', message: expect.stringContaining("'b' is full") });
    expect(count).toBeGreaterThan(60);
    expect((await store.stats()).partitions.map(({ state }) => state)).toEqual(['ready', 'full']);
    await roomy.put('key', value);
    await tight.delete('key0');
    await tight.put('again', value);
    expect((await tight.get('again')).equals(value)).toBe(true);
    expect((await statsOf(store, 'b')).state).toBe('ready');
  });
});

describe('the disk', () => {
  test('a short write and then a full host reject an overwrite, and leave the old value whole', async () => {
    const outcome = await scriptResult(
      temporaryFolder(),
      `import { execFileSync } from 'node:child_process';
       import { readFileSync } from 'node:fs';
       const limit = (bytes) => execFileSync('prlimit', ['--pid', String(process.pid), '--fsize=' + bytes + ':']);
       const [before, after] = [Buffer.alloc(200_000, 'old value '), Buffer.alloc(200_000, 'new value ')];
       let store = await open(folder, ${JSON.stringify({ partitions: smallPartitions(['a']) })});
       let bucket = await store.bucket('keys');
       await bucket.put('key', before);
       // The new value goes next to the old one, in space that is already reserved, and is cut off in the middle.
       limit(readFileSync(folder + '/a.blade').lastIndexOf('old value ') + 50_000);
       const code = await bucket.put('key', after).catch((error) => error.code);
       const wasShort = readFileSync(folder + '/a.blade').includes('new value ');
       const live = before.equals(await bucket.get('key'));
       limit('unlimited');
       await bucket.put('other', after);
       await store.close();
       store = await open(folder);
       const reopened = before.equals(await (await store.bucket('keys')).get('key'));
       console.log(JSON.stringify({ code, wasShort, live, reopened, ok: (await store.check()).ok }));`,
    );
    expect(outcome).toEqual({ code: 'ENOSPC', wasShort: true, live: true, reopened: true, ok: true });
  });

  test('filling and clearing ten times gives the space back, to the store and to the host', async () => {
    const { store, folder } = await temporaryStore({ partitions: smallPartitions(['a'], { capacity: '24MiB' }) });
    const bucket = await store.bucket('keys');
    const file = join(folder, 'a.blade');
    const { freeBytes } = (await statsOf(store, 'a')).space;
    const value = randomBytes(250 * KIB);
    for (let round = 0; round < 10; round++) {
      let count = 0;
      const put = () => bucket.put(`${round}/${count}`, value, { durability: 'written' });
      while ((await codeOfRejection(put())) !== 'ENOSPC') count++;
      expect(count * value.length).toBeGreaterThan(0.9 * freeBytes);
      expect(onHost(file)).toBeLessThanOrEqual(24.1 * MIB);
      expect(await bucket.clear()).toBe(count);
      await store.sync();
      expect((await statsOf(store, 'a')).space.freeBytes).toBeGreaterThan(0.99 * freeBytes);
      expect(onHost(file)).toBeLessThan(3 * MIB);
    }
  });

  test('an idle store gives freed space back unasked', async () => {
    const { store, folder, fsp } = await temporaryStore();
    await fsp.writeFile('/large', Buffer.alloc(40 * MIB, 1));
    await store.sync();
    expect(onHost(join(folder, 'a.blade'))).toBeGreaterThan(40 * MIB);
    await fsp.rm('/large');
    await vi.waitFor(() => expect(onHost(join(folder, 'a.blade'))).toBeLessThan(10 * MIB), SOON);
  });
});

test('listing and deleting 200,000 keys takes few descriptors, and memory near the cache budget', async () => {
  const outcome = await scriptResult(
    temporaryFolder(),
    `const store = await open(folder, ${JSON.stringify({ partitions: smallPartitions(['a']) })});
     const bucket = await store.bucket('keys');
     const keyOf = (index) => String(index).padStart(200, '0');
     for (let at = 0; at < 200_000; at += 1000) {
       const puts = Array.from({ length: 1000 }, (_, index) => ({ type: 'put', key: keyOf(at + index), value: 'v' }));
       await bucket.batch(puts, { durability: 'written' });
     }
     const held = () => (gc(), process.memoryUsage());
     const before = held();
     let [listed, heapGrowth, growth] = [0, 0, 0];
     const sample = () => {
       const now = held();
       heapGrowth = Math.max(heapGrowth, now.heapUsed - before.heapUsed);
       growth = Math.max(growth, now.rss - before.rss);
     };
     for await (const { key } of bucket.list()) if (key === keyOf(listed) && ++listed % 40_000 === 0) sample();
     const cleared = await bucket.clear();
     sample();
     console.log(JSON.stringify({ listed, cleared, heapGrowth, growth }));`,
    { flags: ['--expose-gc'], wrapper: ['sh', '-c', 'ulimit -n 128; exec "$@"', 'sh'] },
  );
  expect(outcome).toMatchObject({ listed: 200_000, cleared: 200_000 });
  // The keys alone come to 40 MB.
  expect(outcome.heapGrowth).toBeLessThan(4 * MIB);
  expect(outcome.growth).toBeLessThan(32 * MIB);
});
