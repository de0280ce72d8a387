/** What each command does. The store is served by the test, which can then look at it directly. */
import { randomBytes } from 'node:crypto';
import * as host from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { open, type Store } from 'bladefs';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { collect, smallPartitions } from '../../support.js';
import { bladefs, json, output, run } from '../run.js';

const scratch = host.mkdtempSync(join(tmpdir(), 'bladefs-cli-'));
const dir = join(scratch, 'store');
const tree = join(scratch, 'tree');
const big = randomBytes(1_500_000);
let store: Store;

beforeAll(async () => {
  store = await open(dir, { partitions: smallPartitions(['a', 'b'], { capacity: '64MiB' }), serve: true });
  host.mkdirSync(join(tree, 'sub'), { recursive: true });
  host.writeFileSync(join(tree, 'big'), big);
  host.writeFileSync(join(tree, 'sub/small'), 'small', { mode: 0o600 });
  host.symlinkSync('sub/small', join(tree, 'link'));
  host.utimesSync(join(tree, 'big'), 0, 1_700_000_000);
});
afterAll(async () => {
  await store.close();
  host.rmSync(scratch, { recursive: true });
});

function expectCopy(fs, root: string) {
  expect(fs.readFileSync(`${root}/big`).equals(big)).toBe(true);
  expect(fs.statSync(`${root}/big`).mtimeMs).toBe(1_700_000_000_000);
  expect(fs.readlinkSync(`${root}/link`)).toBe('sub/small');
  expect(fs.statSync(`${root}/link`).mode).toBe(0o100600);
}

describe('keys', () => {
  test('put keeps bytes, metadata and expiry under a condition, and get gives them back', async () => {
    const flags = ['--metadata', '{"a":1}', '--ttl', '2h'];
    const { version } = await json(['put', dir, 'blobs', 'a/../b', ...flags], { input: big });
    const head = await (await store.bucket('blobs')).head('a/../b');
    expect(head).toMatchObject({ version, metadata: { a: 1 } });
    expect(Math.round((head.expiresAtMs - head.mtimeMs) / 3_600_000)).toBe(2);
    const refused = await bladefs(['put', dir, 'blobs', 'a/../b', '--if-absent'], { input: 'other' });
    expect(refused).toMatchObject({ code: 1, stderr: expect.stringContaining('ECONFLICT') });
    const { bytes } = await bladefs(['get', dir, 'blobs', 'a/../b', '--start', '5', '--end', '1000000']);
    expect(bytes.equals(big.subarray(5, 1_000_001))).toBe(true);
  });

  test('keys lists a range, and rm goes on past a missing key', async () => {
    const bucket = await store.bucket('listed', { spread: true });
    for (const key of ['a/1', 'a/2\n', 'a/3', 'b', 'c']) await bucket.put(key, 'x');
    expect(await output(['keys', dir, 'listed', '--prefix', 'a/', '--reverse', '--limit', '2', '-0'])).toBe(
      'a/3\0a/2\n\0',
    );
    const removal = await bladefs(['rm', dir, 'listed', 'none', 'b']);
    expect(removal).toMatchObject({ code: 1, stderr: expect.stringContaining('has no key "none"') });
    expect(await json(['rm', dir, 'listed', '--prefix', 'a/'])).toEqual({ removed: 3 });
    expect(await json(['keys', dir, 'listed'])).toEqual([await bucket.head('c')]);
  });
});

