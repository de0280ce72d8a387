/** One tree over several partitions: placement, work across partitions, and buckets seen as directories. */
import { expect, test } from 'vitest';
import { MIB, smallPartitions, startScript, temporaryFolder, temporaryStore } from '../../support.js';
import { randomSource } from './random-calls.js';
import { codeOf, sharedStore } from './support.js';

const THREE = { partitions: smallPartitions(['a', 'b', 'c']) };

const shared = sharedStore(THREE.partitions);

async function homes(store, paths) {
  return Promise.all(paths.map(async (path) => (await store.locate(path)).partition));
}

test('directories under the root go round-robin, and what is below them stays with them', async () => {
  const { store, fs } = shared;
  const tops = ['/0', '/1', '/2', '/3', '/4', '/5'];
  for (const top of tops) {
    fs.mkdirSync(`${top}/sub`, { recursive: true });
    fs.writeFileSync(`${top}/sub/file`, top);
  }
  const placed = await homes(store, tops);
  expect(placed.toSorted()).toEqual(['a', 'a', 'b', 'b', 'c', 'c']);
  expect(
    await homes(
      store,
      tops.map((top) => `${top}/sub/file`),
    ),
  ).toEqual(placed);
});

test('a pin is inherited, can be overridden below, and never spills', async () => {
  const partitions = [...smallPartitions(['a']), ...smallPartitions(['small'], { capacity: '16MiB' })];
  const { store, fs, fsp } = await temporaryStore({ partitions });
  await fsp.mkdir('/top/pinned', { recursive: true, partition: 'small' });
  fs.mkdirSync('/top/pinned/child');
  fs.mkdirSync('/top/pinned/other', { partition: 'a' });
  fs.writeFileSync('/top/pinned/child/file', 'x');
  fs.writeFileSync('/top/pinned/other/file', 'x');
  expect(await homes(store, ['/top/pinned/child/file', '/top/pinned/other/file'])).toEqual(['small', 'a']);
  await expect(fsp.writeFile('/top/pinned/large', Buffer.alloc(20 * MIB, 1))).rejects.toMatchObject({ code: 'ENOSPC' });
});

test('an exclusive partition takes only what is pinned to it', async () => {
  const partitions = [...smallPartitions(['a', 'b']), ...smallPartitions(['own'], { exclusive: true })];
  const { store, fs } = await temporaryStore({ partitions });
  const tops = ['/0', '/1', '/2', '/3', '/4', '/5'];
  for (const top of tops) fs.mkdirSync(top);
  fs.mkdirSync('/tenant', { partition: 'own' });
  expect(await homes(store, tops)).not.toContain('own');
  expect(await homes(store, ['/tenant'])).toEqual(['own']);
});

test('mkdir names a bad pin or QoS, and makes nothing', async () => {
  const { fs } = await temporaryStore();
  expect(() => fs.mkdirSync('/dir', { partition: 'nowhere' })).toThrow(/nowhere/);
  expect(() => fs.mkdirSync('/x/y/dir', { partition: 'nowhere', recursive: true })).toThrow(/nowhere/);
  expect(() => fs.mkdirSync('/dir', { qos: { read: 'extreme' } })).toThrow(/qos\.read/);
  expect(fs.readdirSync('/')).toEqual([]);
});

test('rename, link and remove cross partitions, and keep the inode', async () => {
  const { store, fs, folder } = await temporaryStore(THREE);
  for (const partition of ['a', 'b', 'c']) fs.mkdirSync(`/${partition}`, { partition });
  fs.mkdirSync('/a/dir');
  fs.writeFileSync('/a/dir/file', 'moved');
  fs.writeFileSync('/c/victim', 'replaced');
  const { ino } = fs.statSync('/a/dir/file');
  const victim = fs.openSync('/c/victim');
  fs.renameSync('/a/dir', '/b/dir');
  fs.linkSync('/b/dir/file', '/b/link');
  fs.renameSync('/b/link', '/c/victim');
  expect(fs.readFileSync(victim, 'utf8')).toBe('replaced');
  expect(fs.statSync('/c/victim')).toMatchObject({ ino, nlink: 2 });
  expect(['/a', '/b'].map((path) => fs.statSync(path).nlink)).toEqual([2, 3]);
  expect(codeOf(() => fs.rmdirSync('/b/dir'))).toBe('ENOTEMPTY');
  fs.rmSync('/b', { recursive: true });
  await store.close();

  const again = await temporaryStore(THREE, folder);
  expect(again.fs.readdirSync('/', { recursive: true }).sort()).toEqual(['a', 'c', 'c/victim']);
  expect(again.fs.statSync('/c/victim')).toMatchObject({ ino, nlink: 1, size: 5 });
  expect(await again.store.check()).toMatchObject({ ok: true });
});

