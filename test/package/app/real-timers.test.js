/** For Jest, with no configuration. */
const bladefs = require('bladefs');
const { default: KeyvBladefs } = require('bladefs/keyv');
const { default: bladefsDriver } = require('bladefs/unstorage');
const job = require('./job.cjs');

const { STORES } = process.env;

test('the main job', () => job(bladefs, `${STORES}/job`), 100_000);

test("results and errors pass Jest's strict matchers", async () => {
  const store = await bladefs.open(`${STORES}/matchers`, { partitions: 1 });
  const bucket = await store.bucket('b');
  await bucket.put('key', new Uint8Array([1, 2]), { metadata: { tags: ['a'] } });
  expect(await bucket.get('key')).toStrictEqual(Buffer.from([1, 2]));
  expect((await bucket.head('key')).metadata).toStrictEqual({ tags: ['a'] });
  await expect(store.fs.promises.readFile('/none')).rejects.toBeInstanceOf(Error);
  await store.close();
}, 100_000);

test('entry points share their state', async () => {
  const [keyv, driver] = [new KeyvBladefs(`${STORES}/both`), bladefsDriver({ dir: `${STORES}/both` })];
  await Promise.all([keyv.set('k', 'one'), driver.setItem('k', 'two')]);
  expect([await keyv.get('k'), await driver.getItem('k')]).toEqual(['one', 'two']);
  await Promise.all([keyv.disconnect(), driver.dispose()]);
}, 100_000);