describe('files', () => {
  test('mkdir pins, mv moves across partitions, stat tells, and rm wants -r for a directory', async () => {
    store.fs.mkdirSync('/on-a', { partition: 'a' });
    store.fs.writeFileSync('/on-a/file', 'text');
    await output(['mkdir', dir, '/on-b', '--partition', 'b']);
    expect(await json(['mv', dir, '/on-a/file', '/on-b'])).toEqual([{ from: '/on-a/file', to: '/on-b/file' }]);
    await store.qos.set('/on-b', { read: 'high' });
    expect(await json(['stat', dir, 'on-b'])).toMatchObject({
      path: '/on-b',
      type: 'directory',
      partition: 'b',
      qos: { read: 'high' },
    });
    expect((await bladefs(['rm', dir, '/on-b'])).stderr).toContain('add -r');
    expect(await output(['cat', dir, '/on-b/file', '/on-b/file'])).toBe('texttext');
    await output(['rm', '-rf', dir, '/on-b', '/never']);
    expect(store.fs.existsSync('/on-b')).toBe(false);
  });

  test('cp copies a tree in and out, and ls and du describe it', async () => {
    await output(['cp', '-r', dir, tree, ':/copy']);
    expectCopy(store.fs, '/copy');
    await output(['cp', '-r', dir, ':/copy', join(scratch, 'back')]);
    expectCopy(host, join(scratch, 'back'));
    expect((await bladefs(['cp', '-r', dir, ':/copy', ':/copy/sub'])).stderr).toContain('into itself');
    const long = await output(['ls', '-lRh', dir, '/copy'], { env: { TZ: 'UTC' } });
    expect(long).toMatch(/^-rw.* 1\.43 MiB {2}2023-11-14 22:13:20 {2}\/copy\/big\nlrwx.*\/copy\/link -> sub\/small\nd/);
    expect(await json(['du', '-s', dir, '/copy'])).toMatchObject([{ path: '/copy', files: 2, bytes: big.length + 5 }]);
  });

  test('a failed call is put in plain words, and the other operands still run', async () => {
    store.fs.writeFileSync('/after', 'after');
    const stderr = 'bladefs: /: illegal operation on a directory (EISDIR)\n';
    expect(await bladefs(['cat', dir, '/', '/after'])).toMatchObject({ code: 1, stdout: 'after', stderr });
    const pinned = await bladefs(['mkdir', dir, '/x', '--partition', 'c']);
    expect(pinned.stderr).toMatch(/^bladefs: \/x: the store has no partition 'c'.* \(EINVAL\)\n$/);
  });

  test('ls describes a name that is not UTF-8', async () => {
    store.fs.mkdirSync('/latin');
    store.fs.writeFileSync(Buffer.from('/latin/caf\xe9', 'latin1'), 'abc');
    expect(await json(['ls', dir, '/latin'])).toMatchObject([{ name: 'caf\ufffd', size: 3 }]);
  });
});

describe('archives', () => {
  test('a tar on standard input goes into a path, and comes out as a gzip that GNU tar reads', async () => {
    const { bytes } = await run('tar', ['-c', '-C', tree, '.']);
    expect(await json(['import', dir, '-', '/from/tar'], { input: bytes })).toMatchObject({ files: 2, links: 1 });
    const out = host.mkdtempSync(join(scratch, 'out-'));
    expect(await output(['export', dir, '/from/tar', '-o', `${out}.tgz`])).toMatch(/^Exported 2 files/);
    expect(await run('tar', ['-xzpf', `${out}.tgz`, '-C', out])).toMatchObject({ code: 0, stderr: '' });
    expectCopy(host, out);
  });

  test('a folder goes into a bucket, and comes out under the same paths', async () => {
    const imported = await bladefs(['import', dir, tree, '--bucket', 'tree', '--spread']);
    expect(imported).toMatchObject({ code: 0, stderr: expect.stringContaining('link: skipped') });
    expect((await collect((await store.bucket('tree')).list())).map(({ key }) => key)).toEqual(['big', 'sub/small']);
    const { bytes } = await bladefs(['export', dir, '--bucket', 'tree']);
    expect((await run('tar', ['-xO', 'sub/small'], { input: bytes })).stdout).toBe('small');
  });
});

describe('status', () => {
  test('df gives the space of stats()', async () => {
    const { partitions, total } = await json(['df', dir]);
    expect(partitions.map(({ name, state }) => `${name} ${state}`)).toEqual(['a ready', 'b ready']);
    expect(total.capacityBytes).toBe(128 * 2 ** 20);
    expect(total.usedBytes).toBe(partitions[0].usedBytes + partitions[1].usedBytes);
  });

  test("stats shows the serving process's streams, as metrics and again and again", async () => {
    const view = await store.view({ name: 'tenant', io: { class: 'realtime' } });
    await (await view.bucket('watched')).put('k', 'v');
    expect(await output(['stats', dir, '--prometheus'])).toMatch(/requests_total\{.*stream="tenant".*\} [1-9]/);
    const frames = (await output(['stats', dir, '--watch', '--interval', '10ms', '--count', '2'])).split(
      /\n\n(?=\d{4})/,
    );
    expect(frames[0]).toMatch(/\ntenant +realtime +[ab] +[1-9]/);
    expect(frames[1]).toMatch(/requests\/s.*\ntenant +realtime +[ab] +0 /s);
  });
});
