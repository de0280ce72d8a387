/** Figures and tables as people read them. */
import { shown } from './output.js';

const BYTE_UNITS = ['B', 'KiB', 'MiB', 'GiB', 'TiB', 'PiB'];

export function formatBytes(bytes: number): string {
  let value = bytes;
  let unit = 0;
  for (; Math.abs(value) >= 1023.5 && unit < BYTE_UNITS.length - 1; unit++) value /= 1024;
  return `${value.toFixed(unit > 0 && Math.abs(value) < 99.95 ? 1 : 0)} ${BYTE_UNITS[unit]}`;
}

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
