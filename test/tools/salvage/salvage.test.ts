import { randomBytes } from 'node:crypto';
import { existsSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { salvage } from '#dist/tools/salvage/salvage.js';
import { bladefs } from '../../cli/run.js';
import { fingerprintOf, flipWhere } from '../../device/damage.js';
import { codeOfRejection, KIB, smallPartitions, startScript, temporaryFolder, temporaryStore } from '../../support.js';

const TWO = { partitions: smallPartitions(['a', 'b']) };
const MANY = Array.from({ length: 300 }, (_, index) => `entry-${String(index).padStart(3, '0')}-${'x'.repeat(60)}`);
const large = randomBytes(600 * KIB);

async function makeStore() {
  const { store, folder, fsp } = await temporaryStore(TWO);
  await fsp.mkdir('/one', { partition: 'a' });
  await fsp.mkdir('/two/many', { partition: 'b', recursive: true });
  await fsp.writeFile('/one/large', large, { mode: 0o640 });
  await fsp.utimes('/one/large', 1000, 2000);
  await fsp.link('/one/large', '/two/many/link');
  await fsp.symlink('../one/large', '/two/symlink');
  const sparse = await fsp.open('/one/sparse', 'w');
  await sparse.write('end', 2 ** 33);
  await sparse.close();
  await Promise.all(MANY.map((name) => fsp.writeFile(`/two/many/${name}`, `holds ${name.toUpperCase()}`)));
  const bucket = await store.bucket('keys', { spread: true });
  await bucket.put('a/b', 'value', { metadata: { type: 'text' } });
  await store.close();
  return folder;
}

/** Salvages, and requires that the original is untouched and the copy sound. */
async function salvaged(folder) {
  const before = fingerprintOf(folder);
  const target = join(temporaryFolder(), 'new');
  const report = await salvage(folder, target);
  expect(fingerprintOf(folder)).toEqual(before);
  const opened = await temporaryStore({}, target);
  expect((await opened.store.check()).problems).toEqual([]);
  return { ...opened, report };
}

async function contentsUnder(fsp, path) {
  const names = await fsp.readdir(path).catch(() => []);
  return Promise.all(names.filter((name) => name !== 'link').map((name) => fsp.readFile(`${path}/${name}`, 'utf8')));
}

test('a sound store is copied with its links, holes, attributes, pins and buckets', async () => {
  const { store, fsp, report } = await salvaged(await makeStore());
  expect(report).toMatchObject({ files: 304, directories: 6, losses: [] });
  expect((await fsp.readFile('/two/symlink')).equals(large)).toBe(true);
  const { ino } = await fsp.stat('/one/large');
  expect(await fsp.stat('/two/many/link')).toMatchObject({ ino, nlink: 2, mode: 0o100640, mtimeMs: 2_000_000 });
  expect(await fsp.stat('/one/sparse')).toMatchObject({ size: 2 ** 33 + 3, blocks: 8 });
  await fsp.writeFile('/two/many/new', '');
  expect(await store.locate('/two/many/new')).toEqual({ partition: 'b' });
  expect(await (await store.bucket('keys', { spread: true })).head('a/b')).toMatchObject({
    metadata: { type: 'text' },
  });
});

test('a file with a bad block loses its name, and the rest of it is kept', async () => {
  const folder = await makeStore();
  flipWhere(join(folder, 'a.blade'), large.subarray(300 * KIB, 301 * KIB));
  const { fsp, report } = await salvaged(folder);
  expect(report.losses.map(({ path }) => path)).toEqual(['/one/large', '/two/many/link']);
  expect(await codeOfRejection(fsp.stat('/one/large'))).toBe('ENOENT');
  const expected = Buffer.from(large).fill(0, 300 * KIB, 304 * KIB);
  expect((await fsp.readFile(report.losses[0].savedAs)).equals(expected)).toBe(true);
});

test('files whose names were in a lost page go to /lost+found', async () => {
  const folder = await makeStore();
  flipWhere(join(folder, 'b.blade'), MANY[150]);
  const { fsp, report } = await salvaged(folder);
  const [named, nameless] = [await contentsUnder(fsp, '/two/many'), await contentsUnder(fsp, '/lost+found')];
  expect(nameless).toContain(`holds ${MANY[150].toUpperCase()}`);
  expect(named.length).toBeGreaterThan(240);
  expect(new Set([...named, ...nameless]).size).toBe(MANY.length);
  expect(report.losses[0].message).toMatch(/^partition 'b': the index page/);
});

test('files whose inodes were in a lost page are named in the report', async () => {
  const folder = await makeStore();
  flipWhere(join(folder, 'b.blade'), MANY[150].toUpperCase());
  const { fsp, report } = await salvaged(folder);
  const lost = report.losses.flatMap(({ path }) => path ?? []);
  expect(lost).toContain(`/two/many/${MANY[150]}`);
  expect((await contentsUnder(fsp, '/two/many')).length + lost.length).toBe(MANY.length);
});

test("without the root's partition, the trees on the others are rescued whole", async () => {
  const folder = await makeStore();
  rmSync(join(folder, 'a.blade'));
  const { fsp, report } = await salvaged(folder);
  expect(report.losses[0].message).toMatch(/^nothing of partition 'a' can be read: .*a\.blade/);
  const paths = await fsp.readdir('/lost+found', { recursive: true });
  expect(paths.filter((path) => MANY.includes(path.split('/').at(-1)))).toHaveLength(MANY.length);
});

test('without the manifest, the devices in the folder are read', async () => {
  const folder = await makeStore();
  writeFileSync(join(folder, 'bladefs.json'), '{ "blade');
  const { report } = await salvaged(folder);
  expect(report).toMatchObject({ files: 304, losses: [{ message: expect.stringContaining('manifest') }] });
});

test('a damaged journal, which no open accepts, is replayed up to the damage', async () => {
  const folder = temporaryFolder();
  await startScript(
    folder,
    `const bucket = await (await open(folder, ${JSON.stringify(TWO)})).bucket('keys', { partition: 'b' });
     for (const key of ['first', 'second', 'third']) await bucket.put(key, Buffer.alloc(5000, key + ' value'));
     process.kill(process.pid, 'SIGKILL');`,
  ).ended;
  flipWhere(join(folder, 'b.blade'), 'second value');
  expect((await bladefs(['check', folder])).stdout).toContain('of the journal was synced, and is now damaged');
  const { fsp, report } = await salvaged(folder);
  expect(await fsp.readdir('/keys')).toEqual(['first']);
  expect(report.losses).toEqual([{ message: expect.stringContaining('the journal is damaged') }]);
});

test('the command reports losses, and refuses a target that is in use or inside the original', async () => {
  const folder = await makeStore();
  const spare = temporaryFolder();
  flipWhere(join(folder, 'a.blade'), large.subarray(0, KIB));
  const { code, stdout } = await bladefs(['salvage', folder, join(spare, 'new')]);
  expect(code).toBe(1);
  expect(stdout).toMatch(/^\/one\/large: 1 of its 150 blocks cannot be read; the rest is in \/lost\+found\//);
  expect(await codeOfRejection(salvage(folder, join(spare, 'new')))).toBe('EEXIST');
  symlinkSync(folder, join(spare, 'alias'));
  expect(await codeOfRejection(salvage(folder, join(spare, 'alias/inner')))).toBe('EINVAL');
  expect(existsSync(join(folder, 'inner'))).toBe(false);
});
