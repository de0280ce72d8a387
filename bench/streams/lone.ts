/** What a stream with the disk to itself loses to the scheduler: the same device calls, with it and without it. */
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { realClock, VirtualClock } from '#dist/base/clock.js';
import { BLOCK_BYTES, PIECE_BYTES } from '#dist/base/limits.js';
import type { Device } from '#dist/device/device.js';
import { alignedBuffer, openFileDevice } from '#dist/device/file.js';
import { DISK_MODELS, ModelDevice } from '#dist/device/model.js';
import { GatedDevice } from '#dist/scheduler/gated-device.js';
import { IoMemory } from '#dist/scheduler/memory.js';
import { Scheduler } from '#dist/scheduler/scheduler.js';
import { STORE_STREAM } from '#dist/scheduler/streams.js';
import type { Run } from '../harness/run.js';
import { seededBytes } from '../harness/workload.js';
import { BEST_EFFORT, MIB, reserving, type Scenario } from './scenario.js';
import { runOnModel } from './testbeds.js';

export function loneOnModel(scenario: Scenario, run: Run): void {
  // One zone, so that the rate does not depend on where a reader starts.
  const model = { ...DISK_MODELS.hdd, zones: 1 };
  const bare = new ModelDevice(model, new VirtualClock());
  bare.access(0, MIB);
  const table = run.table({
    title: 'A lone stream on the modelled hard disk',
    rowHeading: 'class',
    unit: 'MiB/s',
    chart: 'none',
  });
  let worst = 0;
  for (const io of [
    { class: 'realtime' } as const,
    reserving(scenario.greedyRate, 1000),
    BEST_EFFORT,
    { class: 'idle' } as const,
  ]) {
    const [scheduled] = runOnModel(scenario, [{ io, callBytes: scenario.call }], {}, model).mibPerSecond;
    table.row(io.class, { scheduled, 'bare device': 1000 / bare.busyMs });
    worst = Math.max(worst, 100 * (1 - (scheduled * bare.busyMs) / 1000));
  }
  run.target({
    name: "a lone stream's loss, modelled hard disk",
    row: "a lone stream's loss",
    part: 'modelled hard disk',
    value: worst,
    unit: '%',
    atMost: 5,
  });
}

type Call = (device: Device, index: number) => void;

/** Calls a second, each in a turn of its own, which is the most that the scheduler can cost. */
function rates(device: Device, call: Call, bytes: number, seconds: number) {
  const clock = realClock;
  const scheduler = new Scheduler({ memory: new IoMemory(), partition: 0, disk: 1, clock, wake() {}, pause() {} });
  const gated = new GatedDevice(device, scheduler, clock);
  let waiting = false;
  scheduler.add({ stream: STORE_STREAM, hasRequest: () => waiting, issuedMs: () => 0 });
  const ways = [
    (index: number) => call(device, index),
    (index: number) => {
      waiting = true;
      while (scheduler.next() !== undefined) {
        call(gated, index);
        waiting = false;
        scheduler.served(bytes, true);
      }
      scheduler.endTurn();
    },
  ];
  // The two ways take turns in a fixed but uneven pattern, since the disk drifts by more than they differ.
  const spentMs = [0, 0];
  let index = 0;
  for (const endMs = clock.nowMs() + 1000 * seconds; index % 2 === 1 || clock.nowMs() < endMs; index++) {
    const way = (index ^ (Math.imul(index >> 1, 0x9e3779b1) >>> 31)) & 1;
    const startMs = clock.nowMs();
    ways[way](index);
    spentMs[way] += clock.nowMs() - startMs;
  }
  const [bare, scheduled] = spentMs.map((ms) => (500 * index) / ms);
  return { bare, scheduled, loss: 100 * (1 - scheduled / bare) };
}

export async function loneOnRealDisk({ real }: Scenario, run: Run): Promise<void> {
  const path = join(await run.directory(), 'device');
  writeFileSync(path, seededBytes(1, real.file), { flush: true });
  const device = openFileDevice(path, { direct: true });
  const trial = (bytes: number, direction: 'read' | 'write') => () => {
    const buffer = alignedBuffer(bytes);
    seededBytes(2, bytes).copy(buffer);
    const call: Call = (on, index) => {
      on[direction](buffer, (index % Math.floor(real.file / bytes)) * bytes);
      if (direction === 'write') on.sync();
    };
    return rates(device, call, bytes, real.seconds);
  };
  const results = await run
    .compareMany('a lone stream, real disk', {
      '256 KiB reads': trial(PIECE_BYTES, 'read'),
      '4 KiB synced writes': trial(BLOCK_BYTES, 'write'),
    })
    .finally(() => device.close());
  const table = run.table({
    title: 'A lone stream on the real disk',
    rowHeading: 'direct I/O',
    unit: 'calls/s',
    columnUnits: { loss: '%' },
    chart: 'none',
  });
  for (const [label, { scheduled, bare, loss }] of Object.entries(results))
    table.row(label, { scheduled, 'bare device': bare, loss });
  const value = Math.max(...Object.values(results).map(({ loss }) => loss.median));
  run.target({
    name: "a lone stream's loss, real disk",
    row: "a lone stream's loss",
    part: 'real disk',
    value,
    unit: '%',
    atMost: 5,
  });
}
