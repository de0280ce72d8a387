import { expect, test } from 'vitest';
import { Future, spawn } from '#dist/base/op.js';
import { Ordering } from '#dist/vfs/ordering.js';

function recorder() {
  const started = [];
  const gates = {};
  function* step(label) {
    started.push(label);
    gates[label] = new Future();
    yield gates[label];
  }
  return { started, gates, step };
}

test('an operation waits for the earlier ones on its keys, and for no others', () => {
  const ordering = new Ordering();
  const { started, gates, step } = recorder();
  spawn(ordering.run('a', step('a')));
  spawn(ordering.runOnAll(['a', 'b'], step('a and b')));
  spawn(ordering.run('b', step('b')));
  spawn(ordering.runOnEvery((key) => key.startsWith('b'), step('all of b')));
  spawn(ordering.run('bc', step('bc')));
  spawn(ordering.run('c', step('c')));
  expect(started).toEqual(['a', 'c']);
  for (const [ends, starts] of [
    ['a', 'a and b'],
    ['a and b', 'b'],
    ['b', 'all of b'],
    ['all of b', 'bc'],
  ]) {
    started.length = 0;
    gates[ends].resolve();
    expect(started).toEqual([starts]);
  }
});

test('a long queue of operations that fail at once does not overflow the stack', () => {
  const ordering = new Ordering();
  const { gates, step } = recorder();
  spawn(ordering.run('a', step('first')));
  const failing = { [Symbol.iterator]: () => ({ next: () => JSON.parse('{') }) };
  const queued = Array.from({ length: 50_000 }, () => spawn(ordering.run('a', failing)));
  gates.first.resolve();
  expect(() => queued.at(-1).result()).toThrow(SyntaxError);
  expect(ordering.isBusy('a')).toBe(false);
});
