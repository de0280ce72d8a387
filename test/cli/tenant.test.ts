import { expect, test } from 'vitest';
import { temporaryStore } from '../support.ts';
import { bladefs } from './run.ts';

test('tenant sets, shows and removes, on a served store and on a closed one', async () => {
  const { store, folder } = await temporaryStore({ partitions: 1, serve: true });
  const tenant = (verb, ...args) => bladefs(['tenant', verb, folder, ...args]);
  await tenant(
    'set',
    'acme',
    '--bytes',
    '1 MiB',
    '--files',
    '9',
    '--weight',
    '2.5',
    '--max-calls-per-second',
    '500',
    '--qos',
    'read=high',
  );
  (await store.tenant('acme')).fs.writeFileSync('/f', 'hello');
  await store.close();
  const { stdout } = await tenant('set', 'acme', '--files', 'none', '--class', 'Idle', '--json');
  expect(JSON.parse(stdout)).toEqual({
    name: 'acme',
    path: '/.tenants/acme',
    quota: { bytes: 2 ** 20 },
    io: { class: 'idle', maxCallsPerSecond: 500 },
    qos: { read: 'high' },
    usage: { bytes: 5, files: 1 },
  });
  expect((await tenant('ls')).stdout).toMatch(/^acme +5 B +1(\.0)? MiB +1 +- +idle +- +500\/s +-$/m);
  expect((await tenant('rm', 'acme', 'nobody')).stderr).toMatch(/no tenant "nobody"/);
  expect((await tenant('get', 'acme')).stderr).toMatch(/no tenant "acme"/);
});
