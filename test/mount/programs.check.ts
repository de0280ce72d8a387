/** Unmodified programs on a mount. Each verifies its own data, after a remount where it can. */
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { CHECKOUT, mount, newStore, problemsOf, run } from './mounted.js';

test('fio reads back what it wrote in order, at random and through mmap', async () => {
  const store = await newStore();
  const jobs = [
    '--name=sequential --rw=write --bs=1m --size=16m',
    '--name=random --rw=randwrite --bs=4k --size=2m --fsync=64 --numjobs=2',
    '--name=unaligned --rw=randwrite --bsrange=1000-70000 --bs_unaligned --size=2m',
    '--name=mapped --rw=randwrite --bs=16k --size=2m --ioengine=mmap',
  ].flatMap((job) => job.split(' '));
  const fio = async (...flags: string[]) => {
    const common = [
      '--verify=crc32c',
      '--verify_fatal=1',
      '--verify_state_save=0',
      '--fallocate=truncate',
      '--output-format=json',
    ];
    return JSON.parse(await run('fio', [`--directory=${store.folder}`, ...common, ...flags, ...jobs])).jobs;
  };

  for (const flags of [[], ['--verify_only']]) {
    const mounted = await mount(store);
    const results = await fio(...flags);
    expect(results.map((job) => job.error)).toEqual([0, 0, 0, 0, 0]);
    for (const job of results) expect(job.read.io_bytes).toBeGreaterThan(0.95 * 2 ** 21);
    expect(await mounted.stop()).toBe(0);
  }
  expect(await problemsOf(store.dir)).toEqual([]);
});

test('fs_mark creates and syncs files from four processes', async () => {
  const store = await newStore();
  const mounted = await mount(store);
  // fs_mark takes only short paths.
  const flags = [
    '-d',
    'marks',
    '-l',
    join(store.scratch, 'log'),
    ...'-t 4 -n 100 -s 10240 -S 1 -D 4 -N 25 -k'.split(' '),
  ];
  await run('env', ['-C', store.folder, 'fs_mark', ...flags]);
  const sizes = await run('find', [store.folder, '-type', 'f', '-printf', '%s\n']);
  expect(sizes).toBe('10240\n'.repeat(400));
  expect(await mounted.stop()).toBe(0);
  expect(await problemsOf(store.dir)).toEqual([]);
});

test('git clones, commits and repacks, and fsck passes after a remount', async () => {
  const store = await newStore();
  const identity = ['-c', 'user.name=test', '-c', 'user.email=test@example.com'];
  const git = (folder: string, ...args: string[]) => run('git', ['-C', folder, ...identity, ...args]);
  const [origin, clone] = [join(store.scratch, 'origin'), join(store.folder, 'clone')];
  await git(store.scratch, 'init', 'origin');
  await run('cp', ['-r', join(CHECKOUT, 'src'), origin]);
  await git(origin, 'add', '.');
  await git(origin, 'commit', '-m', 'Add the sources');

  const first = await mount(store);
  await git(store.scratch, 'clone', `file://${origin}`, clone);
  await git(clone, 'mv', 'src', 'moved');
  await git(clone, 'commit', '-m', 'Move the sources');
  await git(clone, 'gc');
  expect(await first.stop()).toBe(0);

  const second = await mount(store);
  await git(clone, 'fsck', '--full', '--strict');
  expect(await git(clone, 'status', '--porcelain')).toBe('');
  await run('diff', ['-r', join(origin, 'src'), join(clone, 'moved')]);
  expect(await second.stop()).toBe(0);
  expect(await problemsOf(store.dir)).toEqual([]);
});
