/**
 * Calls on a tenant beside the stage, which has a small quota, a spread bucket and one that evicts. They keep no table:
 * whatever ran before, beside or was cut by a crash, what they see must be whole and within the limits.
 */
import { observation } from './steps.js';

const QUOTA = { bytes: 12_000, files: 12 };
const CACHE_BYTES = 4000;
const KEYS = [...'abcdefgh'];
const BUCKETS = ['spread', 'cache'];

export const tenantOf = (stage) => `${stage}tenant`;

export async function setTenant(store, stage, shards) {
  await store.tenants.set(tenantOf(stage), { quota: QUOTA });
  const view = await store.tenant(tenantOf(stage));
  await view.bucket('spread', { spread: shards });
  await view.bucket('cache', { evict: { maxBytes: CACHE_BYTES } });
  await view.close();
}

const planKey = ({ random, isSynced }) => ({
  names: [],
  bucket: random.pick(BUCKETS),
  key: random.pick(KEYS),
  isSynced: isSynced(),
});
const settingsOf = ({ isSynced }) => ({ durability: isSynced ? 'synced' : 'written' });
const bucketOf = async (client, name) => (await client.tenant()).bucket(name, { create: false });

export const spend = {
  weight: 1,
  codes: ['EDQUOT'],
  plan: (dice) => ({ ...planKey(dice), size: dice.random.between(1, CACHE_BYTES / 2) }),
  async run(client, call) {
    await (await bucketOf(client, call.bucket)).put(call.key, Buffer.alloc(call.size, call.size), settingsOf(call));
  },
  steps: () => [],
};

/** It knows of no error, so EDQUOT on a delete is a violation. */
export const refund = {
  weight: 0.3,
  onlyFrees: () => true,
  plan: planKey,
  run: async (client, call) => void (await (await bucketOf(client, call.bucket)).delete(call.key, settingsOf(call))),
  steps: () => [],
};

/** A transaction sees both buckets at one instant. */
export const audit = {
  weight: 0.3,
  onlyReads: true,
  codes: ['ECONFLICT'],
  plan: () => ({ names: [] }),
  async run(client) {
    const read = async (tx, name) => {
      const bucket = await tx.bucket(name);
      return (await Promise.all(KEYS.map((key) => bucket.get(key)))).filter(Boolean);
    };
    const [spread, cache] = await (await client.tenant()).transaction(async (tx) => [
      await read(tx, 'spread'),
      await read(tx, 'cache'),
    ]);
    const bytesOf = (values) => values.reduce((sum, { length }) => sum + length, 0);
    const all = [...spread, ...cache];
    return {
      bytes: bytesOf(all),
      keys: all.length,
      cached: bytesOf(cache),
      isWhole: all.every((value) => value.equals(Buffer.alloc(value.length, value.length))),
    };
  },
  steps: ({ result }) =>
    result === undefined
      ? []
      : [
          observation(
            () =>
              result.isWhole &&
              result.bytes <= QUOTA.bytes &&
              result.keys < QUOTA.files &&
              result.cached <= CACHE_BYTES,
          ),
        ],
};
