import { expect, test } from 'vitest';
import { WriteBehind } from '#dist/device/write-behind.js';
import { KIB, MIB } from '../support.js';

const PIECE = 256 * KIB;

function recording() {
  const started = [];
  return { started, behind: new WriteBehind((position, length) => started.push([position, length])) };
}

test('a long run starts for the disk in adjoining parts that grow to 2 MiB, past journal records', () => {
  const { started, behind } = recording();
  for (let at = 100 * MIB; at < 132 * MIB; at += PIECE) {
    behind.noteWrite(at, PIECE);
    behind.noteWrite(4 * KIB, 4 * KIB);
  }
  expect(started[0]).toEqual([100 * MIB, PIECE]);
  expect(started.at(-1)[1]).toBe(2 * MIB);
  const ends = started.map(([position, length]) => position + length);
  expect(started.slice(1).map(([position]) => position)).toEqual(ends.slice(0, -1));
  expect(ends.at(-1)).toBeGreaterThan(130 * MIB);
});

test('scattered short writes, and a run that a sync cuts short, are left to the sync', () => {
  const { started, behind } = recording();
  for (let index = 0; index < 200; index++) behind.noteWrite(index * MIB, 64 * KIB);
  for (let at = 0; at < 4 * MIB; at += PIECE / 2) {
    behind.noteSync();
    behind.noteWrite(at, PIECE / 2);
  }
  expect(started).toEqual([]);
});

test('the rest of a run starts when another begins', () => {
  const { started, behind } = recording();
  behind.noteWrite(0, PIECE);
  behind.noteWrite(PIECE, 8 * KIB);
  behind.noteWrite(10 * MIB, PIECE);
  expect(started).toEqual([
    [0, PIECE],
    [PIECE, 8 * KIB],
    [10 * MIB, PIECE],
  ]);
});
