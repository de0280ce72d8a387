/** Makes the same calls on bladefs's adapters and on the libraries' own in memory, and compares. Prints "ok". */
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { open } from 'bladefs';
import KeyvBladefs from 'bladefs/keyv';
import bladefsDriver from 'bladefs/unstorage';
import Keyv from 'keyv';
import { createStorage } from 'unstorage';

const dir = process.argv[2];

async function entriesOf(keyv) {
  const entries = [];
  for await (const entry of keyv.iterator()) entries.push(entry);
  return entries.sort();
}

async function useKeyv(newStore) {
  const [plain, outer, inner] = [undefined, 'app', 'app:eu'].map(
    (namespace) => new Keyv({ store: newStore(namespace ? 'named' : 'plain'), namespace }),
  );
  const results = [];
  for (const keyv of [plain, outer, inner]) {
    results.push(
      await keyv.set('k', { bytes: Buffer.from([0, 255]), in: keyv.namespace }),
      await keyv.set('eu:k', ':text'),
      await keyv.set('brief', 1, 20),
      await keyv.set('lasting', null, 3_600_000),
      await keyv.setMany(['a', 'b', 'c'].map((key) => ({ key, value: key }))),
      await sleep(40),
      await keyv.get(['k', 'eu:k', 'brief', 'lasting', 'none']),
      await keyv.hasMany(['a', 'brief', 'none']),
      await keyv.deleteMany(['a', 'none']),
      [await keyv.delete('b'), await keyv.delete('b'), await keyv.has('c')],
      await entriesOf(keyv),
    );
  }
  await outer.clear();
  for (const keyv of [plain, outer, inner]) results.push(await entriesOf(keyv));
  await plain.clear();
  results.push(await entriesOf(plain));
  for (const keyv of [plain, outer, inner]) await keyv.disconnect();
  return results;
}

async function useStorage(driver) {
  const storage = createStorage({ driver });
  await storage.setItem('users:alice', { plan: 'pro' }, { ttl: 3600 });
  await storage.setItems([
    { key: 'users/eu/bob', value: 7 },
    { key: 'usersettings', value: 'text' },
  ]);
  await storage.setItemRaw('avatar', new Uint8Array([137, 0, 255]));
  await storage.setMeta('users:alice', { seen: 1 });
  const keys = async (...args) => (await storage.getKeys(...args)).sort();
  const results = [
    await storage.getItem('users:alice'),
    await storage.getItems(['users:eu:bob', 'none']),
    [...(await storage.getItemRaw('avatar'))],
    [await storage.hasItem('avatar'), await storage.hasItem('users'), (await storage.getMeta('users:alice')).seen],
    [await keys(), await keys('users'), await keys('', { maxDepth: 1 })],
    await storage.removeItem('avatar'),
    await keys(),
    await storage.clear(),
    await keys(),
  ];
  await storage.dispose();
  return results;
}

const maps = { named: new Map(), plain: new Map() };
assert.deepEqual(await useKeyv((bucket) => new KeyvBladefs({ dir, bucket })), await useKeyv((name) => maps[name]));
assert.deepEqual(await useStorage(bladefsDriver({ dir })), await useStorage());

const store = await open(dir);
const bucket = await store.bucket('named');
assert.ok((await bucket.head('app:eu::k')) !== undefined, 'Keyv did not use the store');
assert.equal(await bucket.head('app:eu::brief'), undefined);
await store.close();
console.log('ok');
