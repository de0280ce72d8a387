/** A bucket against a Map, under calls that are started together, across reopenings. */
import { createHash } from 'node:crypto';
import { open } from 'bladefs';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { collect, smallPartitions, temporaryFolder } from '../support.ts';

const KEYS = ['a', 'a/b', 'a\0', 'ab', '.', '..', 'b', 'é', '\uffff', '😀', 'k'.repeat(1024)];
const SIZES = [0, 1, 1400, 1401, 4096, 4097, 70_000, 262_144, 262_145, 700_000];

const key = fc.constantFrom(...KEYS);
const prefix = fc.constantFrom('', 'a', 'a/', '.', 'z');
const value = fc.record({ size: fc.constantFrom(...SIZES), salt: fc.nat(), streamed: fc.boolean() });
const put = fc.record({ type: fc.constant('put'), key, value, metadata: fc.option(fc.nat(), { nil: undefined }) });
const remove = fc.record({ type: fc.constant('delete'), key });
const write = fc.oneof(
  { weight: 5, arbitrary: put },
  { weight: 2, arbitrary: remove },
  fc.record({ type: fc.constant('putIfAbsent'), key, value }),
  { weight: 2, arbitrary: fc.record({ type: fc.constant('batch'), operations: fc.array(fc.oneof(put, remove)) }) },
  fc.record({ type: fc.constant('clear'), prefix }),
);
const listing = fc.record({ prefix, after: key, limit: fc.nat(5), reverse: fc.boolean() }, { requiredKeys: [] });
const round = fc.record({ writes: fc.array(write), listing, start: fc.nat(300_000), length: fc.nat(300_000) });

const bytesOf = ({ size, salt }) => createHash('shake128', { outputLength: size }).update(String(salt)).digest();
const digest = (bytes) => bytes && createHash('sha1').update(bytes).digest('hex');
const byBytes = (a, b) => Buffer.compare(Buffer.from(a), Buffer.from(b));

function given(described) {
  const bytes = bytesOf(described);
  async function* chunks() {
    for (let at = 0; at < bytes.length; at += 50_001) yield bytes.subarray(at, at + 50_001);
  }
  return described.streamed ? chunks() : bytes;
}

function start(bucket, call) {
  const succeeded = () => 'done';
  switch (call.type) {
    case 'put':
      return bucket.put(call.key, given(call.value), { metadata: call.metadata }).then(succeeded);
    case 'putIfAbsent':
      return bucket.put(call.key, given(call.value), { ifAbsent: true }).then(succeeded, (error) => error.code);
    case 'delete':
      return bucket.delete(call.key);
    case 'clear':
      return bucket.clear({ prefix: call.prefix });
    default:
      return bucket
        .batch(call.operations.map((each) => (each.value ? { ...each, value: given(each.value) } : each)))
        .then(succeeded);
  }
}

function apply(model, call) {
  if (call.type === 'delete') return model.delete(call.key);
  if (call.type === 'clear')
    return [...model.keys()].filter((each) => each.startsWith(call.prefix) && model.delete(each)).length;
  if (call.type === 'putIfAbsent' && model.has(call.key)) return 'ECONFLICT';
  if (call.type === 'batch') for (const each of call.operations) apply(model, each);
  else model.set(call.key, { bytes: bytesOf(call.value), metadata: call.metadata, isNew: true });
  return 'done';
}

function listOf(model, { prefix = '', after, limit, reverse }) {
  const sign = reverse ? -1 : 1;
  return [...model.keys()]
    .filter((each) => each.startsWith(prefix) && (after === undefined || sign * byBytes(each, after) > 0))
    .sort((a, b) => sign * byBytes(a, b))
    .slice(0, limit)
    .map((each) => [each, model.get(each).bytes.length, model.get(each).metadata]);
}

async function compare(bucket, model, versions, { listing, start, length }) {
  for (const each of KEYS) {
    const held = model.get(each);
    expect(digest(await bucket.get(each))).toBe(digest(held?.bytes));
    const range = { start, end: start + length };
    expect(digest(bucket.getSync(each, range))).toBe(digest(held?.bytes.subarray(start, start + length + 1)));
    if (held === undefined) continue;
    const { version } = await bucket.head(each);
    expect(Math.sign(version - (versions.get(each) ?? 0))).toBe(held.isNew ? 1 : 0);
    versions.set(each, version);
    held.isNew = false;
  }
  const listed = await collect(bucket.list(listing));
  expect(listed.map(({ key, size, metadata }) => [key, size, metadata])).toEqual(listOf(model, listing));
}

test.each([
  ['metadata', true, 1],
  ['data', false, 2],
  ['none', true, 3],
])('a bucket behaves as a sorted map (journal: %s, spread: %s)', async (journal, spread, seed) => {
  const folder = temporaryFolder();
  const partitions = smallPartitions(['a', 'b', 'c'], { journal, cache: '1MiB', journalSize: '256KiB' });
  const model = new Map();
  const versions = new Map();
  for (const rounds of fc.sample(fc.array(round, { minLength: 25, maxLength: 25 }), { seed, numRuns: 3 })) {
    const store = await open(folder, { partitions });
    try {
      const bucket = await store.bucket('keys', { spread });
      await compare(bucket, model, versions, rounds[0]);
      for (const each of rounds) {
        const outcomes = await Promise.all(each.writes.map((call) => start(bucket, call)));
        expect(outcomes).toEqual(each.writes.map((call) => apply(model, call)));
        await compare(bucket, model, versions, each);
      }
    } finally {
      await store.close();
    }
  }
});
