/** The reports as Chromium draws them. It is found on the path, or named by the variable CHROMIUM. */
import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { type Browser, chromium } from 'playwright-core';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { BRIEF, folderWith, keys, SMALL_STORE } from '../bench/lab/support.ts';
import { bladefs } from '../cli/run.ts';

const MARKUP = '<img src=x onerror=alert(1)>&"';
let browser: Browser;

beforeAll(async () => {
  const executablePath =
    process.env.CHROMIUM ?? execFileSync('sh', ['-c', 'command -v chromium'], { encoding: 'utf8' }).trim();
  browser = await chromium.launch({ executablePath, args: ['--disable-gpu', '--disable-quic'] });
});
afterAll(() => browser?.close());

/** Runs the command, and opens the page that it wrote, which must load nothing, log nothing and fit a phone. */
async function render(words, file, files = {}) {
  const cwd = folderWith(files);
  expect(await bladefs(words, { cwd })).toMatchObject({ code: 0 });
  const url = pathToFileURL(join(cwd, file)).href;
  const page = await browser.newPage({ viewport: { width: 400, height: 800 } });
  const events = [];
  page.on('console', (message) => events.push(message.text()));
  page.on('pageerror', (error) => events.push(error.message));
  page.on('request', (request) => events.push(request.url()));
  await page.goto(url);
  const seen = await page.evaluate(() => {
    const all = (selector) => [...document.querySelectorAll(selector)];
    for (const details of all('details')) details.open = true;
    const isInside = (mark) => {
      const [box, frame] = [mark.getBBox(), mark.ownerSVGElement.viewBox.baseVal];
      return box.x > -1 && box.y > -1 && box.x + box.width < frame.width + 1 && box.y + box.height < frame.height + 1;
    };
    const isDrawn = (svg) => [...svg.querySelectorAll('g path, rect')].some((mark) => mark.getTotalLength() > 0);
    return {
      text: document.body.innerText,
      headings: all('h2').map((heading) => heading.textContent),
      charts: all('svg')
        .filter(isDrawn)
        .map((svg) => svg.ariaLabel),
      clipped: all('svg path, svg rect, svg text:not([transform])')
        .filter((mark) => !isInside(mark))
        .map((mark) => mark.outerHTML),
      foreign: all('img, script').length,
      overflows: document.documentElement.scrollWidth > innerWidth,
    };
  });
  expect(events).toEqual([url]);
  expect(seen).toMatchObject({ clipped: [], foreign: 0, overflows: false });
  expect(seen.text).not.toMatch(/NaN|undefined|Infinity/);
  return seen;
}

const renderExperiment = (fields) =>
  render(['experiment', 'a.json', '--html', 'a.html'], 'a.html', { 'a.json': { ...BRIEF, seconds: 0.4, ...fields } });

test("an experiment's page draws every chart, and shows names as text", async () => {
  const { text, headings, charts } = await renderExperiment({
    title: MARKUP,
    rounds: 2,
    tenants: [keys(MARKUP, { callsPerSecond: 200 }), keys('upload')],
    setups: [{ ...SMALL_STORE, name: `${MARKUP} ${'long '.repeat(30)}` }],
    timeline: [
      { at: 0.1, start: 'upload' },
      { at: 0.3, fail: 'p0' },
    ],
  });
  expect(headings).toEqual(['Slowdown', 'Figures', 'Each setup', 'To repeat it']);
  expect(charts).toEqual([
    'Slowdown by tenant and setup',
    'Latency distribution',
    'Mean latency over time',
    'Calls a second over time',
    'MiB a second over time',
  ]);
  for (const part of [MARKUP, 'upload starts', 'p0 fails', 'the seed 1', 'cores of', '±']) expect(text).toContain(part);
});

test("a sweep's page draws curves", async () => {
  const sweep = { 'tenants.a.valueSize': ['1KiB', '4KiB', '64KiB'] };
  const { charts } = await renderExperiment({ tenants: [keys('a')], setups: [SMALL_STORE], sweep });
  expect(charts).toEqual(expect.arrayContaining(['a: slowdown', 'a: calls a second', 'a: p99 latency']));
});

test("a benchmark's page draws its charts", async () => {
  const words = ['bench', 'fs', '--only', 'x64', '--rounds', '2', '--set', 'files=40', '--set', 'seconds=0.01'];
  expect((await render(words, 'bench-results/fs.custom.html')).charts).not.toEqual([]);
});
