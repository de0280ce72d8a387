import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readdirSync, readFileSync, readlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Worker } from 'node:worker_threads';
import { expect, onTestFinished, test } from 'vitest';
import {
  codeOfRejection,
  KIB,
  LIBRARY_URL,
  smallPartitions,
  startScript,
  temporaryFolder,
  temporaryStore,
} from '../../support.js';

const contentOf = (index, size = 3000) => Buffer.alloc(size, `${index} `);
const postedWrites = async (store) =>
  (await store.stats()).partitions.reduce((sum, { journal }) => sum + journal.postedWrites, 0);

/** Makes enough small writes for the partition to offer its intake. */
function warmUp(fs, path = '/warm') {
  for (let index = 0; index < 40; index++) fs.appendFileSync(path, 'x');
}

async function warmStore(options, folder) {
  const opened = await temporaryStore(options, folder);
  warmUp(opened.fs);
  return opened;
}

function startThread(store, source, data) {
  const code = `import { workerData, parentPort } from 'node:worker_threads';
    import { connect } from ${JSON.stringify(LIBRARY_URL)};
    const { fs } = await connect(workerData.shared); const { data } = workerData; ${source}`;
  const url = new URL(`data:text/javascript,${encodeURIComponent(code)}`);
  const thread = new Worker(url, { workerData: { shared: store.share(), data } });
  onTestFinished(() => thread.terminate());
  return thread;
}

test('every kind of read sees a write that has only just been posted', async () => {
  const { store, fs } = await warmStore();
  const bucket = await store.bucket('keys');
  const fd = fs.openSync('/log', 'w+');
  const reads = [
    (name, content) => expect(fs.readFileSync(`/keys/${name}`)).toEqual(content),
    (name, content) => expect(fs.statSync(`/keys/${name}`).size).toBe(content.length),
    (name) => expect(fs.readdirSync('/keys')).toContain(name),
    (name, content) => expect(bucket.getSync(name)).toEqual(content),
    (name) => expect(() => fs.writeFileSync(`/keys/${name}`, '', { flag: 'wx' })).toThrow(/EEXIST/),
    () => expect(() => fs.rmdirSync('/keys')).toThrow(/ENOTEMPTY/),
  ];
  for (let index = 0; index < 60; index++) {
    for (const content of [contentOf(index), contentOf(-index, 100)]) {
      fs.writeFileSync(`/keys/${index}`, content);
      reads[index % reads.length](String(index), content);
    }
    fs.writeSync(fd, contentOf(index, 500));
    expect(fs.fstatSync(fd).size).toBe(500 * (index + 1));
  }
  expect(await postedWrites(store)).toBeGreaterThan(150);
  expect(await store.check()).toMatchObject({ ok: true });
});

test('another thread sees a posted write as soon as it is told of it, and its own then comes after', async () => {
  const { store, fs } = await warmStore();
  const turn = new Int32Array(new SharedArrayBuffer(4));
  const play = (fs, turn, first) => {
    for (let count = first; count < 600; count += 2) {
      while (Atomics.load(turn, 0) !== count) Atomics.wait(turn, 0, count - 1, 100);
      if (count % 10 < 2 && fs.statSync('/ball').size !== 4 * count) throw new Error(`stale at ${count}`);
      fs.appendFileSync('/ball', String(count).padStart(4));
      Atomics.store(turn, 0, count + 1);
      Atomics.notify(turn, 0);
    }
  };
  fs.writeFileSync('/ball', '');
  const thread = startThread(store, `parentPort.postMessage(0); (${play})(fs, data, 1)`, turn);
  await once(thread, 'message');
  warmUp(fs);
  play(fs, turn, 0);
  await once(thread, 'exit');
  const expected = Array.from({ length: 600 }, (_, count) => String(count).padStart(4)).join('');
  expect(fs.readFileSync('/ball', 'utf8')).toBe(expected);
  expect(await postedWrites(store)).toBeGreaterThan(100);
});

