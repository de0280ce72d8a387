import { expect, test } from 'vitest';
import { scriptResult, temporaryFolder } from '../support.ts';

/** Whether the space of a deleted value comes back, before and after the collector has run. */
const script = (drop) => `
  const { setTimeout: sleep } = await import('node:timers/promises');
  const store = await open(folder, { partitions: [{ name: 'a', capacity: '16MiB', journalSize: '1MiB' }] });
  const bucket = await store.bucket('keys');
  const value = Buffer.alloc(9 << 20, 1);
  await bucket.put('film', value);
  let holder = await (${drop})();
  await bucket.delete('film');
  const fits = async () => {
    for (let round = 0; round < 4; round++) await sleep(20).then(gc);
    return bucket.put('next', value).then(() => true, () => false);
  };
  const whileReachable = await fits();
  holder = undefined;
  console.log(JSON.stringify([whileReachable, await fits()]));`;

test.each(
  Object.entries({
    'a stream that was never read': `async () => bucket.createReadStream('film')`,
    'a download whose viewer left': `async () => {
      const viewer = new (await import('node:stream')).Writable({ write() {} });
      const stream = bucket.createReadStream('film');
      stream.pipe(viewer);
      await sleep(50);
      viewer.destroy();
      return stream;
    }`,
    "the chunks of a walk's entry": `async () => {
      for await (const entry of store.walk('/keys/film')) {
        const chunks = entry.chunks();
        await chunks.next();
        return chunks;
      }
    }`,
    'the fs of a view with an open file': `async () => {
      const { fs } = await store.view({ io: { class: 'realtime' } });
      fs.openSync('/keys/film');
      return fs;
    }`,
  }),
)('%s holds its space until it cannot be reached', async (_, drop) => {
  expect(await scriptResult(temporaryFolder(), script(drop), { flags: ['--expose-gc'] })).toEqual([false, true]);
});

test('a dropped view gives its reservation back, unless it is watched, shared or has a bucket in use', async () => {
  const source = `
    const { setTimeout: sleep } = await import('node:timers/promises');
    const store = await open(folder, { partitions: 1 });
    const use = async (name, action) => {
      const view = await store.view({ name, io: { class: 'reserved', bytesPerSecond: 1000 } });
      await view.fs.promises.writeFile('/' + name, '', { flush: true });
      return action(view);
    };
    await use('dropped', () => {});
    await use('shared', (view) => void view.share());
    await use('watched', (view) => void view.fs.watch('/', () => {}));
    const bucket = await use('bucket', async (view) => (await view.view()).bucket('keys'));
    for (let round = 0; round < 4; round++) await sleep(20).then(gc);
    await bucket.put('key', 'value');
    console.log(JSON.stringify((await store.stats()).partitions[0].streams.map(({ name }) => name)));
    await store.close();`;
  const names = await scriptResult(temporaryFolder(), source, { flags: ['--expose-gc'] });
  expect(['dropped', 'shared', 'watched', 'bucket'].filter((name) => !names.includes(name))).toEqual(['dropped']);
});
