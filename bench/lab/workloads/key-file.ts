/** The workload `key-file`: a mix of gets and puts on a bucket or a peer, with YCSB's mixes as presets. */

import { described, number, object, oneOf, type Shape } from '#dist/api/options/shapes.js';
import { coded } from '#dist/base/errors.js';
import { GIB, KIB, MIB } from '#dist/base/units.js';
import { drive, keyAt, valueAt, verify } from '../../harness/workload.js';
import { type KeyStore, read } from '../../stores/key-store.js';
import { PEERS } from '../../stores/peers.js';
import { count, requestSize, share } from '../fields.js';
import { defineWorkload, type Site } from './kind.js';
import { zipfRanks } from './zipf.js';

/** Updates take the share that these leave. */
const SHARES = ['reads', 'inserts', 'scans', 'readModifyWrites'] as const;

const PRESETS = {
  a: { reads: 0.5, distribution: 'zipf' },
  b: { reads: 0.95, distribution: 'zipf' },
  c: { reads: 1, distribution: 'zipf' },
  d: { reads: 0.95, inserts: 0.05, distribution: 'latest' },
  e: { scans: 0.95, inserts: 0.05, distribution: 'zipf' },
  f: { reads: 0.5, readModifyWrites: 0.5, distribution: 'zipf' },
} as const;

const YCSB_VALUE_BYTES = 1000;
const USUAL_DATA_BYTES = 32 * MIB;
const FILLERS = 16;

type Sizes = { min: number; max: number };

const sizeRange = object({ min: requestSize, max: requestSize }, ['min', 'max']);
const sizes: Shape<Sizes> = {
  check(value, what) {
    if (typeof value !== 'object') return sizeRange.check({ min: requestSize.check(value, what), max: value }, what);
    const range = sizeRange.check(value, what);
    if (range.min > range.max) throw coded('EINVAL', `${what}.min is above its max`);
    return range;
  },
  schema: { anyOf: [requestSize.schema, sizeRange.schema] },
};

const letter = oneOf('a', 'b', 'c', 'd', 'e', 'f');
const preset: Shape<keyof typeof PRESETS> = {
  check: (value, what) => letter.check(typeof value === 'string' ? value.replace(/^ycsb[- ]?/i, '') : value, what),
  schema: { type: 'string', pattern: '^([Yy][Cc][Ss][Bb][- ]?)?[A-Fa-f]$', examples: [...'ABCDEF'] },
};

async function openKeys({ view, peer, root, callers }: Site, valueBytes: number, durability: 'synced' | 'written') {
  if (peer) return PEERS[peer.name](root, { cacheBytes: peer.cacheBytes, valueBytes, loneCaller: callers === 1 });
  const bucket = await view!.bucket('keys');
  const options = durability === 'synced' ? undefined : { durability };
  return {
    put: (key, value) => bucket.put(key, value, options),
    get: (key) => bucket.get(key),
    getSync: (key) => bucket.getSync(key),
    async scan(after, limit) {
      const values = [];
      for await (const { key } of bucket.list({ after, limit })) values.push(await bucket.get(key));
      return values;
    },
    close: async () => {},
  } as KeyStore;
}

