/** kfsmark: threads that stream files through a small cache, beside `node:fs` and over a rising number of partitions. */

import { z } from 'zod';
import { KIB, MIB } from '#dist/base/units.js';
import { mean, percentile } from '../harness/figures.js';
import { defineBenchmark, mapValues, type Run } from '../harness/run.js';
import { count, size, sizeLabel } from '../harness/scenario.js';
import { secondsOf } from '../harness/workload.js';
import { type Mount, mountHost, mountStore, type OpenMount } from '../stores/mount.js';
import { Threads } from '../stores/threads.js';
import { CALLS, type CallName, directoryOf, type Latencies, readFiles, unlinkFiles, writeFiles } from './thread.js';

const scenario = z.strictObject({
  threads: count,
  cache: size,
  data: size,
  fileSize: size,
  requestSizes: z.array(size),
  partitions: count,
  warmUpRuns: count,
  scaling: z.strictObject({
    partitions: z.array(count).min(1),
    disks: z.array(z.enum(['hdd', 'flash', 'real'])),
    requestSize: size,
    cache: size,
    data: size,
  }),
});

type Scenario = z.infer<typeof scenario>;
type Metric = 'write' | 'read' | 'whole run' | `${CallName} ${'mean' | 'p99'}`;

const DISK_NAMES = { hdd: 'modelled hard disks', flash: 'modelled flash disks', real: 'one real disk' };
const SCALING_GOALS = { read: 2.6, write: 1.6 };

/** Rates are in MiB/s and latencies in ms. All threads finish a phase before any starts the next. */
function trialOf(
  mount: Mount,
  threads: Threads,
  settings: Scenario,
  requestBytes: number,
): () => Promise<Record<Metric, number>> {
  const requestsPerFile = Math.ceil(settings.fileSize / requestBytes);
  const files = Math.ceil(settings.data / settings.threads / settings.fileSize);
  const mebibytes = (settings.threads * files * requestsPerFile * requestBytes) / MIB;
  for (let thread = 0; thread < settings.threads; thread++) mount.fs.mkdirSync(directoryOf(mount.root, thread));
  return async () => {
    const latencies: Latencies[] = [];
    const phase = (step: typeof writeFiles) =>
      secondsOf(async () => {
        latencies.push(...(await threads.each(step, (thread) => ({ thread, files, requestsPerFile, requestBytes }))));
      });
    const [writing, reading, unlinking] = await threads.on(mount, async () => [
      await phase(writeFiles),
      await phase(readFiles),
      await phase(unlinkFiles),
    ]);
    const settling = await secondsOf(mount.settle);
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
      'whole run': mebibytes / (writing + reading + unlinking + settling),
      ...Object.fromEntries(perCall),
    };
  };
}

/** Every contender runs `warmUpRuns` times before the rounds. `first` is the very first run of each. */
function compareMounts<Name extends string>(
  run: Run,
  label: string,
  openers: Record<Name, OpenMount>,
  trialOn: (mount: Mount) => () => Promise<Record<Metric, number>>,
  warmUpRuns: number,
) {
  return run.keepingOpen(openers, async (mounts) => {
    const trials = mapValues(mounts, trialOn);
    const first: Partial<Record<Name, number>> = {};
    for (const name in mounts) {
      for (let done = 0; done < warmUpRuns; done++) {
        const outcome = await trials[name]();
        first[name] ??= outcome['whole run'];
      }
    }
    return { first: first as Record<Name, number>, figures: await run.compareMany(label, trials) };
  });
}

