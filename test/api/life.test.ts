/** A store in a process that starts oddly, exits, is killed or loses a thread. */
import { spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import {
  collect,
  MIB,
  scriptResult,
  smallPartitions,
  startScript,
  temporaryFolder,
  temporaryStore,
} from '../support.ts';

const TWO = JSON.stringify({ partitions: smallPartitions(['a', 'b']) });

test.each(['', '.then(() => store.close())'])(
  'a script that only puts prints, and exits by itself (%s)',
  async (more) => {
    const source = `open(folder).then((store) =>
    store.bucket('keys').then((bucket) => bucket.put('key', 'value')).then((put) => console.log(put.version > 0))${more});`;
    expect(await scriptResult(temporaryFolder(), source)).toBe(true);
  },
);

test("the workers start whatever flags Node was given, and the main thread's sync calls work", async () => {
  const folder = temporaryFolder();
  writeFileSync(join(folder, 'preload.cjs'), 'process.chdir(process.cwd());');
  const flags = ['--expose-gc', '--max-old-space-size=256', '-r', join(folder, 'preload.cjs')];
  const source = `const { fs } = await open(folder); fs.writeFileSync('/file', '7'); console.log(fs.readFileSync('/file', 'utf8'));`;
  expect(await scriptResult(folder, source, { flags })).toBe(7);
});

test('after process.exit() the awaited put is there, and each other is whole or absent', async () => {
  const folder = temporaryFolder();
  const source = `
    const bucket = await (await open(folder, ${TWO})).bucket('keys', { spread: true });
    await bucket.put('0', Buffer.alloc(0));
    const puts = Array.from({ length: 100 }, (_, index) => bucket.put(String(index + 1), Buffer.alloc((index + 1) * 5000, index + 1)));
    await puts[20];
    console.log(true);
    process.exit();`;
  await scriptResult(folder, source);
  const bucket = await (await temporaryStore({}, folder)).store.bucket('keys');
  const keys = (await collect(bucket.list())).map(({ key }) => key);
  expect(keys).toEqual(expect.arrayContaining(['0', '21']));
  expect(keys.filter((key) => !bucket.getSync(key).equals(Buffer.alloc(key * 5000, Number(key))))).toEqual([]);
});

test.each(['metadata', 'data', 'none'])(
  'SIGKILL loses no acknowledged write, and tears none (journal: %s)',
  async (journal) => {
    const folder = temporaryFolder();
    const options = JSON.stringify({ partitions: smallPartitions(['a', 'b'], { journal }) });
    const bytesOf = (serial) => Buffer.alloc([20, 4096, 30_000, 300_000][serial % 4], `${serial};`);
    for (let round = 1; round <= 3; round++) {
      const source = `
      const { writeSync } = await import('node:fs');
      const bucket = await (await open(folder, ${options})).bucket('keys', { spread: true });
      for (let writer = 0; writer < 8; writer++) (async () => {
        for (let serial = ${round * 1e6} + writer; ; serial++) {
          const value = (${bytesOf})(serial);
          const pair = ['left', 'right'].map((side) => ({ type: 'put', key: side + writer, value, metadata: serial }));
          const durability = writer < 2 && '${journal}' !== 'none' ? 'written' : 'synced';
          await (writer % 2 ? bucket.batch(pair) : bucket.put('left' + writer, value, { metadata: serial, durability }));
          writeSync(1, writer + ' ' + serial + '\\n');
        }
      })();`;
      const { child, output, ended } = startScript(folder, source);
      await expect
        .poll(() => output.stdout.split('\n').length, { timeout: 60_000, interval: 5 })
        .toBeGreaterThan(100 * round);
      child.kill('SIGKILL');
      const acknowledged = new Map(
        (await ended).stdout
          .trim()
          .split('\n')
          .map((line) => line.split(' ').map(Number)),
      );

      const { store } = await temporaryStore({}, folder);
      const bucket = await store.bucket('keys');
      for (const [writer, serial] of acknowledged) {
        const { metadata } = await bucket.head(`left${writer}`);
        expect([serial, serial + 1]).toContain(metadata);
        for (const side of writer % 2 ? ['left', 'right'] : ['left'])
          expect(bucket.getSync(side + writer).equals(bytesOf(metadata))).toBe(true);
      }
      await store.close();
    }
  },
);

test("a dead worker's calls reject, it recovers by itself, and the others go on", async () => {
  const source = `
    const threads = [];
    process.on('worker', (thread) => threads.push(thread));
    const store = await open(folder, ${TWO});
    const [hurt, other] = [await store.bucket('hurt', { partition: 'b' }), await store.bucket('other', { partition: 'a' })];
    await hurt.put('key', 'before');
    const result = { codes: [], restarts: [] };
    for (let round = 0; round < 2; round++) {
      const writing = hurt.put('key', Buffer.alloc(${200 * MIB})).catch((error) => error.code);
      await other.put('key', 'meanwhile');
      await threads.at(-1).terminate();
      result.codes.push(await writing);
      await other.put('key', 'after');
      result.value = String(await hurt.get('key'));
    }
    await hurt.put('key', 'again');
    result.restarts = (await store.stats()).partitions.map(({ restarts }) => restarts);

    // A blocked main thread cannot restart the worker, so its sync call must fail and not hang.
    threads.at(-1).terminate();
    try {
      for (;;) store.fs.writeFileSync('/hurt/file', 'text');
    } catch (error) {
      result.codes.push(error.code);
    }
    await store.close();
    console.log(JSON.stringify(result));`;
  expect(await scriptResult(temporaryFolder(), source)).toEqual({
    codes: ['EIO', 'EIO', 'EIO'],
    value: 'before',
    restarts: [0, 2],
  });
});

test('threads, descriptors and memory level off over 100 rounds of open and close', async () => {
  const source = `
    const { readdirSync } = await import('node:fs');
    const usage = [];
    const value = Buffer.alloc(200_000, 1);
    for (let round = 0; round < 100; round++) {
      const store = await open(folder, { partitions: 1 });
      const bucket = await store.bucket('keys');
      await Promise.all(Array.from({ length: 10 }, (_, index) => bucket.put(String(index), value)));
      await store.close();
      if (round === 19 || round === 99) {
        gc();
        await new Promise((resolve) => setTimeout(resolve, 100));
        usage.push([readdirSync('/proc/self/task').length, readdirSync('/proc/self/fd').length, process.memoryUsage.rss()]);
      }
    }
    console.log(JSON.stringify(usage));`;
  const [early, late] = await scriptResult(temporaryFolder(), source, { flags: ['--expose-gc'] });
  expect(late.slice(0, 2)).toEqual(early.slice(0, 2));
  // Each round touches 4 MB of shared memory, so a leak would be 320 MB.
  expect(late[2] - early[2]).toBeLessThan(80 * MIB);
});

const AS_FIRST_PROCESS = ['unshare', '--user', '--map-root-user', '--pid', '--fork', '--kill-child', '--mount-proc'];

test('the lock goes by the kernel, and not by process ids', async () => {
  // Where namespaces are forbidden, the two processes merely have different ids.
  const wrapper =
    spawnSync(AS_FIRST_PROCESS[0], [...AS_FIRST_PROCESS.slice(1), 'true']).status === 0 ? AS_FIRST_PROCESS : [];
  const folder = temporaryFolder();
  const holder = startScript(folder, `await open(folder, ${TWO}); console.log('open'); setInterval(() => {}, 1000);`, {
    wrapper,
  });
  await once(holder.child.stdout, 'data');
  const attempt = `console.log(JSON.stringify(await open(folder).then(() => 'open', (error) => error.code)));`;
  expect(await scriptResult(folder, attempt, { wrapper })).toBe('ELOCKED');
  holder.child.kill('SIGKILL');
  await holder.ended;
  expect(await scriptResult(folder, attempt, { wrapper })).toBe('open');
});

test('2 GiB and a byte stream in and out exactly, in flat memory', async () => {
  const source = `
    const { crc32 } = await import('node:zlib');
    const bucket = await (await open(folder, { partitions: [{ name: 'a', cache: '8MiB' }] })).bucket('keys');
    const sums = [0, 0];
    const chunk = (await import('node:crypto')).randomBytes(${MIB});
    async function* chunks() {
      for (let index = 0; index <= 2048; index++) {
        chunk.writeUInt32LE(index);
        const part = index < 2048 ? chunk : Buffer.of(77);
        sums[0] = crc32(part, sums[0]);
        yield part;
      }
    }
    await bucket.put('key', chunks());
    for await (const part of bucket.createReadStream('key')) sums[1] = crc32(part, sums[1]);
    const last = [...(await bucket.get('key', { start: 2 ** 31 }))];
    console.log(JSON.stringify({ sums, last, size: (await bucket.head('key')).size, peakKib: process.resourceUsage().maxRSS }));`;
  const { sums, last, size, peakKib } = await scriptResult(temporaryFolder(), source);
  expect([sums[1], last, size]).toEqual([sums[0], [77], 2 ** 31 + 1]);
  expect(peakKib).toBeLessThan(400 * 1024);
}, 300_000);

test('views that have closed give their rings back without waiting for a garbage collection', async () => {
  const source = `
    const store = await open(folder, { partitions: [{ name: 'a', cache: '1MiB' }] });
    const value = Buffer.alloc(200_000, 1);
    const sizes = [];
    for (let round = 0; round < 100; round++) {
      const view = await store.view();
      const bucket = await view.bucket('keys');
      for (let index = 0; index < 12; index++) await bucket.put('key', value, { durability: 'written' });
      await view.close();
      if (round === 19 || round === 99) sizes.push(process.memoryUsage.rss());
    }
    console.log(JSON.stringify(sizes));`;
  const [early, late] = await scriptResult(temporaryFolder(), source);
  // Each view fills 2 MiB of ring, so keeping them would take 160 MiB.
  expect(late - early).toBeLessThan(60 * MIB);
});
