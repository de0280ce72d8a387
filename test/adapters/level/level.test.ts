import { execFile } from 'node:child_process';
import { existsSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { open } from 'bladefs';
import { ClassicLevel } from 'classic-level';
import fc from 'fast-check';
import { expect, onTestFinished, test } from 'vitest';
import { BladeLevel } from '../../../dist/adapters/level/index.js';
import { codeOfRejection, collect, MIB, startScript, temporaryFolder, temporaryStore } from '../../support.ts';

const BINARY = { keyEncoding: 'buffer', valueEncoding: 'buffer' };

async function opened(options = {}, Level = BladeLevel, folder = temporaryFolder()) {
  const db = new Level(folder, options);
  onTestFinished(() => db.close());
  await db.open();
  return db;
}

const causeOfOpening = (folder, options) =>
  new BladeLevel(folder, options).open().then(
    () => 'no error',
    (error) => error.cause,
  );
const puts = (count, value) =>
  Array.from({ length: count }, (_, index) => ({ type: 'put', key: String(index).padStart(6, '0'), value }));

test("abstract-level's suite passes, with every feature that it can test", async () => {
  const script = join(import.meta.dirname, 'suite.cjs');
  const { stdout, code } = await promisify(execFile)(process.execPath, [script, temporaryFolder()], {
    maxBuffer: 64 * MIB,
  }).catch((error) => error);
  expect(stdout.match(/^not ok.*(\n {2}.*)*/gm)).toBeNull();
  expect(code).toBeUndefined();
  expect(Number(/^# pass +(\d+)/m.exec(stdout)[1])).toBeGreaterThan(5000);
  const classic = await opened({}, ClassicLevel);
  expect((await opened()).supports).toEqual({ ...classic.supports, permanence: true });
});

test('any keys, ranges, seeks and snapshots give what LevelDB gives', async () => {
  const dbs = [await opened(BINARY), await opened(BINARY, ClassicLevel)];
  const byte = fc.constantFrom(0, 1, 0x2e, 0x2f, 0x7f, 0x80, 0xc3, 0xff);
  const key = fc
    .tuple(fc.constantFrom(0, 0, 479, 480, 3000), fc.constantFrom(0, 0xff), fc.array(byte, { maxLength: 2 }))
    .map(([length, filler, end]) => Buffer.concat([Buffer.alloc(length, filler), Buffer.from(end)]));
  const value = fc.tuple(fc.constantFrom(0, 3, 3, 5000), byte).map(([length, filler]) => Buffer.alloc(length, filler));
  const batch = fc.array(fc.record({ type: fc.constantFrom('put', 'put', 'del'), key, value }), { maxLength: 30 });
  const range = fc.record(
    { gt: key, gte: key, lt: key, lte: key, reverse: fc.boolean(), limit: fc.nat(20) },
    { requiredKeys: [] },
  );
  const hex = (found) => (Array.isArray(found) ? found.map(hex) : found?.toString('hex'));
  async function outcomes(db, before, after, range, target, cleared) {
    await db.batch(before);
    const snapshot = db.snapshot();
    // classic-level counts what it has read ahead against the limit, even after a seek.
    const iterator = db.iterator({ ...range, limit: -1 });
    const seen = [await iterator.next()];
    await db.batch(after);
    seen.push(await iterator.next());
    iterator.seek(target);
    seen.push(await iterator.all(), await db.keys({ ...range, snapshot }).all(), await db.values(range).all());
    const keys = [target, ...after.map(({ key }) => key)];
    seen.push(await db.getMany(keys), await db.getMany(keys, { snapshot }), db.getSync(target, { snapshot }));
    // classic-level's own clear leaves the empty key, if that is all that the range has.
    if (db instanceof ClassicLevel) await db.batch((await db.keys(cleared).all()).map((key) => ({ type: 'del', key })));
    else await db.clear(cleared);
    await snapshot.close();
    return [hex(seen), await db.hasMany(keys), hex(await db.iterator().all())];
  }
  await fc.assert(
    fc.asyncProperty(batch, batch, range, key, range, async (...given) => {
      expect(await outcomes(dbs[0], ...given)).toEqual(await outcomes(dbs[1], ...given));
    }),
    { seed: 1, numRuns: 200, endOnFailure: true },
  );
});

test('a batch writes the same with and without a listener, which makes abstract-level encode it', async () => {
  const contents = [];
  for (const isHeard of [false, true]) {
    const db = await opened();
    if (isHeard) db.on('write', () => {});
    const sublevel = db.sublevel('a').sublevel('b', { keyEncoding: 'hex', valueEncoding: 'json' });
    await db.batch(
      [
        { type: 'put', key: 'ff', value: [1] },
        { type: 'put', key: 'root', value: 1, sublevel: null },
      ],
      { sublevel },
    );
    await db.batch(
      [
        { type: 'put', key: 'json', value: 'x' },
        { type: 'put', key: 'text', value: 'x', valueEncoding: undefined },
        { type: 'put', key: 'AAE=', value: 'é', keyEncoding: 'base64', sublevel },
        { type: 'del', key: 'root' },
      ],
      { valueEncoding: 'json' },
    );
    await sublevel.batch([{ type: 'put', key: '01', value: {} }]);
    contents.push(await db.iterator(BINARY).all());
  }
  expect(contents[0]).toHaveLength(5);
  expect(contents[0]).toEqual(contents[1]);
});

test('keys lie in the bucket under names that must not change', async () => {
  const db = await opened(BINARY);
  for (const key of ['', '\0', 'plain', '\xff', 'k'.repeat(481)]) await db.put(Buffer.from(key, 'latin1'), 'v');
  const bucket = await db.store.bucket('level');
  const long = `${'k'.repeat(480)}glTDKakoUPbVOd03b0gW7idkUX2l4CNVFK9DMWRIDXo`;
  expect((await collect(bucket.list())).map(({ key }) => key)).toEqual(['\0', '\0\0', long, 'plain', 'ÿ']);
  expect(await bucket.get(long)).toEqual(Buffer.from('\x01\0\0\0kv'));
});

test.each([false, true])('a long scan has each entry once, whatever its size (reverse: %s)', async (reverse) => {
  const db = await opened();
  const entries = puts(12_000, '').map(({ key }, index) => [
    index % 1700 < 3 ? String(index - (index % 1700)).padStart(6, '0') + '~'.repeat(500) + key : key,
    key.repeat(index % 2900 === 0 ? 50_000 : index > 9000 ? 40 : 1),
  ]);
  await db.batch(entries.map(([key, value]) => ({ type: 'put', key, value })));
  const expected = (reverse ? entries.toReversed() : entries).map(String);
  expect((await collect(db.iterator({ reverse }))).map(String)).toEqual(expected);
  expect((await db.iterator({ reverse, limit: 7777 }).all()).map(String)).toEqual(expected.slice(0, 7777));

  const iterator = db.iterator({ reverse });
  while (iterator.count < 3000) await iterator.nextv(500);
  await db.clear({ gt: '004000', lt: '008000' });
  expect(String(await iterator.next())).toBe(expected[iterator.count - 1]);
  iterator.seek(expected[100].slice(0, 6));
  expect((await iterator.all()).map(String)).toEqual(expected.slice(100));
});

test('readers see whole batches while writers never pause', async () => {
  const db = await opened();
  const keys = puts(300, '').map(({ key }) => key);
  await db.batch(puts(300, '0'));
  let round = 0;
  let acknowledged = 0;
  const write = async () => {
    while (round < 150) {
      const mine = ++round;
      await db.batch(puts(300, String(mine)));
      acknowledged = Math.max(acknowledged, mine);
    }
  };
  const read = async (reading) => {
    while (round < 150) {
      const [least, most] = [acknowledged, round];
      const values = await reading();
      expect(values).toEqual(keys.map(() => values[0]));
      expect(Number(values[0])).toBeGreaterThanOrEqual(least);
      expect(Number(values[0])).toBeLessThanOrEqual(most);
    }
  };
  await Promise.all([write(), write(), read(() => collect(db.values())), read(() => db.getMany(keys))]);
});

test('writes take effect in the order of their calls, with the bytes that they had then', async () => {
  const db = await opened();
  const iterator = db.iterator();
  const bytes = Buffer.from('first');
  const calls = [db.put('a', '1'), db.clear(), db.put('b', bytes, { valueEncoding: 'buffer' }), db.put('c', '1')];
  bytes.fill(0);
  calls.push(db.batch([{ type: 'put', key: 'c', value: '2' }]), db.put('d', '1'), db.del('d'));
  expect(await iterator.all()).toEqual([]);
  await Promise.all([...calls, db.close()]);
  await db.open();
  expect(await db.iterator().all()).toEqual([
    ['b', 'first'],
    ['c', '2'],
  ]);
});

test('large values are read whole, also from a snapshot and beyond the cache', async () => {
  const db = await opened({ partition: { cache: '2MiB' } });
  const values = ['a', 'b', 'c'].map((letter, index) => letter.repeat(index * 2 * MIB + 1));
  await db.batch(values.map((value, index) => ({ type: 'put', key: String(index), value })));
  const iterator = db.values();
  await db.clear();
  expect((await iterator.all()).map((value, index) => value === values[index])).toEqual([true, true, true]);
});

test('a batch of any length is whole or absent after the process is killed', async () => {
  const folder = temporaryFolder();
  const { child, ended } = startScript(
    folder,
    `const { BladeLevel } = await import('${new URL('../../../dist/joined/level.js', import.meta.url)}');
     const db = new BladeLevel(folder, { partition: { cache: '2MiB', journalSize: '1MiB' } });
     for (let round = 0; ; round++) {
       const writing = db.batch(Array.from({ length: 25000 }, (_, key) => ({ type: 'put', key, value: round })));
       if (round === 1) setTimeout(() => process.kill(process.pid, 'SIGKILL'), 50);
       await writing;
     }`,
  );
  await ended;
  expect(child.signalCode).toBe('SIGKILL');
  const db = await opened({}, BladeLevel, folder);
  const values = await db.values().all();
  expect([values.length, new Set(values).size]).toEqual([25_000, 1]);
  await db.batch(values.map((_, key) => ({ type: 'del', key })));
  expect(await db.keys().all()).toEqual([]);
  expect((await db.store.check()).problems).toEqual([]);
});

test('a batch that does not fit changes nothing, and a full database can be cleared', async () => {
  const db = await opened({ partition: { capacity: '16MiB' } });
  await db.put('kept', 'v');
  await expect(db.batch(puts(20_000, 'x'.repeat(1000)))).rejects.toMatchObject({
    code: 'LEVEL_IO_ERROR',
    cause: { code: 'ENOSPC' },
  });
  expect(await db.keys().all()).toEqual(['kept']);
  await db.clear();
  expect(await db.keys().all()).toEqual([]);
});

test("a folder that is in use, or is LevelDB's, is refused and left alone", async () => {
  expect((await causeOfOpening((await opened()).location)).code).toBe('LEVEL_LOCKED');
  const classic = await opened({}, ClassicLevel);
  const files = readdirSync(classic.location);
  expect(await causeOfOpening(classic.location)).toMatchObject({ code: 'EINVAL', message: /LevelDB/ });
  expect(await codeOfRejection(BladeLevel.destroy(classic.location))).toBe('EINVAL');
  expect(readdirSync(classic.location)).toEqual(files);
  expect((await causeOfOpening(temporaryFolder(), { cacheSize: 'much' })).code).toBe('EINVAL');
  const snapshot = (await opened()).snapshot();
  expect(await codeOfRejection((await opened()).get('a', { snapshot }))).toBe('LEVEL_SNAPSHOT_NOT_OPEN');
});

test("classic-level's own calls", async () => {
  const folder = join(temporaryFolder(), 'db');
  const db = await opened({ cacheSize: 8 * MIB, compression: false }, BladeLevel, folder);
  await db.batch(puts(2000, 'four'), { sync: true });
  expect(await db.approximateSize('000100', '001600')).toBe(1500 * 10);
  await db.compactRange('0', '1');
  expect(db.getProperty('leveldb.stats')).toBe('');
  expect(await codeOfRejection(BladeLevel.destroy(folder))).toBe('LEVEL_LOCKED');
  await db.close();
  await BladeLevel.repair(folder);

  await db.open({ readOnly: true });
  expect([await db.get('000007'), await codeOfRejection(db.del('000007'))]).toEqual(['four', 'LEVEL_READONLY']);
  await db.close();
  await BladeLevel.destroy(folder);
  expect((await causeOfOpening(folder, { createIfMissing: false })).code).toBe('ENOENT');
  expect(existsSync(folder)).toBe(false);
});

test('destroy removes nothing but a database', async () => {
  const db = await opened();
  await db.close();
  expect((await causeOfOpening(db.location, { errorIfExists: true })).code).toBe('EEXIST');
  writeFileSync(join(db.location, 'notes'), '');
  await BladeLevel.destroy(db.location);
  expect(readdirSync(db.location)).toEqual(['notes']);

  const folder = temporaryFolder();
  const store = await open(folder, { partitions: 1 });
  await store.bucket('photos');
  await store.close();
  expect(await codeOfRejection(BladeLevel.destroy(folder))).toBe('ENOTEMPTY');
});

test("a database in the caller's store has its bucket to itself, and leaves the store open", async () => {
  const { store, fs } = await temporaryStore();
  const db = await opened({ store }, BladeLevel, 'users');
  await db.put('alice', 'hello');
  expect((await causeOfOpening('users', { store: await store.view() })).code).toBe('LEVEL_LOCKED');
  for (const [name, options] of [
    ['a/b', { store }],
    ['users', { store: './data' }],
  ])
    expect((await causeOfOpening(name, options)).code).toBe('EINVAL');
  await db.close();
  expect(fs.readFileSync('/users/alice', 'utf8')).toBe('hello');
  await db.open();
  await store.close();
  expect(await codeOfRejection(db.get('alice'))).toBe('LEVEL_DATABASE_NOT_OPEN');
});
