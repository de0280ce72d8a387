import { describe, expect, it } from 'vitest';
import { VirtualClock } from '#dist/base/clock.js';
import { DISK_MODELS, diskModelOf, ModelDevice, modelProfile } from '#dist/device/model.js';

const MIB = 2 ** 20;

function streamingMibPerSecond(model, startBytes) {
  const clock = new VirtualClock();
  const device = new ModelDevice(model, clock);
  device.access(startBytes, MIB);
  const startMs = clock.nowMs();
  for (let mib = 1; mib <= 100; mib++) device.access(startBytes + mib * MIB, MIB);
  return 100_000 / (clock.nowMs() - startMs);
}

function meanAccessMs(model, rangeBytes) {
  const device = new ModelDevice(model, new VirtualClock());
  let state = 7;
  for (let count = 0; count < 4000; count++) {
    state = (state * 48271) % 2147483647;
    device.access(Math.floor(((state / 2147483647) * rangeBytes) / 4096) * 4096, 4096);
  }
  return device.busyMs / 4000;
}

describe('a modelled disk', () => {
  it('streams faster at the outer edge than at the inner one', () => {
    expect(streamingMibPerSecond(DISK_MODELS.hdd, 0)).toBeCloseTo(110, 3);
    expect(streamingMibPerSecond(DISK_MODELS.hdd, 499e9)).toBeCloseTo(50, 3);
    expect(streamingMibPerSecond(DISK_MODELS.flash, 499e9)).toBeCloseTo(500, 3);
  });

  it('charges a random access what its profile says', () => {
    for (const model of Object.values(DISK_MODELS)) {
      const ratio = meanAccessMs(model, model.spanBytes) / modelProfile(model).accessMs;
      expect(ratio).toBeGreaterThan(0.97);
      expect(ratio).toBeLessThan(1.1);
    }
  });

  it('charges for distance on a hard disk, and not on flash', () => {
    expect(meanAccessMs(DISK_MODELS.hdd, 1e9)).toBeLessThan(meanAccessMs(DISK_MODELS.hdd, 500e9) / 2);
    expect(meanAccessMs(DISK_MODELS.flash, 1e9)).toBeCloseTo(meanAccessMs(DISK_MODELS.flash, 500e9), 3);
  });

  it('passes data, verdicts and syncs through to the device that it wraps', () => {
    const stored = Buffer.alloc(8192);
    let syncs = 0;
    const inner = {
      limitBytes: 8192,
      write: (source, position) => stored.set(source, position),
      read(target, position, isSound) {
        target.set(stored.subarray(position, position + target.length));
        return isSound?.() ?? true;
      },
      sync: () => syncs++,
    };
    const device = new ModelDevice(DISK_MODELS.flash, new VirtualClock(), inner);
    device.write(Buffer.alloc(4096, 9), 4096);
    device.sync();
    const target = Buffer.alloc(4096);
    expect(device.read(target, 4096, () => false)).toBe(false);
    expect(target).toEqual(Buffer.alloc(4096, 9));
    expect([syncs, device.limitBytes]).toEqual([1, 8192]);
  });
});

describe("a disk with a user's figures", () => {
  const figures = { readBytesPerSecond: 200 * 2 ** 20, writeBytesPerSecond: 50 * 2 ** 20, accessMs: 4, syncMs: 3 };

  it.each([true, false])('takes the times that they say, with seeks: %s', (seeks) => {
    const model = diskModelOf({ ...figures, seeks });
    expect(modelProfile(model)).toEqual({ ...figures, seeks, accessMs: expect.closeTo(4, 9) });
    expect(streamingMibPerSecond(model, 0)).toBeCloseTo(200, 3);
    expect(meanAccessMs(model, model.spanBytes) / 4).toBeCloseTo(1, 1);
    const device = new ModelDevice(model, new VirtualClock());
    device.write(new Uint8Array(2 ** 20), 0);
    device.sync();
    expect(device.busyMs).toBeCloseTo(23, 9);
  });
});
