/** Lays a result out as one self-contained page with charts. */

import { type Content, html, table as htmlTable, page } from '#dist/tools/html.js';
import { type Bar, barChart, plotChart } from '#dist/tools/html-charts.js';
import type { Result, Row, Table, Target } from './result.js';
import { columnsOf, gridOf, provenanceOf, targetGrid, titleOf, withUnit } from './text-report.js';

function barsOf(table: Table, row: Row): Bar[] {
  return columnsOf(table).flatMap((series): Bar[] => {
    const cell = row.values[series];
    if (cell === undefined || typeof cell === 'string' || table.columnUnits?.[series] !== undefined) return [];
    const value = typeof cell === 'number' ? cell : cell.median;
    if (!Number.isFinite(value)) return [];
    const text = withUnit(value, row.unit ?? table.unit);
    return [{ series, value, text, range: typeof cell === 'number' ? undefined : [cell.min, cell.max] }];
  });
}

function chartOf(table: Table): Content {
  const { title, chart = 'bars' } = table;
  const groups = table.rows
    .map((row) => ({ label: row.label, bars: barsOf(table, row) }))
    .filter(({ bars }) => bars.length > 0);
  if (chart === 'none' || groups.length === 0) return undefined;
  if (chart === 'bars') {
    const scaleEachGroup = groups.some(({ bars }) => bars.length > 1) || table.rows.some((row) => row.unit);
    const note = scaleEachGroup && groups.length > 1 && html`<p class="note">Each group has its own scale.</p>`;
    return [barChart({ title, groups, scaleEachGroup }), note];
  }
  const points = groups.flatMap(({ label, bars }) => bars.map((bar) => ({ ...bar, x: Number.parseFloat(label) })));
  const series = [...new Set(points.map((point) => point.series))].map((name) => ({
    name,
    points: points.filter((point) => point.series === name).map(({ x, value }) => [x, value] as const),
  }));
  return plotChart({ title, xLabel: table.rowHeading ?? '', yLabel: table.unit, series, lines: true });
}

function tableSection(table: Table): Content {
  const { headings, rows } = gridOf(table);
  const note = table.note && html`<p class="note">${table.note}</p>`;
  return html`<h2>${titleOf(table)}</h2>${note}${htmlTable(headings, rows)}${chartOf(table)}`;
}

function targetSection(targets: Target[]): Content {
  const { headings, rows } = targetGrid(targets);
  const marked = rows.map((row, index) => [
    ...row.slice(0, -1),
    html`<span class="${targets[index].met ? 'good' : 'bad'}">${row.at(-1)}</span>`,
  ]);
  const met = targets.filter((target) => target.met).length;
  return html`<h2>Targets: ${met} of ${targets.length} met</h2>${htmlTable(headings, marked)}`;
}

export function htmlReport(result: Result): string {
  return page({
    title: result.title,
    body: html`<p>${result.summary}</p>
<p class="note"><code>${result.command}</code> ${provenanceOf(result)} A figure with ± is the median of interleaved
rounds, with half their range; a whisker spans the range.</p>
${result.failures.map((failure) => html`<p class="bad">Failed, ${failure}</p>`)}
${result.targets.length > 0 && targetSection(result.targets)}
${result.tables.map(tableSection)}
<h2>Scenario</h2><pre>${JSON.stringify(result.scenario, undefined, 2)}</pre>`,
  });
}
