import { execFile } from 'node:child_process';
import { pbkdf2 } from 'node:crypto';
import { existsSync, mkdtempSync, readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { Run } from '../../build/bench/harness/run.js';
import { loadScenario } from '../../build/bench/harness/scenario.js';

const ROOT = join(import.meta.dirname, '../..');
const TINY_FS = ['fs', '--only', 'x64', '--rounds', '1', '--set', 'files=40', '--set', 'seconds=0.01'];

let directory: string;
beforeEach(() => {
  directory = mkdtempSync(join(tmpdir(), 'bladefs-bench-'));
});
afterEach(() => rmSync(directory, { recursive: true, force: true }));

function node(script: string, ...words: string[]) {
  return new Promise((resolve) => {
    execFile(process.execPath, [join(ROOT, 'build/bench', script), ...words], (error, stdout, stderr) =>
      resolve({ status: error?.code ?? 0, stdout, stderr }),
    );
  });
}

const bench = (...words: string[]) => node('main.js', ...words, '--out', directory);
const newRun = (only = []) => new Run({ rounds: 3, scratch: directory, only, without: [] });

test('rounds are interleaved, each starts with another contender, and the median is reported', async () => {
  const order = [];
  const trial = (name, values) => (_, round) => {
    order.push(name);
    return values[round];
  };
  const figures = await newRun().compare('cell', { a: trial('a', [9, 1, 2]), b: trial('b', [5, 6, 4]) });
  expect(order.join('')).toBe('abbaab');
  expect(figures.a).toEqual({ median: 2, min: 1, max: 9, samples: [9, 1, 2] });
  expect(figures.b.median).toBe(5);
});

test('a turn begins only once the work that the one before left on another thread has ended', async () => {
  let jobs = 0;
  const leaves = () => {
    pbkdf2('text', 'salt', 500_000, 32, 'sha256', () => jobs--);
    return ++jobs;
  };
  const figures = await newRun().compare('cell', { leaves, follows: () => jobs });
  expect(figures.leaves.samples).toEqual([1, 1, 1]);
  expect(figures.follows.samples).toEqual([0, 0, 0]);
});

test('a target is met only within its bounds, and never by a figure that is not a number', () => {
  const run = newRun();
  for (const value of [0.9, 1, 2, 2.1, Number.NaN]) run.target({ name: '', value, unit: '', atLeast: 1, atMost: 2 });
  expect(run.targets.map(({ met }) => met)).toEqual([false, true, true, false, false]);
});

test('cells are picked by whole parts of their names', () => {
  const run = newRun(['4KiB/put', 'space']);
  const cells = ['put/4KiB/x1', 'put/64KiB/x1', 'get/4KiB', 'space/256B'];
  expect(cells.filter((cell) => run.wants(cell))).toEqual(['put/4KiB/x1', 'space/256B']);
});

test('a cell that fails is recorded, and the next is still measured', async () => {
  const run = newRun();
  const log = vi.spyOn(console, 'error').mockImplementation(() => {});
  await run.cell('first', () => Promise.reject(new Error('it broke')));
  log.mockRestore();
  await run.cell('second', async () => run.target({ name: 'second', value: 1, unit: '' }));
  expect(run.failures).toEqual(['first: it broke']);
  expect(run.targets.map(({ name }) => name)).toEqual(['second']);
});

test('a benchmark that fails or overruns does not stop the next', async () => {
  const failed = await bench('micro', ...TINY_FS);
  expect(failed.status).toBe(1);
  expect(failed.stdout).toMatch(/\| micro .* failed \|\n\| fs .* done \|/);
  const stopped = await bench('fs', 'micro', '--limit', '0.2');
  expect(stopped.stdout.match(/stopped at the limit/g)).toHaveLength(2);
});

test('every scenario in config/bench is valid', async () => {
  const files = readdirSync(join(ROOT, 'config/bench'));
  expect(files).toContain('kv.json');
  for (const file of files) {
    const [name, variant] = file.split('.').slice(0, -1);
    const { default: benchmark } = await import(join(ROOT, 'build/bench', name, 'index.js'));
    const { rounds } = await loadScenario(name, benchmark.scenario, { scenario: variant, settings: [] });
    expect(rounds, file).toBeGreaterThan(0);
  }
});

test('the docs describe every benchmark', () => {
  const page = readFileSync(join(ROOT, 'docs/benchmarks.md'), 'utf8');
  const method = page.slice(page.indexOf('<!-- end of results -->'));
  const names = readdirSync(join(ROOT, 'bench')).filter((name) => existsSync(join(ROOT, 'bench', name, 'index.ts')));
  expect(names.filter((name) => !method.includes(`\`${name}\``))).toEqual([]);
});

test('one cell runs in one phase, with the chosen contenders and another build', async () => {
  const build = join(directory, 'other.mjs');
  const loads = join(directory, 'loads');
  writeFileSync(
    build,
    `import { appendFileSync } from 'node:fs';
    appendFileSync(${JSON.stringify(loads)}, 'x');
    export * from ${JSON.stringify(join(ROOT, 'dist/index.js'))};`,
  );
  const cell = ['kv', '--only', 'put/4KiB/x64/cold', '--rounds', '1', '--set', 'coldSeconds=0.02'];
  const columns = () => {
    const [{ rows }] = JSON.parse(readFileSync(join(directory, 'kv.custom.json'), 'utf8')).tables;
    expect(rows.map(({ label }) => label)).toEqual(['4KiB ×64, cold']);
    return Object.keys(rows[0].values);
  };
  expect((await bench(...cell, '--with', 'watcher,log', '--build', build)).status).toBe(0);
  expect(columns()).toEqual(['bladefs', 'watcher', 'bare log (ceiling)', 'watcher, of plain']);
  // The bare log's process loads no bladefs.
  expect(readFileSync(loads, 'utf8')).toBe('xx');
  expect((await bench(...cell, '--with', 'bladefs', '--prime', '1MiB', '--beside', build)).status).toBe(0);
  expect(columns()).toEqual(['bladefs', 'other build', 'of other build']);
  expect(readFileSync(loads, 'utf8')).toBe('xxx');
});

test('a run prints a table, saves JSON and a page, cleans up, and its figures reach the docs', async () => {
  const { status, stdout } = await bench(...TINY_FS);
  expect(status).toBe(0);
  expect(stdout).toMatch(/readFile ×64.*≥ 5×.*(met|missed)/);
  expect(readdirSync(directory).sort()).toEqual(['fs.custom.html', 'fs.custom.json']);
  const result = JSON.parse(readFileSync(join(directory, 'fs.custom.json'), 'utf8'));
  expect(result.scenario.files).toBe(40);
  expect(result.tables[0].rows[1].values.bladefs.median).toBeGreaterThan(0);
  expect(readFileSync(join(directory, 'fs.custom.html'), 'utf8')).toContain('<svg');

  const page = join(directory, 'page.md');
  writeFileSync(page, '<!-- results -->\n<!-- end of results -->\n');
  renameSync(join(directory, 'fs.custom.json'), join(directory, 'fs.json'));
  await bench('docs', '--page', page);
  expect(readFileSync(page, 'utf8')).toMatch(
    /`fs` ×64, of node:fs\/promises: create; readFile; stat .*≥ 3×; ≥ 5×; ≥ 3×/,
  );
});

test.each([
  [['kvv'], /no benchmark "kvv".*kv/],
  [['fs', '--set', 'flies=3'], /flies/],
  [['fs', '--set', 'cache=lots'], /lots.*cache/s],
  [['fs', '--rounds', '0'], /rounds/],
  [['fs', '--scenario', 'missing.json'], /missing\.json/],
  [['kv', '--with', 'sqlit'], /sqlite.*"sqlit"/],
  [['kv', '--build', 'nowhere'], /no build of bladefs at "nowhere"/],
  [['micro', '--build', ROOT], /micro .* no --build/],
  [['fs', '--beside', ROOT], /--beside is for kv/],
  [['fs', '--prime', 'lots'], /lots/],
  [['fs', '--only', 'x3'], /promises\/x64/],
])('%j is refused with its cause', async (words, cause) => {
  const { status, stderr } = await bench(...words);
  expect(status).toBe(1);
  expect(stderr).toMatch(cause);
  expect(stderr).not.toMatch(/\n\s+at /);
  expect(existsSync(join(directory, 'fs.custom.json'))).toBe(false);
});

test('npm start imports a folder, verifies it, and shows each partition', async () => {
  for (let file = 0; file < 20; file++) writeFileSync(join(directory, `f${file}`), Buffer.alloc(file ** 5, file));
  const { status, stdout } = await node('start.js', directory);
  expect(status).toBe(0);
  expect(stdout).toMatch(/Verified 20 files/);
  expect(stdout).toMatch(/partition/i);
});
