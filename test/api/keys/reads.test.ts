import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { open } from 'bladefs';
import fc from 'fast-check';
import { describe, expect, onTestFinished, test } from 'vitest';
import { codeOfRejection, collect, KIB } from '../../support.ts';
import { bucketThrough, putAll, requestsOf, WAYS } from './support.ts';

const hex = (value) => value?.toString('hex');
const withHex = (entry) => ({ ...entry, value: hex(entry.value) });
const compare = (a, b) => Buffer.compare(Buffer.from(a), Buffer.from(b));
const labelsOf = async (bucket, options) =>
  (await collect(bucket.list(options))).map(({ key, prefix }) => key ?? [prefix]);

function inRange(key, { prefix = '', gt, gte, lt, lte }) {
  const holds = (bound, signs) => bound === undefined || signs.includes(compare(key, bound));
  return key.startsWith(prefix) && holds(gt, [1]) && holds(gte, [0, 1]) && holds(lt, [-1]) && holds(lte, [-1, 0]);
}

function listedByHand(keys, { prefix = '', delimiter, reverse, limit, ...bounds }) {
  const labels = keys
    .filter((key) => inRange(key, { prefix, ...bounds }))
    .sort(compare)
    .map((key) => {
      const cut = delimiter ? key.indexOf(delimiter, prefix.length) : -1;
      return cut < 0 ? key : [key.slice(0, cut + delimiter.length)];
    })
    .filter(
      (label, at, all) => typeof label === 'string' || !Array.isArray(all[at - 1]) || all[at - 1][0] !== label[0],
    );
  return (reverse ? labels.reverse() : labels).slice(0, limit);
}

describe.each(WAYS)('through %s', (way) => {
  test('getEntry, getMany, a listing and a stream agree with head and get on values of every kind', async () => {
    const { bucket, client } = await bucketThrough(way);
    const fsp = client.fs.promises;
    const values = new Map(
      [0, 5, 1400, 1401, 200 * KIB, 256 * KIB, 256 * KIB + 1].map((size) => [`é${size}`, randomBytes(size)]),
    );
    for (const [key, value] of values)
      await bucket.put(key, value, value.length % 2 ? { metadata: { key }, ttlMs: 1e7 } : {});
    for (const partition of ['a', 'b']) {
      // One of these two has its value on another partition than its name.
      const other = await client.bucket(partition, { partition });
      values.set('far', randomBytes(30)).set(`far${partition}`, randomBytes(9));
      await other.put('key', values.get(`far${partition}`), { metadata: partition });
      await fsp.rename(other.path('key'), bucket.path(`far${partition}`));
    }
    await bucket.put('far', values.get('far'));
    await bucket.put('expired', 'value', { ttlMs: 1 });
    await fsp.mkdir(bucket.path('directory'));
    await sleep(3);

    const keys = [...values.keys()].sort(compare);
    const entries = await Promise.all(
      keys.map(async (key) => withHex({ ...(await bucket.head(key)), value: values.get(key) })),
    );
    expect((await Promise.all(keys.map((key) => bucket.getEntry(key)))).map(withHex)).toEqual(entries);
    expect((await collect(bucket.list({ values: true }))).map(withHex)).toEqual(entries);
    expect(await collect(bucket.list())).toEqual(entries.map(({ value, ...head }) => head));
    const asked = ['missing', ...keys.toReversed(), 'expired', 'directory', keys[0]];
    expect((await bucket.getMany(asked)).map(hex)).toEqual(asked.map((key) => hex(values.get(key))));
    for (const key of ['missing', 'expired', 'directory']) expect(await bucket.getEntry(key)).toBeUndefined();
    for (const entry of entries) {
      const stream = bucket.createReadStream(entry.key);
      const [head] = await once(stream, 'head');
      await bucket.put(entry.key, 'newer');
      expect(withHex({ ...head, value: Buffer.concat(await stream.toArray()) })).toEqual(entry);
    }
  });

  test('ranges and delimiters pick what sorting and filtering would, and so does clear', async () => {
    const { bucket } = await bucketThrough(way);
    const text = (minLength) => fc.string({ unit: fc.constantFrom(...'ab/\0é\uffff😀'), minLength, maxLength: 5 });
    const maybe = (arbitrary) => fc.oneof({ arbitrary: fc.constant(undefined), weight: 2 }, { arbitrary, weight: 1 });
    const short = maybe(text(0).map((bound) => [...bound].slice(0, 1).join('')));
    const bounds = { prefix: short, gt: maybe(text(0)), gte: maybe(text(0)), lt: maybe(text(0)), lte: maybe(text(0)) };
    let keys = [...new Set(fc.sample(text(1), { seed: 1, numRuns: 2500 }))];
    await putAll(
      bucket,
      keys.map((key) => [key, key]),
    );
    const listings = fc.record({
      ...bounds,
      delimiter: fc.constantFrom(undefined, '', '/', 'é', '//'),
      reverse: fc.boolean(),
      values: fc.boolean(),
      limit: maybe(fc.nat(400)),
    });
    for (const options of fc.sample(listings, { seed: 2, numRuns: 80 }))
      expect(await labelsOf(bucket, options), JSON.stringify(options)).toEqual(listedByHand(keys, options));
    for (const range of [
      { gt: 'a', lte: 'a/b' },
      { gte: 'b', lt: 'é' },
      { gt: 'é', lt: 'a' },
      { prefix: '😀', gte: '😀b' },
      {},
    ]) {
      const kept = keys.filter((key) => !inRange(key, range));
      expect(await bucket.clear(range)).toBe(keys.length - kept.length);
      keys = kept;
      expect(await labelsOf(bucket)).toEqual(listedByHand(keys, {}));
    }
  });
});

