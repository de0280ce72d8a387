/** Rewrites the results in the docs from saved runs: one table, the charts beside the page, and where each came from. */

import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { coded } from '#dist/base/errors.js';
import { describeMachine } from './machine.js';
import type { Result } from './result.js';
import { SUMMARY_HEADINGS, summaryRows } from './summary.js';
import { svgChart } from './svg-chart.js';
import { markdownTable } from './text-report.js';

const [START, END] = ['<!-- results -->', '<!-- end of results -->'];

/** These lead the table. The others follow in the order given. */
const LEADING = ['kv', 'isolation', 'kfsmark', 'tpcw', 'tpch'];

/** What the page holds of one benchmark. */
interface Section {
  rows: string[][];
  /** The flags, date and machine of its run. */
  source?: string;
  image?: string;
}

const chartFileOf = (name: string) => `benchmarks-${name}.svg`;

function sectionOnPage(name: string, lines: string[]): Section {
  const cellsOf = (line: string) => [...line.matchAll(/\| ((?:\\.|[^\\|])*)(?=\|)/g)].map(([, cell]) => cell.trim());
  const sources = lines.map((line) => /^- (`.*?`): (.*)$/.exec(line));
  return {
    rows: lines
      .filter((line) => line.startsWith(`| \`${name}\` `))
      .map((line) => cellsOf(line).map((cell) => cell.replace(/\\(.)/g, '$1'))),
    source: sources.find((match) => match?.[1].includes(`\`${name}\``))?.[2],
    image: lines.find((line) => line.endsWith(`](${chartFileOf(name)})`)),
  };
}

function sectionOf(result: Result): Section {
  const { name, command, date, machine, chart } = result;
  const flags = command.slice(command.indexOf(` ${name}`) + name.length + 1).trim();
  return {
    rows: summaryRows(result),
    source: `${flags && `with \`${flags}\`, `}on ${date.slice(0, 10)}; ${describeMachine(machine)}.`,
    image: chart && `![${chart.title}](${chartFileOf(name)})`,
  };
}

/** The later of the default run and the full one. A run with a failed cell would drop rows, and so is not taken. */
function savedResult(name: string, directory: string): Result | undefined {
  return [`${name}.json`, `${name}.full.json`]
    .map((file) => join(directory, file))
    .filter((path) => existsSync(path))
    .map((path): Result => JSON.parse(readFileSync(path, 'utf8')))
    .filter(({ failures }) => failures.length === 0)
    .sort((one, other) => one.date.localeCompare(other.date))
    .at(-1);
}

function blockOf(sections: Map<string, Section>): string {
  const all = [...sections.values()];
  const sources = [...new Set(all.flatMap(({ source }) => source ?? []))].map((source) => {
    const names = [...sections].filter(([, section]) => section.source === source).map(([name]) => `\`${name}\``);
    return `- ${names.join(', ')}: ${source}`;
  });
  const table = markdownTable({ headings: SUMMARY_HEADINGS, rows: all.flatMap(({ rows }) => rows) });
  return [...all.flatMap(({ image }) => image ?? []), table, sources.join('\n')].join('\n\n');
}

/** A benchmark that has no saved result keeps what the page says of it. */
export function refreshResults(pagePath: string, resultsDirectory: string, names: string[]) {
  const page = readFileSync(pagePath, 'utf8');
  const [start, end] = [page.indexOf(START), page.indexOf(END)];
  if (start < 0 || end < start) throw coded('EINVAL', `${pagePath} needs the lines ${START} and ${END}`);
  const lines = page.slice(start, end).split(/\r?\n/);

  const sections = new Map<string, Section>();
  const refreshed: string[] = [];
  for (const name of new Set([...LEADING, ...names])) {
    const result = savedResult(name, resultsDirectory);
    sections.set(name, result ? sectionOf(result) : sectionOnPage(name, lines));
    if (result) refreshed.push(name);
    if (result?.chart) writeFileSync(join(dirname(pagePath), chartFileOf(name)), svgChart(result.chart));
  }
  writeFileSync(pagePath, `${page.slice(0, start)}${START}\n\n${blockOf(sections)}\n\n${page.slice(end)}`);
  return { refreshed, kept: names.filter((name) => !refreshed.includes(name)) };
}
