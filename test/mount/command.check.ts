/** `bladefs mount` itself: what the kernel and the library see of each other's work, permissions, and its ends. */
import * as fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { scriptResult, temporaryStore } from '../support.js';
import { bladefs, inStore, isMounted, mount, newStore, run } from './mounted.js';

const NOBODY = { uid: 65534, gid: 65534 };
const shell = (folder: string, script: string, user = {}) => run('sh', ['-ec', `cd "$0"; ${script}`, folder], user);

test('programs and the library see the same files, links, modes and times', async () => {
  const store = await newStore();
  await inStore(store.dir, async (opened) => (await opened.bucket('notes')).put('greeting', 'hello'));
  const mounted = await mount(store);
  const at = (path: string) => join(store.folder, path);
  expect(fs.readFileSync(at('notes/greeting'), 'utf8')).toBe('hello');

  await shell(store.folder, 'umask 0; mkdir a b; echo one > a/é; echo two >> a/é; ln a/é b/hard; ln -s ../a/é b/soft');
  await shell(store.folder, 'echo 1 > x; ln x y; echo 2 >> x; echo 3 >> y; echo 4 >> x');
  expect(await bladefs('cat', store.dir, '/x')).toBe('1\n2\n3\n4\n');
  await shell(store.folder, 'rm x y; printf end | dd of=sparse bs=1 seek=5G');
  fs.utimesSync(at('a/é'), 1000, 2000.5);
  expect(fs.statSync(at('b/hard')).ino).toBe(fs.statSync(at('b/soft')).ino);
  expect(await shell(store.folder, 'echo kept > gone; exec 3< gone; rm gone; cat <&3')).toBe('kept\n');
  await expect(shell(store.folder, 'rmdir a')).rejects.toThrow('Directory not empty');
  await expect(shell(store.folder, 'mkfifo pipe')).rejects.toThrow('Operation not permitted');
  expect(() => fs.writeFileSync(Buffer.from(at('\xff'), 'latin1'), '')).toThrow(/EILSEQ/);
  expect(await bladefs('cat', store.dir, '/b/soft')).toBe('one\ntwo\n');
  await bladefs('backup', store.dir, at('copy'));
  await shell(store.folder, 'test -s copy/bladefs.json; rm -r copy');
  expect(await mounted.stop()).toBe(0);

  await inStore(store.dir, async ({ fs }) => {
    expect(fs.readdirSync('/')).toEqual(['a', 'b', 'notes', 'sparse']);
    expect(fs.statSync('/b/hard')).toMatchObject({ mode: 0o100666, nlink: 2, atimeMs: 1_000_000, mtimeMs: 2_000_500 });
    expect(fs.statSync('/a').mode).toBe(0o40777);
    expect(fs.statSync('/sparse').size).toBe(5 * 2 ** 30 + 3);
  });
});

test('the kernel enforces modes, and a new file belongs to the owner of its directory', async () => {
  const store = await newStore();
  const closed = await mount(store);
  await expect(run('ls', [store.folder], NOBODY)).rejects.toThrow('Permission denied');
  await closed.stop();

  await mount(store, '--allow-other');
  await shell(store.folder, 'echo s > secret; chmod 600 secret; echo p > public; mkdir home; chown 65534:65534 home');
  expect(await shell(store.folder, 'cat public', NOBODY)).toBe('p\n');
  for (const script of ['cat secret', 'echo x >> public', 'rm -f public', 'mkdir new']) {
    await expect(shell(store.folder, script, NOBODY)).rejects.toThrow('Permission denied');
  }
  await shell(store.folder, 'mkdir -m 700 home/own; echo mine > home/own/file; chmod 400 home/own/file', NOBODY);
  expect(fs.statSync(join(store.folder, 'home/own/file'))).toMatchObject({ ...NOBODY, mode: 0o100400 });
});

