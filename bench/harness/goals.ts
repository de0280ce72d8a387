/** Holds bladefs to a goal beside its rival, and its variants to the figure of plain bladefs. */

import type { Figure } from './figures.js';
import { type Phase, VARIANTS } from './result.js';
import type { Run } from './run.js';

/** The contender that `--beside` adds. */
export const OTHER_BUILD = 'other build';

const VARIANT_GOAL_PERCENT = 90;
const VARIANT_WORDS = { view: 'through a view with a class', watcher: 'with a watcher open' };

/** The units of the columns that `judge` gives. */
export const RATIO_UNITS = { ratio: '×', 'view, of plain': '%', 'watcher, of plain': '%', 'of other build': '×' };

export interface Verdict {
  /** What was measured, as in "synced put, 4KiB ×64". */
  what: string;
  phase: Phase;
  /** By contender. More is better. */
  rates: Record<string, Pick<Figure, 'median'>>;
  /** What bladefs is compared with, and its rate unless it was left out. */
  rival: { name: string; rate?: number };
  /** Without one the ratios are shown, but are no targets. */
  atLeast?: number;
}

/** Records the targets of one cell in one phase, and gives its ratios as columns. */
export function judge(run: Run, { what, phase, rates, rival, atLeast }: Verdict): Record<string, number> {
  const ours = rates.bladefs.median;
  const row = `${what}, of ${rival.name}`;
  const columns: Record<string, number> = {};
  if (rival.rate !== undefined) {
    columns.ratio = ours / rival.rate;
    if (atLeast) run.target({ name: `${row}, ${phase}`, row, phase, value: columns.ratio, unit: '×', atLeast });
  }
  for (const variant of VARIANTS.filter((name) => name in rates)) {
    const value = (100 * rates[variant].median) / ours;
    columns[`${variant}, of plain`] = value;
    const name = `${what}, ${VARIANT_WORDS[variant]}, ${phase}`;
    if (atLeast) run.target({ name, row, phase, variant, value, unit: '%', atLeast: VARIANT_GOAL_PERCENT });
  }
  if (OTHER_BUILD in rates) columns['of other build'] = ours / rates[OTHER_BUILD].median;
  return columns;
}
