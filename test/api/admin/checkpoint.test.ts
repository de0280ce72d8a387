import { expect, test } from 'vitest';
import { smallPartitions, temporaryStore } from '../../support.js';

test("checkpoint empties every partition's journal", async () => {
  const { store } = await temporaryStore({ partitions: smallPartitions(['a', 'b']) });
  const journalBytes = async () => (await store.stats()).partitions.map(({ journal }) => journal.usedBytes);
  const bucket = await store.bucket('keys', { spread: true });
  await Promise.all(Array.from({ length: 20 }, (_, index) => bucket.put(`key ${index}`, 'value')));
  expect(await journalBytes()).not.toContain(0);
  await store.checkpoint();
  expect(await journalBytes()).toEqual([0, 0]);
});
