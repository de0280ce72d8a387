/** The builds and variants of bladefs that a run asks for, as entrants of a contest. */

import type { Entrant } from '../harness/cold-warm.js';
import { OTHER_BUILD } from '../harness/goals.js';
import { VARIANTS, type Variant } from '../harness/result.js';
import type { Run } from '../harness/run.js';
import { BUILD_VARIABLE } from './build.js';

/** Plain bladefs and the variants that are not left out, each made by `make`. */
export function withVariants<T>(run: Run, make: (variant?: Variant) => T): Record<string, T> {
  const variants = VARIANTS.filter((variant) => run.includes(variant));
  return { bladefs: make(), ...Object.fromEntries(variants.map((variant) => [variant, make(variant)])) };
}

/** The build that `--beside` names, if any, at the same task. */
export function otherBuild<Task>(run: Run, task: Task): Record<string, Entrant<Task>> {
  return run.beside ? { [OTHER_BUILD]: { task, env: { [BUILD_VARIABLE]: run.beside } } } : {};
}
