import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { open, type StoreStats } from 'bladefs';
import { beforeAll, expect, test } from 'vitest';
import { toPrometheus } from '#dist/tools/prometheus.js';
import { temporaryStore } from '../support.js';

const ODD_NAME = 'a "b"\\\n} 1\nforged_total 2';
let stats: StoreStats;

beforeAll(async () => {
  const dir = mkdtempSync(join(tmpdir(), 'bladefs-prometheus-'));
  const store = await open(dir, { partitions: [{ name: 'only', capacity: '8MiB', mirror: 'second.blade' }] });
  for (const name of [ODD_NAME, 'twin', 'twin']) await (await (await store.view({ name })).bucket('b')).put('k', name);
  stats = await store.stats();
  await store.close();
  rmSync(dir, { recursive: true });
});

/** Every line must be a comment or a sample of the family last declared. */
function parse(page: string) {
  const samples = [];
  let family = '';
  for (const line of page.split('\n').slice(0, -1)) {
    family = /^# TYPE (\w+) (counter|gauge|histogram)$/.exec(line)?.[1] ?? family;
    if (/^# (HELP|TYPE) /.test(line)) continue;
    const [, name, pairs, value] = /^(\w+)\{((?:\w+="(?:[^"\\]|\\["\\n])*",?)+)\} ([\d.e+-]+)$/.exec(line)!;
    expect(name.replace(/_(bucket|sum|count)$/, '')).toBe(family);
    const labels = [...pairs.matchAll(/(\w+)=("(?:[^"\\]|\\.)*")/g)].map(([, label, text]) => [
      label,
      JSON.parse(text),
    ]);
    samples.push({ name, series: `${name}{${pairs}}`, value: Number(value), ...Object.fromEntries(labels) });
  }
  return samples;
}

test('the samples carry the figures of stats(), and each series stands once', () => {
  const samples = parse(toPrometheus(stats, { labels: { store: 'main' } }));
  const value = (name: string) => samples.find((sample) => sample.name === `bladefs_${name}`).value;
  expect(value('space_capacity_bytes')).toBe(8 * 2 ** 20);
  expect(value('journal_records_total')).toBe(stats.partitions[0].journal.records);
  expect(value('mirror_copies_in_sync')).toBe(2);
  expect(value('stream_deadline_misses_total')).toBe(0);
  expect(samples.every(({ store, partition }) => store === 'main' && partition === 'only')).toBe(true);
  expect(new Set(samples.map(({ series }) => series)).size).toBe(samples.length);
});

test("a histogram is cumulative and in seconds, and a stream's name stays text", () => {
  const { latency } = stats.partitions[0].streams.find(({ name }) => name === ODD_NAME);
  const own = parse(toPrometheus(stats)).filter(({ stream, name }) => stream === ODD_NAME && name.includes('duration'));
  expect(latency.count).toBeGreaterThan(0);
  const buckets = latency.buckets.map(({ count }) => count);
  expect(own.map(({ value }) => value)).toEqual([...buckets, latency.count, latency.sumMs / 1000, latency.count]);
  expect([own[0].le, own[4].le, own.at(-3).le]).toEqual(['0.00005', '0.001', '+Inf']);
});

test('a name is one series however many views have it, and does not go down when they close', async () => {
  const { store } = await temporaryStore();
  const requests = async () => {
    const samples = parse(toPrometheus(await store.stats())).filter(({ name }) =>
      name.endsWith('stream_requests_total'),
    );
    return Object.fromEntries(samples.map(({ stream, value }) => [stream, value]));
  };
  const views = await Promise.all([{ name: 'web' }, { name: 'web' }, {}, {}, {}].map((options) => store.view(options)));
  for (const view of views) await view.sync();
  expect(await requests()).toMatchObject({ web: 2, unnamed: 3 });
  for (const view of views.slice(1)) await view.close();
  await views[0].sync();
  expect(await requests()).toMatchObject({ web: 3, unnamed: 3 });
  for (let i = 0; i < 100; i++) {
    const view = await store.view({ name: `request ${i}` });
    await view.sync();
    await view.close();
  }
  const { store: _, ...byName } = await requests();
  expect(Object.keys(byName).length).toBeLessThanOrEqual(65);
  expect(Object.values(byName).reduce((sum, count) => sum + count)).toBe(106);
});

test('a partition out of service gives its state, and no invented figures', () => {
  const partitions = [{ name: 'bad', state: 'fenced', error: 'EIO', restarts: 1, streams: [] }];
  const samples = parse(toPrometheus({ partitions, missingFeatures: [] }));
  expect(samples).toHaveLength(6);
  expect(samples.filter(({ value }) => value).map(({ series }) => series)).toEqual([
    'bladefs_partition_state{partition="bad",state="fenced"}',
    'bladefs_partition_restarts_total{partition="bad"}',
  ]);
});

test('bad labels, and stats that were not awaited, are refused', () => {
  const refused = expect.objectContaining({ code: 'EINVAL' });
  expect(() => toPrometheus(Promise.resolve(stats))).toThrow(refused);
  for (const labels of [{ 'a-b': 'x' }, { partition: 'x' }, { __name__: 'x' }, { a: 1 }, 'a']) {
    expect(() => toPrometheus(stats, { labels })).toThrow(refused);
  }
});
