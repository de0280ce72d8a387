import { describe, expect, it } from 'vitest';
import { DISK_MODELS } from '#dist/device/model.js';
import { VirtualDisk } from '../../bench/streams/virtual-disk.js';

const MIB = 2 ** 20;
const weighing = (weight = 1) => ({ class: 'best-effort', weight });
const reserving = (mib, deadlineMs = 1000) => ({
  class: 'reserved',
  bytesPerSecond: mib * MIB,
  burstBytes: mib * MIB,
  deadlineMs,
});

describe.each([
  ['hdd', 1],
  ['hdd', 3],
  ['flash', 1],
  ['flash', 3],
])('streams on a modelled %s with %i partitions', (model, partitions) => {
  const seconds = model === 'hdd' ? 20 : 4;

  /** Each reader is [io, spec]; readers take the partitions in turn. */
  function run(...readers) {
    const disk = new VirtualDisk(DISK_MODELS[model], { partitions });
    const all = readers.map(([io, spec], index) =>
      disk.addReader(io, { callBytes: MIB, partition: index % partitions, ...spec }),
    );
    disk.warmUp(2000);
    disk.run(seconds * 1000);
    return { disk, readers: all, rates: all.map((reader) => reader.bytes / MIB / seconds) };
  }

  it('gives the whole disk to a lone stream of any class', () => {
    const [full] = run([weighing()]).rates;
    for (const io of [{ class: 'idle' }, { class: 'realtime' }, reserving(1)]) {
      expect(run([io]).rates[0] / full).toBeGreaterThan(0.99);
    }
  });

  it('shares by weight, whatever the scale of the weights', () => {
    for (const scale of [0.01, 1, 1000]) {
      const { rates } = run([weighing(3 * scale), { callBytes: 64 * MIB }], [weighing(scale), { callBytes: 64 * MIB }]);
      expect(rates[0] / rates[1]).toBeGreaterThan(2.8);
      expect(rates[0] / rates[1]).toBeLessThan(3.2);
    }
  });

  it('holds a greedy reserved stream to its rate beside best-effort load', () => {
    const { rates, disk } = run([reserving(8)], [weighing()], [weighing(100)]);
    expect(rates[0]).toBeGreaterThan(8 * 0.95);
    expect(rates[0]).toBeLessThan(8 * 1.05);
    expect(disk.deadlineMisses).toBe(0);
  });

  it('splits spare bandwidth evenly between greedy reserved streams', () => {
    const { rates } = run([reserving(4)], [reserving(4)]);
    expect(rates[0]).toBeGreaterThan(20);
    expect(Math.abs(rates[0] / rates[1] - 1)).toBeLessThan(0.05);
  });

  it('lets others use what a reservation leaves', () => {
    const total = (io) => run([io, { periodMs: 125 }], [weighing()], [weighing()]).rates.reduce((a, b) => a + b);
    expect(total(reserving(32)) / total(weighing())).toBeGreaterThan(0.97);
  });

  it('lets a realtime call overtake a large one after one piece', () => {
    const quiet = [{ class: 'realtime' }, { callBytes: 4096, periodMs: 97, scattered: true }];
    const { readers } = run(quiet, [weighing(), { callBytes: 256 * MIB }], [reserving(8), { callBytes: 8 * MIB }]);
    // Two accesses and a piece: its own, and the one that had begun.
    expect(Math.max(...readers[0].latenciesMs)).toBeLessThan(model === 'hdd' ? 55 : 1.5);
  });

  it('leaves an idle stream a trickle beside a busy one, and no more', () => {
    const { rates } = run([{ class: 'idle' }], [weighing()]);
    expect(rates[0]).toBeGreaterThan(0);
    expect(rates[0] / rates[1]).toBeLessThan(0.03);
  });

  it('starves nobody beside a realtime stream that never lets up', () => {
    const { rates } = run([{ class: 'realtime' }, { callBytes: 2 ** 40 }], [weighing()], [{ class: 'idle' }]);
    expect(Math.min(...rates)).toBeGreaterThan(0);
    expect((rates[1] + rates[2]) / rates[0]).toBeLessThan(0.03);
  });

  it('serves a quiet stream promptly beside twenty busy ones of its class', () => {
    const busy = Array.from({ length: 20 }, () => [weighing()]);
    const { readers } = run([weighing(), { callBytes: 4096, periodMs: 1000 }], ...busy);
    expect(Math.max(...readers[0].latenciesMs)).toBeLessThan(model === 'hdd' ? 200 : 2);
  });

  it('counts a stream once, however many partitions and clients it uses', () => {
    const disk = new VirtualDisk(DISK_MODELS[model], { partitions });
    const [wide, reserved] = [disk.openStream(weighing()), disk.openStream(reserving(6))];
    const spread = (stream) =>
      [0, 1, 2].map((index) =>
        disk.addReader(stream, { callBytes: MIB, partition: index % partitions, phaseMs: index }),
      );
    const groups = [spread(wide), [disk.addReader(weighing(), { callBytes: 64 * MIB })], spread(reserved)];
    disk.warmUp(2000);
    disk.run(seconds * 1000);
    const rates = groups.map((readers) => readers.reduce((sum, reader) => sum + reader.bytes, 0) / MIB / seconds);
    expect(rates[0] / rates[1]).toBeLessThan(1.15);
    expect(Math.abs(rates[2] / 6 - 1)).toBeLessThan(0.1);
  });

  it('misses no deadline of any mix that it admits', () => {
    for (let seed = 1; seed <= 6; seed++) {
      const disk = new VirtualDisk(DISK_MODELS[model], { partitions, seed });
      const pick = (values) => values[Math.floor(disk.random() * values.length)];
      const admitted = [];
      for (let index = 0; index < 60; index++) {
        const deadlineMs = pick(model === 'hdd' ? [200, 500, 1000] : [10, 50, 200]);
        const callBytes = pick([1, 2, 4]) * 256 * 1024;
        const io = {
          class: 'reserved',
          bytesPerSecond: (callBytes * 1000) / deadlineMs,
          burstBytes: callBytes,
          deadlineMs,
        };
        const spec = { callBytes, periodMs: deadlineMs, phaseMs: pick([0, 37]), partition: index % partitions };
        try {
          admitted.push({ deadlineMs, reader: disk.addReader(io, spec) });
        } catch (error) {
          expect(error.code).toBe('EADMISSION');
        }
      }
      disk.addReader(weighing(), { callBytes: 4096, scattered: true });
      disk.addReader(weighing(), { callBytes: MIB, partition: partitions - 1 });
      disk.run(seconds * 250);
      expect(admitted.length).toBeLessThan(60);
      for (const { reader, deadlineMs } of admitted) {
        expect(reader.latenciesMs.length).toBeGreaterThan(3);
        expect(Math.max(...reader.latenciesMs), `seed ${seed}`).toBeLessThanOrEqual(deadlineMs);
      }
      expect(disk.deadlineMisses).toBe(0);
    }
  });
});

