/** Backups of stores in use, and other ways in which a store's files get copied or moved. */
import { randomBytes } from 'node:crypto';
import * as host from 'node:fs';
import { join } from 'node:path';
import { connect, open } from 'bladefs';
import { describe, expect, test } from 'vitest';
import { bladefs } from '../../cli/run.js';
import {
  codeOfRejection,
  KIB,
  MIB,
  smallPartitions,
  startScript,
  temporaryFolder,
  temporaryStore,
} from '../../support.js';

const NAMES = ['a', 'b', 'c'];
const FILES = 6;
const newPath = () => join(temporaryFolder(), 'copy');
const contentOf = (name: string) => Buffer.alloc(9 * KIB, name);
const opened = async (dir: string, options = {}) => (await temporaryStore(options, dir)).store;

/** Keeps renaming files between partitions, counting on each in turn, and overwriting a large file, until stopped. */
async function busyStore() {
  const partitions = smallPartitions(NAMES).map((partition, i) => ({
    ...partition,
    journal: ['metadata', 'data', 'none'][i],
  }));
  const { store, folder, fsp } = await temporaryStore({ partitions });
  for (const name of NAMES) {
    await fsp.mkdir(`/${name}`, { partition: name });
    await fsp.writeFile(`/${name}/count`, '0');
  }
  for (let file = 0; file < FILES; file++) await fsp.writeFile(`/a/f${file}`, contentOf(`f${file}`));
  const bucket = await store.bucket('large');
  await bucket.put('value', Buffer.alloc(MIB));
  const progress = { counted: 0, stopped: false };
  const repeat = async (step: (round: number) => Promise<unknown>) => {
    for (let round = 1; !progress.stopped; round++) await step(round);
  };
  const loops = [
    ...Array.from({ length: FILES }, (_, file) =>
      repeat((round) => fsp.rename(`/${NAMES[(round - 1) % 3]}/f${file}`, `/${NAMES[round % 3]}/f${file}`)),
    ),
    repeat(async (round) => {
      for (const name of NAMES) await fsp.writeFile(`/${name}/count`, `${round}`);
      progress.counted = round;
    }),
    repeat((round) => bucket.put('value', Buffer.alloc(MIB, round))),
  ];
  const stop = () => {
    progress.stopped = true;
    return Promise.all(loops);
  };
  return { store, folder, progress, stop };
}

function expectEachFileOnce({ fs }): void {
  const paths = NAMES.flatMap((dir) => fs.readdirSync(`/${dir}`).map((name) => [dir, name]));
  const files = paths.filter(([, name]) => name !== 'count');
  expect(files.map(([, name]) => name).sort()).toEqual(Array.from({ length: FILES }, (_, file) => `f${file}`));
  for (const [dir, name] of files) expect(fs.readFileSync(`/${dir}/${name}`).equals(contentOf(name))).toBe(true);
}

function damage(path: string, content: Buffer): void {
  const bytes = host.readFileSync(path);
  bytes[bytes.lastIndexOf(content)] ^= 1;
  host.writeFileSync(path, bytes);
}

