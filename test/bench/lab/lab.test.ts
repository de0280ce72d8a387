/** Experiments from end to end, on real stores. They count and compare; none depends on how fast the machine is. */
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { experiment } from '../../../build/bench/lab/lab.js';
import { json } from '../../cli/run.ts';
import { smallPartitions, temporaryFolder, temporaryStore } from '../../support.ts';
import { BRIEF, folderWith, keys, SMALL_STORE } from './support.ts';

async function run(fields, files = {}) {
  const [folder, dir] = [
    folderWith({ ...files, 'a.json': { ...BRIEF, setups: [SMALL_STORE], ...fields } }),
    temporaryFolder(),
  ];
  const result = await experiment(join(folder, 'a.json'), { dir });
  expect(readdirSync(dir)).toEqual([]);
  return { ...result, folder };
}

const ownModule = (name, more = {}) => ({ name, workload: 'module', module: 'own.mjs', ...more });

test('each tenant runs alone and together on each setup, on a thread of its own and in its place', async () => {
  const own = `import { appendFileSync } from 'node:fs';
    import { threadId } from 'node:worker_threads';
    export default async ({ fs, root, view, options }) => {
      await fs.promises.writeFile(root + '/file', 'x');
      const where = view ? (await view.locate('/file')).partition : 'host';
      const note = (text) => appendFileSync(new URL('notes', import.meta.url), text + '\\n');
      note([options.name, where, threadId].join(' '));
      return { call: async () => (await fs.promises.readFile(root + '/file')).length, close: () => note('closed') };
    };`;
  const tenants = [
    ownModule('a', { options: { name: 'a' } }),
    ownModule('b', { options: { name: 'b' }, callsPerSecond: 200 }),
  ];
  const store = { partitions: smallPartitions(['p0', 'p1']), scheduler: 'fifo' };
  const setups = [
    { name: 'two', store, place: { a: 'p1', b: 'p0' } },
    { name: 'plain', peer: 'files' },
  ];
  const result = await run({ seconds: 0.3, tenants, setups }, { 'own.mjs': own });

  const notes = readFileSync(join(result.folder, 'notes'), 'utf8').trim().split('\n');
  expect(notes.map((note) => note.replace(/ \d+$/, '')).join()).toBe(
    'a p1,b p0,closed,closed,a host,b host,closed,closed',
  );
  expect(new Set(notes).size).toBe(5);
  expect(result.setups.map(({ name, tenants }) => [name, ...tenants.map((each) => each.name)]).join()).toBe(
    'two,a,b,plain,a,b',
  );
  for (const { alone, together, slowdown } of result.setups.flatMap((setup) => setup.tenants)) {
    expect(slowdown).toBe(together.meanMs / alone.meanMs);
    for (const { callsPerSecond, bytesPerSecond, p50Ms, p99Ms, maxMs } of [alone, together]) {
      expect(bytesPerSecond).toBe(callsPerSecond);
      expect(p50Ms > 0 && p50Ms <= p99Ms && p99Ms <= maxMs).toBe(true);
    }
  }
});

test('every built-in workload runs on a store and on plain files', async () => {
  const { store, fsp } = await temporaryStore();
  const recording = await store.trace();
  await fsp.writeFile('/a', Buffer.alloc(300_000), { flush: true });
  const tenants = [
    ...['a', 'd', 'e', 'f'].map((preset) => keys(preset, { preset, callers: 2, valueSize: { min: 10, max: 5000 } })),
    { name: 'kfsmark', workload: 'kfsmark', files: 1, fileSize: '8KiB', requestSize: '4KiB', callers: 2 },
    { name: 'many', workload: 'make-many-files', filesPerDirectory: 1 },
    { name: 'write', workload: 'sequential', fileSize: '64KiB', requestSize: '16KiB', syncEvery: '32KiB' },
    { name: 'read', workload: 'sequential', mode: 'random-read', fileSize: '64KiB', requestSize: 1000 },
    { name: 'tpcw', workload: 'tpcw', items: 50, customers: 50, callsPerSecond: 100 },
    { name: 'tpch', workload: 'tpch', orders: 200, sqliteCache: '16KiB' },
    { name: 'replay', workload: 'replay', trace: 'trace.json', speed: 0.5 },
  ];
  const setups = [SMALL_STORE, { name: 'plain', peer: 'files' }];
  const result = await run({ seconds: 0.5, alone: false, tenants, setups }, { 'trace.json': await recording.stop() });
  expect(result.failures).toEqual([]);
  expect(result.setups.map((setup) => setup.tenants.length)).toEqual([11, 11]);
  for (const { name, together } of result.setups.flatMap((setup) => setup.tenants)) {
    expect(together, name).toMatchObject({ errors: {}, meanMs: expect.toSatisfy((ms) => ms > 0) });
  }
});

