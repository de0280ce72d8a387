import { expect, test } from 'vitest';
import { run } from '../cli/run.js';

const MAIN = `${import.meta.dirname}/main.js`;
const histories = (...args) => run(process.execPath, [MAIN, ...args]);

async function totalsOf(...args) {
  const { code, stdout, stderr } = await histories('--json', ...args);
  expect(stderr).toBe('');
  expect(code).toBe(0);
  return JSON.parse(stdout);
}

test('simulated histories are linearizable, through power cuts and deaths', async () => {
  const totals = await totalsOf('--stores', 'roomy', '--seeds', '2');
  expect(totals['power cut']).toBeGreaterThan(0);
  expect(totals['death of the process']).toBeGreaterThan(0);
  expect(totals['code ECONFLICT']).toBeGreaterThan(0);
});

test('a full store keeps its histories linearizable, and can be emptied and filled again', async () => {
  const totals = await totalsOf('--stores', 'full', '--seeds', '1', '--rounds', '9');
  expect(totals['code ENOSPC']).toBeGreaterThan(0);
  expect(totals['stores emptied and filled again']).toBe(1);
});

test('histories of threads and of processes on a socket are linearizable, with clients killed', async () => {
  const totals = await totalsOf('--real', '--stores', 'roomy', '--seed', '1', '--rounds', '10');
  expect(totals['kill of a client']).toBeGreaterThan(0);
});

test('histories of processes that share a store are linearizable, with owners killed', async () => {
  const totals = await totalsOf('--shared', '--stores', 'roomy', '--seed', '1', '--rounds', '6');
  expect(totals['kill of the owner']).toBeGreaterThan(0);
});

test('a seed runs the same alone as after another', async () => {
  const callsOf = async (...args) => {
    const { stdout } = await histories('--trace', '--json', '--rounds', '2', ...args);
    return stdout.split('\n').filter((line) => line.includes(' -> '));
  };
  const alone = await callsOf('--seed', '2');
  expect(alone.length).toBeGreaterThan(100);
  expect((await callsOf('--from', '1', '--seeds', '2')).slice(-alone.length)).toEqual(alone);
});

/** Each fault is sought among one family of calls, so that the time to find it does not grow with every new kind. */
const PLAIN =
  'put,delete,batch,clear,get,head,list,readFile,stat,truncate,writeFile,appendFile,rename,link,unlink,readdir,links';
const TRANSACTIONS = 'put,delete,get,list,writeFile,readFile,transaction,readingTransaction';

test.each([
  ['stale-expiry', 'roomy', PLAIN, /no order of the calls explains[^!]*: rename /],
  ['torn-read', 'roomy', PLAIN, /^!.* readFile /m],
  ['refused-clear', 'full', PLAIN, /clear only frees space, and was refused with ENOSPC/],
  ['rename-does-nothing', 'roomy', PLAIN, /no order of the calls explains.*: rename /s],
  ['write-skew', 'roomy', TRANSACTIONS, /no order of the calls explains.*: transaction /s],
  ['phantoms', 'roomy', TRANSACTIONS, /no order of the calls explains.*type:"list"/s],
  ['unconfirmed-reads', 'roomy', TRANSACTIONS, /no order of the calls explains.*ransaction /s],
])('the checker finds the fault %s when its fix is taken out', async (name, stores, calls, evidence) => {
  const { code, stderr } = await histories(
    '--sabotage',
    name,
    '--stores',
    stores,
    '--calls',
    calls,
    '--rounds',
    '10',
    '--seeds',
    '300',
  );
  expect(stderr).toMatch(/^seed \d+: Violation: /m);
  expect(stderr).toMatch(evidence);
  expect(code).toBe(1);
});
