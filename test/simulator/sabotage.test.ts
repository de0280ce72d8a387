import { expect, test } from 'vitest';
import { run } from '../cli/run.js';
import { SABOTAGES } from './sabotage.js';

test('every crash rule has a sabotage', () => {
  const rules = Object.values(SABOTAGES).map(({ rule }) => rule);
  expect(rules).toEqual(expect.arrayContaining([1, 2, 3, 4, 5, 6, 7, 8, 9, 10]));
});

test.each(Object.keys(SABOTAGES))('the simulator catches %s', async (name) => {
  const main = `${import.meta.dirname}/main.js`;
  const { code, stderr } = await run(process.execPath, [main, '--sabotage', name, '--seeds', '100']);
  expect(stderr).toMatch(/^seed \d+: Violation: /m);
  expect(code).toBe(1);
});
