/** Ceilings and `setIo`. A busy machine only makes calls slower, so the tests bound each rate from above. */
import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { connect } from 'bladefs';
import { expect, test } from 'vitest';
import { codeOfRejection, KIB, LIBRARY_URL, MIB, smallPartitions, temporaryStore } from '../../support.js';

async function secondsOf(work) {
  const startMs = performance.now();
  await work();
  return (performance.now() - startMs) / 1000;
}

const repeat = (count, call) => async () => {
  for (let i = 0; i < count; i++) await call(i);
};
const atOnce = (count, call) => () => Promise.all(Array.from({ length: count }, (_, i) => call(i)));

async function viewWith(io, valueBytes) {
  const { store } = await temporaryStore();
  const value = Buffer.alloc(valueBytes, 7);
  const plain = await store.bucket('b');
  await plain.put('k', value);
  const view = await store.view({ io, name: 'limited' });
  return { store, view, value, plain, bucket: await view.bucket('b'), fs: view.fs };
}

const CALLS = {
  'cached gets': ({ bucket }) => repeat(50, () => bucket.get('k')),
  'gets at once': ({ bucket }) => atOnce(50, () => bucket.get('k')),
  getSync: ({ bucket }) => repeat(50, () => bucket.getSync('k')),
  'puts at once': ({ bucket, value }) => atOnce(50, (i) => bucket.put(`k${i}`, value)),
  readFileSync: ({ fs }) => repeat(50, () => fs.readFileSync('/b/k')),
  'writes that could be posted': ({ fs, value }) => repeat(50, (i) => fs.writeFileSync(`/f${i}`, value)),
};

test.each(Object.keys(CALLS))('%s keep to a ceiling on calls', async (name) => {
  const setup = await viewWith({ maxCallsPerSecond: 200 }, 100);
  expect(await secondsOf(CALLS[name](setup))).toBeGreaterThan(0.195);
});

test.each(Object.keys(CALLS))('%s keep to a ceiling on bytes', async (name) => {
  const setup = await viewWith({ maxBytesPerSecond: 800 * KIB }, 4 * KIB);
  expect(await secondsOf(CALLS[name](setup))).toBeGreaterThan(0.195);
});

test('one large value keeps to the ceiling, each way', async () => {
  const { bucket, value } = await viewWith({ maxBytesPerSecond: '8MiB' }, 2 * MIB);
  expect(await secondsOf(() => bucket.put('k', value))).toBeGreaterThan(0.195);
  expect(await secondsOf(async () => expect((await bucket.get('k')).equals(value)).toBe(true))).toBeGreaterThan(0.195);
});

test('below its ceilings a view still reads the cache', async () => {
  const { store, bucket } = await viewWith({ maxBytesPerSecond: '1GiB', maxCallsPerSecond: 1e7 }, 100);
  const hits = async () => (await store.stats()).partitions[0].cache.callerHits;
  const before = await hits();
  await repeat(100, () => bucket.get('k'))();
  expect((await hits()) - before).toBeGreaterThan(90);
});

test('calls that wait keep their order, hold nobody else up, and go on when the ceiling is lifted', async () => {
  const { view, bucket, plain } = await viewWith(undefined, 1);
  await view.setIo({ maxCallsPerSecond: 0.01 });
  const calls = [bucket.put('k', 'one'), bucket.put('k', 'two'), bucket.delete('k'), bucket.put('k', 'three')];
  await plain.put('other', 'x');
  expect(String(await plain.get('k'))).not.toBe('three');
  await view.setIo({ class: 'best-effort' });
  await Promise.all(calls);
  expect(String(await plain.get('k'))).toBe('three');
});

test('the threads of one view share its ceiling', async () => {
  const { view, bucket } = await viewWith({ maxCallsPerSecond: 200 }, 100);
  const source = `import { parentPort, workerData } from 'node:worker_threads';
    import { connect } from ${JSON.stringify(LIBRARY_URL)};
    const bucket = await (await connect(workerData)).bucket('b');
    parentPort.once('message', async () => { for (let i = 0; i < 30; i++) await bucket.get('k'); parentPort.postMessage(0); });
    parentPort.postMessage(0);`;
  const worker = new Worker(new URL(`data:text/javascript,${encodeURIComponent(source)}`), {
    workerData: view.share(),
  });
  await once(worker, 'message');
  const seconds = await secondsOf(() => {
    worker.postMessage(0);
    return Promise.all([once(worker, 'message'), repeat(30, () => bucket.get('k'))()]);
  });
  await worker.terminate();
  expect(seconds).toBeGreaterThan(0.23);
});

test('setIo changes the class that a stream is served in, or nothing', async () => {
  const { store, view, bucket } = await viewWith(undefined, 1);
  const ioOf = async (name) => (await store.stats()).partitions[0].streams.find((stream) => stream.name === name).io;
  await view.setIo({ class: 'reserved', bytesPerSecond: '1MiB', maxBytesPerSecond: '2MiB' });
  await bucket.put('k', 'x');
  const reserved = {
    class: 'reserved',
    bytesPerSecond: MIB,
    burstBytes: MIB,
    deadlineMs: 1000,
    maxBytesPerSecond: 2 * MIB,
  };
  expect(await ioOf('limited')).toEqual(reserved);
  expect(await codeOfRejection(view.setIo({ class: 'reserved', bytesPerSecond: '100GiB' }))).toBe('EADMISSION');
  for (const io of [
    undefined,
    {},
    { maxCallsPerSecond: 0 },
    { maxBytesPerSecond: 'fast' },
    { ...reserved, maxBytesPerSecond: 1 },
  ])
    expect(await codeOfRejection(view.setIo(io))).toBe('EINVAL');
  expect(await ioOf('limited')).toEqual(reserved);
  await view.setIo({ class: 'idle' });
  await store.setIo({ class: 'realtime' });
  await bucket.put('k', 'y');
  expect([await ioOf('limited'), await ioOf('store')]).toEqual([{ class: 'idle' }, { class: 'realtime' }]);
});

test('a connection has ceilings and setIo too', async () => {
  const { store, folder } = await temporaryStore({ partitions: smallPartitions(['a']), serve: true });
  await (await store.bucket('b')).put('k', 'x');
  const connection = await connect(folder);
  const view = await connection.view();
  const bucket = await view.bucket('b');
  await view.setIo({ maxCallsPerSecond: 200 });
  expect(await secondsOf(repeat(50, () => bucket.get('k')))).toBeGreaterThan(0.195);
  await connection.close();
});
