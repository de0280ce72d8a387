/** `bladefs/lab`: runs an experiment, and lays its result out. */

import { csvOf } from './report/csv.js';
import { pageOf } from './report/page.js';
import { loadExperiment, runLoaded } from './runner.js';
import type { Experiment, ExperimentOptions, ExperimentResult } from './types.js';

export type * from './types.js';

/** Takes an experiment, the path of its file, or the name of a shipped study. It rejects if no setup could be measured. */
export async function experiment(
  given: Experiment | string | URL,
  options: ExperimentOptions = {},
): Promise<ExperimentResult> {
  return runLoaded(await loadExperiment(given, options), options);
}

/** One self-contained page. */
export function toHtml(result: ExperimentResult): string {
  return pageOf(result);
}

/** A row for each round of each run of each tenant, and one for their median. */
export function toCsv(result: ExperimentResult): string {
  return csvOf(result);
}