test('wanted QoS and placement are extended attributes', async () => {
  const store = await newStore({
    partitions: [
      { name: 'quick', tier: 'fast' },
      { name: 'vault', tier: 'safe' },
    ],
    tiers: { fast: { read: 'high', reliability: 'low' }, safe: { read: 'low', reliability: 'high' } },
  });
  const mounted = await mount(store);
  const sh = (script: string) => shell(store.folder, script);
  await sh('mkdir logs; setfattr -n user.bladefs.qos.reliability -v high logs');
  await sh('setfattr -n user.bladefs.qos.cost -v 3 logs; setfattr -n user.bladefs.qos.write -v low logs');
  await sh('setfattr -x user.bladefs.qos.write logs; echo x > logs/today');
  expect(await sh('getfattr -d logs/today')).toBe(
    '# file: logs/today\nuser.bladefs.qos.cost="3"\nuser.bladefs.qos.reliability="high"\n\n',
  );
  expect(await sh('getfattr --only-values -n user.bladefs.partition logs/today')).toBe('vault');
  await expect(sh('setfattr -n user.bladefs.qos.read -v quick logs')).rejects.toThrow('Invalid argument');
  await expect(sh('setfattr -n user.comment -v x logs')).rejects.toThrow('not supported');
  await expect(sh('getfattr -n user.bladefs.qos.write logs')).rejects.toThrow('No such attribute');
  expect(await sh('ln -s nowhere logs/link; getfattr -hd logs/link')).toBe('');
  await mounted.stop();
  expect(await inStore(store.dir, (opened) => opened.qos.get('/logs'))).toEqual({ reliability: 'high', cost: 3 });
});

test.each(['SIGINT', 'SIGHUP'] as const)('%s unmounts, with a file still open, and keeps its data', async (signal) => {
  const store = await newStore(undefined, 'a folder $(named) "oddly"');
  const mounted = await mount(store);
  const file = fs.openSync(join(store.folder, 'open'), 'w');
  fs.writeSync(file, 'written');
  expect(await mounted.stop(signal)).toBe(0);
  expect(isMounted(store.folder)).toBe(false);
  expect(() => fs.closeSync(file)).toThrow(/ENOTCONN/);
  expect(await bladefs('cat', store.dir, '/open')).toBe('written');
});

test('a read-only mount refuses changes, and ends when someone unmounts it', async () => {
  const store = await newStore();
  const mounted = await mount(store, '--read-only');
  await expect(shell(store.folder, 'touch new')).rejects.toThrow('Read-only file system');
  await run('fusermount', ['-u', store.folder]);
  expect(await mounted.exited).toBe(0);
});

test('a store that another process serves is mounted over its socket, until that process closes it', async () => {
  const store = await newStore();
  const owner = await temporaryStore({ serve: true }, store.dir);
  const mounted = await mount(store);
  await shell(store.folder, 'mkdir logs; echo shared > logs/today; setfattr -n user.bladefs.qos.read -v high logs');
  expect(owner.fs.readFileSync('/logs/today', 'utf8')).toBe('shared\n');
  expect(await owner.store.qos.get('/logs')).toEqual({ read: 'high' });
  await owner.store.close();
  expect(await mounted.exited).toBe(1);
  expect(isMounted(store.folder)).toBe(false);
});

test('another user cannot reach the socket of a served store', async () => {
  const { dir } = await newStore();
  await temporaryStore({ serve: true }, dir);
  const script = `await connect(folder).then((store) => store.close());
    process.seteuid(${NOBODY.uid});
    await connect(folder).catch(({ code }) => console.log(JSON.stringify(code)));`;
  expect(await scriptResult(dir, script)).toBe('EACCES');
});

test('a folder that cannot be mounted on is refused with the reason', async () => {
  const store = await newStore();
  await expect(bladefs('mount', store.dir, join(store.scratch, 'absent'))).rejects.toThrow('no such folder');
  await expect(bladefs('mount', store.dir, store.scratch)).rejects.toThrow('not empty');
  await mount(store);
  await expect(bladefs('mount', store.dir, store.folder)).rejects.toThrow('something is mounted there');
});