describe('a backup', () => {
  test('during writes and renames across partitions checks clean, and shows one instant', async () => {
    const { store, progress, stop } = await busyStore();
    const takeOne = async () => {
      const [dir, before] = [newPath(), progress.counted];
      await store.backup(dir);
      return { dir, before };
    };
    const copies = [];
    for (let round = 0; round < 2; round++) copies.push(...(await Promise.all([takeOne(), takeOne()])));
    await stop();
    for (const [index, { dir, before }] of copies.entries()) {
      const copy = await opened(dir, { readOnly: index % 2 === 0 });
      expect((await copy.check()).problems).toEqual([]);
      expectEachFileOnce(copy);
      const [a, b, c] = NAMES.map((name) => Number(copy.fs.readFileSync(`/${name}/count`)));
      expect(a >= b && b >= c && c >= a - 1 && c >= before, `${a} ${b} ${c} after ${before}`).toBe(true);
      const value = await (await copy.bucket('large')).get('value');
      expect(value.equals(Buffer.alloc(MIB, value[0]))).toBe(true);
      await copy.close();
    }
    expect((await store.check()).problems).toEqual([]);
  });

  test('keeps what is overwritten and deleted while it is copied', async () => {
    const { store, fs } = await temporaryStore();
    const [dir, content] = [newPath(), randomBytes(6 * MIB)];
    fs.writeFileSync('/file', content);
    const seen = [];
    const onProgress = (progress) => {
      if (seen.push(progress) > 1) return;
      for (let round = 0; round < 8; round++) fs.writeFileSync('/file', Buffer.alloc(6 * MIB), { flush: true });
      fs.unlinkSync('/file');
    };
    const { bytes } = await store.backup(dir, { onProgress });
    expect([seen[0], seen.at(-1)]).toEqual([0, bytes].map((done) => ({ bytes: done, totalBytes: bytes })));
    expect((await opened(dir)).fs.readFileSync('/file').equals(content)).toBe(true);
  });

  test('of devices at custom paths opens by itself, never touches them, and reads past a bad copy of a mirror', async () => {
    const [folder, disks, dir, content] = [temporaryFolder(), temporaryFolder(), newPath(), randomBytes(100 * KIB)];
    const [path, mirror] = [join(disks, 'one'), join(disks, 'two')];
    const options = { partitions: smallPartitions(['a'], { path, mirror }) };
    const original = await opened(folder, options);
    original.fs.writeFileSync('/file', content);
    await original.close();
    damage(path, content.subarray(0, 4 * KIB));
    damage(mirror, content.subarray(4 * KIB, 8 * KIB));
    const devices = () => Buffer.concat([path, mirror].map((file) => host.readFileSync(file)));
    const before = devices();

    expect(await bladefs(['backup', folder, dir])).toMatchObject({ code: 0, stderr: '' });
    expect(host.readdirSync(dir)).toEqual(['a.blade', 'bladefs.json']);
    expect(await codeOfRejection(open(dir, options))).toBe('EINVAL');
    const copy = await opened(dir);
    expect(copy.fs.readFileSync('/file').equals(content)).toBe(true);
    copy.fs.writeFileSync('/file', 'changed');
    await copy.close();
    await open(dir, { partitions: [{ name: 'a', mirror }] }).then((store) => store.close(), String);
    expect(devices().equals(before)).toBe(true);
  });

  test('of a crashed store has what its journal had, and gives out no version twice', async () => {
    const [folder, dir] = [temporaryFolder(), newPath()];
    const script = `await (await (await open(folder, { partitions: 1 })).bucket('keys')).put('key', 'x'.repeat(9000));
      process.kill(process.pid, 'SIGKILL');`;
    await startScript(folder, script).ended;
    const reader = await opened(folder, { readOnly: true });
    await reader.backup(dir);
    const bucket = await (await opened(dir)).bucket('keys');
    expect(String(await bucket.get('key'))).toBe('x'.repeat(9000));
    const { version } = await bucket.head('key');
    expect((await bucket.put('key', 'y')).version).toBeGreaterThan(version + 1000);
  });

  test("of a served store is made by its owner, with progress and abort, at the caller's path", async () => {
    const { folder, fs } = await temporaryStore({ partitions: smallPartitions(['a']), serve: true });
    fs.writeFileSync('/file', randomBytes(16 * MIB));
    const cwd = temporaryFolder();
    const { stdout } = await bladefs(['backup', folder, 'nested/copy', '--json'], { cwd });
    expect(JSON.parse(stdout).bytes).toBeGreaterThan(16 * MIB);
    expect((await opened(join(cwd, 'nested/copy'))).fs.statSync('/file').size).toBe(16 * MIB);

    const [client, controller, dir] = [await connect(folder), new AbortController(), newPath()];
    const aborted = client.backup(dir, { signal: controller.signal, onProgress: () => controller.abort('enough') });
    await expect(aborted).rejects.toMatchObject({ name: 'AbortError', code: 'ABORT_ERR', cause: 'enough' });
    expect(host.existsSync(dir)).toBe(false);
    expect(await codeOfRejection(client.backup(dir, { singal: 1 }))).toBe('EINVAL');
    expect(await codeOfRejection(client.backup(dir, { signal: () => {} }))).toBe('EINVAL');
  });
});

