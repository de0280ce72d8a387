import { mkdirSync, mkdtempSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterEach, beforeEach, expect, test } from 'vitest';
import { readManifest, writeManifest } from '#dist/api/admin/manifest.js';
import { checkOpenOptions } from '#dist/api/options/options.js';
import { planConfig, withPartition } from '#dist/api/options/plan-config.js';

let base = '';
let dir = '';
beforeEach(() => {
  base = mkdtempSync(join(tmpdir(), 'bladefs-manifest-'));
  dir = join(base, 'store');
  mkdirSync(dir);
});
afterEach(() => rmSync(base, { recursive: true }));

const plan = (options, existing) => planConfig(dir, checkOpenOptions(options), existing);
const two = { partitions: [{ name: 'a', capacity: '64MiB' }, { name: 'b' }] };

test('devices inside the folder move with it, and those outside stay', () => {
  const outside = `${dir}-mirror`;
  writeManifest(dir, plan({ partitions: [{ name: 'a', mirror: outside }] }));
  renameSync(dir, join(base, 'moved'));
  expect(readManifest(dir)).toBeUndefined();
  const { config } = readManifest(join(base, 'moved'));
  expect(config.partitions[0]).toMatchObject({ path: join(base, 'moved/a.blade'), mirror: outside });
});

test('permission to overwrite a device lasts only as long as the creation', () => {
  const config = plan({ partitions: [{ name: 'a', force: true }] });
  writeManifest(dir, config, { creating: true });
  expect(readManifest(dir)).toEqual({ config, creating: true, format: 2 });
  writeManifest(dir, config);
  expect(readManifest(dir).creating).toBe(false);
  expect(readManifest(dir).config.partitions[0].force).toBeUndefined();
});

test.each([
  ['cut short', (text) => text.slice(0, 100), 'ECORRUPT'],
  ['edited', (text) => text.replace('"rootPartition": 0', '"rootPartition": 1'), 'ECORRUPT'],
  ['another JSON file', () => 'null', 'ECORRUPT'],
  ['newer', (text) => text.replace('"bladefs": 2', '"bladefs": 3'), 'ENOTSUP'],
])('a manifest that is %s is refused by name', (_, change, code) => {
  writeManifest(dir, plan(two));
  const path = join(dir, 'bladefs.json');
  writeFileSync(path, change(readFileSync(path, 'utf8')));
  expect(() => readManifest(dir)).toThrow(expect.objectContaining({ code, message: expect.stringContaining(path) }));
});

test('the journal shrinks with the capacity, down to 256 KiB', () => {
  const journalOf = (capacity) => plan({ partitions: [{ name: 'a', capacity }] }).partitions[0].journalBytes;
  expect(['2MiB', '64MiB', '1TiB', undefined].map(journalOf)).toEqual([2 ** 18, 2 ** 21, 2 ** 24, 2 ** 24]);
});

test('reopening keeps what the options leave out and takes what they give', () => {
  const created = plan({ ...two, tiers: { a: { read: 'high' } }, migration: 'manual' });
  expect(plan(undefined, created)).toEqual(created);
  const changed = plan(
    {
      partitions: [
        { name: 'b', cache: '8MiB' },
        { name: 'a', capacity: '1GiB' },
      ],
    },
    created,
  );
  expect(changed).toEqual({
    ...created,
    partitions: [
      { ...created.partitions[0], capacityBytes: 2 ** 30, earlierCapacities: [2 ** 26] },
      { ...created.partitions[1], cacheBytes: 2 ** 23 },
    ],
  });
});

test('the options that created a store still open it after partitions came and went', () => {
  const grown = withPartition(dir, withPartition(dir, plan(two), { name: 'c' }), { name: 'd' });
  const later = { ...grown, partitions: grown.partitions.slice(1), removedNames: ['a'] };
  for (const options of [two, { partitions: 2 }, { partitions: 3 }]) expect(plan(options, later)).toEqual(later);
});

test.each([
  [3, /is 3, but the store has 2: a, b/],
  [[{ name: 'a' }], /leaves out 'b'/],
  [[{ name: 'a' }, { name: 'b' }, { name: 'c' }], /lists 'c'.*addPartition/],
  [[{ name: 'a', capacity: '32MiB' }, { name: 'b' }], /cannot lower its capacity/],
  [[{ name: 'a', journalSize: '1MiB' }, { name: 'b' }], /journalSize of 2 MiB/],
  [[{ name: 'a', path: 'elsewhere' }, { name: 'b' }], /move the file first/],
  [[{ name: 'a', mirror: 'b.blade' }, { name: 'b' }], /both the mirror of partition 'a' and the path of partition 'b'/],
  [[{ name: 'a', tier: 'fsat' }, { name: 'b' }], /did you mean 'fast'/],
])('reopening with the partitions %j says what conflicts', (partitions, message) => {
  const created = plan({ ...two, tiers: { fast: {} } });
  writeFileSync(created.partitions[0].path, '');
  expect(() => plan({ partitions }, created)).toThrow(message);
});
