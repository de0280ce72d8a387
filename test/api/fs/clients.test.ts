/** Views, which are confined to their root, and worker threads, which have rings of their own. */
import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { expect, onTestFinished, test } from 'vitest';
import { LIBRARY_URL, MIB, smallPartitions, temporaryStore } from '../../support.js';
import { codeOf, sharedStore } from './support.js';

const TWO = { partitions: smallPartitions(['a', 'b'], { capacity: '64MiB' }) };

const shared = sharedStore(TWO.partitions);

async function storeWithJail() {
  const { store, fs } = shared;
  fs.mkdirSync('/outside/jail/inner', { recursive: true });
  for (const dir of ['', '/outside']) fs.writeFileSync(`${dir}/secret`, 'outside');
  fs.writeFileSync('/outside/jail/secret', 'inside');
  return { store, fs, jail: await store.view({ root: '/outside/jail' }) };
}

/** Runs the body of an async function in a thread, with `fs`, `data` and `parentPort` in scope. */
function inThread(handle, body, data) {
  const source = `
    const { parentPort, workerData: { url, shared, data } } = require('node:worker_threads');
    import(url).then(async ({ connect }) => {
      const { fs } = await connect(shared);
      ${body}
    });`;
  const worker = new Worker(source, { eval: true, workerData: { url: LIBRARY_URL, shared: handle, data } });
  onTestFinished(() => worker.terminate());
  return worker;
}

test('neither `..` nor a symlink leads out of a view', async () => {
  const { fs, jail } = await storeWithJail();
  fs.symlinkSync('/secret', '/outside/jail/absolute');
  fs.symlinkSync('../../../secret', '/outside/jail/inner/relative');
  fs.symlinkSync('../..', '/outside/jail/inner/up');
  const paths = [
    '/../secret',
    '../../secret',
    '/inner/../../secret',
    '/absolute',
    '/inner/relative',
    '/inner/up/../secret',
  ];
  for (const path of paths) {
    expect(jail.fs.readFileSync(path, 'utf8')).toBe('inside');
    expect(jail.fs.realpathSync.native(path)).toBe('/secret');
  }
  expect(codeOf(() => jail.fs.readFileSync('/%2E%2E/secret'))).toBe('ENOENT');
  jail.fs.writeFileSync('/inner/up/../made', '');
  jail.fs.renameSync('/made', '../../renamed');
  expect(codeOf(() => jail.fs.rmSync('/..', { recursive: true }))).toBe('ENOTEMPTY');
  expect(fs.readdirSync('/outside')).toEqual(['jail', 'secret']);
  expect(fs.existsSync('/outside/jail/renamed')).toBe(true);
});

test('a directory renamed out of a view during a walk gives no way out', async () => {
  const { store, fs, jail } = await storeWithJail();
  const mover = inThread(
    store.share(),
    `for (let round = 0; round < 50; round++) {
       fs.renameSync('/outside/jail/inner', '/outside/inner');
       fs.renameSync('/outside/inner', '/outside/jail/inner');
     }
     fs.writeFileSync('/done', '');`,
  );
  const seen = new Set();
  const exited = once(mover, 'exit');
  while (!fs.existsSync('/done')) {
    seen.add(await jail.fs.promises.readFile('/inner/../secret', 'utf8').catch((error) => error.code));
  }
  await exited;
  expect([...seen].sort()).toEqual(['ENOENT', 'inside']);
});

test('a view never sees what a directory held only while it was outside', async () => {
  const { store, fs, jail } = await storeWithJail();
  fs.mkdirSync('/outside/jail/inner/deep');
  const { session } = jail;
  const { ask, cached } = session.names;
  // Each walk is overtaken just at its last step: the directory leaves, gains the file, loses it, and returns.
  let overtaken = 0;
  session.names.cached = function (dir, name) {
    if (name !== 'secret' || overtaken++ > 0) return cached.call(this, dir, name);
    fs.renameSync('/outside/jail/inner', '/outside/inner');
    fs.renameSync('/secret', '/outside/inner/deep/secret');
    const entry = session.runSync(ask.call(this, dir, name));
    fs.renameSync('/outside/inner/deep/secret', '/secret');
    fs.renameSync('/outside/inner', '/outside/jail/inner');
    return entry;
  };
  const calls = [
    () => jail.fs.openSync('/inner/deep/secret'),
    () => jail.fs.linkSync('/inner/deep/secret', '/stolen'),
    () => jail.fs.chmodSync('/inner/deep/secret', 0),
  ];
  for (const call of calls) {
    overtaken = 0;
    expect(codeOf(call)).toBe('ENOENT');
    expect(overtaken).toBeGreaterThan(1);
  }
  expect(await store.check()).toMatchObject({ ok: true });
});

test('a view follows its root through a rename', async () => {
  const { fs, jail } = await storeWithJail();
  fs.renameSync('/outside/jail', '/elsewhere');
  expect(jail.fs.readFileSync('/../secret', 'utf8')).toBe('inside');
});

test('a thread makes sync calls in a shared view while the main thread never yields', async () => {
  const { fs, jail } = await storeWithJail();
  const finished = new Int32Array(new SharedArrayBuffer(4));
  const worker = inThread(
    jail.share(),
    `for (let index = 0; index < 100; index++) fs.writeFileSync('/inner/' + index, fs.readFileSync('/../secret'));
     Atomics.store(data, 0, 1);
     Atomics.notify(data, 0);`,
    finished,
  );
  expect(Atomics.wait(finished, 0, 0, 30_000)).not.toBe('timed-out');
  await once(worker, 'exit');
  expect(fs.readdirSync('/outside/jail/inner')).toHaveLength(100);
  expect(fs.readFileSync('/outside/jail/inner/99', 'utf8')).toBe('inside');
});

