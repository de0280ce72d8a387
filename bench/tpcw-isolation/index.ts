/** Runs the study config/experiments/one-partition-or-two.yaml, and holds its slowdown to the published one. */

import { z } from 'zod';
import { MIB } from '#dist/base/units.js';
import { figureOf } from '../harness/figures.js';
import { SQL_ENGINE } from '../harness/optional.js';
import { defineBenchmark } from '../harness/run.js';
import { positive, size } from '../harness/scenario.js';
import { runExperiment } from '../lab/in-benchmark.js';
import { studies } from '../lab/runner.js';
import { shopSettings } from '../tpcw/shop.js';

/** What the kernel Bladefs reached with its two partitions on separate disks. */
const PUBLISHED_SLOWDOWN = 6.4;

/** The setups that have that target, and their names in the docs' table. */
const TARGETS: Record<string, string> = { 'two partitions': 'bladefs', 'two partitions, realtime': 'bladefs realtime' };

/** The study's name for each field of a scenario. It warms up by time, so `shop.warmUpTransactions` has none. */
const FIELDS: Record<string, string> = {
  seconds: 'seconds',
  load: 'tenants.shop.callsPerSecond',
  cache: 'setups.*.cache',
  'shop.seed': 'seed',
  'shop.items': 'tenants.shop.items',
  'shop.customers': 'tenants.shop.customers',
  'shop.sqliteCache': 'tenants.shop.sqliteCache',
  'shop.checkpointPages': 'tenants.shop.checkpointPages',
  'shop.mix': 'tenants.shop.mix',
  'writer.request': 'tenants.writer.requestSize',
  'writer.syncEvery': 'tenants.writer.syncEvery',
  'writer.file': 'tenants.writer.fileSize',
};

export default defineBenchmark({
  title: 'A TPC-W-like shop beside a bulk writer',
  summary: 'How much a sequential writer on the same disk slows a shop on SQLite. These are not TPC results.',
  needs: [SQL_ENGINE],
  usesInternals: true,
  scenario: z.strictObject({
    shop: shopSettings.partial().optional(),
    cache: size.optional(),
    load: positive,
    seconds: positive,
    writer: z.strictObject({ request: size, syncEvery: size, file: size }).partial().optional(),
  }),
  async run(scenario, run) {
    const set = Object.entries(FIELDS).flatMap(([field, path]) => {
      const value = field.split('.').reduce<unknown>((fields, key) => Object(fields)[key], scenario);
      return value === undefined ? [] : [[path, value]];
    });
    const study = studies().get('one-partition-or-two')!;
    const setups = await runExperiment(run, 'shop and writer', study, Object.fromEntries(set));
    const table = run.table({
      title: `Response time at ${scenario.load} transactions a second`,
      unit: 'ms',
      rowHeading: 'set-up',
      columnUnits: { 'mean, of alone': '×', writer: 'MiB/s' },
    });
    for (const { name, tenants } of setups) {
      const [{ alone, together, slowdown }, writer] = tenants;
      table.row(name, {
        'mean alone': figureOf(alone!.rounds.map(({ meanMs }) => meanMs)),
        mean: figureOf(together.rounds.map(({ meanMs }) => meanMs)),
        p99: figureOf(together.rounds.map(({ p99Ms }) => p99Ms)),
        'mean, of alone': slowdown!,
        writer: figureOf(writer.together.rounds.map(({ bytesPerSecond }) => bytesPerSecond / MIB)),
      });
      if (!(name in TARGETS)) continue;
      run.target({
        name: `${name}: mean time, of alone`,
        row: 'mean time with two partitions, of alone',
        part: TARGETS[name],
        value: slowdown!,
        unit: '×',
        atMost: PUBLISHED_SLOWDOWN,
      });
    }
  },
});
