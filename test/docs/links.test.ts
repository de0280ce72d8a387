/** The pages point only at what exists, and a reader can find each of them. */
import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { anchorsOf, linksOf, pageNames, ROOT, readPage, sourcePathsOf } from './pages.js';

function leadsSomewhere(page, link) {
  const [path, anchor] = link.split('#');
  const target = path === '' ? page : join(dirname(page), path);
  if (!existsSync(join(ROOT, target))) return false;
  return anchor === undefined || !target.endsWith('.md') || anchorsOf(readPage(target)).includes(anchor);
}

test.each(pageNames())('the links and source paths in %s exist', (page) => {
  const text = readPage(page);
  expect(linksOf(text).filter((link) => !leadsSomewhere(page, link))).toEqual([]);
  expect(sourcePathsOf(text).filter((path) => !existsSync(join(ROOT, path)))).toEqual([]);
});

test('a link to a missing page or heading is noticed', () => {
  const links = linksOf('[a](limits.md#errors) [b](limits.md#nothing)\n\n| c |\n| - |\n| [d](nothing.md) |');
  expect(links.map((link) => leadsSomewhere('docs/fs.md', link))).toEqual([true, false, false]);
});

test('the README links to every page', () => {
  const linked = linksOf(readPage('README.md')).map((link) => link.split('#')[0]);
  expect(pageNames().filter((page) => page !== 'README.md' && !linked.includes(page))).toEqual([]);
});