test('a posted write overtakes neither a read on its handle nor earlier writes that were not awaited', async () => {
  const { store, fs, fsp } = await warmStore();
  const handle = await fsp.open('/file', 'w+');
  for (let round = 0; round < 20; round++) {
    const target = Buffer.alloc(5);
    const [, , { size }] = await Promise.all([
      handle.write('first', 5 * round),
      handle.read(target, 0, 5, 5 * round),
      handle.stat(),
      handle.write('later!', 5 * round),
    ]);
    expect([target.toString(), size]).toEqual(['first', 5 * round + 5]);
  }
  await handle.close();

  // These are several times what the ring holds.
  const lines = Array.from({ length: 3000 }, (_, index) => `${index}\n`);
  const log = await fsp.open('/log', 'a');
  await Promise.all(lines.map((line) => log.write(line)));
  await log.close();
  expect(fs.readFileSync('/log', 'utf8')).toBe(lines.join(''));
  expect(await postedWrites(store)).toBeGreaterThan(500);
});

test.each([false, true])('posted writes survive SIGKILL, each once (read-only first: %s)', async (readOnly) => {
  const folder = temporaryFolder();
  // The capacity sets the size of the ring, and is raised at the next open.
  const options = { partitions: smallPartitions(['a'], { capacity: '64MiB' }) };
  const raised = { partitions: smallPartitions(['a'], { capacity: '1GiB' }) };
  const script = startScript(
    folder,
    `const { fs } = await open(folder, ${JSON.stringify(options)});
    const log = fs.openSync('/log', 'a');
    for (let index = 0; index < 700; index++) {
      fs.writeFileSync('/' + index, Buffer.alloc(3000, index + ' '));
      fs.writeSync(log, index + ',');
    }
    process.kill(process.pid, 'SIGKILL');`,
  );
  expect(await script.ended).toMatchObject({ code: null, stderr: '' });
  const intake = join(folder, 'a.blade.intake');
  const left = readFileSync(intake);
  for (const reopening of readOnly ? [{ readOnly }, {}] : [raised, {}]) {
    const { store, fs } = await temporaryStore(reopening, folder);
    for (let index = 0; index < 700; index++) expect(fs.readFileSync(`/${index}`).equals(contentOf(index))).toBe(true);
    expect(fs.readFileSync('/log', 'utf8')).toBe(Array.from({ length: 700 }, (_, index) => `${index},`).join(''));
    expect(await store.check()).toMatchObject({ ok: true });
    await store.close();
    expect(existsSync(intake)).toBe(reopening.readOnly === true);
    // A power cut may bring back a file that was removed.
    writeFileSync(intake, left);
  }
});

test('a partition that fills up refuses a write at the call, and keeps every one that it acknowledged', async () => {
  const { store, fs, fsp } = await warmStore({ partitions: smallPartitions(['a'], { capacity: '16MiB' }) });
  let count = 0;
  while ((await codeOfRejection(fsp.writeFile(`/${count}`, contentOf(count, 40 * KIB)))) === 'no error') count++;
  expect(await codeOfRejection(fsp.writeFile(`/${count}`, contentOf(count, 40 * KIB)))).toBe('ENOSPC');
  expect(count).toBeGreaterThan(350);
  for (let index = 0; index < count; index++)
    expect(fs.readFileSync(`/${index}`).equals(contentOf(index, 40 * KIB))).toBe(true);
  expect(await postedWrites(store)).toBeGreaterThan(100);
});

test('a create is not posted to a directory that has been removed', async () => {
  const { store, fs } = await warmStore();
  fs.mkdirSync('/gone');
  const view = await store.view({ root: '/gone' });
  warmUp(view.fs);
  view.fs.unlinkSync('/warm');
  fs.rmdirSync('/gone');
  expect(() => view.fs.writeFileSync('/file', 'text')).toThrow(/ENOENT/);
  expect(await store.check()).toMatchObject({ ok: true });
});

