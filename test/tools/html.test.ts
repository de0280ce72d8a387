import { expect, test } from 'vitest';
import { escapeHtml, html, legend, page, table } from '#dist/tools/html.js';
import { barChart, plotChart, shortNumber } from '#dist/tools/html-charts.js';

const HOSTILE = `</title><script>alert("1")</script>' onload='x`;

test('interpolated text is escaped, and markup made by the tag is not', () => {
  const items = ['a<b', 2].map((item) => html`<li>${item}</li>`);
  expect(String(html`<ul title="${'"&\''}">${items}${false}${undefined}${0}</ul>`)).toBe(
    '<ul title="&quot;&amp;&#39;"><li>a&lt;b</li><li>2</li>0</ul>',
  );
});

test('an object that imitates markup is still text', () => {
  expect(String(html`${{ toString: () => '<b>' }}`)).toBe('&lt;b&gt;');
});

test('control and direction characters become visible, while other scripts stay', () => {
  expect(escapeHtml('a\0\u202eb\tñ日本😀')).toBe('a\\u0000\\u202eb\tñ日本😀');
});

test('a name stays text in every part of a page', () => {
  const text = page({
    title: HOSTILE,
    body: [
      table([HOSTILE], [[HOSTILE]]),
      legend([{ name: HOSTILE, colour: HOSTILE }]),
      barChart({ title: HOSTILE, groups: [{ label: HOSTILE, bars: [{ series: HOSTILE, value: 1, text: HOSTILE }] }] }),
      plotChart({ title: HOSTILE, xLabel: HOSTILE, yLabel: HOSTILE, series: [{ name: HOSTILE, points: [[1, 2]] }] }),
    ],
  });
  expect(text).not.toMatch(/<script|' onload|"1"/);
  expect(text.match(/<\/title><script>/g)).toBeNull();
  expect(text).toContain('&lt;script&gt;');
});

test('bars are as long as their values', () => {
  const bars = [1, 4].map((value) => ({ series: `s${value}`, value }));
  const chart = String(barChart({ title: '', groups: [{ label: '', bars }] }));
  const [short, long] = [...chart.matchAll(/<rect [^>]*width="([\d.]+)"/g)].map((match) => Number(match[1]));
  expect(long / short).toBeCloseTo(4, 1);
});

test('empty, zero and non-finite data still give well-formed charts', () => {
  const plot = (points) =>
    plotChart({ title: '', xLabel: '', yLabel: '', series: [{ name: '', points }], lines: true });
  const charts = [
    barChart({ title: '', groups: [] }),
    barChart({ title: '', groups: [{ label: '', bars: [{ series: '', value: 0 }] }] }),
    plot([]),
    plot([[0, 0]]),
    plot([[Number.NaN, Infinity]]),
  ];
  for (const chart of charts) expect(String(chart)).not.toMatch(/NaN|Infinity|undefined/);
});

test('numbers are shown to three digits', () => {
  const shown = [0, 0.012345, 1234, 9999, 12_345, 999_999, 2.5e9, -45_600].map(shortNumber);
  expect(shown).toEqual(['0', '0.0123', '1230', '10k', '12.3k', '1M', '2.5G', '-45.6k']);
});
