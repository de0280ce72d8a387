/** The checker itself, on histories written by hand. */
import { expect, test } from 'vitest';
import { append, bytesOf, describeBytes, overwrite, slice } from './content.js';
import { cutAt, outcomeOf, survivorsOf, unknown } from './history.js';
import { violationOf } from './report.js';

const A = 'plain/a';
const B = 'plain/b';
let ids = 0;
const call = (kind, names, [startMs, endMs], rest) => ({
  id: ++ids,
  client: ids,
  kind,
  names,
  startMs,
  endMs,
  ...rest,
});
const put = (name, value, times, version, details = {}, rest = {}) =>
  call('put', [name], times, { writes: [{ name, value, size: 8, ...details }], result: version, ...rest });
const get = (name, times, value) => call('get', [name], times, { result: value && `#${value}:0-8` });
const isLinearizable = (calls, isTight = false) => outcomeOf({ entries: [], calls, isTight }) !== undefined;

test('a read may see a write that is under way, and no later read may go back', () => {
  const writes = [put(A, 1, [0, 1], 1), put(A, 2, [2, 9], 2)];
  expect(isLinearizable([...writes, get(A, [3, 4], 1), get(A, [5, 6], 2)])).toBe(true);
  expect(isLinearizable([...writes, get(A, [3, 4], 2), get(A, [5, 6], 1)])).toBe(false);
  expect(isLinearizable([...writes, get(A, [3, 6], 2), get(A, [5, 7], 1)])).toBe(true);
});

test('versions rise, and only one of two puts on the same condition wins', () => {
  expect(isLinearizable([put(A, 1, [0, 1], 5), put(A, 2, [2, 3], 5)])).toBe(false);
  const rivals = (outcome) => [
    put(A, 1, [0, 1], 1),
    put(A, 2, [2, 5], 2, { ifVersion: 1 }),
    put(A, 3, [2, 5], 3, { ifVersion: 1 }, outcome),
  ];
  expect(isLinearizable(rivals({}))).toBe(false);
  expect(isLinearizable(rivals({ code: 'ECONFLICT' }))).toBe(true);
});

test("one client's writes to a key keep their order", () => {
  const history = (client) => [put(A, 1, [0, 5], 2, {}, { client: 'one' }), put(A, 2, [1, 5], 1, {}, { client })];
  expect(isLinearizable(history('another'))).toBe(true);
  expect(isLinearizable(history('one'))).toBe(false);
});

test('a batch is seen whole', () => {
  const writes = [A, B].map((name, at) => ({ name, value: at + 1, size: 8 }));
  const batch = call('batch', [A, B], [0, 9], { writes, result: 1 });
  expect(isLinearizable([batch, get(A, [1, 2], undefined), get(B, [3, 4], 2)])).toBe(true);
  expect(isLinearizable([batch, get(A, [1, 2], 1), get(B, [3, 4], undefined)])).toBe(false);
});

test('a call without an answer may take effect or not, and an aborted one may not', () => {
  const lost = unknown(put(A, 1, [0, 1]), Number.POSITIVE_INFINITY);
  expect(isLinearizable([lost, get(A, [2, 3], undefined)])).toBe(true);
  expect(isLinearizable([lost, get(A, [2, 3], undefined), get(A, [4, 5], 1)])).toBe(true);
  expect(isLinearizable([lost, get(A, [2, 3], 1), get(A, [4, 5], undefined)])).toBe(false);
  const aborted = put(A, 1, [0, 1], undefined, {}, { code: 'ABORT_ERR', abortMs: 0 });
  expect(isLinearizable([aborted, get(A, [2, 3], 1)])).toBe(false);
});

test('a key expires on time, under the name that it has by then', () => {
  const moved = [put(A, 1, [0, 1], 1, { ttlMs: 8 }), call('rename', [A, B], [2, 3])];
  expect(isLinearizable([...moved, get(B, [4, 5], 1), get(B, [20, 21], undefined)])).toBe(true);
  expect(isLinearizable([...moved, get(B, [4, 5], undefined)])).toBe(false);
  expect(isLinearizable([...moved, get(B, [20, 21], 1)])).toBe(false);
});

test('a full store may refuse a put, but neither a delete nor a rename over a file', () => {
  const refused = { code: 'ENOSPC' };
  const stored = put(A, 1, [0, 1], 1);
  expect(isLinearizable([put(A, 1, [0, 1], undefined, {}, refused)], true)).toBe(true);
  expect(isLinearizable([put(A, 1, [0, 1], undefined, {}, refused)], false)).toBe(false);
  expect(isLinearizable([stored, call('delete', [A], [2, 3], { writes: [{ name: A }], ...refused })], true)).toBe(
    false,
  );
  const rename = call('rename', [A, B], [4, 5], refused);
  expect(isLinearizable([stored, rename], true)).toBe(true);
  expect(isLinearizable([stored, put(B, 2, [2, 3], 2), rename], true)).toBe(false);
});

test('a power cut may take a write that was not synced, and the death of the process may not', () => {
  const isLost = (isSynced, losesUnsynced) => {
    const before = cutAt([put(A, 1, [0, 1], 1, {}, { isSynced }), get(A, [2, 3], 1)], 4, 4);
    return isLinearizable([...survivorsOf(before, losesUnsynced), get(A, [5, 6], undefined)]);
  };
  expect([isLost(false, true), isLost(true, true), isLost(false, false)]).toEqual([true, false, false]);
});

test('a report names the first wrong answer, and leaves out the calls that have no part in it', () => {
  const needed = [put(A, 3, [4, 5], 3), get(A, [8, 9], 7)];
  const others = [put(A, 1, [0, 1], 1), put(B, 2, [2, 3], 2), get(A, [6, 7], 3), get(A, [10, 11], 8)];
  const { message } = violationOf({ entries: [], calls: [...needed, ...others], isTight: false });
  expect(message.split('\n').filter((line) => line.includes(' -> '))).toEqual([
    expect.stringMatching(/^ .* put plain\/a .* -> 3$/),
    expect.stringMatching(/^!.* get plain\/a .* -> "#7:0-8"$/),
  ]);
});

test("the model's text for a file is what its bytes read as", () => {
  const bytes = Buffer.concat([bytesOf(1, 40), bytesOf(2, 12), Buffer.alloc(8), bytesOf(3, 16)]);
  const text = overwrite(append('#1:0-40', '#2:0-12'), 60, '#3:0-16');
  expect(describeBytes(bytes)).toBe(text);
  expect(describeBytes(bytes.subarray(36, 56))).toBe(slice(text, 36, 56));
  bytesOf(4, 8).copy(bytes, 8);
  expect(describeBytes(bytes)).toBe(overwrite(text, 8, '#4:0-8'));
});
