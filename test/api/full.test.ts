/** On full partitions, whatever only frees space succeeds, and the store can be filled again. */
import { describe, expect, test } from 'vitest';
import { codeOfRejection, collect, MIB, temporaryStore } from '../support.js';

const WRITTEN = { durability: 'written' };
const CAPACITY = 2 * MIB;
/** Names in an order unlike that of their inodes, so that deletes touch pages all over the tree. */
const nameOf = (index) => (Math.imul(index, 0x9e3779b1) >>> 0).toString(16).padEnd(40, '.');

const storeOf = (names) =>
  temporaryStore({ partitions: names.map((name) => ({ name, capacity: CAPACITY, cache: '8MiB' })) });

async function fill(write, sizes = [1000, 30], name = nameOf) {
  const names = [];
  let count = 0;
  for (const size of sizes) {
    let refusals = 0;
    const writer = async () => {
      while (refusals < 32) {
        const next = name(count++);
        const code = await codeOfRejection(write(next, Buffer.alloc(size, 1)));
        if (code === 'no error') names.push(next);
        else if (code === 'ENOSPC') refusals++;
        else throw new Error(code);
      }
    };
    await Promise.all(Array.from({ length: 16 }, writer));
  }
  return names;
}

const putTo = (bucket) => (key, value) => bucket.put(key, value, WRITTEN);
const deletesOf = (keys) => keys.map((key) => ({ type: 'delete', key }));
const keysOf = async (bucket) => (await collect(bucket.list())).map(({ key }) => key);
const sumOf = async (store, figure) => (await store.stats()).partitions.reduce((sum, each) => sum + figure(each), 0);

describe.each([
  ['a pinned bucket', { partition: 'b' }, [1000, 30]],
  ['a spread bucket', { spread: true }, [1000, 30]],
  ['a bucket with values away from their names', {}, [5000, 30]],
])('%s', (_name, options, sizes) => {
  test('can be emptied in every way, and filled again each time', async () => {
    const { store, fsp } = await storeOf(['a', 'b']);
    const bucket = await store.bucket('b', options);
    const inHalves = async (keys) => {
      for (const half of [0, 1]) await bucket.batch(deletesOf(keys.filter((_, index) => index % 2 === half)));
    };
    const renamingOver = async ([last, ...keys]) => {
      await Promise.all(
        keys.slice(0, 20).map((key, at) => fsp.rename(bucket.path(key), bucket.path(keys.at(-1 - at)))),
      );
      await fsp.truncate(bucket.path(last), 1);
      await Promise.all(keys.slice(20, 60).map((key) => fsp.unlink(bucket.path(key))));
      await bucket.clear();
    };
    const freeBytes = () => sumOf(store, ({ space }) => space.freeBytes);
    const atFirst = await freeBytes();
    for (const empty of [
      () => bucket.clear(),
      inHalves,
      (keys) => Promise.all(keys.map((key) => bucket.delete(key))),
      renamingOver,
    ]) {
      const keys = await fill(putTo(bucket), sizes);
      expect(keys.length).toBeGreaterThan(200);
      await empty(keys);
      expect(await keysOf(bucket)).toEqual([]);
      await expect.poll(freeBytes).toBeGreaterThan(0.9 * atFirst);
    }
    expect((await store.check()).problems).toEqual([]);
  }, 60_000);
});

test('a batch of deletes whose keys are larger than the reserve is all or nothing', async () => {
  const { store } = await storeOf(['a', 'b']);
  const bucket = await store.bucket('b', { spread: true });
  const keys = await fill(putTo(bucket), [0], (index) => nameOf(index).padEnd(1024, '.'));
  const refused = [...deletesOf(keys.slice(1)), { type: 'delete', key: keys[0], ifVersion: 2 ** 40 }];
  expect(await codeOfRejection(bucket.batch(refused))).toBe('ECONFLICT');
  expect(await keysOf(bucket)).toHaveLength(keys.length);
  await bucket.batch(deletesOf(keys));
  expect(await keysOf(bucket)).toEqual([]);
});

test('clearing a full store writes a small multiple of its size', async () => {
  const { store } = await storeOf(['a']);
  const bucket = await store.bucket('b');
  const keys = await fill(putTo(bucket), [30]);
  const before = await sumOf(store, ({ device }) => device.writtenBytes);
  expect(await bucket.clear()).toBe(keys.length);
  expect((await sumOf(store, ({ device }) => device.writtenBytes)) - before).toBeLessThan(3 * CAPACITY);
});

test('rm removes a tree that fills every partition', async () => {
  const { store, fsp } = await storeOf(['a', 'b']);
  for (const dir of '0123456789abcdef') await fsp.mkdir(`/top/${dir}`, { recursive: true });
  await fill((name, data) => fsp.writeFile(`/top/${name[0]}/${name}`, data), [5000, 1000, 30]);
  await fsp.rm('/top', { recursive: true });
  expect(await fsp.readdir('/')).toEqual([]);
  expect((await store.check()).problems).toEqual([]);
});
