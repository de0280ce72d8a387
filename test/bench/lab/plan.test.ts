/** Experiment files: what they come to, and what is refused before anything runs. */
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { loadExperiment, secondsOfRuns, studies } from '../../../build/bench/lab/runner.js';
import { experimentJsonSchema } from '../../../build/bench/lab/shape.js';
import { spansOf } from '../../../build/bench/lab/timeline.js';
import { KIB, MIB } from '../../support.ts';
import { folderWith, keys } from './support.ts';

const load = (given, options = {}) => loadExperiment(given, options);
const two = { tenants: [keys('shop'), keys('upload')] };
const one = (more) => ({ tenants: [keys('shop', more)] });

test('every shipped study is valid, and the starter has under 45 s of runs', async () => {
  expect([...studies().keys()]).toEqual(
    expect.arrayContaining(['noisy-neighbour', 'one-partition-or-two', 'partition-scaling', 'reservations']),
  );
  for (const name of studies().keys()) expect((await load(name)).trials.length, name).toBeGreaterThan(1);
  expect(secondsOfRuns(await load('noisy-neighbour'))).toBeLessThan(45);
});

test('the shipped JSON Schema is current', () => {
  const path = join(import.meta.dirname, '../../../config/experiments/experiment.schema.json');
  expect(JSON.parse(readFileSync(path, 'utf8'))).toEqual(experimentJsonSchema());
});

test('the examples in the docs are valid', async () => {
  const page = readFileSync(join(import.meta.dirname, '../../../docs/experiments.md'), 'utf8');
  const [whole, ...additions] = [...page.matchAll(/```yaml\n(.*?)```/gs)].map(([, text]) => text);
  expect(additions.length).toBeGreaterThan(1);
  for (const addition of ['', ...additions]) {
    expect((await load(join(folderWith({ 'a.yaml': whole + addition }), 'a.yaml'))).trials).not.toEqual([]);
  }
});

test('a file may be UTF-16 with CRLF, and may spell words, times and sizes as people do', async () => {
  const text =
    'seconds: 500ms\r\ntenants:\r\n  - { name: 8, workload: Key-File, preset: YCSB-B, valueSize: 2 kib }\r\n';
  const { trials } = await load(join(folderWith({ 'a.yaml': Buffer.from(`\ufeff${text}`, 'utf16le') }), 'a.yaml'));
  const settings = { reads: 0.95, distribution: 'zipf', valueSize: { min: 2 * KIB, max: 2 * KIB } };
  expect(trials).toMatchObject([{ seconds: 0.5, tenants: [{ name: '8', workload: 'key-file', settings }] }]);
});

test('a sweep makes every combination of any fields, and leaves alone what it does not name', async () => {
  const shared = { class: 'best-effort', weight: 1 };
  const { trials } = await load({
    tenants: [keys('a.b', { io: shared }), keys('a', { io: shared })],
    setups: [{ name: 'x', cache: '8MiB' }],
    sweep: { 'tenants.a.b.io.weight': [2, 3], 'setups.*.store.partitions': [1, 4] },
  });
  const brief = ({ tenants, store }) => [
    ...tenants.map(({ io }) => io.weight),
    ...store.partitions.map(({ cache }) => cache / MIB),
  ];
  expect(trials.map(brief)).toEqual([
    [2, 1, 8],
    [3, 1, 8],
    [2, 1, 2, 2, 2, 2],
    [3, 1, 2, 2, 2, 2],
  ]);
});

test('a tenant runs between its starts and stops', () => {
  const events = [
    { at: 1, start: 'a' },
    { at: 2, stop: 'a' },
    { at: 2, stop: 'b' },
    { at: 3, start: 'a' },
  ];
  expect(['a', 'b', 'c'].map((name) => spansOf(name, events, 5))).toEqual([
    [
      [1, 2],
      [3, 5],
    ],
    [[-Infinity, 2]],
    [[-Infinity, 5]],
  ]);
});