describe('a backup that fails', () => {
  test('refuses a folder in use, and leaves it as it was', async () => {
    const { store, folder } = await temporaryStore();
    const before = host.readdirSync(folder);
    expect(await codeOfRejection(store.backup(folder))).toBe('ENOTEMPTY');
    expect(await codeOfRejection(store.backup(join(folder, 'a.blade')))).toBe('ENOTDIR');
    expect(await codeOfRejection(store.backup(''))).toBe('EINVAL');
    expect(host.readdirSync(folder)).toEqual(before);
  });

  test('names damage, and passes none on', async () => {
    const [{ store, folder, fs }, dir, content] = [await temporaryStore(), newPath(), randomBytes(100 * KIB)];
    fs.writeFileSync('/file', content);
    await store.close();
    damage(join(folder, 'a.blade'), content.subarray(8 * KIB, 12 * KIB));
    const failure = (await opened(folder)).backup(join(dir, 'deep'));
    await expect(failure).rejects.toMatchObject({
      code: 'ECORRUPT',
      message: expect.stringContaining("partition 'a'"),
    });
    expect(host.existsSync(dir)).toBe(false);
  });

  test('gives way to writes that need its space', async () => {
    const { store, fs } = await temporaryStore({ partitions: smallPartitions(['a'], { capacity: '16MiB' }) });
    const write = () => fs.writeFileSync('/file', Buffer.alloc(9 * MIB));
    write();
    await expect(store.backup(newPath(), { onProgress: write })).rejects.toThrow('needed the space');
    expect(fs.statSync('/file').size).toBe(9 * MIB);
  });

  test('ends when the store closes; cut off, it does not open as a store', async () => {
    const [{ store, folder }, dir] = [await temporaryStore(), newPath()];
    expect(await codeOfRejection(store.backup(dir, { onProgress: () => void store.close() }))).toBe('ECLOSED');
    expect(host.existsSync(dir)).toBe(false);
    await store.close();
    const script = `(await open(folder)).backup(${JSON.stringify(dir)}, { onProgress: () => process.kill(process.pid, 'SIGKILL') });`;
    await startScript(folder, script).ended;
    await expect(open(dir)).rejects.toThrow('a backup that was never finished');
  });
});

describe("a store's files", () => {
  test('can be moved with their folder', async () => {
    const { store, folder, fs } = await temporaryStore({ partitions: smallPartitions(['a'], { mirror: 'a.mirror' }) });
    fs.writeFileSync('/file', 'kept');
    await store.close();
    const dir = newPath();
    host.renameSync(folder, dir);
    expect((await opened(dir)).fs.readFileSync('/file', 'utf8')).toBe('kept');
    expect(host.existsSync(folder)).toBe(false);
  });

  test('copied one by one during writes are consistent, or the mismatch is named', async () => {
    const { folder, progress, stop } = await busyStore();
    const copies = [newPath(), newPath(), newPath()];
    for (const dir of copies) {
      host.mkdirSync(dir);
      for (const name of host.readdirSync(folder)) {
        const { counted } = progress;
        await expect.poll(() => progress.counted, { timeout: 20_000, interval: 5 }).toBeGreaterThan(counted);
        await host.promises.copyFile(join(folder, name), join(dir, name));
      }
    }
    await stop();
    for (const dir of copies) {
      const copy = await opened(dir).catch((error) => error);
      if (copy instanceof Error) {
        expect(copy).toMatchObject({ code: 'ECORRUPT', message: expect.stringMatching(/partition '[abc]'/) });
        continue;
      }
      const { problems } = await copy.check();
      if (problems.length === 0) expectEachFileOnce(copy);
      for (const { partition } of problems) expect(NAMES).toContain(partition);
    }
  });
});