test('a listing goes on after a group, and after the longest key', async () => {
  const { bucket } = await bucketThrough(WAYS[1]);
  const longest = 'z'.repeat(1024);
  await putAll(
    bucket,
    ['a/1', 'a/2', 'a0', 'b/1', longest].map((key) => [key, '']),
  );
  for (const reverse of [false, true]) {
    const labels = [];
    for (let page = []; page !== undefined; ) {
      [page] = await labelsOf(bucket, { delimiter: '/', limit: 1, reverse, after: labels.at(-1) });
      labels.push(...[page ?? []].flat());
    }
    expect(reverse ? labels.reverse() : labels).toEqual(['a/', 'a0', 'b/', longest]);
  }
  expect(await labelsOf(bucket, { gt: 'c', lte: longest })).toEqual([longest]);
});

test('with nothing cached, getMany makes one request to each partition, and a group is not read', async () => {
  const { bucket, store, folder } = await bucketThrough(WAYS[1]);
  const keys = Array.from({ length: 9000 }, (_, index) => `${index % 2}/${index}`);
  await putAll(
    bucket,
    keys.map((key) => [key, key.padEnd(100)]),
  );
  await store.close();
  const reopened = await open(folder, { readOnly: true });
  onTestFinished(() => reopened.close());
  const cold = await reopened.bucket('keys');
  const misses = async () => (await reopened.stats()).partitions.reduce((sum, { cache }) => sum + cache.misses, 0);
  const missesBefore = await misses();
  expect(await labelsOf(cold, { delimiter: '/' })).toEqual([['0/'], ['1/']]);
  expect((await misses()) - missesBefore).toBeLessThan(20);
  const before = await requestsOf(reopened);
  const asked = keys.filter((_, index) => index % 3 === 0);
  expect((await cold.getMany(asked)).map(String)).toEqual(asked.map((key) => key.padEnd(100)));
  expect(await requestsOf(reopened)).toEqual(before.map((count) => count + 1));
});

test('getMany and a listing take more values than one reply holds', async () => {
  const { bucket } = await bucketThrough(WAYS[2], { spread: false });
  const values = new Map(Array.from({ length: 50 }, (_, index) => [String(100 + index), randomBytes(200 * KIB)]));
  await putAll(bucket, values);
  const all = Buffer.concat([...values.values()]);
  expect(Buffer.concat(await bucket.getMany([...values.keys()])).equals(all)).toBe(true);
  expect(Buffer.concat((await collect(bucket.list({ values: true }))).map(({ value }) => value)).equals(all)).toBe(
    true,
  );
});

test('a listing answers calls that overlap in order, and ends as a generator does', async () => {
  const { bucket } = await bucketThrough(WAYS[0]);
  await putAll(
    bucket,
    [...'abc'].map((key) => [key, '']),
  );
  const listing = bucket.list();
  const steps = await Promise.all([listing.next(), listing.next(), listing.return(), listing.next()]);
  expect(steps.map(({ value, done }) => value?.key ?? done)).toEqual(['a', 'b', true, true]);
});

test('bad arguments are EINVAL', async () => {
  const { bucket } = await bucketThrough(WAYS[0]);
  const calls = [
    ...['key', [''], ['a', 7], new Array(1)].map((keys) => bucket.getMany(keys)),
    ...[{ gt: 1 }, { lte: null }, { values: 'yes' }, { delimiter: 7 }, { ge: 'a' }].map((options) =>
      collect(bucket.list(options)),
    ),
    ...[{ lt: 1 }, { limit: 1 }].map((options) => bucket.clear(options)),
    bucket.getEntry(''),
  ];
  expect(await Promise.all(calls.map(codeOfRejection))).toEqual(calls.map(() => 'EINVAL'));
  expect(await bucket.getMany([])).toEqual([]);
});

test('a snapshot answers the same reads as of its instant', async () => {
  const { bucket, store } = await bucketThrough(WAYS[1], { encoding: 'utf8' });
  const long = 'x'.repeat(300 * KIB);
  await putAll(bucket, Object.entries({ 'a/1': 'one', b: 'two', c: long }));
  const snapshot = await store.snapshot();
  await bucket.clear();
  const earlier = await snapshot.bucket('keys', { encoding: 'utf8' });
  expect(await earlier.getMany(['c', 'z', 'b'])).toEqual([long, undefined, 'two']);
  expect(await collect(earlier.list({ values: true, delimiter: '/' }))).toMatchObject([
    { prefix: 'a/' },
    await earlier.getEntry('b'),
    { value: long },
  ]);
  expect(await codeOfRejection(earlier.update('b', () => 'new'))).toBe('EROFS');
  await snapshot.close();
});
