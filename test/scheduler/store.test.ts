/** The scheduler in a running store. What happened is judged by the order of events, never by how long they took. */
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { Worker } from 'node:worker_threads';
import { describe, expect, it, vi } from 'vitest';
import {
  codeOfRejection,
  KIB,
  LIBRARY_URL,
  MIB,
  scriptResult,
  smallPartitions,
  temporaryFolder,
  temporaryStore,
} from '../support.js';

const REALTIME = { class: 'realtime' };
const BLOCKS = 512;
const LAYOUTS = { 'one partition': ['a'], 'two partitions of one disk': ['a', 'b'] };

/** Tenants on a modelled hard disk, each with a file of which no block is cached. */
async function tenantsOn(names: string[], classes: Record<string, object | undefined>) {
  const { store, fsp } = await temporaryStore({ partitions: smallPartitions(names, { model: 'hdd', disk: 'one' }) });
  const tenants = {};
  for (const [index, [name, io]] of Object.entries(classes).entries()) {
    await fsp.mkdir(`/${name}`, { partition: names[index % names.length] });
    await fsp.writeFile(`/${name}/file`, randomBytes(BLOCKS * 4 * KIB), { flush: true });
    const handle = await (await store.view({ name, io, root: `/${name}` })).fs.promises.open('/file');
    let block = BLOCKS;
    const readOne = () => handle.read(Buffer.alloc(4 * KIB), 0, 4 * KIB, --block * 4 * KIB);
    tenants[name] = (count: number) => Promise.all(Array.from({ length: count }, readOne));
  }
  const recording = await store.trace();
  /** Who was served, from the time that everybody was waiting until one had no more requests. */
  async function whileAllWaited(): Promise<string[]> {
    const requests = (await recording.stop()).events.filter(
      ({ kind, stream }) => kind === 'request' && stream in classes,
    );
    const own = Object.keys(classes).map((name) => requests.filter(({ stream }) => stream === name));
    const fromMs = Math.max(...own.map((events) => events[0].startMs));
    const toMs = Math.min(...own.map((events) => events.at(-1).startMs));
    return requests.filter(({ startMs }) => startMs >= fromMs && startMs <= toMs).map(({ stream }) => stream);
  }
  return { tenants, whileAllWaited };
}

const countOf = (names: string[], name: string) => names.filter((each) => each === name).length;

describe.each(Object.entries(LAYOUTS))('classes on %s', (_, names) => {
  it.each([
    ['realtime overtakes best effort', REALTIME, undefined],
    ['a reservation overtakes best effort', { class: 'reserved', bytesPerSecond: '30MiB' }, undefined],
    ['best effort overtakes idle', undefined, { class: 'idle' }],
  ])('%s', async (_name, first, second) => {
    const { tenants, whileAllWaited } = await tenantsOn(names, { first, second });
    await tenants.second(1);
    await Promise.all([tenants.second(40), tenants.first(20)]);
    const served = await whileAllWaited();
    expect(countOf(served, 'first')).toBe(20);
    // One may be under way, and one may be the rescue of a starved class.
    expect(countOf(served, 'second')).toBeLessThanOrEqual(2);
  });

  it('weights divide the disk', async () => {
    const weighing = (weight: number) => ({ class: 'best-effort', weight });
    const { tenants, whileAllWaited } = await tenantsOn(names, { heavy: weighing(3), light: weighing(1) });
    await Promise.all([tenants.heavy(150), tenants.light(70)]);
    const served = await whileAllWaited();
    expect(countOf(served, 'heavy') / countOf(served, 'light')).toBeGreaterThan(2.3);
    expect(countOf(served, 'heavy') / countOf(served, 'light')).toBeLessThan(4);
  });
});

describe('reservations', () => {
  const reserving = (bytesPerSecond: number | string, more = {}) => ({ class: 'reserved', bytesPerSecond, ...more });

  it('are admitted up to what is free on their disk, which closing gives back', async () => {
    const { store, fsp } = await temporaryStore({ partitions: smallPartitions(['a', 'b'], { model: 'hdd' }) });
    for (const name of ['a', 'b']) await fsp.mkdir(`/${name}`, { partition: name });
    const held = await store.view({ root: '/a', io: reserving('30MiB') });
    const refusal = await store.view({ root: '/a', io: reserving('30MiB') }).catch((error) => error);
    expect(refusal).toMatchObject({ code: 'EADMISSION', message: expect.stringContaining("partition 'a'") });
    const free = refusal.freeBytesPerSecond;
    expect(await codeOfRejection(store.view({ io: reserving(free + 1) }))).toBe('EADMISSION');
    await (await store.view({ io: reserving(free) })).close();
    await store.view({ root: '/b', io: reserving('30MiB') });
    await held.close();
    await store.view({ root: '/a', io: reserving('30MiB') });
  });

  it('are given back when the thread that made them dies', async () => {
    const { store } = await temporaryStore({ partitions: smallPartitions(['a'], { model: 'hdd' }) });
    const io = reserving('30MiB');
    const source = `
      const { parentPort, workerData: { shared, io } } = require('node:worker_threads');
      import(${JSON.stringify(LIBRARY_URL)}).then(async ({ connect }) => {
        await (await connect(shared)).view({ io });
        parentPort.postMessage('reserved');
        setInterval(() => {}, 1000);
      });`;
    const worker = new Worker(source, { eval: true, workerData: { shared: store.share(), io } });
    await once(worker, 'message');
    expect(await codeOfRejection(store.view({ io }))).toBe('EADMISSION');
    await worker.terminate();
    await vi.waitFor(() => store.view({ io }), { timeout: 20_000 });
  });

  it('count a call as missed once, by when it completes', async () => {
    const { store } = await temporaryStore({ partitions: smallPartitions(['a'], { model: 'hdd' }) });
    await store.bucket('b');
    // The disk needs 75 ms for a value, though the first request is served at once.
    const value = randomBytes(8 * MIB);
    for (const [name, deadlineMs] of Object.entries({ hurried: 60, patient: 60_000 })) {
      const view = await store.view({ name, io: reserving('1MiB', { burstBytes: '64MiB', deadlineMs }) });
      const bucket = await view.bucket('b');
      const misses = async () =>
        (await store.stats()).partitions[0].streams.find((each) => each.name === name).deadlineMisses;
      const before = await misses();
      await Promise.all([bucket.put('one', value), bucket.put('two', value)]);
      expect((await misses()) - before).toBe(name === 'hurried' ? 2 : 0);
    }
  });
});

