import fc from 'fast-check';
import { expect, test } from 'vitest';
import { cheapestLayout } from '#dist/qos/flows.js';
import { planMoves } from '#dist/qos/planner.js';

function finish(generator) {
  for (;;) {
    const step = generator.next();
    if (step.done) return step.value;
  }
}

const costing = (costs, bystander = false) => ({
  costs: costs.map((c) => c * 1024),
  mismatches: costs.map(() => 0),
  bystander,
});
const file = (name, target, partition, blocks) => ({ name, target, partition, blocks });
const planned = (files, free) => finish(planMoves(files, free)).map(({ item, to }) => `${item.name}→${to}`);

test('a file moves to the cheapest partition with room, and stays where nothing is cheaper', () => {
  const files = [file('a', costing([9, 4, 0]), 0, 10), file('b', costing([3, 3, 3]), 0, 1)];
  expect(planned(files, [0, 50, 10])).toEqual(['a→2']);
  expect(planned(files, [0, 50, 9])).toEqual(['a→1']);
});

test('room is made by moving out no more than is needed of what fits worse', () => {
  const indifferent = costing([0, 0]);
  const files = [file('hot', costing([4, 0]), 0, 10), ...[3, 12, 40].map((n) => file(`cold${n}`, indifferent, 1, n))];
  expect(planned(files, [100, 0])).toEqual(['cold12→0', 'hot→1']);
});

test('nothing is moved out when the total would not fall', () => {
  const hot = file('hot', costing([4, 0]), 0, 10);
  expect(planned([hot, file('rival', costing([4, 0]), 1, 10)], [100, 0])).toEqual([]);
  expect(planned([hot, file('large', costing([1, 0]), 1, 50)], [100, 0])).toEqual([]);
});

test('one large file gives way to many small ones that together gain more', () => {
  const hot = costing([4, 0]);
  const files = [file('large', costing([1, 0]), 1, 50), ...Array.from({ length: 20 }, () => file('small', hot, 0, 1))];
  expect(planned(files, [100, 0])).toEqual(['large→0', ...Array(20).fill('small→1')]);
});

test('two full partitions swap files by way of a third', () => {
  const files = [file('a', costing([4, 0, 9]), 0, 10), file('b', costing([0, 4, 9]), 1, 10)];
  expect(planned(files, [0, 0, 10])).toEqual(['a→2', 'b→0', 'a→1']);
  expect(planned(files, [0, 0, 9])).toEqual([]);
});

test('a bystander moves only to make room', () => {
  const bystander = file('bystander', costing([0, 2], true), 1, 10);
  const hot = file('hot', costing([4, 0]), 0, 10);
  expect(planned([bystander, hot], [10, 10])).toEqual(['hot→1']);
  expect(planned([bystander, hot], [10, 0])).toEqual(['bystander→0', 'hot→1']);
});

const upTo = (max) => fc.integer({ min: 0, max });
const exactly = (length, item) => fc.array(item, { minLength: length, maxLength: length });

test('every move fits by the time it is made, the total falls, and no plain gain is left', () => {
  const costs = exactly(4, fc.oneof({ weight: 6, arbitrary: upTo(8) }, fc.constant(Infinity)));
  const files = fc.array(fc.tuple(upTo(3), upTo(3), fc.integer({ min: 1, max: 30 })), { maxLength: 40, size: 'max' });
  const property = fc.property(exactly(4, costs), files, exactly(4, upTo(25)), (classes, specs, free) => {
    const targets = classes.map((each) => costing(each));
    const items = specs
      .map(([kind, partition, blocks]) => file('', targets[kind], partition, blocks))
      .filter((item) => item.target.costs[item.partition] < Infinity);
    const total = () => items.reduce((sum, item) => sum + item.target.costs[item.partition] * item.blocks, 0);
    const before = total();
    const moves = finish(planMoves(items, free));
    const left = [...free];
    for (const { item, from, to } of moves) {
      expect(item.partition).toBe(from);
      expect(left[to]).toBeGreaterThanOrEqual(item.blocks);
      left[from] += item.blocks;
      left[to] -= item.blocks;
      item.partition = to;
    }
    if (moves.length > 0) expect(total()).toBeLessThan(before);
    const canGain = ({ target: { costs: by }, partition, blocks }) =>
      by.some((cost, to) => cost < by[partition] && left[to] >= blocks);
    expect(items.filter(canGain)).toEqual([]);
  });
  fc.assert(property, { seed: 5, numRuns: 500 });
});

test('the layout of loose blocks is as cheap as the best found by trying all', () => {
  const blocks = fc.array(fc.record({ partition: upTo(2), costs: exactly(3, upTo(9)) }), { maxLength: 6 });
  const property = fc.property(blocks, exactly(3, upTo(2)), (supplies, free) => {
    const room = free.map((spare, at) => spare + supplies.filter(({ partition }) => partition === at).length);
    const best = (index, left) => {
      if (index === supplies.length) return 0;
      const choices = left.map((n, at) =>
        n === 0 ? Infinity : supplies[index].costs[at] + best(index + 1, left.with(at, n - 1)),
      );
      return Math.min(...choices);
    };
    const layout = finish(
      cheapestLayout(
        supplies.map((supply) => ({ ...supply, blocks: 1 })),
        free,
      ),
    );
    expect(layout.reduce((sum, row, index) => sum + supplies[index].costs[row.indexOf(1)], 0)).toBe(best(0, room));
  });
  fc.assert(property, { seed: 5, numRuns: 300 });
});
