/** What the tests of snapshots share. */
import { createHash } from 'node:crypto';
import { expect } from 'vitest';

export const digest = (bytes) => createHash('md5').update(bytes).digest('hex');

/** Every file of a store, a view or a snapshot, by path. */
export async function filesOf(reader) {
  const files = {};
  for await (const entry of reader.walk('/')) {
    if (entry.type === 'file') files[entry.path] = digest(await entry.read());
  }
  return files;
}

export async function snapshotBytesOf(store) {
  return (await store.stats()).partitions.reduce((sum, { space }) => sum + space.snapshotBytes, 0);
}

export async function expectSound(store) {
  expect((await store.check()).problems).toEqual([]);
}

/** Puts values until the partition is full, and gives the error. */
export async function fill(bucket, prefix, value) {
  for (let index = 0; ; index++) {
    const error = await bucket.put(`${prefix}${index}`, value, { durability: 'written' }).then(
      () => undefined,
      (error) => error,
    );
    if (error !== undefined) return { error, count: index };
  }
}