async function besideHost(settings: Scenario, run: Run, threads: Threads, requestBytes: number): Promise<void> {
  const label = `${sizeLabel(requestBytes)} requests`;
  const store = mountStore({ partitions: settings.partitions, cacheBytes: settings.cache });
  const trialOn = (mount: Mount) => trialOf(mount, threads, settings, requestBytes);
  const openers = { bladefs: store, 'node:fs': mountHost };
  const { first, figures } = await compareMounts(run, label, openers, trialOn, settings.warmUpRuns);
  const ratioOf = (metric: Metric) => figures.bladefs[metric].median / figures['node:fs'][metric].median;

  const rates = run.table({ title: `Rate, ${label}`, unit: 'MiB/s', rowHeading: 'phase', columnUnits: { ratio: '×' } });
  for (const phase of ['write', 'read', 'whole run'] as const) {
    rates.row(phase, { ...mapValues(figures, (figure) => figure[phase]), ratio: ratioOf(phase) });
  }
  rates.row('whole run, new store', { ...first, ratio: first.bladefs / first['node:fs'] });
  const times = run.table({ title: `Time for a call, ${label}`, unit: 'ms', rowHeading: 'call' });
  for (const call of CALLS) {
    const columns = Object.entries(figures).flatMap(([name, figure]) =>
      (['mean', 'p99'] as const).map((kind) => [`${name} ${kind}`, figure[`${call} ${kind}`]]),
    );
    times.row(call, Object.fromEntries(columns));
  }
  if (requestBytes !== 4 * KIB) return;
  run.target({ name: `whole run, ${label}, of node:fs/promises`, value: ratioOf('whole run'), unit: '×', atLeast: 2 });
}

async function overPartitions(settings: Scenario, run: Run, threads: Threads, disk: keyof typeof DISK_NAMES) {
  const { partitions: counts, requestSize, cache, data } = settings.scaling;
  const model = disk === 'real' ? undefined : disk;
  const openers = Object.fromEntries(
    counts.map((partitions) => [`${partitions}`, mountStore({ partitions, cacheBytes: cache, model })]),
  );
  const trialOn = (mount: Mount) => trialOf(mount, threads, { ...settings, data }, requestSize);
  const label = `partitions on ${DISK_NAMES[disk]}`;
  const { figures } = await compareMounts(run, label, openers, trialOn, disk === 'hdd' ? 0 : 1);

  const table = run.table({
    title: `Partitions on ${DISK_NAMES[disk]}, ${sizeLabel(requestSize)} requests`,
    unit: 'MiB/s',
    rowHeading: 'partitions',
    columnUnits: { 'write, of the first': '×', 'read, of the first': '×' },
    chart: 'lines',
    note: model && 'Modelled: each partition has a disk of its own, which takes its time in real time.',
  });
  const [fewest, most] = [Math.min(...counts), Math.max(...counts)];
  const gainOf = (partitions: number, phase: Metric) =>
    figures[partitions][phase].median / figures[fewest][phase].median;
  for (const partitions of counts.toSorted((one, other) => one - other)) {
    const { write, read } = figures[partitions];
    const gains = {
      'write, of the first': gainOf(partitions, 'write'),
      'read, of the first': gainOf(partitions, 'read'),
    };
    table.row(String(partitions), { write, read, ...gains });
  }
  if (!model || fewest !== 1 || most !== 8) return;
  for (const phase of ['read', 'write'] as const) {
    const value = gainOf(most, phase);
    const name = `${phase}s, 8 partitions over 1, ${DISK_NAMES[disk]}`;
    run.target({ name, value, unit: '×', atLeast: SCALING_GOALS[phase] });
  }
}

export default defineBenchmark({
  title: 'kfsmark',
  summary: 'Threads create, write, sync, read and unlink several times more data than the cache holds.',
  scenario,
  async run(settings, run) {
    const threads = new Threads(new URL('thread.js', import.meta.url), settings.threads);
    for (const requestBytes of settings.requestSizes) {
      await run.cell(`host/${sizeLabel(requestBytes)}`, () => besideHost(settings, run, threads, requestBytes));
    }
    for (const disk of settings.scaling.disks) {
      await run.cell(`scaling/${disk}`, () => overPartitions(settings, run, threads, disk));
    }
    await threads.close();
  },
});
