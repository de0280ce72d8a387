/** A bucket reached in each of the ways that a program can reach one. */
import { connect } from 'bladefs';
import { onTestFinished } from 'vitest';
import { smallPartitions, temporaryStore } from '../../support.ts';

export const WAYS = ['a store', 'a view of a spread bucket', 'a connection to a spread bucket'];

export async function bucketThrough(way, options = {}) {
  const { store, folder } = await temporaryStore({ partitions: smallPartitions(['a', 'b']), serve: way === WAYS[2] });
  const client = way === WAYS[0] ? store : await (way === WAYS[1] ? store.view() : connect(folder));
  onTestFinished(() => client.close());
  return { store, folder, client, bucket: await client.bucket('keys', { spread: way !== WAYS[0] && 3, ...options }) };
}

export const putAll = (bucket, pairs) => bucket.batch([...pairs].map(([key, value]) => ({ type: 'put', key, value })));

export const requestsOf = async (store) =>
  (await store.stats()).partitions.map(({ streams }) => streams.reduce((sum, { requests }) => sum + requests, 0));
