import { expect, test } from 'vitest';
import { temporaryStore } from '../../support.ts';
import { bladefs } from '../run.ts';

test('keys lists ranges, groups and values, and rm removes a range', async () => {
  const { store, folder } = await temporaryStore();
  const values = { 'a/1': 'one', 'a/2': 'two', b: 'é\n"', c: Buffer.of(0xff), d: '' };
  await (await store.bucket('notes')).batch(
    Object.entries(values).map(([key, value]) => ({ type: 'put', key, value })),
  );
  await store.close();
  const printed = async (command, ...flags) => (await bladefs([command, folder, 'notes', ...flags])).stdout;
  expect(await printed('keys', '--delimiter', '/', '--lte', 'c', '--values')).toBe(
    'a/\nb\t"é\\n\\""\nc\tbase64:/w==\n',
  );
  expect(JSON.parse(await printed('keys', '--gt', 'a/2', '--lt', 'd', '--values', '--json'))).toMatchObject([
    { key: 'b', value: 'é\n"' },
    { key: 'c', valueBase64: '/w==' },
  ]);
  expect(await printed('rm', '--gte', 'a/2', '--lt', 'c')).toBe('Removed 2 keys.\n');
  expect(await printed('rm', 'd', '--gt', 'a')).toBe('');
  expect(await printed('keys')).toBe('a/1\nc\nd\n');
});