test('a client that dies, or a view that closes, frees its handles', async () => {
  const { store, fs } = await temporaryStore(TWO);
  const freeMib = () => (fs.statfsSync('/').bavail * 4096) / MIB;
  const before = freeMib();
  const worker = inThread(
    store.share(),
    `fs.writeSync(fs.openSync('/held', 'w'), Buffer.alloc(${8 * MIB}, 1));
     parentPort.postMessage('holding');
     setInterval(() => {}, 1000);`,
  );
  await once(worker, 'message');
  const view = await store.view({});
  view.fs.writeSync(view.fs.openSync('/viewed', 'w'), Buffer.alloc(8 * MIB, 1));
  fs.unlinkSync('/held');
  fs.unlinkSync('/viewed');
  expect(freeMib()).toBeLessThan(before - 15);
  await view.close();
  await expect.poll(freeMib, { timeout: 15_000 }).toBeGreaterThan(before - 9);
  await worker.terminate();
  await expect.poll(freeMib, { timeout: 15_000 }).toBeGreaterThan(before - 1);
});

test('a watcher hears a thread that works in a view below it', async () => {
  const { fs, jail } = await storeWithJail();
  const heard = [];
  fs.watch('/', { recursive: true }, (type, name) => heard.push(`${type} ${name}`));
  await once(inThread(jail.share(), `fs.mkdirSync('/inner/made');`), 'exit');
  await expect.poll(() => heard).toEqual(['rename outside/jail/inner/made']);
});

test('threads that move directories and files among partitions lose none and make no cycle', async () => {
  const { store, fs } = shared;
  const names = ['a0', 'b1', 'a2', 'b3'];
  for (const name of names) {
    fs.mkdirSync(`/${name}`, { partition: name[0] });
    fs.writeFileSync(`/${name}/${name}.txt`, name);
  }
  const body = `
    const pick = (list) => list[(data.seed = (data.seed * 48271) % 2147483647) % list.length];
    const codes = new Set();
    for (let moved = 0; moved < data.moves; ) {
      const paths = fs.readdirSync('/', { recursive: true });
      const [from, into] = [pick(paths), pick(['', ...paths.filter((path) => !path.endsWith('.txt'))])];
      try {
        if (from !== undefined) fs.renameSync(from, into + '/' + from.split('/').at(-1));
        moved++;
      } catch (error) {
        codes.add(error.code);
      }
    }
    parentPort.postMessage([...codes]);`;
  const moves = Number(process.env.BLADEFS_MOVES ?? 60);
  const threads = [1, 2, 3].map((seed) => once(inThread(store.share(), body, { seed, moves }), 'message'));
  for (const code of (await Promise.all(threads)).flat(2)) expect(['EINVAL', 'ENOENT']).toContain(code);
  const found = fs.readdirSync('/', { recursive: true }).map((path) => path.split('/').at(-1));
  expect(found.sort()).toEqual(names.flatMap((name) => [name, `${name}.txt`]).sort());
  expect(await store.check()).toMatchObject({ ok: true });
});

test("a client's next call sees what another did to a directory that it has walked through", async () => {
  const { store, fs } = shared;
  const { fs: other } = await store.view({});
  for (const partition of ['a', 'b']) fs.mkdirSync(`/${partition}`, { partition });
  const changes = [
    () => other.renameSync('/a/dir', '/a/moved'),
    () => other.renameSync('/a/dir', '/b/moved'),
    () => other.rmSync('/a/dir', { recursive: true }),
  ];
  for (const change of changes) {
    fs.mkdirSync('/a/dir');
    fs.writeFileSync('/a/dir/file', '');
    expect(fs.existsSync('/a/dir/file')).toBe(true);
    change();
    expect(fs.existsSync('/a/dir/file')).toBe(false);
    expect(fs.existsSync('/a/dir')).toBe(false);
  }
  fs.writeFileSync('/b/before', '');
  await store.qos.set('/b', { read: 'high' });
  fs.writeFileSync('/b/after', '');
  expect(await store.qos.get('/b/after')).toEqual({ read: 'high' });
});

test('twenty busy clients do not starve a quiet one', async () => {
  const { store, fsp } = await temporaryStore();
  const views = await Promise.all(Array.from({ length: 20 }, () => store.view({})));
  const counts = views.map(() => 0);
  let isDone = false;
  const write = async ({ fs }, index, caller) => {
    for (; !isDone; counts[index]++) await fs.promises.writeFile(`/${index}.${caller}`, Buffer.alloc(16_384));
  };
  const busy = views.flatMap((view, index) => [0, 1, 2, 3].map((caller) => write(view, index, caller)));
  const rounds = 20;
  for (let round = 0; round < rounds; round++) await fsp.writeFile('/quiet', String(round));
  isDone = true;
  await Promise.all(busy);
  // The quiet client waits for about one turn of each of the others' four callers, and none of those is left out.
  expect(Math.max(...counts)).toBeLessThan(rounds * 4 * 4);
  expect(Math.min(...counts)).toBeGreaterThan(4);
});
