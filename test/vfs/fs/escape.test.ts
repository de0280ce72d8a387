import fc from 'fast-check';
import { expect, test } from 'vitest';
import { shardIndexOf } from '#dist/vfs/bucket/shards.js';
import { escapeName, unescapeName } from '#dist/vfs/fs/escape.js';

const names = fc
  .array(fc.constantFrom('%', '25', '2F', '2E', '00', '%2E', '%25', '/', '\0', '.', 'a'), {
    minLength: 1,
    maxLength: 5,
  })
  .map((parts) => parts.join(''));
const isFileName = (name) => !/[/\0]|^\.\.?$/.test(name);

test('every key is shown as a file name that leads back to it, and every file name is listed as it was written', () => {
  const holds = fc.property(names, (name) => {
    const shown = escapeName(name);
    const isListedAsWritten = !isFileName(name) || escapeName(unescapeName(name)) === name;
    return isFileName(shown) && unescapeName(shown) === name && isListedAsWritten;
  });
  fc.assert(holds, { seed: 1, numRuns: 30_000 });
});

test('only what has to be is escaped', () => {
  const keys = ['2026/cat.jpg', '.', '..', '...', 'a\0', '100%', '%2F', '%2E'];
  expect(keys.map(escapeName)).toEqual(['2026%2Fcat.jpg', '%2E', '%2E%2E', '...', 'a%00', '100%', '%252F', '%252E']);
});

test("the hash that picks a key's shard never changes", () => {
  // FNV-1a gives 0xe40c292c for 'a' and 0xbf9cf968 for 'foobar'.
  expect(['a', 'foobar'].map((key) => shardIndexOf(key, 2 ** 31))).toEqual([0x640ccd20, 0x3f9c46f4]);
});