test('after SIGKILL among renames and links across partitions, each is whole or absent', async () => {
  const folder = temporaryFolder();
  const { child, output, ended } = startScript(
    folder,
    `const { fs } = await open(folder, ${JSON.stringify(THREE)});
    for (const partition of 'abc') fs.mkdirSync(partition, { partition });
    for (let file = 0; file < 8; file++) fs.writeFileSync('a/' + file, String(file));
    for (let file = 0; file < 8; file++) move(file);
    async function move(file) {
      for (let turn = 0; ; turn++) {
        await fs.promises.rename('abc'[turn % 3] + '/' + file, 'abc'[(turn + 1) % 3] + '/' + file);
        await fs.promises.link('abc'[(turn + 1) % 3] + '/' + file, 'c/link' + file);
        await fs.promises.unlink('c/link' + file);
        process.stdout.write('.');
      }
    }`,
  );
  await expect.poll(() => output.stdout.length, { timeout: 60_000, interval: 5 }).toBeGreaterThan(30);
  child.kill('SIGKILL');
  expect((await ended).stderr).toBe('');
  const { store, fs } = await temporaryStore(THREE, folder);
  for (let file = 0; file < 8; file++) {
    const paths = [...'abc'].map((dir) => `${dir}/${file}`).filter(fs.existsSync);
    expect(paths.map((path) => fs.readFileSync(path, 'utf8'))).toEqual([String(file)]);
    expect(fs.statSync(paths[0]).nlink).toBe(fs.existsSync(`c/link${file}`) ? 2 : 1);
  }
  expect(await store.check()).toMatchObject({ ok: true });
});

test('concurrent directory renames never make a cycle', async () => {
  const { store, fs, fsp } = shared;
  const { pick } = randomSource(7);
  const names = ['a', 'b', 'c', 'a2', 'b2'];
  for (const name of names) fs.mkdirSync(`/${name}`, { partition: name[0] });
  const nameOf = (path) => path.split('/').at(-1);
  let moved = 0;
  for (let round = 0; round < 60; round++) {
    const paths = fs.readdirSync('/', { recursive: true }).map((path) => `/${path}`);
    expect(paths.map(nameOf).sort()).toEqual(names.toSorted());
    const [one, two, three] = [pick(paths), pick(paths), pick(paths)];
    const moves = [
      [one, two],
      [two, one],
      [two, three],
      [three, one],
      [pick(paths), ''],
    ];
    const results = await Promise.allSettled(moves.map(([from, into]) => fsp.rename(from, `${into}/${nameOf(from)}`)));
    for (const { reason } of results) expect([undefined, 'EINVAL', 'ENOENT']).toContain(reason?.code);
    moved += results.filter(({ status }) => status === 'fulfilled').length;
  }
  expect(moved).toBeGreaterThan(60);
  expect(await store.check()).toMatchObject({ ok: true });
});

test.each([false, true])('bucket.path opens every key (spread: %s)', async (spread) => {
  const { store, fs } = shared;
  const bucket = await store.bucket('keys', spread ? { spread } : {});
  const keys = ['a', 'a/b', '.', '..', 'a\0', '%', '%2F', '%252F', '/', 'é/ü', '/'.repeat(1024), 'k'.repeat(1024)];
  for (const key of keys) await bucket.put(key, `value of ${key}`);
  for (const key of keys) expect(fs.readFileSync(bucket.path(key), 'utf8')).toBe(`value of ${key}`);
  const listed = fs.readdirSync('/keys', { recursive: true, withFileTypes: true }).filter((entry) => entry.isFile());
  expect(listed.map((entry) => `${entry.parentPath}/${entry.name}`).sort()).toEqual(
    keys.map((key) => bucket.path(key)).sort(),
  );

  const long = `${'x/'.repeat(300)}new`;
  fs.writeFileSync(bucket.path(long), 'from fs');
  fs.renameSync(bucket.path('/'.repeat(1024)), bucket.path('a/b'));
  fs.unlinkSync(bucket.path('..'));
  expect(String(await bucket.get(long))).toBe('from fs');
  expect(String(await bucket.get('a/b'))).toBe(`value of ${'/'.repeat(1024)}`);
  expect(await bucket.get('..')).toBeUndefined();
  expect(codeOf(() => fs.writeFileSync(`/${'k'.repeat(256)}`, ''))).toBe('ENAMETOOLONG');
  expect(codeOf(() => fs.writeFileSync(`/keys/${'k'.repeat(1025)}`, ''))).toBe('ENAMETOOLONG');
  fs.rmSync('/keys', { recursive: true });
  expect(fs.readdirSync('/')).toEqual([]);
});
