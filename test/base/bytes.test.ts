import { expect, test } from 'vitest';
import { dataViewOf, ownedCopy, ownedShortCopy, SHORT_BYTES } from '#dist/base/bytes.js';

test('copies of every length, the empty one first, are exact and never overlap', () => {
  const source = Buffer.from(new SharedArrayBuffer(20_000)).map((_, index) => index % 251);
  const lengths = Array.from({ length: SHORT_BYTES + 1 }, (_, length) => length);
  const copies = [
    ...lengths.map((length) => ownedShortCopy(dataViewOf(source), length % 9, length)),
    ...lengths.map((length) => ownedCopy(source, length % 9, 25 * length)),
  ];
  const expected = [1, 25].flatMap((scale) =>
    lengths.map((length) => source.subarray(length % 9, (length % 9) + scale * length)),
  );
  expect(copies.filter((copy, index) => !copy.equals(expected[index]))).toEqual([]);
});
