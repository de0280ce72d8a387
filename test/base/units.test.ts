import { expect, test } from 'vitest';
import { formatSize, parseSize } from '#dist/base/units.js';

test.each([
  [4096, 4096],
  ['4096', 4096],
  ['64MiB', 64 * 2 ** 20],
  [' 64 mib ', 64 * 2 ** 20],
  ['64M', 64 * 2 ** 20],
  ['1.5GB', 1.5e9],
  ['.5kib', 512],
  ['12 bytes', 12],
])('%j is %d bytes', (size, bytes) => expect(parseSize(size)).toBe(bytes));

test.each([-1, 1.5, Number.NaN, Infinity, '', 'MiB', '-1MiB', '1.5', '1,5GB', '64 MiBs', '9999PiB', null, {}])(
  '%j is refused, naming the field',
  (size) => expect(() => parseSize(size, 'cache')).toThrow(/^cache must be/),
);

test('sizes are shown in about three digits, and never as 1024 of a unit', () => {
  const shown = [0, 1023, 1536, 2 ** 20 - 1, 64 * 2 ** 20, 1.5e9].map(formatSize);
  expect(shown).toEqual(['0 B', '1023 B', '1.5 KiB', '1 MiB', '64 MiB', '1.4 GiB']);
});
