import { Readable } from 'node:stream';
import { deserialize, serialize } from 'node:v8';
import { expect, test } from 'vitest';
import { codeOfRejection, collect } from '../../support.ts';
import { bucketThrough, putAll, WAYS } from './support.ts';

test.each([
  ['utf8', 'utf8', ['', 'é😀'], Buffer.from('é😀')],
  ['json', 'json', [null, 0, '', false, { a: ['é'] }], Buffer.from('{"a":["é"]}')],
  [
    'a codec',
    { encode: serialize, decode: deserialize },
    [Buffer.of(1), new Map([[1, 2n]])],
    serialize(new Map([[1, 2n]])),
  ],
])('every call of a bucket with %s takes and gives values', async (_, encoding, values, lastBytes) => {
  const { bucket, store } = await bucketThrough(WAYS[0], { encoding });
  const keys = values.map((_, index) => `key${index}`);
  for (const write of [
    () =>
      putAll(
        bucket,
        keys.map((key, at) => [key, values[at]]),
      ),
    () =>
      Promise.all(
        keys.map((key, at) => bucket.put(key, values[at], at ? {} : { signal: new AbortController().signal })),
      ),
    () => Promise.all(keys.map((key, at) => bucket.update(key, () => values[at]))),
  ]) {
    await bucket.clear();
    await write();
    expect(await Promise.all(keys.map((key) => bucket.get(key)))).toEqual(values);
  }
  expect(keys.map((key) => bucket.getSync(key))).toEqual(values);
  expect(await bucket.getMany([...keys, 'missing'])).toEqual([...values, undefined]);
  expect((await collect(bucket.list({ values: true }))).map(({ value }) => value)).toEqual(values);
  expect(await bucket.getEntry(keys.at(-1))).toMatchObject({ value: values.at(-1), size: lastBytes.length });
  expect(await (await store.bucket('keys')).get(keys.at(-1))).toEqual(lastBytes);
  await bucket.put('copy', bucket.createReadStream(keys.at(-1)));
  expect(await bucket.get('copy')).toEqual(values.at(-1));
});

test('what cannot be encoded or decoded gets a coded error, in its place', async () => {
  const { bucket, store } = await bucketThrough(WAYS[0], { encoding: 'json' });
  await putAll(bucket, [
    ['a', 1],
    ['b', Readable.from(['{'])],
    ['c', 3],
  ]);
  const refused = [
    ...[undefined, 1n, () => {}, new Set()].map((value) => bucket.put('a', value)),
    ...['hex', null, { encode: String }].map((encoding) => store.bucket('other', { encoding })),
    bucket.get('a', { start: 1 }),
  ];
  expect(await Promise.all(refused.map(codeOfRejection))).toEqual(refused.map(() => 'EINVAL'));
  const listing = bucket.list({ values: true });
  expect((await listing.next()).value.value).toBe(1);
  for (const read of [
    () => listing.next(),
    () => bucket.get('b'),
    () => bucket.getMany(['a', 'b']),
    () => bucket.update('b', () => 2),
  ])
    await expect(read()).rejects.toMatchObject({ code: 'EDECODE', key: 'b' });
  expect((await listing.next()).done).toBe(true);
});
