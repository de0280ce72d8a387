import { expect, test } from 'vitest';
import { compareFigures, figuresOf } from '../../../build/bench/compare/differences.js';
import { figureOf } from '../../../build/bench/harness/figures.js';

function resultOf(cells) {
  const values = Object.fromEntries(Object.entries(cells).map(([name, samples]) => [name, figureOf(samples)]));
  return figuresOf({ tables: [{ title: 'T', unit: 'ms', rows: [{ label: 'r', values }] }] }, 'a.json');
}

test('a difference counts only beyond the spread of both runs', () => {
  const before = { slower: [99, 100, 101], noisy: [70, 100, 130], close: [100, 100, 100], once: [100], gone: [1] };
  const after = { slower: [109, 110, 111], noisy: [120, 150, 160], close: [101, 101, 101], once: [200], added: [1] };
  expect(compareFigures(resultOf(before), resultOf(after))).toMatchObject({
    differ: [{ name: 'T: r, slower', unit: 'ms', before: 100, after: 110, noise: 4 }],
    same: [{ name: 'T: r, noisy' }, { name: 'T: r, close' }],
    unknown: [{ name: 'T: r, once' }],
    onlyBefore: ['T: r, gone'],
    onlyAfter: ['T: r, added'],
  });
});

test.each([null, 5, [], {}, { setups: [{}] }, { tables: [{ rows: 1 }] }])('%j is no result', (value) => {
  expect(() => figuresOf(value, 'a.json')).toThrow('a.json is not the saved result');
});
