import fc from 'fast-check';
import { expect, test } from 'vitest';
import { changedRuns, fragmentsOf } from '#dist/qos/runs.js';

/** `places` has each block's place on the device, or 0 for a hole. */
function runsOf(places: number[]) {
  const runs = [];
  for (const [fileBlock, block] of places.entries()) {
    const last = runs.at(-1);
    if (block === 0) continue;
    if (last?.fileBlock + last?.count === fileBlock && last.block + last.count === block) last.count++;
    else runs.push({ fileBlock, block, count: 1 });
  }
  return runs;
}

const places = fc
  .array(fc.constantFrom(0, 100, 100, 100, 200), { maxLength: 12 })
  .map((bases) => bases.map((base, index) => base && base + index));

test('the changed runs are exactly the blocks that are in a new place, unless one has become a hole', () => {
  const property = fc.property(places, places, (before, now) => {
    const hasNewHole = before.some((block, index) => block !== 0 && !now[index]);
    const expected = runsOf(now.map((block, index) => (block === before[index] ? 0 : block)));
    expect(changedRuns(runsOf(before), runsOf(now))).toEqual(hasNewHole ? undefined : expected);
  });
  fc.assert(property, { seed: 1, numRuns: 5000 });
});

test('a hole does not make a fragment, and a jump on the device does', () => {
  expect(fragmentsOf(runsOf([5, 6, 0, 0, 7]))).toBe(1);
  expect(fragmentsOf(runsOf([5, 6, 9, 7]))).toBe(3);
});