test('a timeline starts and stops a tenant, and fails one partition and brings it back', async () => {
  const { setups } = await run({
    seconds: 1.5,
    alone: false,
    tenants: [
      keys('late', { callsPerSecond: 100 }),
      keys('hit', { reads: 0 }),
      keys('spared', { callsPerSecond: 100 }),
    ],
    setups: [
      {
        name: 's',
        store: { partitions: smallPartitions(['p0', 'p1']) },
        place: { late: 'p0', hit: 'p1', spared: 'p0' },
      },
    ],
    timeline: [
      { at: 0.5, start: 'late' },
      { at: 1, stop: 'late' },
      { at: 0.1, fail: 'p1' },
      { at: 0.7, recover: 'p1' },
    ],
  });
  const [late, hit, spared] = setups[0].tenants.map(({ together }) => together);
  const busy = late.overTime.filter(({ callsPerSecond }) => callsPerSecond > 0).map(({ seconds }) => seconds);
  expect(busy[0] > 0.5 && busy.at(-1) < 1).toBe(true);
  expect(Object.keys(hit.errors)).toEqual(['EIO']);
  expect(spared.errors).toEqual({});
  expect(setups[0].timeline[0]).toEqual({ at: 0.1, event: 'p1 fails' });
});

test("a timeline changes a tenant's class while it runs", async () => {
  const own = `export default ({ view }) => async () => {
    const { partitions } = await view.stats();
    return Number(partitions[0].streams.some(({ io }) => io.class === 'idle'));
  }`;
  const fields = {
    seconds: 1,
    alone: false,
    tenants: [ownModule('a')],
    timeline: [{ at: 0.3, tenant: 'a', io: { class: 'idle' } }],
  };
  const { overTime } = (await run(fields, { 'own.mjs': own })).setups[0].tenants[0].together;
  const wasIdle = overTime.filter(({ bytesPerSecond }) => bytesPerSecond > 0).map(({ seconds }) => seconds);
  expect(wasIdle[0]).toBeGreaterThan(0.29);
});

test('a setup can model the disk that bladefs profile measured', async () => {
  const model = { readBytesPerSecond: '1GiB', accessMs: 1, syncMs: 30 };
  const { store, folder } = await temporaryStore({ partitions: smallPartitions(['a'], { model }) });
  await store.close();
  const files = { 'disk.json': await json(['profile', folder]) };
  const setups = [{ ...SMALL_STORE, model: { profile: 'disk.json' } }];
  const {
    settings,
    setups: [setup],
  } = await run({ tenants: [keys('a', { reads: 0 })], setups }, files);
  expect(settings.setups[0].model).toEqual(files['disk.json'].disks[0].profile);
  expect(setup.modelled).toBe(true);
  // A busy machine can only make it slower.
  expect(setup.tenants[0].together.meanMs).toBeGreaterThan(29);
});

test('a setup that fails is reported beside the others, and a device elsewhere is removed', async () => {
  const elsewhere = temporaryFolder();
  const setups = [
    { ...SMALL_STORE, name: 'refused', io: { a: { class: 'reserved', bytesPerSecond: '1TiB' } } },
    { name: 'fine', store: { partitions: smallPartitions(['p'], { path: join(elsewhere, 'p.blade') }) } },
  ];
  const result = await run({ tenants: [keys('a')], setups, rounds: 2 });
  expect(result.failures).toMatchObject([{ setup: 'refused', code: 'EADMISSION' }]);
  expect(result.setups).toMatchObject([{ name: 'fine', tenants: [{ together: { rounds: [{}, {}] } }] }]);
  expect(result.interrupted).toBeUndefined();
  expect(readdirSync(elsewhere)).toEqual([]);
});

test.each([
  ['export default 1', /default export of .*own\.mjs must be a function/],
  ['export default () => () => { throw new Error("a slip") }', /tenant 'a': a slip/],
  ['export default ({ fs }) => () => fs.promises.stat("/missing")', /every call failed.*ENOENT/],
  ['export default () => () => process.exit(3)', /tenant 'a': .*3/],
])('the module %j ends the experiment with its cause', async (source, message) => {
  await expect(run({ tenants: [ownModule('a')] }, { 'own.mjs': source })).rejects.toThrow(message);
});
