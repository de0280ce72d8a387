import { expect, test } from 'vitest';
import { MirrorUpkeep } from '#dist/runtime/worker/mirror-upkeep.js';
import { IO_MEMORY_BYTES, IoMemory } from '#dist/scheduler/memory.js';
import { Scheduler } from '#dist/scheduler/scheduler.js';
import { StreamTable } from '#dist/scheduler/streams.js';
import { KIB } from '../../support.ts';

/** How many slices are rebuilt in 400 turns, beside a client that always has as large a request. */
function slicesBeside(io, slicesNeeded = 1000) {
  let nowMs = 1;
  const clock = { nowMs: () => nowMs };
  const memory = new IoMemory(new SharedArrayBuffer(IO_MEMORY_BYTES), 0);
  const scheduler = new Scheduler({ memory, partition: 0, disk: 1, clock, wake() {}, pause() {} });
  let slices = 0;
  const upkeep = new MirrorUpkeep(
    { maintain: () => slices < slicesNeeded && ++slices < slicesNeeded },
    scheduler,
    clock,
  );
  if (io !== undefined) {
    const stream = new StreamTable(memory).open({ io, owner: 1, disks: [] }, nowMs);
    scheduler.add({ stream, hasRequest: () => true, issuedMs: () => 0 });
  }
  for (let turn = 0; turn < 400; turn++, nowMs += 0.25) {
    const queue = scheduler.next();
    if (queue === upkeep) upkeep.serve();
    else if (queue !== undefined) {
      scheduler.enterDisk();
      scheduler.served(256 * KIB, true);
    }
    upkeep.tick(nowMs);
    scheduler.endTurn();
  }
  return slices;
}

test('a rebuild takes a free disk, and ends', () => {
  expect(slicesBeside(undefined)).toBe(400);
  expect(slicesBeside(undefined, 10)).toBe(10);
});

test('it shares the disk by weight, and gives way to a better class', () => {
  expect(slicesBeside({ class: 'best-effort', weight: 1 }) / 400).toBeCloseTo(0.5, 1);
  expect(slicesBeside({ class: 'best-effort', weight: 9 }) / 400).toBeCloseTo(0.1, 1);
  expect(slicesBeside({ class: 'realtime' })).toBeLessThan(10);
});
