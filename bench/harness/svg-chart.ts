/** Draws a benchmark's chart of ratios as an SVG file that needs no style sheet, for the docs. */

import { html } from '#dist/tools/html.js';
import { seriesColour } from '#dist/tools/html-charts.js';
import type { Chart } from './result.js';
import { withUnit } from './text-report.js';

const WIDTH = 760;
const MARGIN = 16;
const CHARACTER_WIDTH = 7;
const BAR_HEIGHT = 14;
const GROUP_GAP = 9;
const TOP = 62;
const INK = '#1c2430';

const goalMark = (x: number, y: number) =>
  html`<path d="M${x} ${y - 1}v${BAR_HEIGHT}" stroke="${INK}" stroke-width="2"/>`;

function legendOf(series: string[], hasGoals: boolean) {
  let x = MARGIN;
  return [...series, ...(hasGoals ? ['target'] : [])].map((name, index) => {
    const left = x;
    x += 36 + CHARACTER_WIDTH * name.length;
    const swatch = html`<rect x="${left}" y="36" width="12" height="12" fill="${seriesColour(index)}"/>`;
    return html`${index < series.length ? swatch : goalMark(left + 6, 36)}<text x="${left + 17}" y="46">${name}</text>\n`;
  });
}

export function svgChart({ title, baseline, groups }: Chart): string {
  const all = groups.flatMap(({ bars }) => bars);
  const series = [...new Set(all.map((bar) => bar.series))];
  const left = MARGIN + 8 + CHARACTER_WIDTH * Math.max(...groups.map(({ label }) => label.length));
  const longest = Math.max(1, ...all.flatMap(({ value, goal = 0 }) => [value, goal]));
  const x = (value: number) => Math.round(left + (value / longest) * (WIDTH - left - 72));

  let y = TOP;
  const marks = groups.map(({ label, bars }) => {
    const middle = y + (bars.length * BAR_HEIGHT) / 2 + 3;
    const drawn = bars.map(({ series: name, value, goal }, index) => {
      const top = y + index * BAR_HEIGHT;
      const colour = seriesColour(series.indexOf(name));
      // The figures stand in a column of their own, where no mark can cross them.
      return html`<rect x="${left}" y="${top}" width="${x(value) - left}" height="${BAR_HEIGHT - 2}" fill="${colour}"/>
${goal !== undefined && goalMark(x(goal), top)}
<text x="${WIDTH - MARGIN}" y="${top + 10}" text-anchor="end">${withUnit(value, '×')}</text>\n`;
    });
    y += bars.length * BAR_HEIGHT + GROUP_GAP;
    return html`<text x="${left - 8}" y="${middle}" text-anchor="end">${label}</text>\n${drawn}`;
  });

  const height = y + 26;
  const hasGoals = all.some(({ goal }) => goal !== undefined);
  // The white ground keeps the text readable on a dark page.
  return String(html`<svg xmlns="http://www.w3.org/2000/svg" role="img" width="${WIDTH}" height="${height}"
viewBox="0 0 ${WIDTH} ${height}" font-family="Helvetica, Arial, DejaVu Sans, sans-serif" font-size="12" fill="${INK}">
<title>${title}</title>
<rect width="${WIDTH}" height="${height}" fill="#fff"/>
<text x="${MARGIN}" y="24" font-size="14" font-weight="bold">${title}</text>
${legendOf(series, hasGoals)}${marks}<path d="M${x(1)} ${TOP - 6}V${y}" stroke="${INK}" stroke-dasharray="3 3"/>
<text x="${x(1)}" y="${y + 14}" text-anchor="middle">1×: ${baseline}</text>
</svg>
`);
}
