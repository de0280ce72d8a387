import { existsSync, mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { coldAndWarm } from '../../build/bench/harness/cold-warm.js';
import { Run } from '../../build/bench/harness/run.js';
import { keyAt, valueAt } from '../../build/bench/harness/workload.js';
import { BARE_LOG, bestPeer, compareRates } from '../../build/bench/kv/contest.js';
import { openBareLog } from '../../build/bench/stores/bare-log.js';

let directory: string;
beforeEach(() => {
  directory = mkdtempSync(join(tmpdir(), 'bladefs-bench-'));
  vi.spyOn(console, 'error').mockImplementation(() => {});
});
afterEach(() => {
  vi.restoreAllMocks();
  rmSync(directory, { recursive: true, force: true });
});

const newRun = (options = {}) => new Run({ rounds: 2, scratch: directory, only: [], without: [], ...options });

function contestOf(tasks, phases = ['cold', 'warm']) {
  const log = join(directory, 'log');
  const entrants = Object.entries(tasks).map(([name, task]) => [name, { task: { name, log, rate: 1, ...task } }]);
  const module = new URL('logging-subject.js', import.meta.url);
  return { label: 'cell', module, entrants: Object.fromEntries(entrants), phases };
}

function steps() {
  const lines = readFileSync(join(directory, 'log'), 'utf8').trim().split('\n');
  return lines.map((line) => line.split(' ')).map(([name, step, pid]) => ({ name, step, pid }));
}

test('everybody gets the same steps, in turns, and a new process for each cold round', async () => {
  const results = await coldAndWarm(newRun(), contestOf({ a: { rate: 2 }, b: { rate: 3 } }));
  const timed = steps().filter(({ step }) => step !== 'finish');
  expect(timed.map(({ name, step }) => `${name} ${step}`).join(', ')).toBe(
    'a cold, a warmUp, b cold, b warmUp, a warm, b warm, b warm, a warm, b cold, a cold',
  );
  const pidsOf = (wanted) => new Set(steps().flatMap(({ step, pid }) => (step === wanted ? [pid] : [])));
  expect(pidsOf('cold').size).toBe(4);
  expect(pidsOf('finish')).toEqual(pidsOf('cold'));
  expect(results.get('cold').a.rate.samples).toEqual([2, 2]);
  expect(results.get('warm').b.rate.samples).toEqual([30, 30]);
});

test.each([
  ['warm', 'cold warmUp warm warm finish'],
  ['cold', 'cold finish cold finish'],
])('%s alone takes the steps: %s', async (phase, expected) => {
  const results = await coldAndWarm(newRun(), contestOf({ a: {} }, [phase]));
  expect([...results.keys()]).toEqual([phase]);
  expect(steps().map(({ step }) => step)).toEqual(expected.split(' '));
});

test.each([
  [{ failsAt: 'finish' }, /b: a value is lost/],
  [{ diesAt: 'warm' }, /b: its process ended with 3/],
])('a contender that %j fails the cell, and no process is left', async (fault, cause) => {
  await expect(coldAndWarm(newRun(), contestOf({ a: {}, b: fault }))).rejects.toThrow(cause);
  expect(steps().filter(({ pid }) => existsSync(`/proc/${pid}`))).toEqual([]);
});

test('a contender that lacks the call is left out, and so is the cell if that is the first', async () => {
  const some = await coldAndWarm(newRun({ rounds: 1 }), contestOf({ a: {}, b: { lacksCall: true } }));
  expect(Object.keys(some.get('warm'))).toEqual(['a']);
  expect((await coldAndWarm(newRun(), contestOf({ a: { lacksCall: true }, b: {} }))).size).toBe(0);
});

test('peers in reach of the best run every round, as do those asked for, and the bare log is no peer', async () => {
  const rates = { bladefs: 1, sqlite: 10, lmdb: 8, leveldb: 7, files: 1, [BARE_LOG]: 99 };
  const tasks = Object.fromEntries(Object.entries(rates).map(([name, rate]) => [name, { rate }]));
  const scenario = { reach: 0.75, sideRounds: 1 };
  const [[, figures]] = await compareRates(newRun({ with: ['files'] }), scenario, contestOf(tasks, ['warm']));
  expect(Object.values(figures).map(({ samples }) => samples.length)).toEqual([2, 2, 2, 1, 2, 1]);
  expect(bestPeer(figures).rate).toBe(100);
});

test('the bare log has every put in its file when it answers, also once its ring is full', async () => {
  const valueBytes = 300_000;
  const log = await openBareLog(directory, { valueBytes });
  const indexes = Array.from({ length: 100 }, (_, index) => index);
  await Promise.all(indexes.map((index) => log.put(keyAt(index), valueAt(index, valueBytes))));
  expect(indexes.filter((index) => !log.getSync(keyAt(index))?.equals(valueAt(index, valueBytes)))).toEqual([]);
  await log.close();
});
