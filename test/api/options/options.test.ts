import { runInNewContext } from 'node:vm';
import { expect, test } from 'vitest';
import { checkIo, checkKeys, checkOpenOptions, checkQos } from '#dist/api/options/options.js';

const refusal = (message) => expect.objectContaining({ code: 'EINVAL', message: expect.stringMatching(message) });

test('options are normalised as people write them', () => {
  const options = {
    partitions: [{ name: 'a', cache: '64 mib', journal: 'Data', mirror: undefined }],
    tiers: { a: { Read: 'High', iops: '7500', write: 0.5 } },
  };
  expect(checkOpenOptions(options)).toStrictEqual({
    partitions: [{ name: 'a', cache: 64 * 2 ** 20, journal: 'data' }],
    tiers: { a: { read: 2, iops: 7500, write: 0.5 } },
  });
});

test('options from another realm are accepted', () => {
  expect(checkOpenOptions(runInNewContext('({ partitions: [{ name: "a" }] })')).partitions).toEqual([{ name: 'a' }]);
});

test.each([
  [{ partition: 2 }, /"partition" in options; did you mean 'partitions'/],
  [{ readonly: true }, /did you mean 'readOnly'/],
  [{ partitions: [{ name: 'a' }, { name: 'b', cacheSize: 1 }] }, /options.partitions\[1\]; did you mean 'cache'/],
  [{ partitions: [{ name: 'a', cache: '1KiB' }] }, /partitions\[0\].cache must be from 1 MiB/],
  [{ partitions: [{ cache: '1MiB' }] }, /partitions\[0\].name is missing/],
  [{ partitions: [{ name: '../up' }] }, /partitions\[0\].name must be/],
  [{ partitions: [{ name: 'a' }, { name: 'a' }] }, /'a' twice/],
  [{ partitions: [{ name: 'a', cpus: [0.5] }] }, /cpus\[0\] must be a whole number/],
  [{ partitions: [] }, /a list of 1 to 64/],
  [{ partitions: 65 }, /from 1 to 64, not 65/],
  [{ partitions: '2' }, /a number or a list/],
  [{ tiers: { fast: { read: 'hihg' } } }, /tiers.fast.read must be 'low'/],
  [{ tiers: new Map() }, /tiers must be an object/],
  [{ scoring: { under: Number.NaN } }, /scoring.under must be/],
  [{ serve: 'yes' }, /serve must be true or false/],
  [null, /options must be an object/],
])('%j is refused, naming the field', (options, message) => {
  expect(() => checkOpenOptions(options)).toThrow(refusal(message));
});

test('attribute names cannot reach the prototype or break the encoding', () => {
  for (const name of ['__proto__', 'a,b', 'a=b', '']) {
    expect(() => checkQos(JSON.parse(`{"${name}": 1}`))).toThrow(refusal(/a name in qos/));
  }
  expect(() => checkQos({ read: 1, READ: 2 })).toThrow(refusal(/'read' twice/));
  expect(checkQos({ constructor: 'low', größe: 3 })).toEqual({ constructor: 0, größe: 3 });
});

test('each I/O class gets its defaults and takes only its own fields', () => {
  expect(checkIo(undefined)).toEqual({ class: 'best-effort', weight: 1 });
  expect(checkIo({ class: 'reserved', bytesPerSecond: '1KiB' })).toEqual({
    class: 'reserved',
    bytesPerSecond: 1024,
    burstBytes: 1024,
    deadlineMs: 1000,
  });
  expect(() => checkIo({ class: 'reserved' })).toThrow(refusal(/bytesPerSecond is missing/));
  expect(() => checkIo({ class: 'idle', weight: 2 })).toThrow(refusal(/"weight"/));
  expect(() => checkIo({ class: 'best-effort', weight: 0 })).toThrow(refusal(/io.weight/));
});

test("a call's options may be absent, but not misspelt or of another type", () => {
  expect(checkKeys(undefined, ['ttlMs'], 'put')).toBeUndefined();
  expect(() => checkKeys({ ttl: 5 }, ['signal', 'ttlMs'], 'put')).toThrow(refusal(/did you mean 'ttlMs'/));
  expect(() => checkKeys('utf8', ['ttlMs'], 'put')).toThrow(refusal(/must be an object/));
});
