/** The two places where a mix of readers can run: the modelled hard disk, and a store on the real one. */
import { setTimeout as sleep } from 'node:timers/promises';
import { open, type Store } from 'bladefs';
import { readManifest, writeManifest } from '#dist/api/admin/manifest.js';
import { codeOf } from '#dist/base/errors.js';
import type { IoClass } from '#dist/base/settings.js';
import { DISK_MODELS, type DiskModel } from '#dist/device/model.js';
import { profileStore, withProfile } from '#dist/tools/profile/profile.js';
import { seededBytes, seededRandom, verify } from '../harness/workload.js';
import { MIB, type Scenario } from './scenario.js';
import { type ReaderSpec, VirtualDisk, type VirtualDiskOptions } from './virtual-disk.js';

export type Mix = Array<{ io: IoClass } & ReaderSpec>;

export interface Outcome {
  /** Of each reader that was admitted, in the mix's order. */
  mibPerSecond: number[];
  /** Reserved streams that were admitted. */
  admitted: number;
  /** Calls of periodic reserved streams that took longer than their deadline, by the reader's own clock. */
  late: number;
}

export interface Testbed {
  label: string;
  isModel: boolean;
  /** By how much rates are multiplied and periods divided. */
  speedUp: number;
  run(mix: Mix, seed: number): Outcome | Promise<Outcome>;
}

interface Result {
  io: IoClass;
  periodic: boolean;
  bytes: number;
  latenciesMs: number[];
}

function outcomeOf(results: Result[], seconds: number): Outcome {
  const lateCalls = ({ io, periodic, latenciesMs }: Result) =>
    io.class === 'reserved' && periodic ? latenciesMs.filter((latencyMs) => latencyMs > io.deadlineMs).length : 0;
  return {
    mibPerSecond: results.map(({ bytes }) => bytes / MIB / seconds),
    admitted: results.filter(({ io }) => io.class === 'reserved').length,
    late: results.reduce((sum, result) => sum + lateCalls(result), 0),
  };
}

function unlessRefused(error: unknown): undefined {
  if (codeOf(error) !== 'EADMISSION') throw error;
  return undefined;
}

export function runOnModel(
  { model }: Scenario,
  mix: Mix,
  options: VirtualDiskOptions,
  diskModel: DiskModel = DISK_MODELS.hdd,
): Outcome {
  const disk = new VirtualDisk(diskModel, options);
  const readers = mix.flatMap(({ io, ...spec }) => {
    try {
      return [{ io, periodic: spec.periodMs !== undefined, reader: disk.addReader(io, spec) }];
    } catch (error) {
      return unlessRefused(error) ?? [];
    }
  });
  disk.warmUp(model.warmUpSeconds * 1000);
  disk.run(model.seconds * 1000);
  const results = readers.map(({ reader, ...rest }) => ({
    ...rest,
    bytes: reader.bytes,
    latenciesMs: reader.latenciesMs,
  }));
  return outcomeOf(results, model.seconds);
}

export function modelTestbed(scenario: Scenario): Testbed {
  return {
    label: 'modelled hard disk',
    isModel: true,
    speedUp: 1,
    run: (mix, seed) => runOnModel(scenario, mix, { seed }),
  };
}

const FILE = '/data';

/** The disk is profiled first. One file, many times the cache and read with direct I/O, so that reads reach the disk. */
export async function realTestbed({ real }: Scenario, directory: string): Promise<Testbed & { store: Store }> {
  await (await open(directory, { partitions: [{ name: 'p', cache: real.cache, direct: true }] })).close();
  const { config } = readManifest(directory)!;
  const report = await profileStore(config, { scratchBytes: real.file });
  writeManifest(directory, withProfile(config, report));
  const { readBytesPerSecond, writeBytesPerSecond } = report.profiles.p;
  const timesModel = Math.min(readBytesPerSecond, writeBytesPerSecond) / DISK_MODELS.hdd.innerBytesPerSecond;
  const speedUp = real.speedUp ?? Math.max(1, Math.floor(4 * timesModel)) / 4;
  const store = await open(directory);
  const content = seededBytes(1, real.file);
  await store.fs.promises.writeFile(FILE, content, { flush: true });

  async function run(mix: Mix, seed: number): Promise<Outcome> {
    const random = seededRandom(seed);
    const views = [];
    for (const { io, ...spec } of mix) {
      const view = await store.view({ io }).catch(unlessRefused);
      if (view !== undefined) views.push({ io, spec, view });
    }
    const startMs = performance.now();
    const fromMs = startMs + real.warmUpSeconds * 1000;
    const endMs = fromMs + real.seconds * 1000;
    const readers = views.map(async ({ io, spec, view }, index): Promise<Result> => {
      const { callBytes, periodMs, scattered } = spec;
      const result: Result = { io, periodic: periodMs !== undefined, bytes: 0, latenciesMs: [] };
      const handle = await view.fs.promises.open(FILE);
      const buffer = Buffer.alloc(callBytes);
      const calls = Math.floor(content.length / callBytes);
      let call = Math.floor((index * calls) / views.length);
      for (
        let dueMs = startMs + (spec.phaseMs ?? 0);
        dueMs < endMs;
        dueMs = periodMs ? dueMs + periodMs : performance.now()
      ) {
        if (dueMs > performance.now()) await sleep(dueMs - performance.now());
        const position = (scattered ? Math.floor(random() * calls) : call++ % calls) * callBytes;
        await handle.read(buffer, 0, callBytes, position);
        const doneMs = performance.now();
        verify(
          buffer.subarray(-64).equals(content.subarray(position + callBytes - 64, position + callBytes)),
          'a read',
        );
        if (doneMs < fromMs) continue;
        if (doneMs < endMs) result.bytes += callBytes;
        result.latenciesMs.push(doneMs - dueMs);
      }
      await view.close();
      return result;
    });
    return outcomeOf(await Promise.all(readers), real.seconds);
  }
  return { label: 'real disk', isModel: false, speedUp, run, store };
}