describe('reserved streams on a modelled hard disk', () => {
  function periodic(streams, options) {
    const disk = new VirtualDisk(DISK_MODELS.hdd, { admission: false, ...options });
    const readers = Array.from({ length: streams }, () =>
      disk.addReader(reserving(1), { callBytes: MIB, periodMs: 1000 }),
    );
    disk.warmUp(3000);
    const before = disk.deadlineMisses;
    disk.run(5000);
    return { misses: disk.deadlineMisses - before, latenciesMs: readers.flatMap((reader) => reader.latenciesMs) };
  }

  it('are served sooner in a sweep than in order of arrival', () => {
    const slowest = (elevator) => Math.max(...periodic(30, { elevator }).latenciesMs);
    expect(slowest(true)).toBeLessThan(0.85 * slowest(false));
  });

  it('have each late call counted once', () => {
    const { misses, latenciesMs } = periodic(60, {});
    const late = latenciesMs.filter((latencyMs) => latencyMs > 1000).length;
    expect(late).toBeGreaterThan(20);
    expect(Math.abs(misses - late)).toBeLessThanOrEqual(1);
  });

  it('are not held up by one that spends its tokens on small scattered reads', () => {
    const disk = new VirtualDisk(DISK_MODELS.hdd);
    disk.addReader(reserving(3, 200), { callBytes: 4096, scattered: true });
    const steady = disk.addReader(reserving(20), { callBytes: 20 * MIB, periodMs: 1000 });
    const other = disk.addReader(weighing(), { callBytes: MIB });
    disk.run(20_000);
    expect(Math.max(...steady.latenciesMs)).toBeLessThan(1000);
    expect(other.bytes / MIB / 20).toBeGreaterThan(20);
  });
});
