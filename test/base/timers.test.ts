import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';

const TIMERS = ['Timeout', 'Interval', 'Immediate'].flatMap((kind) => [`set${kind}`, `clear${kind}`]);
const toFake = [...TIMERS, 'Date', 'performance', 'hrtime', 'queueMicrotask'];
const block = (ms) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);

// This file imports the store in its first test only, so that the fakes come first there, and after it in the second.
test.each([
  ['before', 0],
  ['after', 4e12],
])('fake timers installed %s the import neither hang the store nor move its expiries', async (_, now) => {
  const folder = mkdtempSync(join(tmpdir(), 'bladefs-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  const startMs = Date.now();
  vi.useFakeTimers({ now, toFake });
  try {
    const store = await (await import('bladefs')).open(folder, { partitions: 2 });
    const bucket = await store.bucket('keys', { spread: true });
    await Promise.all(Array.from({ length: 200 }, (_, index) => bucket.put(`key${index}`, 'value', { ttlMs: 3.6e6 })));
    await bucket.put('brief', 'value', { ttlMs: 20 });
    vi.setSystemTime(now + 1e10);
    block(30);
    for (let round = 0; round < 5000; round++) await bucket.get('key1');
    expect([await bucket.get('brief'), String(await bucket.get('key1'))]).toEqual([undefined, 'value']);
    expect(Math.round(((await bucket.head('key1')).expiresAtMs - startMs) / 3.6e5)).toBe(10);
    const stalled = { [Symbol.asyncIterator]: () => ({ next: () => new Promise(() => {}) }) };
    await expect(bucket.put('key', stalled, { stallTimeoutMs: 10 })).rejects.toMatchObject({ code: 'ETIMEDOUT' });
    expect(await new Promise((resolve) => store.fs.readdir('/', (_, names) => resolve(names)))).toEqual(['keys']);
    expect((await store.check()).problems).toEqual([]);
    await store.close();
  } finally {
    vi.useRealTimers();
  }
});
