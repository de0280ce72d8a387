/** The part of an experiment's page that draws a sweep as curves. */

import { parseSize } from '#dist/base/units.js';
import { type Content, html, legend } from '#dist/tools/html.js';
import { seriesColour, shortNumber } from '#dist/tools/html-charts.js';
import { labelOf, valueText } from '../labels.js';
import type { ExperimentResult, RoundFigures, SetupResult, TenantResult } from '../types.js';
import { ratioText, timeText } from './grid.js';
import { type LineChart, lineChart, type Tick } from './line-chart.js';

type Measure = Pick<LineChart, 'title' | 'yText' | 'logY'> & {
  of(tenant: TenantResult): { value?: number; samples?: number[] };
};

const together =
  (metric: keyof RoundFigures, unit = 1): Measure['of'] =>
  ({ together: run }) => ({
    value: run[metric] / unit,
    samples: run.rounds.map((round) => round[metric] / unit),
  });

const MEASURES: Measure[] = [
  { title: 'slowdown', yText: ratioText, of: ({ slowdown, slowdowns }) => ({ value: slowdown, samples: slowdowns }) },
  { title: 'calls a second', yText: shortNumber, of: together('callsPerSecond') },
  { title: 'MiB a second', yText: shortNumber, of: together('bytesPerSecond', 2 ** 20) },
  { title: 'mean latency', yText: timeText, logY: true, of: together('meanMs') },
  { title: 'p99 latency', yText: timeText, logY: true, of: together('p99Ms') },
];

export function rangeOf(samples: number[] = []): [number, number] | undefined {
  const measured = samples.filter(Number.isFinite);
  return measured.length > 1 ? [Math.min(...measured), Math.max(...measured)] : undefined;
}

function amountOf(value: unknown): number {
  try {
    return typeof value === 'number' ? value : parseSize(value);
  } catch {
    return Number.NaN;
  }
}

/** Numbers and sizes stand to scale, or by their logarithms if they span much. Other values stand evenly, in order. */
function ticksOf(values: unknown[]): Tick[] {
  const amounts = values.map(amountOf);
  const isWide = Math.min(...amounts) > 0 && Math.max(...amounts) / Math.min(...amounts) >= 8;
  const isScaled = amounts.every(Number.isFinite);
  return values.map((value, index) => ({
    at: isScaled ? (isWide ? Math.log2(amounts[index]) : amounts[index]) : index,
    text: valueText(value),
  }));
}

export function sweepSection({ setups }: ExperimentResult): Content {
  const [field] = Object.keys(setups[0]?.sweep ?? {});
  if (field === undefined) return undefined;
  const xTicks = ticksOf([...new Map(setups.map(({ sweep }) => [valueText(sweep![field]), sweep![field]])).values()]);
  const xOf = ({ sweep }: SetupResult) => xTicks.find(({ text }) => text === valueText(sweep![field]))!.at;
  const curveOf = ({ name, sweep }: SetupResult) => {
    const { [field]: _x, ...others } = sweep!;
    return labelOf({ name, sweep: others });
  };
  const keys = [...new Set(setups.map(curveOf))].map((name, index) => ({ name, colour: seriesColour(index) }));
  const tenants = [...new Set(setups.flatMap((setup) => setup.tenants.map(({ name }) => name)))];

  const chartOf = (tenant: string, { title, of, ...axis }: Measure) => {
    const curves = keys.map((key) => {
      const own = setups.filter((setup) => curveOf(setup) === key.name);
      const points = own.flatMap((setup) =>
        setup.tenants
          .filter(({ name }) => name === tenant)
          .map(of)
          .map(({ value, samples }) => ({ x: xOf(setup), y: value ?? Number.NaN, range: rangeOf(samples) })),
      );
      return { ...key, points: points.sort((one, other) => one.x - other.x) };
    });
    const hasData = curves.some(({ points }) => points.some(({ y }) => y > 0));
    return hasData && lineChart({ title: `${tenant}: ${title}`, xLabel: field, xTicks, curves, ...axis });
  };
  return html`<h2>Sweep</h2><p class="note">All tenants together. A whisker spans the rounds.</p>
${tenants.map((tenant) => html`${legend(keys)}<div class="charts">${MEASURES.map((each) => chartOf(tenant, each))}</div>`)}`;
}
