/** kfsmark: threads that stream files through a small cache, beside `node:fs` and over a rising number of partitions. */

import { z } from 'zod';
import { KIB } from '#dist/base/units.js';
import { coldAndWarm, type Standings } from '../harness/cold-warm.js';
import { judge, OTHER_BUILD, RATIO_UNITS } from '../harness/goals.js';
import { PHASES, type Phase, VARIANTS } from '../harness/result.js';
import { defineBenchmark, mapValues, type Run } from '../harness/run.js';
import { count, positive, size, sizeLabel } from '../harness/scenario.js';
import type { Layout } from '../stores/bladefs.js';
import { otherBuild, withVariants } from '../stores/entrants.js';
import { mountStore } from '../stores/mount.js';
import { Threads } from '../stores/threads.js';
import { type Metric, makeDirectories, runPasses, THREAD_MODULE } from './passes.js';
import type { KfsmarkTask } from './subject.js';
import { CALLS } from './thread.js';

const scenario = z.strictObject({
  threads: count,
  cache: size,
  data: size,
  fileSize: size,
  requestSizes: z.array(size),
  partitions: count,
  /** A new store makes whole passes for at least this long, timed from its first call. */
  coldSeconds: positive,
  warmUpRuns: count,
  /** A warm round makes whole passes for at least this long. */
  seconds: positive,
  /** The cold rounds of the variants, and the rounds on modelled disks. */
  sideRounds: count,
  scaling: z.strictObject({
    partitions: z.array(count).min(1),
    disks: z.array(z.enum(['hdd', 'flash', 'real'])),
    requestSize: size,
    cache: size,
    data: size,
  }),
});

type Scenario = z.infer<typeof scenario>;

const DISK_NAMES = { hdd: 'modelled hard disks', flash: 'modelled flash disks', real: 'one real disk' };
/** Of 8 partitions over 1. On disks of their own they are the gains published for the kernel Bladefs. */
const SCALING_GOALS = { modelled: { read: 2.6, write: 1.6 }, real: { write: 0.95 } };
const HOST_GOALS = new Map([
  [4 * KIB, { cold: 1.5, warm: 2.5 }],
  [64 * KIB, { cold: 1, warm: 1.2 }],
]);

function report(run: Run, requestBytes: number, phase: Phase, figures: Standings): void {
  const label = `${sizeLabel(requestBytes)} requests`;
  const title = `${label}, ${phase}`;
  const table = run.table({ title: `Rate, ${title}`, unit: 'MiB/s', rowHeading: 'part', columnUnits: RATIO_UNITS });
  for (const part of ['write', 'read', 'whole run'] as const) {
    const rates = mapValues(figures, (figure) => figure[part]);
    const rival = { name: 'node:fs/promises', rate: rates['node:fs'].median };
    const atLeast = part === 'whole run' ? HOST_GOALS.get(requestBytes)?.[phase] : undefined;
    table.row(part, { ...rates, ...judge(run, { what: `${part}, ${label}`, phase, rates, rival, atLeast }) });
  }
  const times = run.table({ title: `Time for a call, ${title}`, unit: 'ms', rowHeading: 'call' });
  for (const call of CALLS) {
    const columns = ['bladefs', 'node:fs'].flatMap((name) =>
      ['mean', 'p99'].map((kind) => [`${name} ${kind}`, figures[name][`${call} ${kind}`]]),
    );
    times.row(call, Object.fromEntries(columns));
  }
}

async function besideHost(settings: Scenario, run: Run, requestBytes: number, phases: Phase[]): Promise<void> {
  const { partitions, cache: cacheBytes, sideRounds } = settings;
  const entrant = (layout?: Layout): { task: KfsmarkTask } => ({ task: { ...settings, requestBytes, layout } });
  const ours = withVariants(run, (variant) => entrant({ partitions, cacheBytes, variant }));
  const runsEveryRound = (name: string) => ['bladefs', 'node:fs', OTHER_BUILD].includes(name) || run.insistsOn(name);
  const results = await coldAndWarm(run, {
    label: `${sizeLabel(requestBytes)} requests`,
    module: new URL('subject.js', import.meta.url),
    entrants: { ...ours, ...otherBuild(run, ours.bladefs.task), 'node:fs': entrant() },
    phases,
    goesOn: (name, { phase, round }) => phase === 'warm' || round < sideRounds || runsEveryRound(name),
  });
  for (const [phase, figures] of results) report(run, requestBytes, phase, figures);
}

async function overPartitions(settings: Scenario, run: Run, disk: keyof typeof DISK_NAMES): Promise<void> {
  const { partitions: counts, requestSize, cache, data } = settings.scaling;
  const model = disk === 'real' ? undefined : disk;
  const openers = Object.fromEntries(
    counts.map((partitions) => [`${partitions}`, mountStore({ partitions, cacheBytes: cache, model })]),
  );
  const shape = { ...settings, data, requestBytes: requestSize };
  const label = `partitions on ${DISK_NAMES[disk]}`;
  const threads = new Threads(THREAD_MODULE, settings.threads);
  const figures = await run.keepingOpen(openers, async (mounts) => {
    const trials = mapValues(mounts, (mount) => {
      makeDirectories(mount, settings.threads);
      return () => threads.on(mount, () => runPasses(mount, threads, shape, settings.seconds));
    });
    // A modelled hard disk is so slow that compiled code makes no difference.
    if (disk !== 'hdd') await run.compareMany(`${label}, warm-up`, trials, settings.warmUpRuns);
    return run.compareMany(label, trials, model && Math.min(settings.sideRounds, run.rounds));
  });
  await threads.close();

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
  if (fewest !== 1 || most !== 8) return;
  const row = `8 partitions over 1, ${DISK_NAMES[disk]}`;
  for (const [call, atLeast] of Object.entries(SCALING_GOALS[model ? 'modelled' : 'real'])) {
    const value = gainOf(most, call as Metric);
    run.target({ name: `${call}s, ${row}`, row, part: `${call}s`, value, unit: '×', atLeast });
  }
}

export default defineBenchmark({
  title: 'kfsmark',
  summary: 'Threads create, write, sync, read and unlink several times more data than the cache holds.',
  scenario,
  contenders: [...VARIANTS],
  async run(settings, run) {
    for (const bytes of settings.requestSizes) {
      await run.phases(`host/${sizeLabel(bytes)}`, PHASES, (phases) => besideHost(settings, run, bytes, phases));
    }
    for (const disk of settings.scaling.disks) {
      await run.phases(`scaling/${disk}`, ['warm'], () => overPartitions(settings, run, disk));
    }
  },
});
