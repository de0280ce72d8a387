/** PostgreSQL with its data on a mount. */
import { chownSync, mkdirSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { mount, newStore, problemsOf, run } from './mounted.js';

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
  await pg('initdb', '--data-checksums', '--auth=trust', '--no-sync');
  await start();
  await pg('pgbench', '--initialize', '--scale=1', '--quiet');
  expect(await pg('pgbench', '--client=4', '--transactions=100')).toContain('processed: 400/400');

  await first.stop('SIGKILL');
  process.kill(server, 'SIGQUIT');
  await expect.poll(stopped, { timeout: 20_000 }).toBe(true);

  const second = await mount(store, '--allow-other');
  await run('rm', [join(data, 'postmaster.pid')]);
  await start();
  expect(await query('select count(*) from pgbench_history')).toBe(400);
  expect(await query('select sum(abalance) from pgbench_accounts')).toBe(
    await query('select sum(delta) from pgbench_history'),
  );
  await pg('pg_ctl', 'stop');
  expect(await pg('pg_checksums', '--check')).toMatch(/Bad checksums:\s+0/);
  expect(await second.stop()).toBe(0);
  expect(await problemsOf(store.dir)).toEqual([]);
});
