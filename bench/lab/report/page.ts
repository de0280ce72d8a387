/** Lays an experiment's result out as one self-contained page. */

import { stringify } from 'yaml';
import { type Content, html, legend, page, table } from '#dist/tools/html.js';
import { barChart, seriesColour } from '#dist/tools/html-charts.js';
import { describeMachine } from '../../harness/machine.js';
import { labelOf } from '../labels.js';
import type { ExperimentResult, RunFigures, SetupResult } from '../types.js';
import { figuresGrid, ratioText, remarksOn, timeText } from './grid.js';
import { type Curve, lineChart, type Point } from './line-chart.js';
import { rangeOf, sweepSection } from './sweep.js';

const STYLE = html`
.charts { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(100%, 26rem), 1fr)); gap: .6rem 1rem; }
figure { margin: 0; min-width: 0; }
figcaption, h3, summary { font-weight: 600; font-size: 1rem; overflow-wrap: anywhere; }
summary { cursor: pointer; margin: .5rem 0; }
td, th { font-size: .88rem; padding: .25rem .5rem; }
li { overflow-wrap: anywhere; }
svg .mark { font-size: 11px; paint-order: stroke; stroke: var(--paper); stroke-width: 3px; }
`;

/** Beyond this many setups, each one's details are folded away. */
const MOST_UNFOLDED = 6;
const MOST_LABEL_CHARACTERS = 44;

const shortened = (text: string) =>
  [...text].length > MOST_LABEL_CHARACTERS ? `${[...text].slice(0, MOST_LABEL_CHARACTERS - 1).join('')}…` : text;

function slowdownSection({ setups }: ExperimentResult): Content {
  const groups = setups.map(({ name, tenants }) => ({
    label: shortened(name),
    bars: tenants
      .filter(({ slowdown }) => Number.isFinite(slowdown))
      .map(({ name: series, slowdown, slowdowns }) => ({
        series,
        value: slowdown!,
        range: rangeOf(slowdowns),
        text: ratioText(slowdown),
      })),
  }));
  // A sweep draws them as curves.
  if (setups[0]?.sweep !== undefined || groups.every(({ bars }) => bars.length === 0)) return undefined;
  return html`<h2>Slowdown</h2>
<p class="note">Each tenant's mean latency beside the others, as a multiple of its mean alone. A whisker spans the rounds.</p>
${barChart({ title: 'Slowdown by tenant and setup', groups })}`;
}

/** The axis of percentiles gives each further nine the same room. */
const ninesOf = (percent: number) => -Math.log10(1 - percent / 100);

function setupCharts({ tenants, timeline }: SetupResult): Content {
  const keys = tenants.map(({ name }, index) => ({ name, colour: seriesColour(index) }));
  const curvesOf = (pointsOf: (run: RunFigures) => Point[]): Curve[] =>
    tenants.flatMap(({ name, alone, together }, index) => [
      ...(alone ? [{ ...keys[index], name: `${name} alone`, dashed: true, points: pointsOf(alone) }] : []),
      { ...keys[index], points: pointsOf(together) },
    ]);
  const overTime = (metric: keyof RunFigures['overTime'][number], unit = 1) => ({
    xLabel: 'seconds',
    marks: timeline?.map(({ at, event }) => ({ at, text: shortened(event) })),
    curves: curvesOf((run) =>
      run.overTime.map((each) => ({ x: each.seconds, y: (each[metric] ?? Number.NaN) / unit })),
    ),
  });
  const latency = { logY: true, yText: timeText };
  const spread = curvesOf((run) => run.percentiles.map(({ percent, ms }) => ({ x: ninesOf(percent), y: ms })));
  const xTicks = [0, 50, 90, 99, 99.9, 99.99].map((percent) => ({ at: ninesOf(percent), text: `${percent}` }));
  return html`${legend(keys)}<div class="charts">
${lineChart({ title: 'Latency distribution', xLabel: 'percentile', xTicks, curves: spread, ...latency })}
${lineChart({ title: 'Mean latency over time', ...overTime('meanMs'), ...latency })}
${lineChart({ title: 'Calls a second over time', ...overTime('callsPerSecond') })}
${lineChart({ title: 'MiB a second over time', ...overTime('bytesPerSecond', 2 ** 20) })}</div>`;
}

function setupsSection({ setups }: ExperimentResult): Content {
  const isOpen = setups.length <= MOST_UNFOLDED && html` open`;
  const hasAlone = setups.some(({ tenants }) => tenants[0].alone !== undefined);
  return html`<h2>Each setup</h2>
<p class="note">Over all rounds.${hasAlone && ' A solid line is a tenant beside the others, and a dashed one the same tenant alone.'}</p>
${setups.map((setup) => html`<details${isOpen}><summary>${labelOf(setup)}${setup.modelled && ' (modelled disk)'}</summary>${setupCharts(setup)}</details>\n`)}`;
}

export function pageOf(result: ExperimentResult): string {
  const { title, settings, date, version, machine, seed, setups } = result;
  const { headings, rows, textColumns } = figuresGrid(result);
  const remarks = remarksOn(result);
  const modelled = [...new Set(setups.filter((setup) => setup.modelled).map(({ name }) => name))];
  return page({
    title,
    style: STYLE,
    body: html`${settings.description && html`<p>${settings.description}</p>`}
${modelled.length > 0 && html`<p class="note">On modelled disks, which show a design and no hardware: ${modelled.join(', ')}.</p>`}
${remarks.length > 0 && html`<ul class="bad">${remarks.map((remark) => html`<li>${remark}</li>`)}</ul>`}
${slowdownSection(result)}${sweepSection(result)}
<h2>Figures</h2>
<p class="note">Each is the median of the rounds, ± half their range; the maximum is their highest. Under open load, latency counts from when a call was due.</p>
${table(headings, rows, textColumns)}
${setupsSection(result)}
<h2>To repeat it</h2>
<p>bladefs ${version} on ${describeMachine(machine)}. It began at ${date.slice(0, 16).replace('T', ' ')} UTC, with the seed ${seed}.
Save these settings beside the original file, and give them to <code>bladefs experiment</code>.</p>
<pre>${stringify(settings)}</pre>`,
  });
}
