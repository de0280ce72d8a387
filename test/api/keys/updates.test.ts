import { PassThrough } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { connect } from 'bladefs';
import { expect, onTestFinished, test } from 'vitest';
import { codeOfRejection, MIB, smallPartitions, temporaryStore } from '../../support.ts';
import { bucketThrough, WAYS } from './support.ts';

const increment = (count = 0) => count + 1;
const counter = (way = WAYS[0]) => bucketThrough(way, { encoding: 'json' });
const syncsOf = async (store) => (await store.stats()).partitions.reduce((sum, { device }) => sum + device.syncs, 0);

async function countWith(buckets, rounds, change = increment) {
  const counts = [];
  await Promise.all(
    buckets.map(async (bucket) => {
      for (let round = 0; round < rounds; round++) counts.push(await bucket.update('count', change));
    }),
  );
  expect(counts.sort((a, b) => a - b)).toEqual(counts.map((_, index) => index + 1));
  expect(await buckets[0].get('count')).toBe(buckets.length * rounds);
}

test.each(WAYS)('sixteen callers of %s count without a conflict, and share their syncs', async (way) => {
  const { bucket, store } = await counter(way);
  const before = await syncsOf(store);
  let runs = 0;
  await countWith(new Array(16).fill(bucket), 50, (count) => {
    runs++;
    return increment(count);
  });
  expect(runs).toBe(800);
  expect((await syncsOf(store)) - before).toBeLessThan(200);
});

test('several clients all get through, with async functions too', async () => {
  const { bucket, store, folder } = await counter(WAYS[2]);
  const clients = [store, await store.view(), await connect(folder)];
  onTestFinished(() => clients[2].close());
  const buckets = [
    bucket,
    ...(await Promise.all(clients.map((client) => client.bucket('keys', { encoding: 'json' })))),
  ];
  let runs = 0;
  await countWith([...buckets, ...buckets, ...buckets], 20, (count) =>
    runs++ % 3 === 0 ? sleep(0, increment(count)) : increment(count),
  );
});

test('it gets the entry, keeps metadata and expiry unless told otherwise, and deletes on undefined', async () => {
  const { bucket } = await bucketThrough(WAYS[0]);
  const seen = [];
  const append = (value, entry) => {
    seen.push(entry);
    return `${value ?? ''}x`;
  };
  expect(await bucket.update('key', append, { metadata: { a: 'é' }, ttlMs: 1e6 })).toBe('x');
  const first = await bucket.getEntry('key');
  await sleep(3);
  await bucket.update('key', append);
  expect(seen).toEqual([undefined, first]);
  expect(await bucket.head('key')).toMatchObject({ size: 2, metadata: { a: 'é' }, expiresAtMs: first.expiresAtMs });
  await bucket.update('key', () => Buffer.alloc(MIB), { metadata: null, ttlMs: Number.POSITIVE_INFINITY });
  await bucket.update('key', append);
  const { size, metadata, expiresAtMs } = await bucket.head('key');
  expect([size, metadata, expiresAtMs]).toEqual([MIB + 1, null, undefined]);
  for (let round = 0; round < 2; round++) expect(await bucket.update('key', () => undefined)).toBeUndefined();
  expect(await bucket.head('key')).toBeUndefined();
});

test('updates keep their order among other writes, and one that throws or spoils its value changes nothing', async () => {
  const { bucket } = await bucketThrough(WAYS[0]);
  const append = (text) => bucket.update('key', (value) => `${value ?? ''}${text}`);
  const spoil = (value) => {
    value.fill(0);
    throw new Error('no');
  };
  const outcomes = await Promise.allSettled([
    append('a'),
    bucket.put('key', 'B'),
    append('c'),
    bucket.update('key', spoil),
    bucket.update('key', () => 7),
    append('d'),
    bucket.clear(),
    append('e'),
  ]);
  expect(outcomes.map(({ value, reason }) => value ?? reason.code ?? reason.message)).toEqual([
    'a',
    expect.anything(),
    'Bc',
    'no',
    'EINVAL',
    'Bcd',
    1,
    'e',
  ]);
});

test('a function that loses a race is run again, as often as retries allows', async () => {
  const { bucket } = await counter();
  const losing = (times) => async (count) => {
    if (times-- > 0) await bucket.put('key', (count ?? 0) + 10);
    return increment(count);
  };
  const updates = [bucket.update('key', losing(2)), bucket.delete('other'), bucket.update('key', increment)];
  expect(await Promise.all(updates)).toEqual([21, false, 22]);
  const error = await bucket.update('key', losing(2), { retries: 1 }).catch((error) => error);
  const { value, version } = await bucket.getEntry('key');
  expect([value, { ...error }]).toEqual([
    42,
    { code: 'ECONFLICT', bucket: 'keys', key: 'key', currentVersion: version },
  ]);
});

test('a signal frees an update that waits, even one whose function has run', async () => {
  const { bucket } = await counter();
  const body = new PassThrough();
  const upload = bucket.put('key', body);
  expect(await codeOfRejection(bucket.update('key', increment, { signal: AbortSignal.timeout(10) }))).toBe('ABORT_ERR');
  body.end('5');
  await upload;
  const aborter = new AbortController();
  const { signal } = aborter;
  const aborted = [
    bucket.update('key', () => 100, { signal }),
    bucket.update('key', () => new Promise(() => aborter.abort()), { signal }),
  ];
  const last = bucket.update('key', increment);
  expect(await Promise.all(aborted.map(codeOfRejection))).toEqual(['ABORT_ERR', 'ABORT_ERR']);
  expect(await last).toBe(6);
});

test('an update that does not fit fails alone, and a close waits for those that can end', async () => {
  const { store, fsp } = await temporaryStore({ partitions: smallPartitions(['a'], { capacity: '4MiB' }) });
  const bucket = await store.bucket('keys');
  await fsp.symlink('elsewhere', bucket.path('link'));
  const codes = [
    bucket.update('key', () => 'small'),
    bucket.update('key', () => Buffer.alloc(5 * MIB)),
    bucket.update('link', () => 'value'),
    bucket.update('key', 'no function'),
    bucket.update('slow', () => sleep(50, 'value')),
    bucket.update('stuck', () => new Promise(() => {})),
  ].map(codeOfRejection);
  await store.close();
  codes.push(codeOfRejection(bucket.update('key', () => 'late')));
  expect(await Promise.all(codes)).toEqual([
    'no error',
    'ENOSPC',
    'EINVAL',
    'EINVAL',
    'no error',
    'ECLOSED',
    'ECLOSED',
  ]);
});

test.each(WAYS)('a conflict through %s names its bucket, its key and the present version', async (way) => {
  const { bucket } = await bucketThrough(way);
  const { version } = await bucket.batch([...'aé'].map((key) => ({ type: 'put', key, value: '' })));
  for (const [key, currentVersion, write] of [
    ['é', version, () => bucket.put('é', '', { ifAbsent: true })],
    ['é', version, () => bucket.delete('é', { ifVersion: version + 1 })],
    ['z', undefined, () => bucket.put('z', '', { ifVersion: version })],
    [
      'é',
      version,
      () =>
        bucket.batch([
          { type: 'delete', key: 'a', ifVersion: version },
          { type: 'put', key: 'é', value: '', ifAbsent: true },
        ]),
    ],
  ]) {
    expect({ ...(await write().catch((error) => error)) }).toEqual({
      code: 'ECONFLICT',
      bucket: 'keys',
      key,
      currentVersion,
    });
  }
});
