import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test, vi } from 'vitest';
import { fragmentsOf } from '#dist/qos/runs.js';
import { resolve } from '#dist/vfs/fs/paths.js';
import { layoutOf } from '#dist/vfs/moving/copy.js';
import { moveInode } from '#dist/vfs/moving/mover.js';
import {
  BALANCED,
  bytesOf,
  dataBytes,
  expectContent,
  expectSound,
  FAST,
  SAFE,
  tieredStore,
  tierOptions,
  whereIs,
} from '../../qos/fixtures.js';
import { codeOfRejection, collect, KIB, MIB, startScript, temporaryFolder, temporaryStore } from '../../support.js';

const NOTHING = { files: 0, bytes: 0 };
const recursive = { recursive: true };

async function fragments({ session }, path: string): Promise<number> {
  return fragmentsOf(await session.run(layoutOf(session.transport, await session.run(resolve(session, path)))));
}

/** Sends a tree round the three tiers, and gives how many files moved. */
async function tour(store, path: string, laps = 1): Promise<number> {
  let files = 0;
  for (const qos of Array.from({ length: laps }, () => [SAFE, BALANCED, FAST]).flat()) {
    await store.qos.set(path, qos, recursive);
    files += (await store.qos.migrate()).files;
  }
  return files;
}

/** Repeats each of `steps`, side by side, for as long as `work` takes. */
async function during<T>(work: Promise<T>, ...steps: Array<(turn: number) => Promise<unknown>>): Promise<T> {
  let running = true;
  const loops = steps.map(async (step) => {
    for (let turn = 0; running; turn++) await step(turn);
  });
  const ending = work.finally(() => {
    running = false;
  });
  return (await Promise.all([ending, ...loops]))[0];
}