export default defineWorkload({
  usesKeys: true,
  fields: {
    preset: described("One of YCSB's workloads, A to F. Other fields replace its own.", preset),
    valueSize: described('One size, or a range. Default: 4 KiB; 1,000 bytes in a preset.', sizes),
    keys: described('How many are put beforehand. Default: 32 MiB of them, and 16 to 10,000.', count(1e9)),
    maxKeys: described('Inserts become updates at this many keys. Default: 1 GiB more.', count(2e9)),
    reads: described('The share of gets. Updates take what the shares leave. Default: 0.5.', share),
    inserts: described('The share of puts of new keys.', share),
    scans: described('The share of reads of up to scanLength keys in order.', share),
    readModifyWrites: described('The share of gets that are followed by a put of the same key.', share),
    scanLength: described('Default: 100.', count(1e6)),
    distribution: described('How keys are chosen. Default: uniform.', oneOf('uniform', 'zipf', 'latest')),
    skew: described("The exponent of Zipf's law. Default: 0.99.", number(0, 0.999)),
    durability: described('Of puts to a store; a peer always syncs. Default: synced.', oneOf('synced', 'written')),
  },
  settle({ preset, ...given }, what) {
    const none = { reads: 0, inserts: 0, scans: 0, readModifyWrites: 0, distribution: 'uniform' };
    const hasMix = preset !== undefined || SHARES.some((name) => given[name] !== undefined);
    const mix = { ...none, ...(hasMix ? preset && PRESETS[preset] : { reads: 0.5 }), ...given };
    if (SHARES.reduce((sum, name) => sum + mix[name], 0) > 1 + 1e-9) {
      const shares = SHARES.filter((name) => mix[name] > 0).map((name) => `${name} ${mix[name]}`);
      throw coded('EINVAL', `the shares of ${what} add up to more than 1: ${shares.join(', ')}`);
    }
    const usualBytes = preset === undefined ? 4 * KIB : YCSB_VALUE_BYTES;
    const { valueSize = { min: usualBytes, max: usualBytes } } = given;
    const meanBytes = (valueSize.min + valueSize.max) / 2;
    const keys = given.keys ?? Math.max(16, Math.min(10_000, Math.floor(USUAL_DATA_BYTES / meanBytes)));
    const maxKeys = mix.inserts > 0 ? (given.maxKeys ?? keys + Math.ceil(GIB / Math.max(KIB, meanBytes))) : keys;
    if (maxKeys < keys) throw coded('EINVAL', `${what}.maxKeys is below its ${keys} keys`);
    return { scanLength: 100, skew: 0.99, durability: 'synced' as const, ...mix, valueSize, meanBytes, keys, maxKeys };
  },
  demand: ({ maxKeys, keys, meanBytes, valueSize, scans, scanLength }, callers) => ({
    diskBytes: (maxKeys + Math.min(keys, callers)) * (meanBytes + 256),
    memoryBytes:
      (Math.max(callers, FILLERS) + (scans > 0 ? callers * Math.min(scanLength, maxKeys) : 0)) * valueSize.max,
  }),
  async open(settings, site) {
    const { valueSize, keys, maxKeys, scanLength, distribution } = settings;
    const { random } = site;
    const store = await openKeys(site, settings.meanBytes, settings.durability);
    const sizeCount = valueSize.max - valueSize.min + 1;
    const sizeAt = (index: number) => valueSize.min + ((Math.imul(index + 1, 0x85ebca6b) >>> 0) % sizeCount);
    const fill = store.putInGroup ?? store.put;
    await drive({ callers: FILLERS, count: keys }, (index) => fill(keyAt(index), valueAt(index, sizeAt(index))));

    /** Every key below `stored` is there. Inserts end out of order, so those above it wait in `ahead`. */
    let stored = keys;
    let begun = keys;
    const ahead = new Set<number>();
    const failed: number[] = [];
    const rank = zipfRanks(settings.skew, random);
    const pick = (): number => {
      if (distribution === 'uniform') return Math.floor(random() * stored);
      return distribution === 'zipf' ? rank(stored) : stored - 1 - rank(stored);
    };
    pick();

    // Comparing every byte would count as the store's time, so only the length and the ends are compared.
    async function get(index: number): Promise<number> {
      const value = await read(store, keyAt(index));
      const expected = valueAt(index, sizeAt(index));
      const last = expected.length - 1;
      const isRight = value?.length === expected.length && value[0] === expected[0] && value[last] === expected[last];
      verify(isRight, 'a get gave other bytes than were put');
      return value.length;
    }

    async function put(index: number): Promise<number> {
      const value = valueAt(index, sizeAt(index));
      await store.put(keyAt(index), value);
      return value.length;
    }

    async function insert(): Promise<number> {
      if (failed.length === 0 && begun === maxKeys) return put(pick());
      const index = failed.pop() ?? begun++;
      const bytes = await put(index).catch((error) => {
        failed.push(index);
        throw error;
      });
      for (ahead.add(index); ahead.delete(stored); ) stored++;
      return bytes;
    }

    async function scan(): Promise<number> {
      const values = await store.scan!(keyAt(pick()), 1 + Math.floor(random() * scanLength));
      verify(!values.includes(undefined), 'a listed key has no value');
      return values.reduce((sum, value) => sum + value!.length, 0);
    }

    const readModifyWrite = async (index: number) => (await get(index)) + (await put(index));
    const { reads, inserts, scans, readModifyWrites } = settings;
    return {
      call() {
        const draw = random();
        if (draw < reads) return get(pick());
        if (draw < reads + inserts) return insert();
        if (draw < reads + inserts + scans) return scan();
        return draw < reads + inserts + scans + readModifyWrites ? readModifyWrite(pick()) : put(pick());
      },
      rest: () => store.settle?.(),
      close: () => store.close(),
    };
  },
});
