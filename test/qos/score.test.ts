import { expect, test } from 'vitest';
import { decodePolicy, encodePolicy } from '#dist/qos/policy.js';
import { ReportBuilder } from '#dist/qos/report.js';
import { blockCost, DEFAULT_SCORING } from '#dist/qos/score.js';

function reportOf(tiers, files) {
  const partitions = Object.keys(tiers).map((name, id) => ({ id, name }));
  const builder = new ReportBuilder({ tiers, partitions, scoring: DEFAULT_SCORING });
  files.forEach(([partition, wanted, blocks], index) => {
    builder.addFile(partition, wanted, blocks, blocks * 4096, () => `/${index}`);
    builder.addBlocks(partition, wanted, index, blocks);
  });
  return builder.finish(() => ({ containerBlocks: 16, containerCount: 8 }));
}

test('six blocks that want (75, 60) cost 210 on (100, 70), 420 on (50, 50) and 315 when split', () => {
  const tiers = { one: { a: 100, b: 70 }, two: { a: 50, b: 50 } };
  const wanted = { a: 75, b: 60 };
  const scoreWith = (inOne) =>
    reportOf(tiers, [
      [0, wanted, inOne],
      [1, wanted, 6 - inOne],
    ]).score;
  expect([6, 0, 3].map(scoreWith)).toEqual([210, 420, 315]);
});

test('weights and factors scale the cost, and an attribute that a tier omits is low', () => {
  const scoring = { under: 5, over: 3, weights: { read: 10 } };
  expect(blockCost({ read: 0, constructor: 2 }, { read: 1, write: 2 }, scoring)).toBe(10 * 3 + 5 * 2);
});

test('blocks fall into five classes, and those without QoS targets into none', () => {
  const tiers = { slow: { read: 0 }, fast: { read: 2 } };
  const files = [
    [0, { read: 2 }, 1],
    [0, { read: 1 }, 2],
    [1, { read: 2 }, 10],
    [1, { read: 1 }, 3],
    [1, { read: 0 }, 4],
    [1, undefined, 7],
  ];
  const report = reportOf(tiers, files);
  expect(report).toMatchObject({ score: 19, matched: 0.5, blocks: 27 });
  expect(report.attributes).toEqual({
    read: { score: 19, blocks: 20, veryUnder: 0.05, under: 0.1, matched: 0.5, over: 0.15, veryOver: 0.2 },
  });
  expect(report.partitions.map(({ containers }) => containers.map(({ score }) => score))).toEqual([
    [4, 4],
    [0, 3, 8, 0],
  ]);
  expect(report.worst.map(({ path }) => path)).toEqual(['/4', '/0', '/1', '/3']);
});

test('policies survive encoding, which is canonical and bounded', () => {
  for (const policy of [{}, { pin: 0 }, { qos: { größe: 1e-7 } }, { pin: 255, qos: { read: 2, write: 0.5 } }]) {
    expect(decodePolicy(encodePolicy(policy))).toStrictEqual(policy);
  }
  expect(encodePolicy({ qos: {} })).toBe('');
  expect(encodePolicy({ qos: { a: 1, b: 2 } })).toBe(encodePolicy({ qos: { b: 2, a: 1 } }));
  const many = Object.fromEntries(Array.from({ length: 10 }, (_, i) => [`${'a'.repeat(60)}${i}`, 1]));
  expect(() => encodePolicy({ qos: many })).toThrow(/at most 500/);
});
