/** A store of format 1 becomes one of format 2 at its first writable open, whatever cuts that short. */
import { createHash } from 'node:crypto';
import { existsSync, readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { open } from 'bladefs';
import { expect, test } from 'vitest';
import { readManifest, writeManifest } from '#dist/api/admin/manifest.js';
import { Arena } from '#dist/cache/arena.js';
import { openPartitionDevice } from '#dist/device/open.js';
import { hasFeature, NO_FEATURES, withFeature } from '#dist/format/features.js';
import { Key } from '#dist/format/key.js';
import { encodeManifest } from '#dist/format/manifest.js';
import { RecordType } from '#dist/format/records.js';
import { decodeSuperblock, encodeSuperblock, SUPERBLOCKS } from '#dist/format/superblock.js';
import { CountedDevice } from '#dist/partition/storage/counted-device.js';
import { newCounts, recover } from '#dist/partition/storage/recovery.js';
import { salvage } from '#dist/tools/salvage/salvage.js';
import { BLOCK, SimulatedDisk } from '../simulator/disk.js';
import { Random } from '../simulator/random.js';
import { codeOfRejection, smallPartitions, temporaryFolder, temporaryStore } from '../support.ts';
import { unpackSample, verifySample } from './sample.ts';

const blockOf = (bytes, block) => bytes.subarray(block * BLOCK, (block + 1) * BLOCK);
const devicesIn = (folder) => readdirSync(folder).filter((name) => /\.(blade|mirror)$/.test(name));
const superblocksOf = (path) => SUPERBLOCKS.map((at) => decodeSuperblock(blockOf(readFileSync(path), at), path));
const digestOf = (folder) =>
  readdirSync(folder).map((name) => [
    name,
    createHash('sha1')
      .update(readFileSync(join(folder, name)))
      .digest('hex'),
  ]);

function formatsIn(folder) {
  const devices = devicesIn(folder).flatMap((name) => superblocksOf(join(folder, name)).map(({ format }) => format));
  return { manifest: readManifest(folder).format, devices: [...new Set(devices)].sort() };
}

async function verifyIn(folder, options = {}) {
  const { store } = await temporaryStore(options, folder);
  await verifySample(store);
  await store.close();
}

test('reading, checking, backing up and salvaging change no byte, and the copies are of format 2', async () => {
  const [folder, backup, saved] = [unpackSample(1), temporaryFolder(), temporaryFolder()];
  const before = digestOf(folder);
  const { store } = await temporaryStore({ readOnly: true }, folder);
  expect((await store.check()).ok).toBe(true);
  await store.backup(backup);
  await store.close();
  // The sample was killed in the midst of a rename across partitions, which salvage does not finish.
  expect((await salvage(folder, saved)).losses).toEqual([{ message: 'its name is lost', savedAs: '/lost+found/5889' }]);
  expect(digestOf(folder)).toEqual(before);
  for (const copy of [backup, saved]) expect(formatsIn(copy)).toEqual({ manifest: 2, devices: [2] });
  await verifyIn(backup);
});

test('a writable open upgrades the manifest, and both superblocks of every device and mirror', async () => {
  const folder = unpackSample(1);
  expect(formatsIn(folder)).toEqual({ manifest: 1, devices: [1] });
  await temporaryStore({}, folder);
  expect(formatsIn(folder)).toEqual({ manifest: 2, devices: [2] });
});

test('an open that is refused for a missing device or for its options upgrades nothing', async () => {
  const folder = unpackSample(1);
  rmSync(join(folder, 'fast.blade'));
  const before = digestOf(folder);
  expect(await codeOfRejection(open(folder))).toBe('ENOENT');
  expect(await codeOfRejection(open(folder, { partitions: 9 }))).toBe('EINVAL');
  expect(digestOf(folder)).toEqual(before);
});

test.each([
  ['the manifest', []],
  ['one device', ['plain.blade']],
  ['every device, before the intake was replayed', ['plain.blade', 'fast.blade', 'safe.blade', 'posted.blade']],
])('an upgrade that was cut after %s goes on at the next open', async (_, done) => {
  const folder = unpackSample(1);
  const { config } = readManifest(folder);
  writeManifest(folder, config);
  for (const partition of config.partitions.filter(({ name }) => done.includes(`${name}.blade`))) {
    const device = openPartitionDevice(config.storeId, partition);
    recoverOn(device, { storeId: config.storeId, ...partition });
    device.close();
  }
  expect(existsSync(join(folder, 'posted.blade.intake'))).toBe(true);
  await verifyIn(folder, { readOnly: true });
  await verifyIn(folder);
  expect(formatsIn(folder)).toEqual({ manifest: 2, devices: [2] });
});

test('a copy of a mirror that missed the upgrade is never taken for the current one', async () => {
  const folder = unpackSample(1);
  const [path, away] = [join(folder, 'safe.blade'), join(temporaryFolder(), 'away')];
  renameSync(path, away);
  const { store } = await temporaryStore({}, folder);
  await store.fs.promises.chmod('/left/hard', 0o604);
  await store.close();
  renameSync(away, path);
  const again = await temporaryStore({}, folder);
  expect(again.fs.statSync('/left/hard').mode & 0o777).toBe(0o604);
  await verifySample(again.store);
});

const arena = Arena.create(2 ** 20);

function recoverOn(device, identity) {
  const setup = { device: new CountedDevice(device), arena, mode: 'metadata', capacityBytes: 2 ** 23 };
  return recover({ ...setup, counts: newCounts() }, { identity, readOnly: false, epoch: 7 });
}

/** Every record but the allocator's, which depend on where recovery put its pages. */
function recordsOf({ tree }) {
  const hash = createHash('sha1');
  tree.scan(new Key(), (key, keyBytes, value, valueBytes) => {
    if (tree.bytes[key + 7] === RecordType.container) return true;
    hash.update(tree.bytes.subarray(key, key + keyBytes)).update(tree.bytes.subarray(value, value + valueBytes));
    return true;
  });
  return hash.digest('hex');
}

test.each(['plain', 'fast'])('a power cut at any write or sync of the upgrade of %s loses nothing', (name) => {
  const { config } = readManifest(unpackSample(1));
  const identity = { storeId: config.storeId, ...config.partitions.find((partition) => partition.name === name) };
  const image = readFileSync(identity.path);
  const original = new SimulatedDisk(new Random(1));
  for (let block = 0; block * BLOCK < image.length; block++) original.poke(block, blockOf(image, block));
  const whole = original.clone();
  const expected = recordsOf(recoverOn(whole, identity));

  const seen = new Set();
  for (let cutAt = 0; cutAt < whole.calls.write + whole.calls.sync; cutAt++) {
    for (const style of ['drop', 'keep', 'garble']) {
      const disk = original.clone();
      let calls = 0;
      disk.onCall = (call) => ((call === 'write' || call === 'sync') && calls++ === cutAt ? 'halt' : undefined);
      expect(() => recoverOn(disk, identity)).toThrow();
      disk.powerCut(style);
      seen.add(SUPERBLOCKS.map((at) => decodeSuperblock(disk.peek(at), name)?.format).join());
      expect(recordsOf(recoverOn(disk, identity))).toBe(expected);
      expect(SUPERBLOCKS.map((at) => decodeSuperblock(disk.peek(at), name).format)).toEqual([2, 2]);
    }
  }
  expect([...seen]).toEqual(expect.arrayContaining(['1,1', '2,1', '2,2']));
});

async function storeWith(place, masks) {
  const { store, folder, fs } = await temporaryStore({ partitions: smallPartitions(['a']) });
  fs.writeFileSync('/file', 'kept');
  await store.close();
  const path = join(folder, 'a.blade');
  if (place === 'superblock') {
    const image = readFileSync(path);
    const block = encodeSuperblock({ ...superblocksOf(path)[0], ...masks, newerFields: Buffer.from('newer') });
    for (const at of SUPERBLOCKS) block.copy(image, at * BLOCK);
    writeFileSync(path, image);
  } else {
    const stored = JSON.parse(readFileSync(join(folder, 'bladefs.json'), 'utf8')).store;
    writeFileSync(join(folder, 'bladefs.json'), encodeManifest({ ...stored, features: { ...NO_FEATURES, ...masks } }));
  }
  return { folder, path };
}

const UNKNOWN = 2 ** 40;
const refusal = { code: 'ENOTSUP', message: expect.stringMatching(/newer bladefs \(\w+ bit 40\)/) };

test.each(['manifest', 'superblock'])('an unknown feature in the %s is ignored, read or refused', async (place) => {
  const ignored = await storeWith(place, { mayIgnore: UNKNOWN });
  const writer = await temporaryStore({ migration: 'manual' }, ignored.folder);
  writer.fs.appendFileSync('/file', '!');
  await writer.store.close();
  const kept = place === 'manifest' ? readManifest(ignored.folder).config.features : superblocksOf(ignored.path)[0];
  expect(kept.mayIgnore).toBeGreaterThanOrEqual(UNKNOWN);
  if (place === 'superblock') expect(Buffer.from(kept.newerFields).toString('latin1', 0, 5)).toBe('newer');

  const { folder } = await storeWith(place, { mayOnlyRead: UNKNOWN });
  const before = digestOf(folder);
  await expect(open(folder)).rejects.toMatchObject(refusal);
  const { store, fs } = await temporaryStore({ readOnly: true }, folder);
  expect(fs.readFileSync('/file', 'utf8')).toBe('kept');
  await expect(store.backup(temporaryFolder())).rejects.toMatchObject(refusal);
  expect(await store.check().then(({ problems }) => problems[0].message, String)).toEqual(refusal.message);
  expect(digestOf(folder)).toEqual(before);

  const refused = await storeWith(place, { mustRefuse: UNKNOWN });
  for (const readOnly of [false, true]) await expect(open(refused.folder, { readOnly })).rejects.toMatchObject(refusal);
});

test('setting a feature keeps the bits of others', () => {
  const masks = withFeature(withFeature({ ...NO_FEATURES, mayIgnore: UNKNOWN }, 'deviceMarks'), 'deviceMarks');
  expect(masks).toEqual({ ...NO_FEATURES, mayIgnore: UNKNOWN + 1 });
  expect([masks, NO_FEATURES].map((each) => hasFeature(each, 'deviceMarks'))).toEqual([true, false]);
});
