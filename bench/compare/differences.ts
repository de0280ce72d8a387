/** Pairs the figures of two saved results, and tells a difference from the noise between rounds. */

import { coded } from '#dist/base/errors.js';
import { type Figure, figureOf } from '../harness/figures.js';
import type { Result } from '../harness/result.js';
import { labelOf } from '../lab/labels.js';
import type { ExperimentResult } from '../lab/types.js';

export interface Difference {
  name: string;
  unit: string;
  before: number;
  after: number;
  /** How far the two may be apart by chance. Absent where either has only one round. */
  noise?: number;
}

export interface Comparison {
  /** Apart by more than the noise. */
  differ: Difference[];
  same: Difference[];
  /** With one round there is no spread to judge by. */
  unknown: Difference[];
  onlyBefore: string[];
  onlyAfter: string[];
}

export type Figures = Map<string, Figure & { unit: string }>;

/** A few rounds can agree closely by chance, so the noise is never taken to be less than this share. */
const LEAST_NOISE = 0.03;

const UNITS = { callsPerSecond: 'calls/s', meanMs: 'ms', p50Ms: 'ms', p99Ms: 'ms' } as const;

type Entry = [name: string, unit: string, samples: unknown];

function* ofBenchmark({ tables }: Result): Generator<Entry> {
  for (const table of tables) {
    for (const row of table.rows) {
      for (const [column, value] of Object.entries(row.values)) {
        const name = `${table.title}: ${row.label}, ${column}`;
        const isRatio = table.columnUnits?.[column] !== undefined;
        const unit = table.columnUnits?.[column] ?? row.unit ?? table.unit;
        if (typeof value === 'object' && value !== null) yield [name, unit, value.samples];
        // A lone number in a column of its own is derived from the figures beside it.
        else if (typeof value === 'number' && !isRatio) yield [name, unit, [value]];
      }
    }
  }
}

function* ofExperiment({ setups }: ExperimentResult): Generator<Entry> {
  for (const setup of setups) {
    for (const tenant of setup.tenants) {
      const name = `${labelOf(setup)}: ${tenant.name}`;
      if (tenant.slowdowns) yield [`${name}, slowdown`, '×', tenant.slowdowns];
      for (const run of ['alone', 'together'] as const) {
        for (const metric of Object.keys(UNITS) as Array<keyof typeof UNITS>) {
          const samples = tenant[run]?.rounds.map((round) => round[metric]);
          if (samples) yield [`${name} ${run}, ${metric}`, UNITS[metric], samples];
        }
      }
    }
  }
}

/** Every figure of a benchmark's or an experiment's result, by name. `source` names it in an error. */
export function figuresOf(result: unknown, source: string): Figures {
  try {
    const isExperiment = 'setups' in (result as object);
    const entries = [...(isExperiment ? ofExperiment(result as ExperimentResult) : ofBenchmark(result as Result))];
    return new Map(
      entries.flatMap(([name, unit, samples]) => {
        const measured = (samples as number[]).filter(Number.isFinite);
        return measured.length === 0 ? [] : [[name, { unit, ...figureOf(measured) }]];
      }),
    );
  } catch (error) {
    throw coded('EINVAL', `${source} is not the saved result of a benchmark or an experiment`, error);
  }
}

/** Two medians differ if they are further apart than the ranges of their rounds, added together. */
export function compareFigures(before: Figures, after: Figures): Comparison {
  const onlyIn = (one: Figures, other: Figures) => [...one.keys()].filter((name) => !other.has(name));
  const comparison: Comparison = {
    differ: [],
    same: [],
    unknown: [],
    onlyBefore: onlyIn(before, after),
    onlyAfter: onlyIn(after, before),
  };
  for (const [name, one] of before) {
    const other = after.get(name);
    if (other === undefined) continue;
    const pair = { name, unit: one.unit, before: one.median, after: other.median };
    const apart = Math.abs(other.median - one.median);
    const noise = Math.max(one.max - one.min + (other.max - other.min), LEAST_NOISE * Math.abs(one.median));
    if (Math.min(one.samples.length, other.samples.length) > 1) {
      comparison[apart > noise ? 'differ' : 'same'].push({ ...pair, noise });
    } else comparison[apart === 0 ? 'same' : 'unknown'].push(pair);
  }
  return comparison;
}
