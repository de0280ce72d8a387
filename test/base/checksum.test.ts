import { randomBytes } from 'node:crypto';
import { crc32 } from 'node:zlib';
import { expect, test } from 'vitest';
import { checksum, joinedChecksum } from '#dist/base/checksum.js';

const BLOCK = 4096;

test('the checksum is CRC-32 at every length, before the addon is loaded and after', () => {
  expect(checksum(Buffer.from('123456789'))).toBe(0xcbf43926);
  for (const length of [0, 511, 512, BLOCK, 2 ** 21, 512, BLOCK + 1]) {
    const bytes = randomBytes(length);
    expect(checksum(bytes)).toBe(crc32(bytes));
  }
});

test("blocks' checksums join to that of the whole, signed or not, and in one order only", () => {
  const blocks = Array.from({ length: 40 }, (_, index) => Buffer.alloc(BLOCK, index === 3 ? 0 : `block ${index}`));
  const sums = blocks.map((block) => crc32(block));
  const joined = (list) => list.reduce(joinedChecksum, 0);
  for (let count = 0; count <= blocks.length; count++) {
    expect(joined(sums.slice(0, count))).toBe(crc32(Buffer.concat(blocks.slice(0, count))));
  }
  expect(joined(sums.map((sum) => sum | 0))).toBe(joined(sums));
  expect(joined(sums.toReversed())).not.toBe(joined(sums));
});
