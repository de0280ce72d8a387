import { expect, test } from 'vitest';
import { statsTables, troubles } from '#dist/cli/stats-tables.js';

/** A reading after `fast` calls of 1 ms and `slow` ones of 10 ms, each of which wrote 1 KiB. */
function reading(fast: number, slow: number, more = {}) {
  const count = fast + slow;
  const buckets = [
    { upToMs: 1, count: fast },
    { upToMs: 10, count },
  ];
  const latency = { count, sumMs: fast + 10 * slow, p99Ms: 1, buckets };
  const counters = { requests: count, errors: 0, bytes: count * 1024, deadlineMisses: slow };
  const partition = {
    ...{ name: 'a', state: 'ready', restarts: 0, space: { usedBytes: 0 }, journal: { usedBytes: 1, sizeBytes: 4 } },
    cache: { usedBytes: 0, hits: fast, misses: slow },
    device: { readBytes: 0, writtenBytes: count * 1024, syncs: count },
    streams: [{ stream: 1, name: 'shop', io: { class: 'reserved' }, ...counters, latency }],
  };
  return { partitions: [{ ...partition, ...more }], missingFeatures: [] };
}

const rows = (text: string) => [1, 4].map((line) => text.split('\n')[line].replace(/ {2,}/g, '|'));

test('rates, hits and latencies are those of the interval, not of the whole run', () => {
  expect(rows(statsTables(reading(10_010, 10), { stats: reading(10_000, 0), seconds: 2 }))).toEqual([
    'a|ready|0 B|0 B|50.0%|25.0%|0 B|10 KiB|10',
    'shop|reserved|a|10|10 KiB|5.5 ms|<10 ms|0|10',
  ]);
});

test('a restarted worker counts from zero', () => {
  const text = statsTables(reading(4, 0, { restarts: 1 }), { stats: reading(10_000, 0), seconds: 1 });
  expect(rows(text)[1]).toMatch(/^shop\|reserved\|a\|4\|/);
  expect(text).toContain('partition a: its worker was restarted 1 time');
});

test('damage and a copy that is behind are told', () => {
  const copies = [
    { path: '/one', state: 'in-sync' },
    { path: '/two', state: 'rebuilding', progress: 0.5 },
  ];
  expect(troubles(reading(0, 0, { checksumFailures: 2, mirror: { copies } }))).toEqual([
    'partition a: 2 reads met damage; "bladefs check" names the files',
    'partition a: the copy /two is rebuilding (50.0%)',
  ]);
});
