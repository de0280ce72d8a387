/** Draws bar, line and scatter charts as inline SVG for the pages of `html.ts`. */

import { type Html, html, legend } from './html.js';

// Okabe and Ito's colours, which stay distinct under the common kinds of colour blindness.
const PALETTE = ['#0072b2', '#e69f00', '#009e73', '#cc79a7', '#56b4e9', '#d55e00', '#b8a900', '#888888'];
const WIDTH = 860;
const CHARACTER_WIDTH = 7;

export function seriesColour(index: number): string {
  return PALETTE[index % PALETTE.length];
}

/** Three significant digits, with k, M or G from ten thousand up. */
export function shortNumber(value: number): string {
  const rounded = Number(value.toPrecision(3));
  for (const [suffix, scale, from] of [
    ['G', 1e9, 1e9],
    ['M', 1e6, 1e6],
    ['k', 1e3, 1e4],
  ] as const) {
    if (Math.abs(rounded) >= from && Number.isFinite(rounded)) return `${rounded / scale}${suffix}`;
  }
  return String(rounded);
}

const pixels = (value: number) => Math.round(value * 10) / 10;

function roomFor(labels: string[]): number {
  return Math.min(WIDTH * 0.4, 16 + CHARACTER_WIDTH * Math.max(0, ...labels.map((label) => label.length)));
}

function svg(title: string, height: number, marks: Html): Html {
  return html`<svg role="img" aria-label="${title}" width="${WIDTH}" viewBox="0 0 ${WIDTH} ${height}">${marks}</svg>\n`;
}

export interface Bar {
  series: string;
  value: number;
  /** Drawn as a whisker. */
  range?: [low: number, high: number];
  /** Shown at the bar's end instead of the bare value. */
  text?: string;
}

export interface BarChart {
  title: string;
  groups: Array<{ label: string; bars: Bar[] }>;
  /** Scales each group to its own longest bar, for groups of different units or magnitudes. */
  scaleEachGroup?: boolean;
}

export function barChart({ title, groups, scaleEachGroup }: BarChart): Html {
  const barHeight = 16;
  const all = groups.flatMap((group) => group.bars);
  const names = [...new Set(all.map((bar) => bar.series))];
  const longest = (bars: Bar[]) => Math.max(Number.MIN_VALUE, ...bars.map((bar) => bar.range?.[1] ?? bar.value));
  const left = roomFor(groups.map(({ label }) => label));
  const span = WIDTH - left - roomFor(all.map(({ value, text }) => text ?? shortNumber(value)));
  const marks: Html[] = [];
  let y = 4;
  for (const { label, bars } of groups) {
    const full = longest(scaleEachGroup ? bars : all);
    const x = (value: number) => pixels(left + (Math.max(0, value) / full) * span);
    const middle = y + (bars.length * barHeight) / 2 + 3;
    marks.push(html`<text x="${pixels(left - 8)}" y="${middle}" text-anchor="end">${label}</text>`);
    for (const { series, value, range, text = shortNumber(value) } of bars) {
      const colour = seriesColour(names.indexOf(series));
      marks.push(
        html`<rect x="${x(0)}" y="${y}" width="${pixels(x(value) - x(0))}" height="${barHeight - 2}" fill="${colour}">`,
        html`<title>${series}: ${text}</title></rect>`,
        html`<text x="${x(range?.[1] ?? value) + 6}" y="${y + 11}">${text}</text>\n`,
      );
      if (range) marks.push(html`<path d="M${x(range[0])} ${y + 7}H${x(range[1])}" stroke="currentColor"/>`);
      y += barHeight;
    }
    y += 12;
  }
  const key = legend(names.map((name, index) => ({ name, colour: seriesColour(index) })));
  return html`${key}${svg(title, y, html`${marks}`)}`;
}

export interface Series {
  name: string;
  points: ReadonlyArray<readonly [x: number, y: number]>;
  colour?: string;
}

export interface PlotChart {
  title: string;
  xLabel: string;
  yLabel: string;
  series: Series[];
  /** Joins each series' points; otherwise they are a scatter. */
  lines?: boolean;
}

/** Round values from zero or below that cover all of `values`. */
export function ticksOver(values: number[]): number[] {
  const low = values.reduce((least, value) => Math.min(least, value), 0);
  const high = values.reduce((most, value) => Math.max(most, value), 0);
  const rough = (high - low || 1) / 6;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * ([1, 2, 5].find((factor) => factor * power >= rough) ?? 10);
  const first = Math.floor(low / step);
  const count = Math.max(1, Math.ceil(high / step) - first);
  return Array.from({ length: count + 1 }, (_, index) => (first + index) * step);
}

export function plotChart({ title, xLabel, yLabel, series, lines }: PlotChart): Html {
  const [left, right, top, bottom] = [70, WIDTH - 24, 12, 292];
  const drawn = series.map(({ name, points, colour }, index) => ({
    name,
    colour: colour ?? seriesColour(index),
    points: points.filter((point) => point.every(Number.isFinite)),
  }));
  const xTicks = ticksOver(drawn.flatMap(({ points }) => points.map((point) => point[0])));
  const yTicks = ticksOver(drawn.flatMap(({ points }) => points.map((point) => point[1])));
  const scale = (ticks: number[], from: number, to: number) => (value: number) =>
    pixels(from + ((value - ticks[0]) / (ticks.at(-1)! - ticks[0])) * (to - from));
  const x = scale(xTicks, left, right);
  const y = scale(yTicks, bottom, top);

  const grid = [
    xTicks.map(
      (tick) => html`<text x="${x(tick)}" y="${bottom + 18}" text-anchor="middle">${shortNumber(tick)}</text>`,
    ),
    yTicks.map((tick) => html`<text x="${left - 8}" y="${y(tick) + 4}" text-anchor="end">${shortNumber(tick)}</text>`),
    yTicks.map((tick) => html`<path class="grid" d="M${left} ${y(tick)}H${right}"/>`),
    html`<text x="${(left + right) / 2}" y="${bottom + 38}" text-anchor="middle">${xLabel}</text>`,
    html`<text transform="translate(14 ${(top + bottom) / 2}) rotate(-90)" text-anchor="middle">${yLabel}</text>\n`,
  ];
  // A series is one path of zero-length strokes with round caps, which keeps a page of 100,000 points small.
  const marks = drawn.map(({ points, colour }) => {
    const places = points.map((point) => `${x(point[0])} ${y(point[1])}`);
    const dots = [...new Set(places)].map((place) => `M${place}h0`).join('');
    return html`<g stroke="${colour}" fill="none" stroke-linecap="round">
${lines && places.length > 1 && html`<path d="M${places.join('L')}" stroke-width="2"/>`}
<path d="${dots}" stroke-width="${points.length > 200 ? 3 : 7}"/></g>\n`;
  });
  return html`${legend(drawn)}${svg(title, bottom + 46, html`${grid}${marks}`)}`;
}
