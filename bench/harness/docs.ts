/** Rewrites the marked figures of a Markdown page from saved results. */

import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { markdownReport } from './text-report.js';

const BLOCK = /<!-- figures: ([\w.-]+) -->\n.*?<!-- end of figures -->/gs;

/** A block whose benchmark has no saved result keeps its figures. */
export function refreshFigures(pagePath: string, resultsDirectory: string): { refreshed: string[]; kept: string[] } {
  const refreshed: string[] = [];
  const kept: string[] = [];
  const text = readFileSync(pagePath, 'utf8').replace(BLOCK, (block, name: string) => {
    const path = join(resultsDirectory, `${name}.json`);
    if (!existsSync(path)) {
      kept.push(name);
      return block;
    }
    refreshed.push(name);
    const report = markdownReport(JSON.parse(readFileSync(path, 'utf8')));
    return `<!-- figures: ${name} -->\n\n${report}\n\n<!-- end of figures -->`;
  });
  writeFileSync(pagePath, text);
  return { refreshed, kept };
}
