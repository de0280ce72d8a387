import { expect, test } from 'vitest';
import { createMirror, MirrorDevice } from '#dist/device/mirror.js';
import { BLOCK, SimulatedDisk } from '../simulator/disk.js';
import { Random } from '../simulator/random.js';
import { SimulatedSite } from '../simulator/sites.js';

const owner = { storeId: 'ab'.repeat(16), partitionId: 3 };
const DATA = 8;
const filled = (value, blocks = 1) => Buffer.alloc(blocks * BLOCK, value);
const openMirror = (sites, options) => new MirrorDevice(sites, owner, { sliceBytes: 4 * BLOCK, ...options });
const states = (mirror) => mirror.status().copies.map((copy) => copy.state);

function makeSites(seed = 1, who = owner) {
  const random = new Random(seed);
  const sites = ['first', 'second'].map((path) => new SimulatedSite(path, random));
  createMirror(sites, who, (device) => {
    device.write(filled(1), 0);
    device.write(filled(1, 40), DATA * BLOCK);
  });
  return sites;
}

function holds(mirror, block, value, blocks = 1) {
  const target = Buffer.alloc(blocks * BLOCK);
  return mirror.read(target, block * BLOCK, () => target.equals(filled(value, blocks)));
}

function put(mirror, block, value) {
  mirror.write(filled(value), block * BLOCK);
  mirror.sync();
}

function settle(mirror, nowMs = 0) {
  while (mirror.maintain(nowMs));
  return states(mirror);
}

function expectEqualCopies([first, second]) {
  const blocks = [...first.disk.blocks(), ...second.disk.blocks()].filter((block) => block < 6 || block >= DATA);
  expect(blocks.filter((block) => !first.disk.peek(block).equals(second.disk.peek(block)))).toEqual([]);
}

test('a synced write is on the platter of both copies', () => {
  const sites = makeSites();
  put(openMirror(sites), DATA, 2);
  for (const { disk } of sites) disk.powerCut('drop');
  expect(sites.map(({ disk }) => disk.peek(DATA)[0])).toEqual([2, 2]);
});

test('a bad block is read from the other copy and healed, even when each copy has one in the range', () => {
  const sites = makeSites();
  const mirror = openMirror(sites);
  mirror.comparing = false;
  sites[0].disk.flipBit(DATA + 1);
  sites[1].disk.flipBit(DATA + 2);
  expect(holds(mirror, DATA, 1, 4)).toBe(true);
  expect(mirror.status().healedBlocks).toBe(2);
  expectEqualCopies(sites);
});

test('a read error is answered from the other copy', () => {
  const sites = makeSites();
  const mirror = openMirror(sites);
  sites[0].disk.onCall = (call) => (call === 'read' ? 'EIO' : undefined);
  expect(holds(mirror, DATA, 1)).toBe(true);
  sites[1].disk.onCall = sites[0].disk.onCall;
  expect(() => holds(mirror, DATA, 1)).toThrow('EIO');
});

test('a block that is bad on both is reported, and neither copy is touched', () => {
  const sites = makeSites();
  for (const { disk } of sites) disk.flipBit(DATA);
  const mirror = openMirror(sites);
  expect([holds(mirror, DATA, 1), mirror.status().healedBlocks]).toEqual([false, 0]);
});

test('damage to the second copy is found only while comparing', () => {
  const sites = makeSites();
  const mirror = openMirror(sites);
  sites[1].disk.flipBit(DATA);
  for (const comparing of [false, true]) {
    mirror.comparing = comparing;
    holds(mirror, DATA, 1);
    expect(mirror.status().healedBlocks).toBe(Number(comparing));
  }
});

test.each([0, 1])('missing copy %i is rebuilt in slices, between writes', (lost) => {
  const sites = makeSites();
  sites[lost].remove();
  const mirror = openMirror(sites);
  expect(states(mirror)[lost]).toBe('missing');
  let slices = 0;
  while (mirror.maintain(0)) put(mirror, DATA + ((slices * 17) % 50), 2 + slices++);
  expect(slices).toBeGreaterThan(10);
  expect(states(openMirror(sites))).toEqual(['in-sync', 'in-sync']);
  expectEqualCopies(sites);
});

test.each([0, 1])('copy %i, put back from before a checkpoint, is stale and is never read', (old) => {
  const sites = makeSites();
  const snapshot = sites[old].disk.clone();
  const earlier = openMirror(sites);
  for (const block of [0, 1]) put(earlier, block, 2);
  sites[old].disk = snapshot;
  const mirror = openMirror(sites);
  expect([states(mirror)[old], holds(mirror, 0, 1)]).toEqual(['stale', false]);
  expect(settle(mirror)).toEqual(['in-sync', 'in-sync']);
  expect(snapshot.peek(0)[0]).toBe(2);
});