describe('migration on request', () => {
  test('moves every kind of file with its attributes, and leaves nothing behind', async () => {
    const { store, fsp, folder } = await tieredStore();
    await fsp.mkdir('/d/sub', { qos: FAST, recursive: true });
    await store.qos.set('/d', FAST);
    const sizes = [0, 1, 1400, 1401, 4096, 256 * KIB, 256 * KIB + 1, 3 * MIB + 5];
    for (const size of sizes) await fsp.writeFile(`/d/sub/${size}`, bytesOf(size, size), { mode: 0o640 });
    const sparse = await fsp.open('/d/sparse', 'w');
    await sparse.write(bytesOf(1, 8 * KIB), 0, 8 * KIB, 2 ** 33);
    await sparse.truncate(2 ** 34);
    await sparse.close();
    await fsp.symlink('sub/1', '/d/link');
    await fsp.link('/d/sub/4096', '/other-name');
    await store.qos.set('/d', SAFE, recursive);
    const paths = ['/', '/other-name', '/d', ...(await fsp.readdir('/d', recursive)).map((name) => `/d/${name}`)];
    const attributes = (fs) => Promise.all(paths.map((path) => fs.lstat(path)));
    const before = await attributes(fsp);

    const reports = [];
    const moved = await store.qos.migrate('/', { onProgress: (progress) => reports.push(progress) });
    expect(moved).toEqual({ files: sizes.length + 1, bytes: sizes.reduce((a, b) => a + b) + 8 * KIB });
    expect(reports.at(-1)).toEqual({ ...moved, totalFiles: moved.files, totalBytes: moved.bytes });
    expect(reports.map(({ bytes }) => bytes)).toEqual(reports.map(({ bytes }) => bytes).sort((a, b) => a - b));
    expect(await store.qos.migrate()).toEqual(NOTHING);
    expect(await fragments(store, `/d/sub/${256 * KIB + 1}`)).toBe(1);
    expect(await fragments(store, `/d/sub/${3 * MIB + 5}`)).toBeLessThanOrEqual(2);
    expect(await store.session.run(inventoryOf(store, 1))).toEqual([]);
    await store.close();

    const { store: again } = await temporaryStore({}, folder);
    expect(await attributes(again.fs.promises)).toEqual(before);
    for (const path of paths.slice(1)) expect(await whereIs(again, path)).toBe('safe');
    for (const size of sizes) await expectContent(again, `/d/sub/${size}`, bytesOf(size, size));
    const tail = Buffer.concat(
      await collect(again.fs.createReadStream('/d/sparse', { start: 2 ** 33, end: 2 ** 33 + 8191 })),
    );
    expect(tail).toEqual(bytesOf(1, 8 * KIB));
    expect(await again.qos.report()).toMatchObject({ score: 0, matched: 1 });
    await expectSound(again);
  });

  test('keeps to its path, and moves out what fits worse only if the total falls', async () => {
    const { store, fsp } = await tieredStore({ fast: '8MiB' });
    const fill = async (dir: string, qos, count: number) => {
      await fsp.mkdir(dir, { qos });
      for (let i = 0; i < count; i++) await fsp.writeFile(`${dir}/${i}`, bytesOf(i, MIB));
    };
    await fill('/mild', { read: 'high' }, 7);
    await fill('/equal', SAFE, 2);
    await fill('/keen', SAFE, 2);
    await fill('/elsewhere', SAFE, 1);
    await store.qos.set('/elsewhere', BALANCED, recursive);
    await store.qos.set('/equal', { read: 'high' }, recursive);
    await store.qos.set('/keen', FAST, recursive);

    expect((await store.qos.migrate('/equal')).files).toBe(2);
    expect((await dataBytes(store)).balanced).toBe(2 * MIB);
    expect((await store.qos.migrate('/keen')).files).toBe(4);
    const places = await Promise.all(
      ['/keen/0', '/keen/1', '/equal/0', '/elsewhere/0'].map((path) => whereIs(store, path)),
    );
    expect(places).toEqual(['fast', 'fast', 'balanced', 'safe']);
    await expectSound(store);
  });

  test('stops for a signal, a throwing listener or a close, and loses nothing', async () => {
    const { store, fsp, folder } = await tieredStore();
    await fsp.mkdir('/d', { qos: FAST });
    for (let i = 0; i < 3; i++) await fsp.writeFile(`/d/${i}`, bytesOf(i, 12 * MIB));
    await store.qos.set('/d', SAFE, recursive);
    const onBytes = (act) => ({ onProgress: ({ bytes }) => bytes > 0 && act() });

    const controller = new AbortController();
    const aborted = store.qos.migrate('/', { signal: controller.signal, ...onBytes(() => controller.abort()) });
    await expect(aborted).rejects.toMatchObject({ name: 'AbortError' });
    await expect(
      store.qos.migrate(
        '/',
        onBytes(() => JSON.parse('{')),
      ),
    ).rejects.toThrow(SyntaxError);
    expect(
      await codeOfRejection(
        store.qos.migrate(
          '/',
          onBytes(() => store.close()),
        ),
      ),
    ).toBe('ECLOSED');
    await store.close();

    const { store: again } = await temporaryStore({}, folder);
    for (let i = 0; i < 3; i++) await expectContent(again, `/d/${i}`, bytesOf(i, 12 * MIB));
    expect(Object.values(await dataBytes(again)).reduce((a, b) => a + b)).toBe(36 * MIB);
    await expectSound(again);
  });

  test('survives SIGKILL', async () => {
    const folder = temporaryFolder();
    const { store, fsp } = await temporaryStore(tierOptions(), folder);
    await fsp.mkdir('/d');
    for (let i = 0; i < 40; i++) await fsp.writeFile(`/d/${i}`, bytesOf(i, i * 10 * KIB));
    await store.close();
    for (const files of [3, 20]) {
      const { child, ended } = startScript(
        folder,
        `const store = await open(folder);
        await store.qos.set('/d', ${JSON.stringify(files === 3 ? SAFE : FAST)}, { recursive: true });
        await store.qos.migrate('/', { onProgress: ({ files }) => files >= ${files} && process.kill(process.pid, 9) });`,
      );
      await ended;
      expect(child.signalCode).toBe('SIGKILL');
    }
    const { store: again } = await temporaryStore({}, folder);
    for (let i = 0; i < 40; i++) await expectContent(again, `/d/${i}`, bytesOf(i, i * 10 * KIB));
    await expectSound(again);
  });
});

function* inventoryOf({ session }, partition: number) {
  const answer = session.transport.send(partition, 'inventory', { afterIno: 0, limit: 100 });
  yield answer;
  return answer.result();
}

