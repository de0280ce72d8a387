/** One conformance suite for every kind of device, and what is particular to files and overlays. */
import { mkdtempSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, describe, expect, test } from 'vitest';
import { createDeviceFile, openFileDevice } from '#dist/device/file.js';
import { OverlayDevice } from '#dist/device/overlay.js';
import { BLOCK, SimulatedDisk } from '../simulator/disk.js';
import { withFs } from '../simulator/host.js';
import { Random } from '../simulator/random.js';

const root = mkdtempSync(join(tmpdir(), 'bladefs-device-'));
afterAll(() => rmSync(root, { recursive: true }));
const freshPath = () => join(mkdtempSync(join(root, 'd')), 'a.blade');
const failsWith = (code, text = '') => expect.objectContaining({ code, message: expect.stringContaining(text) });

function readBack(device, position, length) {
  const target = Buffer.from(new SharedArrayBuffer(length + 3), 3).fill(0xff);
  device.read(target, position);
  return Buffer.from(target);
}

const kinds = {
  file: () => openFileDevice(freshPath(), { create: true }),
  'direct file': () => openFileDevice(freshPath(), { create: true, direct: true }),
  overlay: () => new OverlayDevice(new SimulatedDisk()),
  simulated: () => new SimulatedDisk(),
};

describe.each(Object.keys(kinds))('%s', (kind) => {
  test('reads back unaligned memory of any size, with zeros around it', () => {
    const device = kinds[kind]();
    const data = new Random(1).bytes(600 * BLOCK + 1).subarray(1);
    device.write(data, 2 ** 32);
    device.sync();
    const zeros = Buffer.alloc(BLOCK);
    expect(readBack(device, 2 ** 32 - BLOCK, 602 * BLOCK).equals(Buffer.concat([zeros, data, zeros]))).toBe(true);
    device.close();
  });

  test("returns the caller's verdict on the bytes", () => {
    const device = kinds[kind]();
    const target = Buffer.alloc(BLOCK);
    device.write(Buffer.alloc(BLOCK, 7), 0);
    expect(device.read(target, 0, () => target[9] === 7)).toBe(true);
    expect(device.read(target, 0, () => target[9] === 8)).toBe(false);
    device.close();
  });

  test('reserving and discarding leave other blocks alone', () => {
    const device = kinds[kind]();
    device.write(Buffer.alloc(3 * BLOCK, 7), 0);
    expect(device.reserve(0, 8 * BLOCK)).toBe(true);
    device.discard(BLOCK, BLOCK);
    for (const at of [0, 2 * BLOCK]) expect(readBack(device, at, BLOCK).equals(Buffer.alloc(BLOCK, 7))).toBe(true);
    device.close();
  });
});

test('a file takes reserved space from the host and gives discarded space back', () => {
  const path = freshPath();
  const device = openFileDevice(path, { create: true });
  device.reserve(0, 1024 * BLOCK);
  expect(statSync(path).blocks * 512).toBeGreaterThanOrEqual(1024 * BLOCK);
  device.discard(0, 1024 * BLOCK);
  expect(statSync(path).blocks * 512).toBeLessThan(16 * BLOCK);
  device.close();
});

test('errors name the file', () => {
  const path = freshPath();
  expect(() => openFileDevice(path)).toThrow(failsWith('ENOENT', path));
  expect(() => openFileDevice(root, { readOnly: true })).toThrow(failsWith('EINVAL', root));
  const writer = openFileDevice(path, { create: true });
  expect(() => openFileDevice(path)).toThrow(failsWith('ELOCKED', path));
  const reader = openFileDevice(path, { readOnly: true });
  expect(() => reader.write(Buffer.alloc(BLOCK), 0)).toThrow(failsWith('EROFS', path));
  reader.close();
  writer.close();
  expect(() => writer.write(Buffer.alloc(BLOCK), 0)).toThrow(failsWith('ECLOSED', path));
});

test('creation leaves a whole file or nothing, and never replaces one', () => {
  const path = freshPath();
  const fail = () => {
    throw Object.assign(new Error('no room'), { code: 'ENOSPC' });
  };
  expect(() => createDeviceFile(path, fail)).toThrow(failsWith('ENOSPC', path));
  expect(readdirSync(join(path, '..'))).toEqual([]);
  writeFileSync(`${path}.creating`, Buffer.alloc(2 * BLOCK, 1));
  createDeviceFile(path, (device) => device.write(Buffer.alloc(BLOCK, 7), 0));
  expect(() => createDeviceFile(path, () => {}, { force: true })).toThrow(failsWith('EEXIST', path));
  expect(readdirSync(join(path, '..'))).toEqual(['a.blade']);
  expect(readFileSync(path).equals(Buffer.alloc(BLOCK, 7))).toBe(true);

  const raced = freshPath();
  expect(() => createDeviceFile(raced, () => writeFileSync(raced, 'theirs'))).toThrow(failsWith('EEXIST', raced));
  expect(readFileSync(raced, 'utf8')).toBe('theirs');
});

test('an overlay only reads its base', () => {
  const base = new SimulatedDisk();
  base.poke(0, Buffer.alloc(BLOCK, 1));
  const overlay = new OverlayDevice(base);
  overlay.write(Buffer.alloc(BLOCK, 2), BLOCK);
  overlay.reserve(0, BLOCK);
  overlay.discard(0, BLOCK);
  overlay.sync();
  const seen = readBack(overlay, 0, 2 * BLOCK);
  expect([seen[0], seen[BLOCK]]).toEqual([1, 2]);
  expect(base.calls).toEqual({ read: 1, write: 0, sync: 0, reserve: 0, discard: 0 });
});

test('short reads and writes are carried on to the end', () => {
  const device = openFileDevice(freshPath(), { create: true });
  const data = new Random(2).bytes(3 * BLOCK);
  const shortened = (real, fd, bytes, from, length, at) => real(fd, bytes, from, Math.min(length, 1000), at);
  const found = withFs({ readSync: shortened, writeSync: shortened }, () => {
    device.write(data, BLOCK);
    return readBack(device, BLOCK, data.length);
  });
  expect(found.equals(data)).toBe(true);
  device.close();
});
