import { expect, test } from 'vitest';
import { scriptResult, temporaryFolder } from '../support.ts';

const script = (listener, add = 'on') => `
  const store = await open(folder, { partitions: ['a', 'b', 'c'].map((name) => ({ name, cache: '4MiB' })) });
  const bucket = await store.bucket('keys', { partition: 'a' });
  await bucket.put('key', 'value');
  await bucket.get('key');
  let fired = 0;
  let ended = 0;
  process.${add}('beforeExit', async () => {
    if (++fired > 20) return;
    ${listener};
    ended++;
  });
  process.on('exit', () => console.log(JSON.stringify([fired, ended])));`;

test.each([
  ['a small sync write', "store.fs.writeFileSync('/last', 'words')"],
  ['the same in a listener that comes first', "store.fs.writeFileSync('/last', 'words')", 'prependListener'],
  ['a large sync write', "store.fs.writeFileSync('/last', Buffer.alloc(1 << 20))"],
  [
    'first calls to other partitions',
    "for (const name of 'xyz') store.fs.mkdirSync('/' + name + '/d', { recursive: true })",
  ],
  ['cached reads', "for (let i = 0; i < 5000; i++) await bucket.get('key'); await bucket.head('key')"],
  ['a cached listing', "for await (const _ of bucket.list()); await store.fs.promises.stat('/keys')"],
])('beforeExit fires once after %s', async (_, listener, add) => {
  expect(await scriptResult(temporaryFolder(), script(listener, add))).toEqual([1, 1]);
});

test('a call in beforeExit that awaits a reply keeps the process alive', async () => {
  const listener = "if (fired === 1) { bucket.getSync('key'); await bucket.put('key', Buffer.alloc(1 << 20)); }";
  expect(await scriptResult(temporaryFolder(), script(listener))).toEqual([2, 2]);
});
