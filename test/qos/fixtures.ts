/** Stores with tiers, and content that is the same on every run. */
import { createCipheriv } from 'node:crypto';
import { expect } from 'vitest';
import { smallPartitions, temporaryStore } from '../support.js';

export const FAST = { read: 'high', write: 'high', reliability: 'low' };
export const BALANCED = { read: 'medium', write: 'medium', reliability: 'medium' };
export const SAFE = { read: 'low', write: 'low', reliability: 'high' };

/** `capacities` is by partition; the others have none. */
export function tierOptions(capacities = {}, more = {}) {
  const partitions = smallPartitions(['balanced', 'fast', 'safe'], { journalSize: '256KiB' }).map((partition) =>
    capacities[partition.name] ? { ...partition, capacity: capacities[partition.name] } : partition,
  );
  return { partitions, tiers: { balanced: BALANCED, fast: FAST, safe: SAFE }, migration: 'manual', ...more };
}

export const tieredStore = (capacities = {}, more = {}) => temporaryStore(tierOptions(capacities, more));

export function bytesOf(seed: number, length: number): Buffer {
  const key = Buffer.alloc(16);
  key.writeUInt32LE(seed);
  return createCipheriv('aes-128-ctr', key, key).update(Buffer.alloc(length));
}

export const whereIs = async (store, path: string): Promise<string> => (await store.locate(path)).partition;

export async function expectContent(store, path: string, content: Buffer): Promise<void> {
  expect((await store.fs.promises.readFile(path)).equals(content), `the content of ${path}`).toBe(true);
}

export async function expectSound(store): Promise<void> {
  expect((await store.check()).problems).toEqual([]);
}

/** Bytes of file data by partition, once what is owed has been freed. */
export async function dataBytes(store): Promise<Record<string, number>> {
  await store.sync();
  const { partitions } = await store.stats();
  return Object.fromEntries(partitions.map(({ name, space }) => [name, space.usedBytes - space.indexBytes]));
}
