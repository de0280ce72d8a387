import { existsSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterEach, beforeEach, expect, test } from 'vitest';
import { refreshResults } from '../../build/bench/harness/docs.js';
import { judge } from '../../build/bench/harness/goals.js';
import { Run } from '../../build/bench/harness/run.js';
import { summaryRows } from '../../build/bench/harness/summary.js';

const machine = { cpu: 'a CPU', cores: 2, memoryBytes: 2 ** 30, system: 'Linux', node: '20', fileSystem: 'ext4' };

let directory: string;
let page: string;
beforeEach(() => {
  directory = mkdtempSync(join(tmpdir(), 'bladefs-bench-'));
  page = join(directory, 'page.md');
  writeFileSync(page, 'before\n<!-- results -->\n<!-- end of results -->\nafter\n');
});
afterEach(() => rmSync(directory, { recursive: true, force: true }));

function save(name, value, more = {}, file = name) {
  const targets = [{ name: 'a | b', value, unit: '×', atLeast: 2, met: value >= 2 }];
  const command = `npm run bench -- ${name}`;
  const result = { name, command, date: '2026-01-02', machine, targets, failures: [], ...more };
  writeFileSync(join(directory, `${file}.json`), JSON.stringify(result));
}

function refresh() {
  refreshResults(page, directory, ['fs', 'kv']);
  return readFileSync(page, 'utf8').replace(/ +/g, ' ');
}

test('a cell is one row, with its phases, its variants and what it missed', () => {
  const run = new Run({ rounds: 1, scratch: directory, only: [], without: [] });
  const rival = { name: 'the best peer', rate: 10 };
  const ratesOf = (...all) =>
    Object.fromEntries(['bladefs', 'view', 'watcher'].map((name, index) => [name, { median: all[index] }]));
  judge(run, { what: 'put', phase: 'cold', rates: ratesOf(10, 9, 10), rival, atLeast: 1.5 });
  judge(run, { what: 'put', phase: 'warm', rates: ratesOf(40, 38, 20), rival, atLeast: 3 });
  run.target({ name: 'one', row: 'space', part: 'small', value: 1.9, unit: '×', atMost: 2 });
  run.target({ name: 'other', row: 'space', part: 'large', value: 1.1, unit: '×', atMost: 1.15 });
  const headlines = [{ row: 'find', value: 700, unit: 'ns' }];
  expect(summaryRows({ name: 'kv', targets: run.targets, headlines })).toEqual([
    ['`kv` put, of the best peer', '1×', '4×', '≥ 1.5× / ≥ 3×', '90% / 95%', '100% / 50%', 'missed: cold, watcher'],
    ['`kv` space: small; large', '', '1.9×; 1.1×', '≤ 2×; ≤ 1.15×', '', '', 'met'],
    ['`kv` find', '', '700 ns', '', '', '', ''],
  ]);
});

test('a benchmark without a saved result, or with a failed cell, keeps its rows, chart and source', () => {
  const chart = {
    title: 'rates',
    baseline: 'a peer',
    groups: [{ label: '<a>', bars: [{ series: 'cold', value: 2 }] }],
  };
  save('kv', 3, { chart, command: 'npm run bench -- kv --rounds 7' });
  save('fs', 1);
  const first = refresh();
  expect(first).toMatch(
    /^before\n.*!\[rates\]\(benchmarks-kv.svg\).*`kv` a \\\| b \| \| 3× .*`fs` .* missed .*after\n$/s,
  );
  expect(first).toContain('- `kv`: with `--rounds 7`, on 2026-01-02; 2 cores of a CPU');
  expect(readFileSync(join(directory, 'benchmarks-kv.svg'), 'utf8')).toContain('>&lt;a&gt;</text>');
  expect(existsSync(join(directory, 'benchmarks-fs.svg'))).toBe(false);

  rmSync(join(directory, 'kv.json'));
  save('fs', 5, { failures: ['a cell: it broke'] });
  expect(refresh()).toBe(first);
  save('fs', 5);
  expect(refresh()).toMatch(/`kv` a \\\| b \| \| 3× .*`fs` a \\\| b \| \| 5× /s);
});

test('the later of the default and the full run is taken, and a custom one never', () => {
  save('kv', 3);
  save('kv', 4, { date: '2026-01-03' }, 'kv.full');
  save('kv', 5, { date: '2026-01-04' }, 'kv.custom');
  expect(refresh()).toContain('| 4× |');
});

test('a page without a place for the results is refused', () => {
  writeFileSync(page, 'text\n');
  expect(refresh).toThrow(/needs the lines <!-- results -->/);
});
