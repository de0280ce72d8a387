/** Two writers on one device, as where locks do not reach from one to the other. */
import { cpSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { ClaimedDevice } from '#dist/device/claimed.js';
import { CLAIM_BLOCK } from '#dist/format/claim.js';
import { BLOCK, SimulatedDisk } from '../simulator/disk.js';
import { Random } from '../simulator/random.js';
import { smallPartitions, temporaryFolder, temporaryStore } from '../support.ts';
import { overwrite } from './damage.ts';

const TERM_MS = 4;
const DATA = Buffer.alloc(BLOCK, 1);
const AT = 8 * BLOCK;

function sharedDisk() {
  const world = { disk: new SimulatedDisk(), nowMs: 0, sleptMs: 0, whileAsleep: () => undefined };
  const clock = { nowMs: () => world.nowMs };
  const pause = (ms) => {
    const untilMs = world.nowMs + ms;
    world.sleptMs += ms;
    world.whileAsleep(untilMs);
    world.nowMs = Math.max(world.nowMs, untilMs);
  };
  world.open = () => new ClaimedDevice(world.disk, { path: 'disk', termMs: TERM_MS, clock, sleep: pause });
  return world;
}

const isAcknowledged = (device) => {
  try {
    device.write(DATA, AT);
    device.sync();
    return true;
  } catch (error) {
    expect(error).toMatchObject({ code: 'EIO', message: expect.stringContaining('another writer has opened disk') });
    return false;
  }
};

test('a busy writer reads its claim once in a term, and not once in a commit', () => {
  const world = sharedDisk();
  const device = world.open();
  world.nowMs += TERM_MS;
  const before = world.disk.calls.read;
  for (let commit = 0; commit < 1024; commit++, world.nowMs += TERM_MS / 128) isAcknowledged(device);
  expect(world.disk.calls.read - before).toBe(8);
});

test('nothing is acknowledged or written once the next writer has finished waiting', () => {
  const random = new Random(1);
  for (let round = 0; round < 200; round++) {
    const world = sharedDisk();
    const first = world.open();
    const commitUntil = (untilMs) => {
      for (; world.nowMs < untilMs; world.nowMs += random.between(1, 30) / 10) isAcknowledged(first);
    };
    commitUntil(random.between(0, 20));
    if (random.chance(0.5)) world.whileAsleep = commitUntil;
    const second = world.open();
    if (random.chance(0.5)) second.close();
    const { write, discard } = world.disk.calls;
    expect(isAcknowledged(first)).toBe(false);
    first.discard(AT, BLOCK);
    first.close();
    expect(world.disk.calls).toMatchObject({ write, discard });
  }
});

test('a write or a sync that outlasts a takeover fails, also on the second thread', () => {
  for (const slow of ['write', 'sync', 'background']) {
    const world = sharedDisk();
    const first = world.open();
    world.nowMs += TERM_MS;
    if (slow === 'background') {
      const background = first.guard({ finish: world.open });
      expect(() => background.finish()).toThrow('another writer');
      continue;
    }
    world.disk.onCall = (call) => {
      if (call !== slow) return;
      world.disk.onCall = () => undefined;
      world.open();
    };
    expect(isAcknowledged(first)).toBe(false);
  }
});

test.each([0, 10 * TERM_MS])('of two that both find no claim, %i ms apart, only the later goes on', (delayMs) => {
  const world = sharedDisk();
  const writers = [];
  world.disk.onCall = (call) => {
    if (call !== 'write') return;
    world.disk.onCall = () => undefined;
    writers.push(world.open());
    world.nowMs += delayMs;
    expect(isAcknowledged(writers[0])).toBe(true);
  };
  writers.push(world.open());
  expect(writers.map(isAcknowledged)).toEqual([false, true]);
});

test('nobody waits after a close, and a damaged claim fences nobody', () => {
  const world = sharedDisk();
  world.open().close();
  const device = world.open();
  world.disk.poke(CLAIM_BLOCK, DATA);
  expect([world.sleptMs, isAcknowledged(device)]).toEqual([0, true]);
});

test("a store that meets another's claim fences that partition, and writes no more to it", async () => {
  const { store, folder } = await temporaryStore({ partitions: smallPartitions(['a', 'b']) });
  const [onA, onB] = await Promise.all(['a', 'b'].map((name) => store.bucket(name, { partition: name })));
  await onB.put('key', 'before');
  await store.close();
  const rival = temporaryFolder();
  cpSync(folder, rival, { recursive: true });
  await temporaryStore({}, rival);

  const again = (await temporaryStore({}, folder)).store;
  const buckets = await Promise.all([onA, onB].map(({ name }) => again.bucket(name)));
  const path = join(folder, 'b.blade');
  const at = CLAIM_BLOCK * BLOCK;
  overwrite(path, at, readFileSync(join(rival, 'b.blade')).subarray(at, at + BLOCK));
  await sleep(2 * TERM_MS);
  const before = readFileSync(path);
  const refusal = { code: 'EIO', message: expect.stringMatching(/partition 'b'.*another writer/) };
  await expect(buckets[1].put('key', 'after')).rejects.toMatchObject(refusal);
  await buckets[0].put('key', 'after');
  expect((await again.stats()).partitions.map(({ state }) => state)).toEqual(['ready', 'fenced']);
  await again.close();
  expect(
    readFileSync(path)
      .subarray(4 * BLOCK)
      .equals(before.subarray(4 * BLOCK)),
  ).toBe(true);
});