test('a copy that is deleted or wiped while open is noticed and rebuilt', () => {
  const sites = makeSites();
  const mirror = openMirror(sites);
  sites[0].remove();
  expect(settle(mirror)).toEqual(['in-sync', 'in-sync']);
  for (const block of sites[1].disk.blocks()) sites[1].disk.poke(block, filled(9));
  expect(settle(mirror, 5000)).toEqual(['in-sync', 'in-sync']);
  expectEqualCopies(sites);
});

test('a rebuild goes on where a clean close left it', () => {
  const sites = makeSites();
  sites[1].remove();
  let opens = 0;
  for (let isDone = false; !isDone && opens < 50; opens++) {
    const mirror = openMirror(sites);
    put(mirror, DATA, opens);
    isDone = ![1, 2, 3].map(() => mirror.maintain(0)).at(-1);
    mirror.close();
  }
  expect(opens).toBeLessThan(8);
  expectEqualCopies(sites);
});

test('a half-built copy is refused when its source is gone', () => {
  const sites = makeSites();
  sites[1].remove();
  openMirror(sites).maintain(0);
  sites[0].remove();
  expect(() => openMirror(sites)).toThrow('first is missing; second was never fully rebuilt');
});

test('copies that were each written alone are refused', () => {
  const sites = makeSites();
  const disks = sites.map((site) => site.disk);
  for (const away of [0, 1]) {
    sites[away].disk = undefined;
    put(openMirror(sites), DATA, 2 + away);
    sites[away].disk = disks[away];
  }
  expect(() => openMirror(sites)).toThrow('first and second were each written without the other');
});

test("another partition's copy is refused, and an unknown file is never overwritten", () => {
  const sites = makeSites();
  sites[1].disk = makeSites(2, { ...owner, partitionId: 4 })[1].disk;
  expect(() => openMirror(sites)).toThrow('second belongs to another partition');
  sites[1].disk = new SimulatedDisk(new Random(77));
  sites[1].disk.poke(0, filled(9));
  const mirror = openMirror(sites);
  put(mirror, DATA, 2);
  expect(settle(mirror)).toEqual(['in-sync', 'failed']);
  expect(mirror.status().copies[1].reason).toContain('second holds other data');
  expect(sites[1].disk.calls.write).toBe(0);
});

test('a read-only mirror serves the good copy and writes nothing', () => {
  const sites = makeSites();
  sites[0].disk.flipBit(DATA);
  const before = sites.map(({ disk }) => disk.calls.write);
  const mirror = openMirror(sites, { readOnly: true });
  expect([holds(mirror, DATA, 1), mirror.maintain(0)]).toEqual([true, false]);
  mirror.close();
  expect(sites.map(({ disk }) => disk.calls.write)).toEqual(before);
});

test('after an error at any call and a power cut at any later one, every in-sync copy has every synced write', () => {
  for (let seed = 0; seed < 1500; seed++) {
    const random = new Random(seed);
    const sites = makeSites(seed);
    const errorAt = random.below(40);
    const cutAt = errorAt + random.below(110);
    let calls = 0;
    for (const { disk } of sites) {
      disk.onCall = () => (calls++ >= cutAt ? 'halt' : calls === errorAt ? 'EIO' : undefined);
    }
    const synced = [];
    try {
      const mirror = openMirror(sites);
      for (let step = 0; step < 40; step++) {
        put(mirror, DATA + step, 2);
        synced.push(DATA + step);
        if (step % 3 === 0) put(mirror, step % 2, step);
        for (let slice = 0; slice < 4; slice++) mirror.maintain(step * 1000);
      }
    } catch (error) {
      expect(calls, `seed ${seed}: ${error.message}`).toBeGreaterThan(cutAt);
    }
    for (const { disk } of sites) {
      disk.onCall = () => undefined;
      disk.powerCut();
    }
    const mirror = openMirror(sites);
    const trusted = sites.filter((_, index) => states(mirror)[index] === 'in-sync');
    const lost = synced.filter((block) => trusted.some(({ disk }) => disk.peek(block)[0] !== 2));
    expect({ seed, lost, states: settle(mirror) }).toEqual({ seed, lost: [], states: ['in-sync', 'in-sync'] });
  }
});
