import { expect, test } from 'vitest';
import { DEFAULT_SCORING } from '#dist/qos/score.js';
import { candidates } from '#dist/vfs/placement/rules.js';

const config = {
  tiers: { slow: { read: 0 }, middle: { read: 1 }, fast: { read: 2 } },
  scoring: DEFAULT_SCORING,
  partitions: [
    { id: 0, name: 'slow' },
    { id: 1, name: 'middle' },
    { id: 2, name: 'fast' },
    { id: 3, name: 'fast2', tier: 'fast' },
    { id: 4, name: 'tenant', tier: 'fast', exclusive: true },
    { id: 5, name: 'leaving', tier: 'fast', draining: true },
  ],
};

const place = (request) =>
  candidates({
    config,
    freeBytes: () => 100,
    policy: {},
    parentPartition: 1,
    isDirectoryUnderRoot: false,
    sizeBytes: 10,
    ...request,
  });

test('a pin is the only candidate, even when full, until its partition leaves', () => {
  expect(place({ policy: { pin: 4, qos: { read: 0 } }, freeBytes: () => 0 })).toEqual([4]);
  expect(place({ policy: { pin: 5 } })).toEqual([1, 2, 3, 0]);
});

test("QoS targets rank by cost, and the parent's partition wins a tie", () => {
  expect(place({ policy: { qos: { read: 2 } }, parentPartition: 3 })).toEqual([3, 2, 1, 0]);
  expect(place({ policy: { qos: { read: 1 } } })).toEqual([1, 2, 3, 0]);
});

test('full and failed partitions come last', () => {
  const freeBytes = (id) => [100, 100, -1, 5][id];
  expect(place({ policy: { qos: { read: 2 } }, freeBytes })).toEqual([1, 0, 3, 2]);
});

test('directories under the root take turns among the partitions open to them', () => {
  const firsts = [0, 1, 2, 3, 4].map((turn) => place({ isDirectoryUnderRoot: true, nextInRotation: () => turn })[0]);
  expect(firsts).toEqual([0, 1, 2, 3, 0]);
});

test('unpinned data is refused when every partition is exclusive', () => {
  expect(() => place({ config: { ...config, partitions: [config.partitions[4]] } })).toThrow(/must be pinned/);
});
