import { randomBytes } from 'node:crypto';
import { mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { describe, expect, it, onTestFinished } from 'vitest';
import { VirtualClock } from '#dist/base/clock.js';
import { DISK_MODELS, ModelDevice, modelProfile } from '#dist/device/model.js';
import { measureDevice } from '#dist/tools/profile/measure.js';
import { profileStore, proposeTiers, withProfile } from '#dist/tools/profile/profile.js';

const MIB = 2 ** 20;
const storeOf = (partitions, tiers = {}) => ({
  tiers,
  partitions: partitions.map((partition, id) => ({ id, journal: 'metadata', path: '/unused', ...partition })),
});

describe('the profiler', () => {
  it('recovers the figures of modelled disks, and ranks them', async () => {
    const config = storeOf([
      { name: 'slow', model: 'hdd' },
      { name: 'fast', model: 'flash' },
    ]);
    const report = await profileStore(config);
    for (const { name, model } of config.partitions) {
      const [measured, actual] = [report.profiles[name], modelProfile(DISK_MODELS[model])];
      expect(measured.seeks).toBe(actual.seeks);
      for (const field of ['readBytesPerSecond', 'writeBytesPerSecond', 'accessMs', 'syncMs']) {
        expect(Math.abs(measured[field] / actual[field] - 1), `${field} of ${model}`).toBeLessThan(0.2);
      }
    }
    const reads = report.disks[0].transfers.filter((each) => each.requestBytes === MIB);
    expect(reads.map((each) => Math.round(each.readBytesPerSecond / MIB))).toEqual([110, 82, 50]);
    const applied = withProfile(config, report);
    expect(applied.partitions[0].profile).toEqual(report.profiles.slow);
    expect(applied.tiers).toEqual({
      slow: { read: 0, write: 0, reliability: 1 },
      fast: { read: 2, write: 2, reliability: 1 },
    });
  });

  it('writes to a device only the bytes that it holds already', async () => {
    const content = randomBytes(5 * MIB + 8192);
    let writes = 0;
    const inner = {
      read: (target, at) => content.copy(target, 0, at, at + target.length) > 0,
      write(source, at) {
        if (!content.subarray(at, at + source.length).equals(source)) throw new Error(`changed the data at ${at}`);
        writes++;
      },
      sync() {},
    };
    const clock = new VirtualClock();
    const device = new ModelDevice(DISK_MODELS.flash, clock, inner);
    await measureDevice({ device, spanBytes: content.length, clock }, async () => {});
    expect(writes).toBeGreaterThan(100);
  });

  it('measures a shared disk once, and leaves its folder as it was', async () => {
    const dir = mkdtempSync(join(tmpdir(), 'bladefs-profile-'));
    onTestFinished(() => rmSync(dir, { recursive: true }));
    for (const name of ['a', 'b']) writeFileSync(join(dir, name), name);
    const config = storeOf(['a', 'b'].map((name) => ({ name, path: join(dir, name) })));
    const { disks, profiles, tiers, engineBytesPerSecond } = await profileStore(config, { scratchBytes: 4 * MIB });
    expect(disks.map((disk) => disk.partitions)).toEqual([['a', 'b']]);
    expect(profiles.a.writeBytesPerSecond).toBeGreaterThan(0);
    expect(profiles.a.readBytesPerSecond).toBeLessThan(
      Math.min(disks[0].profile.readBytesPerSecond, engineBytesPerSecond),
    );
    expect(tiers.b).toEqual({ read: 1, write: 1, reliability: 1 });
    expect(readdirSync(dir).map((name) => readFileSync(join(dir, name), 'utf8'))).toEqual(['a', 'b']);
  });

  it("gives a tier its weakest member's levels, and keeps those that it cannot measure", () => {
    const [hdd, flash] = [modelProfile(DISK_MODELS.hdd), modelProfile(DISK_MODELS.flash)];
    const between = { ...flash, accessMs: 3 };
    const partitions = [
      { name: 'a', tier: 'mixed', mirror: '/copy' },
      { name: 'b', tier: 'mixed', mirror: '/copy' },
      { name: 'own' },
      { name: 'scratch', journal: 'none' },
    ];
    const config = storeOf(partitions, { own: { read: 0, reliability: 2, encrypted: 2 } });
    expect(proposeTiers(config, { a: flash, b: hdd, own: between, scratch: flash })).toEqual({
      mixed: { read: 0, write: 0, reliability: 2 },
      own: { read: 1, write: 1, reliability: 2, encrypted: 2 },
      scratch: { read: 2, write: 2, reliability: 0 },
    });
  });
});