test('threads that are killed while they post leave the intake to the others', async () => {
  const { store, fs } = await warmStore();
  for (let round = 0; round < 4; round++) {
    const source = `for (let count = 0; ; count++) {
      fs.writeFileSync('/' + data + '-' + count, 'text');
      if (count === 200) parentPort.postMessage(0);
    }`;
    const thread = startThread(store, source, round);
    await once(thread, 'message');
    await thread.terminate();
  }
  const posts = async () => {
    const before = await postedWrites(store);
    warmUp(fs);
    return (await postedWrites(store)) - before;
  };
  await expect.poll(posts, { timeout: 10_000, interval: 200 }).toBeGreaterThan(10);
  expect(await store.check()).toMatchObject({ ok: true });
});

test('a view with a class posts, and is charged for it', async () => {
  const { store } = await temporaryStore();
  const view = await store.view({ io: { class: 'realtime' }, name: 'log' });
  warmUp(view.fs);
  const { journal, streams } = (await store.stats()).partitions[0];
  const { requests, latency } = streams.find(({ name }) => name === 'log');
  expect(journal.postedWrites).toBeGreaterThan(0);
  expect(requests - latency.count).toBe(journal.postedWrites);
});

test('writes are posted beside a watcher, which hears of each', async () => {
  const { store, fs } = await warmStore();
  const heard = new Set();
  const watcher = fs.watch('/', (_, name) => heard.add(name));
  const before = await postedWrites(store);
  for (let index = 0; index < 50; index++) fs.writeFileSync(`/new${index}`, 'x');
  expect(await postedWrites(store)).toBeGreaterThan(before);
  await expect.poll(() => heard.size).toBe(50);
  watcher.close();
});

test('nothing is posted while two streams contend for the disk, and posting then resumes', async () => {
  const { store, fs } = await temporaryStore();
  const view = await store.view({ io: { class: 'realtime' } });
  for (let index = 0; index < 100; index++) {
    view.fs.appendFileSync('/theirs', 'x');
    fs.appendFileSync('/ours', 'x');
  }
  // A pause of this thread can look like the end of the contention, until the next write.
  const posted = await postedWrites(store);
  expect(posted).toBeLessThan(10);
  const postsAgain = () => {
    warmUp(fs);
    return postedWrites(store);
  };
  await expect.poll(postsAgain, { timeout: 20_000 }).toBeGreaterThan(posted);
});

test("a thread's clients share one descriptor, which is closed when it falls out of use", async () => {
  const { store, folder } = await warmStore();
  const descriptors = () =>
    readdirSync('/proc/self/fd').filter((fd) => {
      const link = `/proc/self/fd/${fd}`;
      return existsSync(link) && readlinkSync(link) === join(folder, 'a.blade.intake');
    }).length;
  for (let count = 0; count < 5; count++) warmUp((await store.view()).fs);
  expect(descriptors()).toBe(1);
  await expect.poll(descriptors, { timeout: 10_000, interval: 250 }).toBe(0);
});

test.each([
  ['text', (path) => writeFileSync(path, "somebody's own file")],
  ['a FIFO', (path) => execFileSync('mkfifo', [path])],
])("another file at the intake's path is left alone: %s", async (_, make) => {
  const folder = temporaryFolder();
  await (await temporaryStore(undefined, folder)).store.close();
  make(join(folder, 'a.blade.intake'));
  const { store, fs } = await warmStore(undefined, folder);
  expect([fs.statSync('/warm').size, await postedWrites(store)]).toEqual([40, 0]);
  await store.close();
  expect(existsSync(join(folder, 'a.blade.intake'))).toBe(true);
});

test('writes are still posted while a watcher is open, and it hears each', async () => {
  const { store, fs } = await warmStore();
  fs.mkdirSync('/a/b', { recursive: true });
  const fd = fs.openSync('/a/log', 'a');
  const heard = [];
  const watcher = fs.watch('/a', { recursive: true }, (type, name) => heard.push(`${type} ${name}`));
  const expected = [];
  for (let index = 0; index < 100; index++) {
    fs.writeFileSync(`/a/b/${index}`, contentOf(index));
    fs.writeSync(fd, 'line');
    expected.push(`rename b/${index}`, `change b/${index}`, 'change log');
  }
  await expect.poll(() => heard).toEqual(expected);
  watcher.close();
  expect(await postedWrites(store)).toBeGreaterThan(150);
});
