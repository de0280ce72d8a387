/** How recovery, memory and the time for a call change with the number of files. */

import { z } from 'zod';
import { MIB } from '#dist/base/units.js';
import { reportOfChild } from '../harness/child.js';
import { defineBenchmark, mapValues, type Trial } from '../harness/run.js';
import { count, size, sizeLabel } from '../harness/scenario.js';
import type { FillReport, ProbeReport, ScaleTask } from './child.js';

const inChild = <Report>(task: ScaleTask) => reportOfChild<Report>(new URL('child.js', import.meta.url), task);
const labelOf = (files: number) => `${files.toLocaleString('en')} files`;

export default defineBenchmark({
  title: 'From 100,000 files to a million',
  summary: 'Each store is filled through a small cache, killed while it writes, and then opened with a large one.',
  scenario: z.strictObject({
    files: z.array(count).min(1),
    filesPerDirectory: count,
    fileSize: size,
    fillCache: size,
    cache: size,
    memoryAllowance: size,
    operations: count,
  }),
  async run({ files: sizes, fillCache, cache, memoryAllowance, ...settings }, run) {
    const filled: Record<string, FillReport> = {};
    const probes: Record<string, Trial<ProbeReport>> = {};
    for (const files of sizes.toSorted((one, other) => one - other)) {
      const label = labelOf(files);
      const task = { ...settings, files, directory: await run.directory() };
      const fill = () => inChild<FillReport>({ ...task, job: 'fill', cacheBytes: fillCache, round: -1 });
      filled[label] = await run.step(`create ${label}`, 1, fill);
      probes[label] = (_, round) => inChild({ ...task, job: 'probe', cacheBytes: cache, round });
    }
    const figures = await run.compareMany('recover and probe', probes);

    const overCache = (label: string) => (filled[label].peakBytes - fillCache) / MIB;
    const costs = run.table({ title: 'Filling and recovery', unit: '', rowHeading: 'measure' });
    costs.row(
      'open after SIGKILL',
      mapValues(figures, ({ openMs }) => openMs),
      'ms',
    );
    costs.row(
      'creates while filling',
      mapValues(filled, ({ createsPerSecond }) => createsPerSecond),
      'files/s',
    );
    costs.row(
      `peak memory beyond the ${sizeLabel(fillCache)} cache`,
      mapValues(filled, (_, label) => overCache(label)),
      'MiB',
    );
    for (const [label, { openMs }] of Object.entries(figures)) {
      run.target({
        name: `open after SIGKILL, ${label}`,
        row: 'open after SIGKILL',
        part: label,
        value: openMs.median,
        unit: 'ms',
        atMost: 1000,
      });
      const name = `memory of the process beyond the cache, ${label}`;
      run.target({
        name,
        row: 'memory beyond the cache',
        part: label,
        value: overCache(label),
        unit: 'MiB',
        atMost: memoryAllowance / MIB,
      });
    }

    const times = run.table({
      title: `Time for a call at a random place, one caller, ${sizeLabel(cache)} of cache`,
      unit: 'µs',
      rowHeading: 'call',
      columnUnits: { growth: '×' },
    });
    const all = Object.values(figures);
    for (const call of ['stat', 'readFile', 'create', 'unlink'] as const) {
      const growth = all.at(-1)![call].median / all[0][call].median;
      times.row(call, { ...mapValues(figures, (figure) => figure[call]), growth });
      if (all.length > 1)
        run.target({
          name: `growth of the time for ${call}`,
          row: 'growth of the time',
          part: call,
          value: growth,
          unit: '×',
          atMost: 1.5,
        });
    }
  },
});
