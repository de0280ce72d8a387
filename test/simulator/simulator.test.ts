import { expect, test } from 'vitest';
import { SCENARIOS } from './scenarios.js';

function run(scenario, seeds, trace = undefined) {
  const totals = {};
  const tally = (name, amount = 1) => {
    totals[name] = (totals[name] ?? 0) + amount;
  };
  for (const seed of seeds) {
    try {
      SCENARIOS[scenario](seed, { tally, trace });
    } catch (cause) {
      throw new Error(`npm run simulate -- --scenario ${scenario} --seed ${seed} --trace`, { cause });
    }
  }
  return totals;
}

const upTo = (last) => Array.from({ length: last }, (_, index) => index + 1);

test.each([
  [
    'life',
    upTo(8),
    [
      'process deaths',
      'cuts during creation',
      'cuts during recovery',
      'operations undone',
      'operations refused for space',
      'page splits',
      'page merges',
      'ring wraps',
      'failed syncs',
      'worker deaths',
      'read-only opens',
      'syncs in the background',
      'recoveries with an orphan',
    ],
  ],
  ['every-write', [1, 2, 3], ['power cuts', 'operations undone', 'ring wraps']],
  ['every-step', [1, 2], ['recoveries with a prepared transaction', 'recoveries with an untold decision']],
  ['every-eio', [1], ['EIO at the Nth call', 'partitions fenced']],
  ['every-enospc', [3], ['ENOSPC at the Nth call']],
  ['journal-decay', upTo(10), ['damaged journals reported']],
  ['creation', upTo(10), ['cuts during creation', 'clean checks']],
  ['posts', upTo(3), ['writes posted', 'posts put off', 'recoveries with posted writes']],
  ['recoveries', [1], ['cuts during recovery']],
  ['full', [1], ['partitions filled']],
  ['across', [1], ['contested renames', 'operations across partitions']],
  ['snapshots', [1, 2], ['unnamed snapshots read again', 'rollback: acknowledged', 'delete: acknowledged']],
  ['full-snapshots', [1], ['operations refused for space']],
  [
    'every-snapshot-step',
    [2, 4, 6],
    ['create', 'delete', 'rollback'].flatMap((kind) => [`${kind}: cut, and made`, `${kind}: cut, and not made`]),
  ],
  ['transactions', [1], ['transfers', 'worker deaths', 'recoveries with a prepared transaction']],
  ['every-commit-step', [1], ['transfers', 'recoveries with a prepared transaction']],
  ['mirrors', [1, 2], ['faults on one copy of a mirror']],
  ['tenants', upTo(3), ['operations refused for a quota', 'quotas divided among partitions', 'inodes moved']],
  ['salvage', upTo(15), ['salvages with losses']],
  ['damage', upTo(30), ['damage named by check()', 'silent damage: lost', 'silent damage: misdirected']],
])('the %s scenario breaks no promise, and reaches what it is for', (scenario, seeds, reached) => {
  const totals = run(scenario, seeds);
  expect(reached.filter((name) => !(totals[name] > 0))).toEqual([]);
});

test('a seed replays exactly', () => {
  const traces = [[], []];
  for (const lines of traces) run('life', [2], (line) => lines.push(line));
  expect(traces[0].length).toBeGreaterThan(1000);
  expect(traces[1].join('\n') === traces[0].join('\n')).toBe(true);
});
