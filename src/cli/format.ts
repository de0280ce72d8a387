/** Figures and tables as people read them. */
import { shown } from './output.js';

export { formatSize as formatBytes } from '../base/units.js';

export function formatCount(count: number): string {
  return String(Math.round(count)).replace(/\B(?=(\d{3})+$)/g, ',');
}

/** `counted(1, 'file')` is "1 file"; `counted(1200, 'file')` is "1,200 files". */
export function counted(count: number, noun: string, plural = `${noun}s`): string {
  return `${formatCount(count)} ${count === 1 ? noun : plural}`;
}

export function formatMs(ms: number): string {
  if (ms < 0.9995) return `${Math.round(ms * 1000)} µs`;
  if (ms < 999.5) return `${ms.toFixed(ms < 9.95 ? 1 : 0)} ms`;
  return `${(ms / 1000).toFixed(1)} s`;
}

/** A share from 0 to 1; a dash where there was nothing to divide by. */
export function formatPercent(share: number): string {
  return Number.isFinite(share) ? `${(share * 100).toFixed(1)}%` : '-';
}

/** Lays rows out under headings. A heading that starts with `>` marks a column aligned right. Cells are escaped. */
export function table(headings: string[], rows: Array<Array<string | number>>): string {
  const lines = [
    headings.map((heading) => shown(heading.replace(/^>/, ''))),
    ...rows.map((row) => row.map((cell) => shown(String(cell)))),
  ];
  const widths = headings.map((_, column) => lines.reduce((most, line) => Math.max(most, line[column].length), 0));
  const pad = (cell: string, column: number) =>
    headings[column].startsWith('>') ? cell.padStart(widths[column]) : cell.padEnd(widths[column]);
  return lines.map((line) => line.map(pad).join('  ').trimEnd()).join('\n');
}

/** Local time, to the second: `2026-03-01 14:05:09`. */
export function formatTime(ms: number): string {
  const local = new Date(ms - new Date(ms).getTimezoneOffset() * 60_000);
  return Number.isNaN(local.getTime()) ? String(ms) : local.toISOString().replace('T', ' ').slice(0, -5);
}
