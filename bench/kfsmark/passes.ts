/** A pass of kfsmark: all threads write their files, then read them, then unlink them, and the mount settles. */

import { mean, percentile } from '../harness/figures.js';
import { secondsOf } from '../harness/workload.js';
import type { Mount } from '../stores/mount.js';
import type { Threads } from '../stores/threads.js';
import { CALLS, type CallName, directoryOf, type Latencies, readFiles, unlinkFiles, writeFiles } from './thread.js';

export interface Shape {
  threads: number;
  data: number;
  fileSize: number;
  requestBytes: number;
}

export type Metric = 'write' | 'read' | 'whole run' | `${CallName} ${'mean' | 'p99'}`;

export const THREAD_MODULE = new URL('thread.js', import.meta.url);

export function makeDirectories({ fs, root }: Mount, threads: number): void {
  for (let thread = 0; thread < threads; thread++) fs.mkdirSync(directoryOf(root, thread));
}

/** Makes whole passes for at least `seconds`, on threads that are attached. Rates are in MiB/s and latencies in ms. */
export async function runPasses(mount: Mount, threads: Threads, shape: Shape, seconds = 0) {
  const { requestBytes } = shape;
  const requestsPerFile = Math.ceil(shape.fileSize / requestBytes);
  const files = Math.ceil(shape.data / shape.threads / shape.fileSize);
  const latencies: Latencies[] = [];
  const phase = (step: typeof writeFiles) =>
    secondsOf(async () => {
      latencies.push(...(await threads.each(step, (thread) => ({ thread, files, requestsPerFile, requestBytes }))));
    });

  let [mebibytes, writing, reading, rest] = [0, 0, 0, 0];
  do {
    writing += await phase(writeFiles);
    reading += await phase(readFiles);
    rest += (await phase(unlinkFiles)) + (await secondsOf(mount.settle));
    mebibytes += (shape.threads * files * requestsPerFile * requestBytes) / 2 ** 20;
  } while (writing + reading + rest < seconds);

  const perCall = CALLS.flatMap((call) => {
    const all = latencies.flatMap((ofThread) => ofThread[call] ?? []);
    return [
      [`${call} mean`, mean(all)],
      [`${call} p99`, percentile(all, 0.99)],
    ];
  });
  return {
    write: mebibytes / writing,
    read: mebibytes / reading,
    'whole run': mebibytes / (writing + reading + rest),
    ...Object.fromEntries(perCall),
  } as Record<Metric, number>;
}