test.each([
  [[], 'EINVAL', /must hold settings by name/],
  [{}, 'EINVAL', /a\.json: tenants is missing/],
  [{ ...two, second: 5 }, 'EINVAL', /unknown option "second" in experiment; did you mean 'seconds'/],
  [{ ...two, seconds: 0 }, 'EINVAL', /a\.json: seconds must be from 0.01/],
  [one({ valuesize: 1 }), 'EINVAL', /"valuesize" in tenants\[0\]; did you mean 'valueSize'/],
  [one({ workload: 'keyfile' }), 'EINVAL', /: tenants\[0\]\.workload must be one of 'key-file'/],
  [one({ reads: 50 }), 'EINVAL', /: tenants\[0\]\.reads must be a number from 0 to 1, not 50/],
  [one({ preset: 'f', scans: 0.1 }), 'EINVAL', /add up to more than 1: reads 0.5, scans 0.1, readModifyWrites 0.5/],
  [one({ callers: 2, callsPerSecond: 5 }), 'EINVAL', /both callers and callsPerSecond/],
  [one({ io: { class: 'reserved' } }), 'EINVAL', /tenants\[0\]\.io\.bytesPerSecond is missing/],
  [{ tenants: [keys('a'), keys('a')] }, 'EINVAL', /the name 'a' twice/],
  [{ tenants: [{ name: 'a', workload: 'module', module: 'no.js' }] }, 'ENOENT', /no\.js, and there is no such file/],
  [{ tenants: [{ name: 'a', workload: 'replay', trace: 'a.json' }] }, 'EINVAL', /a\.json is not an I\/O trace/],
  [{ ...two, setups: [{ name: 's', place: { shpo: 'p0' } }] }, 'EINVAL', /no tenant; did you mean 'shop'/],
  [
    { ...two, setups: [{ name: 's', store: { partitions: 1 }, place: { shop: 'p1' } }] },
    'EINVAL',
    /partitions are p0$/,
  ],
  [
    { ...two, setups: [{ name: 's', store: { scheduler: 'lifo' } }] },
    'EINVAL',
    /setups\[0\]\.store\.scheduler must be/,
  ],
  [{ ...two, setups: [{ name: 's', store: { shared: true } }] }, 'EINVAL', /shared is for several processes/],
  [{ ...two, setups: [{ name: 's', peer: 'files', store: {} }] }, 'EINVAL', /has a peer, and so can have no store/],
  [
    { ...two, setups: [{ name: 's', model: { profile: 'a.json' } }] },
    'EINVAL',
    /not what bladefs profile --json prints/,
  ],
  [
    { tenants: [{ name: 'a', workload: 'kfsmark' }], setups: [{ name: 's', peer: 'lmdb' }] },
    'EINVAL',
    /lmdb cannot run/,
  ],
  [{ ...two, timeline: [{ at: 5, stop: 'shop' }] }, 'EINVAL', /timeline\[0\] is at 5 s, but a run ends at 5 s/],
  [{ ...two, timeline: [{ at: 1, stop: 'shop', start: 'upload' }] }, 'EINVAL', /must have one of/],
  [{ ...two, timeline: [{ at: 0, stop: 'shop' }] }, 'EINVAL', /never lets 'shop' run/],
  [{ ...two, timeline: [{ at: 1, fail: 'p9' }] }, 'EINVAL', /'p9', which is no partition of the setup/],
  [{ ...two, timeline: [{ at: 1, recover: 'p0' }] }, 'EINVAL', /has not failed/],
  [{ ...two, sweep: { 'tenants.uplod.callers': [1] } }, 'EINVAL', /did you mean 'upload'/],
  [
    { ...two, sweep: { 'tenants.shop.callers': [1, 0] } },
    'EINVAL',
    /with tenants.shop.callers = 0: tenants\[0\].callers must/,
  ],
  [{ ...two, sweep: { '__proto__.x': [1] } }, 'EINVAL', /unknown option "__proto__"/],
  [one({ keys: 1e9, valueSize: '1MiB' }), 'ENOSPC', /needs about [\d.]+ PiB of disk, and .* is free/],
  [
    {
      ...two,
      setups: [{ name: 's', store: { partitions: 1 } }],
      sweep: { 'tenants.shop.keys': [1, 1e9], 'tenants.shop.valueSize': ['1MiB'] },
    },
    'ENOSPC',
    /keys = 1000000000/,
  ],
  [one({ keys: 1, valueSize: '1GiB', callers: 10_000 }), 'ENOMEM', /needs about [\d.]+ TiB of memory/],
  [
    { ...two, setups: [{ name: 's', store: { partitions: [{ name: 'p', path: '../../a.json' }] } }] },
    'EEXIST',
    /already exists/,
  ],
])('%j is refused, and nothing is made', async (fields, code, message) => {
  const dir = folderWith({ 'a.json': fields });
  await expect(load(join(dir, 'a.json'), { dir })).rejects.toMatchObject({
    code,
    message: expect.stringMatching(message),
  });
  expect(readdirSync(dir)).toEqual(['a.json']);
});
