/** An experiment's figures as CSV, in the long form that plotting libraries take. */

import { valueText } from '../labels.js';
import type { ExperimentResult } from '../types.js';

const METRICS = ['callsPerSecond', 'bytesPerSecond', 'meanMs', 'p50Ms', 'p99Ms', 'maxMs'] as const;

function cellOf(value: unknown): string {
  if (value === undefined || value === null) return '';
  if (typeof value === 'number') return Number.isFinite(value) ? String(Number(value.toPrecision(10))) : '';
  // A spreadsheet would run text that starts like a formula.
  const text = valueText(value).replace(/^(?=\s*[=+\-@]|[\t\r])/, "'");
  return /[",;\t\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

export function csvOf({ setups }: ExperimentResult): string {
  const swept = Object.keys(setups[0]?.sweep ?? {});
  const rows: unknown[][] = [
    ['setup', ...swept, 'tenant', 'run', 'round', ...METRICS, 'slowdown', 'errors', 'unserved', 'late'],
  ];
  for (const { name, sweep = {}, tenants } of setups) {
    for (const tenant of tenants) {
      for (const run of ['alone', 'together'] as const) {
        const figures = tenant[run];
        if (figures === undefined) continue;
        const start = [name, ...swept.map((field) => sweep[field]), tenant.name, run];
        const { slowdown, slowdowns } = run === 'together' ? tenant : { slowdown: undefined, slowdowns: undefined };
        const errors = Object.values(figures.errors).reduce((sum, count) => sum + count, 0);
        rows.push([
          ...start,
          'all',
          ...METRICS.map((metric) => figures[metric]),
          slowdown,
          errors,
          figures.unserved,
          figures.late,
        ]);
        for (const [index, round] of figures.rounds.entries()) {
          rows.push([
            ...start,
            index + 1,
            ...METRICS.map((metric) => round[metric]),
            slowdowns?.[index],
            null,
            null,
            null,
          ]);
        }
      }
    }
  }
  return rows.map((row) => `${row.map(cellOf).join(',')}\r\n`).join('');
}
