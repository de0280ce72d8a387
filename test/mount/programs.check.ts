/** Unmodified programs on a mount. Each verifies its own data, after a remount where it can. */
import { chownSync, mkdirSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { CHECKOUT, mount, newStore, problemsOf, run } from './mounted.js';

test('fio reads back what it wrote in order, at random and through mmap', async () => {
  const store = await newStore();
  const jobs = [
    '--name=sequential --rw=write --bs=1m --size=64m',
    '--name=random --rw=randwrite --bs=4k --size=8m --fsync=64 --numjobs=2',
    '--name=unaligned --rw=randwrite --bsrange=1000-70000 --bs_unaligned --size=8m',
    '--name=mapped --rw=randwrite --bs=16k --size=8m --ioengine=mmap',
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
    for (const job of results) expect(job.read.io_bytes).toBeGreaterThan(7 << 20);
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
    ...'-t 4 -n 250 -s 10240 -S 1 -D 4 -N 50 -k'.split(' '),
  ];
  await run('env', ['-C', store.folder, 'fs_mark', ...flags]);
  const sizes = await run('find', [store.folder, '-type', 'f', '-printf', '%s\n']);
  expect(sizes).toBe('10240\n'.repeat(1000));
  expect(await mounted.stop()).toBe(0);
  expect(await problemsOf(store.dir)).toEqual([]);
});

test('git clones, commits and repacks, and fsck passes after a remount', async () => {
  const store = await newStore();
  const identity = ['-c', 'user.name=test', '-c', 'user.email=test@example.com'];
  const git = (folder: string, ...args: string[]) => run('git', ['-C', folder, ...identity, ...args]);
  const [origin, clone] = [join(store.scratch, 'origin'), join(store.folder, 'clone')];
  await git(store.scratch, 'init', 'origin');
  await run('cp', ['-r', join(CHECKOUT, 'src'), join(CHECKOUT, 'test'), origin]);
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

test('PostgreSQL runs pgbench, and loses no commit when the mount is killed under it', async () => {
  const store = await newStore();
  const bin = `/usr/lib/postgresql/${Math.max(...readdirSync('/usr/lib/postgresql').map(Number))}/bin`;
  const [uid, gid] = await Promise.all(['-u', '-g'].map(async (id) => Number(await run('id', [id, 'postgres']))));
  const [data, sockets] = [join(store.folder, 'pg'), join(store.scratch, 'sockets')];
  const env = { PGDATA: data, PGHOST: sockets, PGDATABASE: 'postgres', LC_ALL: 'C' };
  const pg = (program: string, ...args: string[]) => run(join(bin, program), args, { uid, gid, env });
  const query = async (sql: string) => Number(await pg('psql', '-Atc', sql));
  const ownedFolder = (folder: string) => {
    mkdirSync(folder, 0o700);
    chownSync(folder, uid, gid);
  };
  // The server removes its socket as it ends.
  const stopped = () => readdirSync(sockets).every((name) => name === 'log');
  let server = 0;
  const start = async () => {
    await pg('pg_ctl', 'start', '-l', join(sockets, 'log'), '-o', `-k ${sockets} -c listen_addresses=`);
    server = Number.parseInt(readFileSync(join(data, 'postmaster.pid'), 'utf8'), 10);
  };
  onTestFinished(() => {
    if (server && !stopped()) process.kill(server, 'SIGQUIT');
  });

  const first = await mount(store, '--allow-other');
  ownedFolder(data);
  ownedFolder(sockets);
  await pg('initdb', '--data-checksums', '--auth=trust');
  await start();
  await pg('pgbench', '--initialize', '--scale=1', '--quiet');
  expect(await pg('pgbench', '--client=4', '--transactions=250')).toContain('processed: 1000/1000');

  await first.stop('SIGKILL');
  process.kill(server, 'SIGQUIT');
  await expect.poll(stopped, { timeout: 20_000 }).toBe(true);

  const second = await mount(store, '--allow-other');
  await run('rm', [join(data, 'postmaster.pid')]);
  await start();
  expect(await query('select count(*) from pgbench_history')).toBe(1000);
  expect(await query('select sum(abalance) from pgbench_accounts')).toBe(
    await query('select sum(delta) from pgbench_history'),
  );
  await pg('pg_ctl', 'stop');
  expect(await pg('pg_checksums', '--check')).toMatch(/Bad checksums:\s+0/);
  expect(await second.stop()).toBe(0);
  expect(await problemsOf(store.dir)).toEqual([]);
});
