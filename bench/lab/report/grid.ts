/** An experiment's figures as rows of text, and what a reader must know beside them. The page and the terminal share both. */

import { formatSize } from '#dist/base/units.js';
import { shortNumber } from '#dist/tools/html-charts.js';
import { figureOf, spreadOf } from '../../harness/figures.js';
import { labelOf, valueText } from '../labels.js';
import type { ExperimentResult, RoundFigures, RunFigures } from '../types.js';

const isMeasured = (value: unknown): value is number => Number.isFinite(value);

export const ratioText = (value?: number): string => (isMeasured(value) ? `${shortNumber(value)}×` : '-');

export function timeText(ms: number): string {
  if (!isMeasured(ms)) return '-';
  if (ms < 0.9995) return `${shortNumber(ms * 1000)} µs`;
  return ms < 999.5 ? `${shortNumber(ms)} ms` : `${shortNumber(ms / 1000)} s`;
}

function spreadText(samples: number[] = []): string {
  const measured = samples.filter(isMeasured);
  return measured.length > 1 ? ` ±${Math.round(100 * spreadOf(figureOf(measured)))}%` : '';
}

function cellsOf(run: RunFigures): string[] {
  const spread = (metric: keyof RoundFigures) => spreadText(run.rounds.map((round) => round[metric]));
  return [
    shortNumber(run.callsPerSecond) + spread('callsPerSecond'),
    `${formatSize(run.bytesPerSecond)}/s`,
    timeText(run.meanMs) + spread('meanMs'),
    timeText(run.p50Ms),
    timeText(run.p99Ms) + spread('p99Ms'),
    timeText(run.maxMs),
  ];
}

export function figuresGrid({ setups }: ExperimentResult): {
  headings: string[];
  rows: string[][];
  textColumns: number;
} {
  const swept = Object.keys(setups[0]?.sweep ?? {});
  const hasAlone = setups.some(({ tenants }) => tenants[0].alone !== undefined);
  const rows = setups.flatMap(({ name, sweep = {}, tenants }) =>
    tenants.flatMap(({ name: tenant, alone, together, slowdown, slowdowns }) => {
      const start = [name, ...swept.map((field) => valueText(sweep[field])), tenant];
      if (!hasAlone) return [[...start, ...cellsOf(together)]];
      const last = [...start, 'together', ...cellsOf(together), ratioText(slowdown) + spreadText(slowdowns)];
      return alone ? [[...start, 'alone', ...cellsOf(alone), ''], last] : [last];
    }),
  );
  const names = ['setup', ...swept.map((field) => field.split('.').at(-1)!), 'tenant', ...(hasAlone ? ['run'] : [])];
  const headings = [...names, 'calls/s', 'data', 'mean', 'p50', 'p99', 'max', ...(hasAlone ? ['slowdown'] : [])];
  return { headings, rows, textColumns: names.length };
}

function troublesOf({ errors, unserved, late, meanMs }: RunFigures): string[] {
  const calls = (count: number) => `${count.toLocaleString('en')} ${count === 1 ? 'call' : 'calls'}`;
  const troubles = Object.entries(errors).map(([code, count]) => `${calls(count)} failed with ${code}`);
  if (unserved > 0) troubles.push(`${calls(unserved)} fell due and never began, so the load is more than is served`);
  if (late) troubles.push(`${calls(late)} missed the deadline`);
  return isMeasured(meanMs) ? troubles : [...troubles, 'no call was measured'];
}

export function remarksOn({ setups, leftOut, failures, interrupted, machine }: ExperimentResult): string[] {
  const troubles = setups.flatMap((setup) =>
    setup.tenants.flatMap((tenant) =>
      (['alone', 'together'] as const).flatMap((run) => {
        const found = tenant[run] ? troublesOf(tenant[run]) : [];
        return found.length === 0 ? [] : `${labelOf(setup)}, ${tenant.name} ${run}: ${found.join('; ')}`;
      }),
    ),
  );
  return [
    ...(interrupted ? ['the experiment was stopped early, so some rounds or setups are missing'] : []),
    ...leftOut.map(({ setup, reason }) => `the setup '${setup}' is left out: ${reason}`),
    ...failures.map(({ setup, reason, code }) => `the setup '${setup}' failed: ${reason}${code ? ` (${code})` : ''}`),
    ...(machine.fileSystem === 'tmpfs' ? ['syncs cost nothing on tmpfs; name a folder on a disk'] : []),
    ...troubles,
  ];
}