describe('a move is safe', () => {
  test('under writers, which overwrite, append, truncate and rename', async () => {
    const { store, fsp, fs } = await tieredStore();
    await fsp.mkdir('/d', { qos: FAST });
    const database = bytesOf(1, 3 * MIB);
    const parts = [];
    let [shrinking, name] = [Buffer.alloc(0), 0];
    await fsp.writeFile('/d/database', database);
    await fsp.writeFile('/d/name-0', 'renamed');
    const [pages, log, other] = [
      await fsp.open('/d/database', 'r+'),
      await fsp.open('/d/log', 'a'),
      await fsp.open('/d/s', 'w'),
    ];
    const moved = await during(
      tour(store, '/d', 2),
      async (turn) => {
        const at = (turn * 77_777) % (database.length - 5000);
        bytesOf(turn, 5000).copy(database, at);
        if (turn % 8 === 0) fs.writeSync(pages.fd, database, at, 5000, at);
        else await pages.write(database, at, 5000, at);
      },
      (turn) => log.write(parts[parts.push(bytesOf(turn, 700)) - 1]),
      async (turn) => {
        const size = (turn * 131_071) % 600_000;
        shrinking = Buffer.concat([shrinking], size);
        await other.truncate(size);
        await other.write(shrinking.fill(turn % 255, size >> 1), size >> 1, size - (size >> 1), size >> 1);
        await expectContent(store, '/d/s', shrinking);
      },
      () => fsp.rename(`/d/name-${name}`, `/d/name-${++name}`),
    );
    expect(moved).toBeGreaterThanOrEqual(18);
    await Promise.all([pages.close(), log.close(), other.close()]);
    await expectContent(store, '/d/database', database);
    await expectContent(store, '/d/log', Buffer.concat(parts));
    expect(await fsp.readFile(`/d/name-${name}`, 'utf8')).toBe('renamed');
    expect(await whereIs(store, '/d/database')).toBe('fast');
    await expectSound(store);
  });

  test('for a bucket in use: values, versions, metadata and expiry', async () => {
    const { store } = await tieredStore();
    const bucket = await store.bucket('b', { qos: FAST, spread: 2 });
    const kept = await bucket.put('kept', bytesOf(1, MIB), { metadata: { a: 1 } });
    const stream = bucket.createReadStream('kept');
    await once(stream, 'readable');
    const written = new Map();
    await during(
      tour(store, '/b'),
      ...[0, 1, 2].map((writer) => async (turn) => {
        const key = `${writer}-${turn % 5}`;
        const last = written.get(key);
        expect(await bucket.get(key)).toEqual(last?.value);
        const value = bytesOf(turn, (turn * 997) % 3000);
        const { version } = await bucket.put(key, value, { ifVersion: last?.version, durability: 'written' });
        expect(version).toBeGreaterThan(last?.version ?? 0);
        written.set(key, { value, version });
      }),
      (turn) => bucket.put(`brief-${turn}`, bytesOf(turn, 8 * KIB), { ttlMs: 1 + (turn % 40) }),
    );
    expect(await bucket.head('kept')).toMatchObject({ version: kept.version, metadata: { a: 1 } });
    await bucket.clear({ prefix: 'k' });
    expect(Buffer.concat(await collect(stream)).equals(bytesOf(1, MIB))).toBe(true);
    for (const key of written.keys()) await bucket.delete(key);
    await vi.waitFor(async () => expect(await dataBytes(store)).toEqual({ balanced: 0, fast: 0, safe: 0 }), 10_000);
    await expectSound(store);
  });

  test('for a file that is open, comes back, and is deleted: it lives until it is closed', async () => {
    const { store, fsp } = await tieredStore();
    await fsp.mkdir('/d', { qos: FAST });
    await fsp.writeFile('/d/f', bytesOf(1, MIB));
    const handle = await fsp.open('/d/f');
    expect(await tour(store, '/d')).toBe(3);
    await store.qos.set('/d/f', SAFE);
    await store.qos.migrate();
    await fsp.unlink('/d/f');
    expect((await dataBytes(store)).safe).toBe(MIB);
    expect((await handle.readFile()).equals(bytesOf(1, MIB))).toBe(true);
    await handle.close();
    await vi.waitFor(async () => expect(await dataBytes(store)).toEqual({ balanced: 0, fast: 0, safe: 0 }), 10_000);
  });

  test('for fsync through a handle that has not heard of it', async () => {
    const { store, fsp } = await tieredStore();
    await fsp.mkdir('/d', { qos: FAST });
    const handle = await fsp.open('/d/f', 'w');
    await store.qos.set('/d/f', SAFE);
    await store.qos.migrate();
    const syncs = async () => (await store.stats()).partitions[2].device.syncs;
    const before = await syncs();
    await fsp.appendFile('/d/f', 'x');
    await handle.sync();
    expect(await syncs()).toBeGreaterThan(before);
    await handle.close();
  });

  test('for a file that changes at every step of its copy, which copies only the changes again', async () => {
    const { store, fs } = await tieredStore();
    const { session } = store;
    const content = bytesOf(1, 4 * MIB);
    fs.writeFileSync('/f', content);
    const fd = fs.openSync('/f', 'r+');
    const node = await session.run(resolve(session, '/f'));
    const link = await session.run(session.transport.branch({}));
    let copiedBytes = 0;
    function* onPiece(bytes: number) {
      copiedBytes += bytes;
      yield* session.files.write({ ...node }, 100, content.fill(copiedBytes % 251, 100, 200).subarray(100, 200));
    }
    const gently = session.run(moveInode(link, node, 1, { onPiece, gentle: { maxEntries: 0 } }));
    expect(await codeOfRejection(gently)).toBe('EBUSY');
    copiedBytes = 0;
    await session.run(moveInode(link, node, 1, { onPiece }));
    link.close();
    expect(copiedBytes).toBe(4 * MIB + 2 * 4 * KIB);
    expect(await whereIs(store, '/f')).toBe('fast');
    expect(fs.readFileSync(fd).equals(content)).toBe(true);
  });
});

