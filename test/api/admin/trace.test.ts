import { randomBytes } from 'node:crypto';
import { describe, expect, it } from 'vitest';
import { codeOfRejection, MIB, smallPartitions, temporaryStore } from '../../support.js';

describe('trace', () => {
  it('has every request and device call, under the name of a view that has since closed', async () => {
    const { store } = await temporaryStore({ partitions: smallPartitions(['a', 'b']) });
    const view = await store.view({ name: 'media', io: { class: 'reserved', bytesPerSecond: '8MiB' } });
    const bucket = await view.bucket('b', { partition: 'b' });
    const device = async () => (await store.stats()).partitions[1].device;
    await store.sync();
    const before = await device();
    const recording = await store.trace();
    await bucket.put('key', randomBytes(MIB));
    await bucket.get('key');
    const after = await device();
    await view.close();
    const { events, dropped, durationMs } = await recording.stop();

    const own = events.filter(({ stream }) => stream === 'media');
    const reads = own.filter(({ kind }) => kind === 'read');
    expect(dropped).toBe(0);
    expect(reads.reduce((sum, { bytes }) => sum + bytes, 0)).toBe(after.readBytes - before.readBytes);
    expect(new Set(own.map(({ kind }) => kind))).toEqual(new Set(['request', 'read', 'write', 'sync']));
    for (const { kind, partition, queuedMs, startMs, endMs, deadlineMs } of own) {
      expect(partition).toBe('b');
      expect([0, queuedMs, startMs, endMs, durationMs]).toEqual(
        [0, queuedMs, startMs, endMs, durationMs].sort((x, y) => x - y),
      );
      expect(deadlineMs !== undefined).toBe(kind === 'request');
    }
  });

  it('keeps the latest events, however many replies they take', async () => {
    const { store } = await temporaryStore();
    const bucket = await store.bucket('b');
    const recording = await store.trace({ maxEvents: 5000 });
    await Promise.all(Array.from({ length: 6000 }, (_, i) => bucket.put(`${i}`, 'x')));
    const { events, dropped } = await recording.stop();
    expect(events.length).toBe(5000);
    expect(dropped).toBeGreaterThanOrEqual(1000);
  });

  it('runs one at a time, and ends with the view that began it', async () => {
    const { store } = await temporaryStore();
    const view = await store.view();
    const abandoned = await view.trace();
    expect(await codeOfRejection(store.trace())).toBe('EBUSY');
    await view.close();
    expect(await codeOfRejection(abandoned.stop())).toBe('ECLOSED');
    for (let round = 0; round < 2; round++) await (await store.trace()).stop();
    expect(await codeOfRejection(store.trace({ maxEvents: 0 }))).toBe('EINVAL');
  });
});
