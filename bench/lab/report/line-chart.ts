/** Draws the curves of an experiment's page: two to a row, with logarithmic or named axes, ranges and marked moments. */

import { type Html, html } from '#dist/tools/html.js';
import { shortNumber, ticksOver } from '#dist/tools/html-charts.js';

export interface Point {
  x: number;
  /** A point that is not a number breaks its curve. */
  y: number;
  range?: [low: number, high: number];
}

export interface Curve {
  name: string;
  colour: string;
  dashed?: boolean;
  points: Point[];
}

export interface Tick {
  at: number;
  text: string;
}

export interface LineChart {
  title: string;
  xLabel: string;
  /** Default: round numbers from zero. */
  xTicks?: Tick[];
  /** Puts a value of the upright axis into words. */
  yText?(value: number): string;
  /** The upright axis is then logarithmic. */
  logY?: boolean;
  curves: Curve[];
  marks?: Tick[];
}

const [WIDTH, HEIGHT] = [500, 262];
const [LEFT, RIGHT, TOP, BOTTOM] = [66, WIDTH - 22, 10, HEIGHT - 44];
const MOST_DOTS = 25;

/** Powers of ten, with the twos and fives between them where the values span little. */
function logTicksOver(values: number[]): number[] {
  if (values.length === 0) return [1, 10];
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const factors = high / low > 60 ? [1] : [1, 2, 5];
  const first = Math.floor(Math.log10(low)) - 1;
  const powers = Array.from({ length: Math.ceil(Math.log10(high)) - first + 2 }, (_, index) => 10 ** (first + index));
  const all = powers.flatMap((power) => factors.map((factor) => factor * power));
  return all.slice(
    all.findLastIndex((tick) => tick <= low),
    all.findIndex((tick) => tick > high) + 1,
  );
}

function scaleOf(ticks: number[], from: number, to: number, warp = (value: number) => value) {
  const [low, high] = [warp(Math.min(...ticks)), warp(Math.max(...ticks))];
  return (value: number) =>
    Math.round(10 * (from + (to - from) * (high > low ? (warp(value) - low) / (high - low) : 0.5))) / 10;
}

export function lineChart({ title, xLabel, yText = shortNumber, logY, curves, marks = [], ...chart }: LineChart): Html {
  const isDrawn = (value: number) => Number.isFinite(value) && (!logY || value > 0);
  const points = curves.flatMap((curve) => curve.points);
  const values = points.flatMap(({ y, range = [] }) => [y, ...range]).filter(isDrawn);
  const xTicks = chart.xTicks ?? ticksOver(points.map(({ x }) => x)).map((at) => ({ at, text: shortNumber(at) }));
  const yTicks = logY ? logTicksOver(values) : ticksOver(values);
  const x = scaleOf(
    xTicks.map(({ at }) => at),
    LEFT,
    RIGHT,
  );
  const y = scaleOf(yTicks, BOTTOM, TOP, logY ? Math.log10 : undefined);

  const drawn = curves.map(({ name, colour, dashed, points: own }) => {
    const isAt = (index: number) => own[index] !== undefined && isDrawn(own[index].y);
    const place = (point: Point) => `${x(point.x)} ${y(point.y)}`;
    const line = own.map((point, index) => (isAt(index) ? `${isAt(index - 1) ? 'L' : 'M'}${place(point)}` : ''));
    const isLone = (index: number) => !isAt(index - 1) && !isAt(index + 1);
    const dots = own.filter((_, index) => isAt(index) && ((own.length <= MOST_DOTS && !dashed) || isLone(index)));
    const whiskers = own.flatMap(({ x: at, range }) =>
      range?.every(isDrawn) ? `M${x(at)} ${y(range[0])}V${y(range[1])}` : [],
    );
    return html`<g stroke="${colour}" fill="none" stroke-linejoin="round"><title>${name}</title>
<path d="${line.join('')}" stroke-width="${dashed ? 1.3 : 2}" stroke-dasharray="${dashed ? '4 3' : 'none'}"/>
<path d="${whiskers.join('')}"/>
<path d="${dots.map((point) => `M${place(point)}h0`).join('')}" stroke-width="5" stroke-linecap="round"/></g>\n`;
  });
  const moments = marks.map(({ at, text }, index) => {
    const isLeft = x(at) < (2 * WIDTH) / 3;
    return html`<path d="M${x(at)} ${TOP}V${BOTTOM}" stroke="currentColor" stroke-dasharray="1 3"/>
<text class="mark" x="${x(at) + (isLeft ? 4 : -4)}" y="${TOP + 12 + 13 * (index % 5)}" text-anchor="${isLeft ? 'start' : 'end'}">${text}</text>`;
  });
  return html`<figure><figcaption>${title}</figcaption>
<svg role="img" aria-label="${title}" width="${WIDTH}" viewBox="0 0 ${WIDTH} ${HEIGHT}">
${yTicks.map((tick) => html`<path class="grid" d="M${LEFT} ${y(tick)}H${RIGHT}"/><text x="${LEFT - 6}" y="${y(tick) + 4}" text-anchor="end">${yText(tick)}</text>`)}
${xTicks.map(({ at, text }) => html`<text x="${x(at)}" y="${BOTTOM + 18}" text-anchor="middle">${text}</text>`)}
<text x="${(LEFT + RIGHT) / 2}" y="${BOTTOM + 37}" text-anchor="middle">${xLabel}</text>
${drawn}${moments}</svg></figure>\n`;
}
