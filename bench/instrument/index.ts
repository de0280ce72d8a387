/** Checks experiments themselves: against modelled disks whose answers are known, and on calls that do nothing. */

import { fileURLToPath } from 'node:url';
import { z } from 'zod';
import { KIB, MIB } from '#dist/base/units.js';
import { figureOf } from '../harness/figures.js';
import { defineBenchmark, type Run } from '../harness/run.js';
import { positive, size } from '../harness/scenario.js';
import { runExperiment } from '../lab/in-benchmark.js';
import type { Setup, Tenant, TenantResult } from '../lab/types.js';

const scenario = z.strictObject({
  seconds: positive,
  costSeconds: positive,
  /** Of the modelled disks: an access or a sync, and the rate. */
  delayMs: positive,
  bytesPerSecond: size,
});

type Scenario = z.infer<typeof scenario>;

interface Case {
  name: string;
  model: Setup['model'];
  tenants: Array<Omit<Tenant, 'name'>>;
  answers: Array<[figure: string, known: number, unit: string, measure: (tenant: TenantResult) => number]>;
}

const MOST_PERCENT = 5;
/** So fast that transfers take no time worth counting. */
const INSTANT = '1TiB';

function casesOf({ delayMs, bytesPerSecond }: Scenario): Case[] {
  // The cache holds under 1% of the file.
  const reader = { workload: 'sequential', mode: 'random-read', requestSize: 4 * KIB, fileSize: 128 * MIB };
  const slowAccess = { readBytesPerSecond: INSTANT, accessMs: delayMs };
  const rate = 1000 / delayMs;
  const mean = (known: number): Case['answers'][number] => ['mean', known, 'ms', ({ together }) => together.meanMs];
  const calls = (known: number): Case['answers'][number] => [
    'rate',
    known,
    'calls/s',
    ({ together }) => together.callsPerSecond,
  ];
  const median: Case['answers'][number] = ['p50', delayMs, 'ms', ({ together }) => together.p50Ms];
  return [
    { name: 'closed', model: slowAccess, tenants: [reader], answers: [mean(delayMs), median, calls(rate)] },
    {
      name: 'open',
      model: slowAccess,
      tenants: [{ ...reader, callsPerSecond: 0.8 * rate }],
      answers: [mean(delayMs), median, calls(0.8 * rate)],
    },
    {
      name: 'pair',
      model: slowAccess,
      tenants: [reader, reader],
      answers: [['slowdown', 2, '×', ({ slowdown }) => slowdown!]],
    },
    {
      name: 'sync',
      model: { readBytesPerSecond: INSTANT, syncMs: delayMs },
      tenants: [{ workload: 'key-file', reads: 0, keys: 16, valueSize: 100 }],
      answers: [mean(delayMs)],
    },
    {
      name: 'transfer',
      model: { readBytesPerSecond: bytesPerSecond, writeBytesPerSecond: INSTANT },
      tenants: [{ workload: 'sequential', mode: 'read', fileSize: 64 * MIB, requestSize: MIB }],
      answers: [['rate', bytesPerSecond / MIB, 'MiB/s', ({ together }) => together.bytesPerSecond / MIB]],
    },
  ];
}

async function knownAnswers(settings: Scenario, run: Run): Promise<void> {
  const table = run.table({
    title: 'Modelled disks with known answers',
    unit: '',
    columnUnits: { off: '%' },
    chart: 'none',
  });
  const offs: number[] = [];
  for (const { name, model, tenants, answers } of casesOf(settings)) {
    await run.cell(`known/${name}`, async () => {
      const [measured] = await runExperiment(run, name, {
        seconds: settings.seconds,
        warmUpSeconds: 0.15,
        tenants: tenants.map((tenant, index) => ({ name: `tenant ${index + 1}`, ...tenant }) as Tenant),
        setups: [{ name, store: { partitions: 1 }, cache: MIB, model }],
      });
      for (const [figure, known, unit, measure] of answers) {
        const value = measure(measured.tenants[0]);
        const off = 100 * (value / known - 1);
        table.row(`${name}: ${figure}`, { known, measured: value, off }, unit);
        offs.push(Math.abs(off));
      }
    });
  }
  if (offs.length === 0) return;
  run.target({ name: 'furthest from a known answer', value: Math.max(...offs), unit: '%', atMost: MOST_PERCENT });
}

async function ownCost({ costSeconds }: Scenario, run: Run): Promise<void> {
  const table = run.table({ title: 'Time for a call, flat out', unit: 'ns', rowHeading: 'workload' });
  const module = fileURLToPath(new URL('empty.js', import.meta.url));
  const tenants: Tenant[] = [
    { name: 'nothing', workload: 'module', module },
    { name: 'nothing, in a promise', workload: 'module', module, options: { promised: true } },
    { name: 'a cached get of 16 B', workload: 'key-file', reads: 1, keys: 16, valueSize: 16 },
    { name: 'a cached read of 16 B', workload: 'sequential', mode: 'read', requestSize: 16, fileSize: 4 * KIB },
  ];
  const [measured] = await runExperiment(run, 'own cost', {
    seconds: costSeconds,
    warmUpSeconds: costSeconds / 2,
    tenants,
  });
  const [empty, promised, ...real] = measured.tenants.map(({ name, alone }) => {
    const time = figureOf(alone!.rounds.map(({ callsPerSecond }) => 1e9 / callsPerSecond));
    table.row(name, { time });
    return time.median;
  });
  const percentOf = (time: number) => (100 * time) / Math.min(...real);
  run.headlines.push({
    row: 'an empty call in a promise, of the fastest real one',
    value: percentOf(promised),
    unit: '%',
  });
  run.target({
    name: 'an empty call, of the fastest real one',
    value: percentOf(empty),
    unit: '%',
    atMost: MOST_PERCENT,
  });
}

export default defineBenchmark({
  title: 'The truth of experiments',
  summary: 'What an experiment measures where the answer is known, and what its own timing costs.',
  scenario,
  usesInternals: true,
  async run(settings, run) {
    await knownAnswers(settings, run);
    await run.cell('cost', () => ownCost(settings, run));
  },
});