describe('bulk writes', () => {
  it('are synced in slices while a realtime stream is expected, and not otherwise', async () => {
    const { store } = await temporaryStore({ partitions: smallPartitions(['quiet', 'bulk']) });
    await store.bucket('quiet', { partition: 'quiet' });
    const bulk = await store.bucket('bulk', { partition: 'bulk' });
    const value = randomBytes(2 * MIB);
    async function mostBytesInOneSync(): Promise<number> {
      const recording = await store.trace();
      await bulk.put('key', value, { durability: 'written' });
      const bytes = [0];
      for (const event of (await recording.stop()).events.filter(({ partition }) => partition === 'bulk')) {
        if (event.kind === 'sync') bytes.push(0);
        if (event.kind === 'write') bytes[bytes.length - 1] += event.bytes;
      }
      return Math.max(...bytes);
    }
    expect(await mostBytesInOneSync()).toBeGreaterThanOrEqual(MIB);

    const view = await store.view({ io: REALTIME });
    const quiet = await view.bucket('quiet');
    await quiet.put('key', 'first');
    await sleep(1500);
    await quiet.put('key', 'second');
    await sleep(400);
    // One slice of a disk without a profile, and the journal's share.
    expect(await mostBytesInOneSync()).toBeLessThanOrEqual(512 * KIB + 128 * KIB);
    await view.close();
    await store.stats();
    expect(await mostBytesInOneSync()).toBeGreaterThanOrEqual(MIB);
  });
});

it('a worker that dies holding the gate blocks nobody', async () => {
  const source = `
    const threads = [];
    process.on('worker', (thread) => threads.push(thread));
    const on = (name) => ({ name, model: 'hdd', disk: 'one', journalSize: '1MiB' });
    const store = await open(folder, { partitions: [on('other'), on('hurt')] });
    const other = await store.bucket('other', { partition: 'other' });
    const hurt = await (await store.view({ io: { class: 'realtime' } })).bucket('hurt', { partition: 'hurt' });
    const writing = hurt.put('key', Buffer.alloc(${400 * MIB})).catch((error) => error.code);
    await hurt.put('small', 'the large value is on its way');
    const dying = threads[1].terminate();
    // This thread is blocked, so it cannot start the successor that would clear the dead worker's claim.
    for (let i = 0; i < 5; i++) store.fs.writeFileSync(other.path('key'), 'value ' + i, { flush: true });
    const result = { value: String(other.getSync('key')), code: await writing };
    await dying;
    await hurt.put('key', 'again');
    await store.close();
    console.log(JSON.stringify(result));`;
  expect(await scriptResult(temporaryFolder(), source)).toEqual({ value: 'value 4', code: 'EIO' });
});

it.each(['put', 'get'])('twenty busy clients that %s, and a quiet one: nobody starves', async (verb) => {
  const { store } = await temporaryStore();
  const value = randomBytes(256 * KIB);
  const [quiet, ...busy] = await Promise.all(Array.from({ length: 21 }, async () => (await store.view()).bucket('b')));
  await Promise.all(busy.map((bucket, index) => bucket.put(`${index}`, value)));
  const done = busy.map(() => 0);
  const total = () => done.reduce((sum, count) => sum + count);
  let running = true;
  let serial = 0;
  const callers = busy.flatMap((bucket, index) =>
    Array.from({ length: 16 }, async () => {
      for (; running; done[index]++) {
        const key = `${serial++ % 100}`;
        await (verb === 'put' ? bucket.put(key, value) : bucket.get(`${index}`));
      }
    }),
  );
  const overtaken: number[] = [];
  while (overtaken.length < 20 || total() < 600) {
    const before = total();
    await quiet.put('quiet', 'value');
    overtaken.push(total() - before);
  }
  running = false;
  const shares = done.map((count) => (count * done.length) / total());
  await Promise.all(callers);
  // First come, first served would put all 320 waiting calls before each of the quiet client's.
  expect(overtaken.sort((a, b) => a - b)[overtaken.length >> 1]).toBeLessThan(40);
  expect(Math.min(...shares)).toBeGreaterThan(0.5);
});
