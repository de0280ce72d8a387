/** Lays a result out as rows of text, and those as Markdown, which reads well on a terminal too. */

import { shortNumber } from '#dist/tools/html-charts.js';
import { spreadOf } from './figures.js';
import { describeMachine } from './machine.js';
import type { Result, Row, Table, Target, Value } from './result.js';

export interface Grid {
  headings: string[];
  rows: string[][];
}

export function withUnit(value: number, unit: string): string {
  return `${shortNumber(value)}${['', '×', '%'].includes(unit) ? '' : ' '}${unit}`;
}

/** Columns in a unit of their own, such as ratios, come last. */
export function columnsOf({ rows, columnUnits = {} }: Table): string[] {
  const columns = [...new Set(rows.flatMap((row) => Object.keys(row.values)))];
  return columns.sort((one, other) => Number(one in columnUnits) - Number(other in columnUnits));
}

function cellText(value: Value | undefined, unit: string): string {
  if (value === undefined || value === null) return '';
  if (typeof value === 'string') return value;
  if (typeof value === 'number') return withUnit(value, unit);
  const spread = value.samples.length > 1 ? ` ±${Math.round(spreadOf(value) * 100)}%` : '';
  return withUnit(value.median, unit) + spread;
}

/** The table's own unit stands in its title, so only the exceptions stand in cells. */
export function gridOf(table: Table): Grid {
  const columns = columnsOf(table);
  const cells = (row: Row) =>
    columns.map((column) => cellText(row.values[column], table.columnUnits?.[column] ?? row.unit ?? ''));
  return { headings: [table.rowHeading ?? '', ...columns], rows: table.rows.map((row) => [row.label, ...cells(row)]) };
}

export function titleOf({ title, unit }: Table): string {
  return unit ? `${title} (${unit})` : title;
}

/** A near miss gets more digits, so that it does not read as its goal. */
export function measuredText({ value, unit, atLeast, atMost, met }: Target): string {
  const text = cellText(value, unit);
  const readsAsGoal = [atLeast, atMost].some((goal) => goal !== undefined && withUnit(goal, unit) === text);
  return readsAsGoal && !met ? text.replace(shortNumber(value), value.toPrecision(5)) : text;
}

export function goalText({ atLeast, atMost, unit }: Target): string {
  return [
    atLeast !== undefined && `≥ ${withUnit(atLeast, unit)}`,
    atMost !== undefined && `≤ ${withUnit(atMost, unit)}`,
  ]
    .filter(Boolean)
    .join(', ');
}

export function targetGrid(targets: Target[]): Grid {
  return {
    headings: ['target', 'goal', 'measured', 'outcome'],
    rows: targets.map((target) => [target.name, goalText(target), measuredText(target), target.met ? 'met' : 'missed']),
  };
}

export function provenanceOf({ date, seconds, machine }: Result): string {
  return `took ${Math.round(seconds)} s on ${date.slice(0, 10)}: ${describeMachine(machine)}.`;
}

export function markdownTable({ headings, rows }: Grid): string {
  const all = [headings, ...rows].map((row) => row.map((cell) => cell.replace(/[|<\\]/g, '\\$&')));
  const widths = headings.map((_, column) => Math.max(3, ...all.map((row) => row[column].length)));
  const rule = widths.map((width, column) => '-'.repeat(width - 1) + (column === 0 ? '-' : ':'));
  const pad = (cell: string, column: number) => (column === 0 ? cell.padEnd(widths[0]) : cell.padStart(widths[column]));
  return [all[0], rule, ...all.slice(1)].map((row) => `| ${row.map(pad).join(' | ')} |`).join('\n');
}

export function markdownReport(result: Result): string {
  const blocks = result.tables.flatMap((table) => [`**${titleOf(table)}**`, markdownTable(gridOf(table)), table.note]);
  if (result.targets.length > 0) blocks.push('**Targets**', markdownTable(targetGrid(result.targets)));
  blocks.push(...result.failures.map((failure) => `**Failed**, ${failure}`));
  blocks.push(`\`${result.command}\` ${provenanceOf(result)}`);
  return blocks.filter(Boolean).join('\n\n');
}
