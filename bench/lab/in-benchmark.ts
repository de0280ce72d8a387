/** Runs an experiment as a part of a benchmark, with that run's rounds, disk and progress. */

import { coded } from '#dist/base/errors.js';
import type { Run } from '../harness/run.js';
import { loadExperiment, runLoaded } from './runner.js';
import type { Experiment, SetupResult } from './types.js';

export async function runExperiment(
  run: Run,
  label: string,
  given: Experiment | string,
  set: Record<string, unknown> = {},
): Promise<SetupResult[]> {
  const loaded = await loadExperiment(given, { dir: await run.directory(), set: { ...set, rounds: run.rounds } });
  const { setups, failures } = await run.step(label, 1, (progress) =>
    runLoaded(loaded, { onProgress: ({ done, total, label: step }) => progress.show(done / total, `(${step})`) }),
  );
  for (const { setup, code = 'EIO', reason } of failures) run.fail(setup, coded(code, reason));
  return setups;
}