describe('migration when idle', () => {
  async function misplaced(more = {}) {
    const opened = await tieredStore({}, more);
    await opened.fsp.mkdir('/d', { qos: FAST });
    await opened.fsp.writeFile('/d/f', bytesOf(1, MIB));
    await opened.store.qos.set('/d', SAFE, recursive);
    return opened;
  }

  test('waits for the users to go, is off when manual, and then leaves the store alone', async () => {
    const [{ store, fsp }, manual] = await Promise.all([misplaced({ migration: 'idle' }), misplaced()]);
    await during(sleep(1300), () => fsp.writeFile('/busy', 'x').then(() => sleep(5)));
    expect(await whereIs(store, '/d/f')).toBe('fast');
    await vi.waitFor(async () => expect(await dataOn(store)).toEqual([0, 0, MIB]), 20_000);
    await expectContent(store, '/d/f', bytesOf(1, MIB));
    expect(await whereIs(manual.store, '/d/f')).toBe('fast');
  });

  test('lets a finished program exit, in the midst of a file too', async () => {
    const options = tierOptions({}, { migration: 'idle' });
    options.partitions[2].model = 'hdd';
    const { store, fsp, folder } = await temporaryStore(options);
    await fsp.mkdir('/d', { qos: FAST });
    await fsp.writeFile('/d/f', bytesOf(1, 48 * MIB));
    await store.qos.set('/d/f', SAFE);
    await store.close();
    const { code } = await startScript(
      folder,
      `const store = await open(folder);
      while ((await store.stats()).partitions[2].space.usedBytes < 2 ** 20) await new Promise((go) => setTimeout(go, 10));`,
    ).ended;
    expect(code).toBe(0);
    const { store: again } = await temporaryStore({ migration: 'manual' }, folder);
    expect(await dataBytes(again)).toEqual({ balanced: 0, fast: 48 * MIB, safe: 0 });
  });
});

/** Asking for stats does not count as using the store. */
async function dataOn(store): Promise<number[]> {
  return (await store.stats()).partitions.map(({ space }) => space.usedBytes - space.indexBytes);
}

test('defrag makes a scattered file contiguous in place, under an open handle', async () => {
  const { store, fsp } = await temporaryStore();
  const content = bytesOf(1, MIB);
  await fsp.writeFile('/whole', content);
  const handle = await fsp.open('/scattered', 'w+');
  for (let block = 0; block < 256; block++) {
    const at = ((block * 37) % 256) * 4 * KIB;
    await handle.write(content, at, 4 * KIB, at);
  }
  const before = await handle.stat();
  expect(await fragments(store, '/scattered')).toBeGreaterThan(100);
  await store.qos.defrag('/whole');
  expect(await store.qos.defrag()).toEqual({ files: 1, bytes: MIB });
  expect(await fragments(store, '/scattered')).toBe(1);
  expect(await store.qos.defrag()).toEqual(NOTHING);
  expect(await handle.stat()).toEqual(before);
  expect((await handle.readFile()).equals(content)).toBe(true);
  await handle.close();
  expect(await dataBytes(store)).toEqual({ a: 2 * MIB });
  await expectSound(store);
});
